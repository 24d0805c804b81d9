// The page's state, in its URL's fragment: the view, the trade and the book, each an example's name or JSON,
// and the name of the live book.

import { byId } from "./dom.js";

/** Browsers refuse a history that is rewritten at every key. */
const QUIET_MILLISECONDS = 250;
/** Firefox keeps no URL over a megabyte. */
const LONGEST = 1_000_000;

let pending;

/** `#asian` is short for `#trade=asian`. */
export function readAddress() {
  const fragment = location.hash.slice(1);
  return Object.fromEntries(new URLSearchParams(/^[\w-]+$/.test(fragment) ? `trade=${fragment}` : fragment));
}

/** `remembered` leaves the last address in the history, for the back button. */
export function writeAddress(state, remembered = false) {
  forgetPendingAddress();
  const entries = Object.entries(state).filter(([name, value]) => value && !(name === "view" && value === "trade"));
  const fragment = String(new URLSearchParams(entries)).replace(/^trade=([\w-]+)$/, "$1");
  const fits = fragment.length <= LONGEST;
  byId("too-long").hidden = fits;
  history[remembered ? "pushState" : "replaceState"](null, "", `#${fits ? fragment : ""}`);
}

export function writeAddressSoon(state) {
  forgetPendingAddress();
  const { hash } = location; // if it changes meanwhile, the user has gone elsewhere
  pending = setTimeout(() => location.hash === hash && writeAddress(state()), QUIET_MILLISECONDS);
}

export const forgetPendingAddress = () => clearTimeout(pending);
