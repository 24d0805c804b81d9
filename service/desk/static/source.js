// The request as JSON, to read or to replace, and as a curl line.

import { byId, setText } from "./dom.js";
import { isObject } from "./draft.js";
import { apiKey } from "./key.js";
import { parseJson } from "./parsing.js";

let lastShown = null;

const shellWord = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function curlLine(route, request) {
  const key = apiKey() ? ' -H "Authorization: Bearer $REQUOTE_API_KEY"' : "";
  const url = new URL(`v1/${route}`, location.href).href;
  return `curl -sS ${shellWord(url)} -H 'Content-Type: application/json'${key} -d ${shellWord(JSON.stringify(request))}`;
}

export function readRequest(text) {
  const request = parseJson(text.trim());
  if (!isObject(request)) throw new SyntaxError("A request is a JSON object.");
  if ("quotes" in request)
    throw new SyntaxError("This is a batch or a calibration. The desk takes one trade, a book or a chain file.");
  return request;
}

/** `apply(request)` is called if the user edits the JSON and applies it. Edits that were not applied wait there. */
export function showSource(route, request, apply) {
  const text = JSON.stringify(request, null, 2);
  if (text !== lastShown) byId("json").value = lastShown = text;
  byId("curl").value = curlLine(route, request);
  byId("curl").onfocus = ({ target }) => target.select();
  setText("json-problem", "");
  byId("apply-json").onclick = () => {
    let edited;
    try {
      edited = readRequest(byId("json").value);
    } catch (error) {
      return setText("json-problem", error.message);
    }
    byId("source").close();
    lastShown = null;
    apply(edited);
  };
  byId("source").showModal();
}
