// Shows what went wrong and what to beware of: each message beside its field, and all of them beside the result.

import { Problem } from "./api.js";
import { byId, html, setText, setWarnings } from "./dom.js";

/** A message that names no field is about the first of these that the form has. */
const FIELDS_BY_WARNING = {
  already_paid: ["expiry", "maturity", "fixings", "resets", "observations", "exercise", "times"].map(
    (term) => `product.${term}`,
  ),
  barrier_touched: ["product.barrier", "product.knock_in", "product.monitoring"],
  level_beyond_barrier: ["product.barrier", "product.monitoring"],
  not_converged: ["accuracy"],
};
/** The service takes a list as JSON, so it knows of no commas but those in one number. */
const AMBIGUOUS = /has a comma, which is ambiguous.*/;
const IN_A_LIST =
  "could be one number or several. Put a space after each comma in a list, and none in a number: 0.5, 1000.";

let count = 0;

const within = (field, name) => field === name || field.startsWith(`${name}.`) || field.startsWith(`${name}[`);
const placeName = (place) => place.dataset.field;
const controlName = (control) => control.dataset.name ?? control.name;

/** Of the elements in `view` whose name the field begins with, the one with the longest name. */
function nearest(view, selector, nameOf, field) {
  const found = [...view.querySelectorAll(selector)].filter((each) => nameOf(each) && within(field, nameOf(each)));
  return found.sort((one, other) => nameOf(other).length - nameOf(one).length)[0];
}

/** Adds a note of this `kind` at the field's place, if the form has one, and returns it. */
function annotate(owner, field, kind, text) {
  const place = nearest(byId(owner).closest("main"), "[data-field]", placeName, field);
  return place?.appendChild(html("p", { id: `note-${++count}`, class: kind, "data-owner": owner }, text));
}

function markError({ field, message }, owner) {
  const view = byId(owner).closest("main");
  const control = nearest(view, "[data-field] :is(input, select, textarea)", controlName, field);
  const note = annotate(owner, field, "error", message);
  if (!note) return;
  if (field !== (control ? controlName(control) : placeName(note.parentElement))) note.prepend(`${field}: `);
  else if (control?.closest("td")) note.prepend(`${control.ariaLabel}: `);
  for (const fold of view.querySelectorAll("details")) fold.open ||= fold.contains(note);
  control?.setAttribute("aria-invalid", "true");
  control?.setAttribute("aria-describedby", note.id);
  control?.dispatchEvent(new CustomEvent("fault", { detail: message }));
}

function clearNotes(owner) {
  for (const note of document.querySelectorAll(`[data-owner="${owner}"]`)) {
    const control = document.querySelector(`[aria-describedby="${note.id}"]`);
    control?.removeAttribute("aria-invalid");
    control?.removeAttribute("aria-describedby");
    control?.dispatchEvent(new CustomEvent("fault"));
    note.remove();
  }
}

/** `owner` is the id of a panel's alert. */
export function clearProblem(owner) {
  setText(owner, "");
  clearNotes(owner);
}

/** An error that is not the service's is a bug, which is thrown on. */
export function showProblem(owner, error) {
  if (!(error instanceof Problem)) throw error;
  clearProblem(owner);
  const errors = error.errors.map(({ field: sent, message }) => {
    const field = sent.replace(/^quote\./, "");
    const isList = nearest(byId(owner).closest("main"), "[data-list]", controlName, field);
    return { field, message: isList ? message.replace(AMBIGUOUS, IN_A_LIST) : message };
  });
  const lines = errors.map(({ field, message }) => (field ? `${field}: ${message}` : message));
  setText(owner, lines.join("\n") || error.message);
  for (const each of errors) markError(each, owner);
  document.querySelector(`[data-owner="${owner}"]`)?.scrollIntoView({ block: "nearest" });
}

/** Lists a result's warnings in the element `owner`, and repeats each at the field that it is about. */
export function showWarnings(owner, warnings) {
  setWarnings(owner, warnings);
  clearNotes(owner);
  const view = byId(owner).closest("main");
  for (const { code, message } of warnings) {
    const named = /\b(product|market|model|history|accuracy|method)(\.\w+|\[\d+\])+/.exec(message)?.[0];
    const field = named ?? FIELDS_BY_WARNING[code]?.find((name) => view.querySelector(`[data-field="${name}"]`));
    if (field) annotate(owner, field, "caution", message.replace(`${field}: `, ""));
  }
}
