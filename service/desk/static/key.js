// The API key, asked for when the service first wants one.

import { byId, setText } from "./dom.js";

const STORED = "requote.key";
let asking = null;

export const apiKey = () => sessionStorage.getItem(STORED);

/** Resolves to whether a key was entered. Calls that are refused together share one question. */
export function askForKey() {
  asking ??= new Promise((resolve) => {
    const dialog = byId("key-dialog");
    setText("key-problem", apiKey() ? "That key was refused." : "");
    dialog.returnValue = "";
    dialog.onclose = () => {
      if (dialog.returnValue) sessionStorage.setItem(STORED, byId("key").value.trim());
      byId("key").value = "";
      asking = null;
      resolve(Boolean(dialog.returnValue));
    };
    dialog.showModal();
  });
  return asking;
}
