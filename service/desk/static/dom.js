// Elements are built from nodes and never from markup, so whatever a user typed stays text.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** In place of what the browser would do. */
export function on(id, type, handle) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    handle();
  });
}

export function setText(id, text) {
  byId(id).textContent = text;
}

/** The first cell of each row names it. */
export function table(heads, rows) {
  const row = ([name, ...cells]) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, name),
      cells.map((cell) => html("td", {}, cell)),
    );
  const head = html(
    "tr",
    {},
    heads.map((name) => html("th", { scope: "col" }, name)),
  );
  return html("table", {}, html("thead", {}, head), html("tbody", {}, rows.map(row)));
}

/** Fills a <dl> from [term, text] pairs, and skips the entries that are not there. */
export function setFacts(id, pairs) {
  const nodes = pairs.filter(Boolean).flatMap(([term, text]) => [html("dt", {}, term), html("dd", {}, text)]);
  byId(id).replaceChildren(...nodes);
}

export function setWarnings(id, warnings) {
  const messages = new Set(warnings.map((warning) => warning.message));
  byId(id).replaceChildren(...[...messages].map((message) => html("li", {}, message)));
}
