// Shows what went wrong: each message beside its field, and a summary where the result would have been.

import { Problem } from "./api.js";
import { byId, html, setText } from "./dom.js";

let count = 0;

const within = (field, name) => field === name || field.startsWith(`${name}.`) || field.startsWith(`${name}[`);

/** Of the elements in `view` whose name the field begins with, the one with the longest name. */
function nearest(view, selector, nameOf, field) {
  const found = [...view.querySelectorAll(selector)].filter((each) => within(field, nameOf(each)));
  return found.sort((one, other) => nameOf(other).length - nameOf(one).length)[0];
}

function mark({ field, message }, owner) {
  const view = byId(owner).closest("main");
  const place = nearest(view, "[data-field]", (each) => each.dataset.field, field);
  const control = nearest(view, "[data-field] :is(input, select, textarea)", (each) => each.id, field);
  if (!place) return;
  const id = `error-${++count}`;
  const text = field === (control?.id ?? place.dataset.field) ? message : `${field}: ${message}`;
  place.append(html("p", { id, class: "error", "data-owner": owner }, text));
  for (const fold of view.querySelectorAll("details")) fold.open ||= fold.contains(place);
  control?.setAttribute("aria-invalid", "true");
  control?.setAttribute("aria-describedby", id);
  control?.dispatchEvent(new CustomEvent("fault", { detail: message }));
}

/** `owner` is the id of a panel's alert. */
export function clearProblem(owner) {
  setText(owner, "");
  for (const note of document.querySelectorAll(`.error[data-owner="${owner}"]`)) {
    const control = document.querySelector(`[aria-describedby="${note.id}"]`);
    control?.removeAttribute("aria-invalid");
    control?.removeAttribute("aria-describedby");
    control?.dispatchEvent(new CustomEvent("fault"));
    note.remove();
  }
}

/** Cancelling is no problem, and an error that is not the service's is a bug, which is thrown on. */
export function showProblem(owner, error) {
  if (error.name === "AbortError") return;
  if (!(error instanceof Problem)) throw error;
  clearProblem(owner);
  const errors = error.errors.map((each) => ({ ...each, field: each.field.replace(/^quote\./, "") }));
  const lines = errors.map(({ field, message }) => (field ? `${field}: ${message}` : message));
  setText(owner, lines.join("\n") || error.message);
  for (const each of errors) mark(each, owner);
  (document.querySelector(`.error[data-owner="${owner}"]`) ?? byId(owner)).scrollIntoView({ block: "nearest" });
}
