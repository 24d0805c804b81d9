// A script's editor: a clear textarea over its own lines, which are numbered, coloured, and marked where refused.

import { html } from "./dom.js";

const TOKEN = /#.*|"[^"]*"|'[^']*'|\w+|\s+|./gs;
const KEYWORDS = /^(if|elif|else|for|in|and|or|not|pass)$/;
const VERBS = /^(pay|spot|stop)$/;
const PLACE = /^At line (\d+), column (\d+)/;

const kindOf = (token) =>
  token.startsWith("#") ? "comment" : KEYWORDS.test(token) ? "keyword" : VERBS.test(token) ? "verb" : "";

/** `column` counts from 1, and is given on the faulty line alone. */
function line(code, column) {
  const tokens = [...code.matchAll(TOKEN)].map(({ 0: token, index }) => {
    const isFaulty = index < column && column <= index + token.length;
    return html(isFaulty ? "mark" : "span", { class: kindOf(token) }, token);
  });
  return html("div", { class: column ? "faulty" : null }, tokens);
}

/** Enter keeps the indentation, and deepens it after a colon. With Ctrl or ⌘ it prices. Tab leaves, as ever. */
function onkeydown(event) {
  const { key, target, ctrlKey, metaKey, isComposing } = event;
  if (key !== "Enter" || isComposing) return;
  event.preventDefault();
  if (ctrlKey || metaKey) return target.form.requestSubmit();
  const before = target.value.slice(0, target.selectionStart).split("\n").at(-1);
  const indent = before.match(/^\s*/)[0] + (/^[^#]*:\s*$/.test(before) ? "    " : "");
  document.execCommand("insertText", false, `\n${indent}`); // the one way that leaves undo working
}

/** `edited(code)` follows each edit. The textarea hears of a refusal by the event `fault`. */
export function editor(id, code, edited) {
  const lines = html("div", { class: "lines", "aria-hidden": "true" });
  const draw = (message) => {
    const [, faulty, column] = PLACE.exec(message ?? "")?.map(Number) ?? [];
    lines.replaceChildren(...area.value.split("\n").map((text, index) => line(text, index + 1 === faulty && column)));
    lines.querySelector(".faulty")?.scrollIntoView({ block: "nearest" });
  };
  const oninput = () => {
    draw();
    edited(area.value);
  };
  const plain = { wrap: "off", spellcheck: "false", autocapitalize: "off" };
  const area = html("textarea", { id, ...plain, oninput, onkeydown, onfault: ({ detail }) => draw(detail) }, code);
  draw();
  return html("div", { class: "editor" }, html("div", {}, lines, area));
}
