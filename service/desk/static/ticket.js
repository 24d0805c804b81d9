// The form for a trade or a book: a section for each part of its request.

import { byId, html } from "./dom.js";
import { assetName } from "./draft.js";
import { Fields } from "./fields.js";
import { sentence } from "./format.js";
import { requestSchema } from "./schema.js";

/** These sections come first. Any other part of the request follows them. */
const FIRST = ["product", "solve", "market", "positions", "scenarios", "since", "model", "history", "greeks"];
const ALWAYS_OPEN = ["product", "market", "positions"];
/** Parts that are too small for a section, and the one that each is in. */
const LODGED = { buckets: "greeks", value_at_risk: "scenarios", id: "method" };

export class Ticket {
  #route;
  #element;
  #fields;
  #open;

  /** Its elements' ids begin with `prefix`. `edited()` follows each edit. */
  constructor(prefix, route, draft, edited) {
    this.#route = route;
    this.#element = byId(`${prefix}ticket-fields`);
    const undo = byId(`${prefix}undo`);
    const afterEdit = () => {
      for (const head of this.#element.querySelectorAll("[data-asset]")) {
        head.textContent = assetName(draft.assets[head.dataset.asset], Number(head.dataset.asset));
      }
      undo.disabled = !draft.canUndo;
      edited();
    };
    this.#fields = new Fields(draft, afterEdit, () => this.#build(), prefix);
    this.#element.scrollTop = 0;
    undo.disabled = true;
    undo.onclick = () => this.#fields.undo();
    this.#open = new Set([...ALWAYS_OPEN, ...Object.keys(draft.request).filter((name) => name !== "method")]);
    this.#build();
  }

  /** An edit from outside the form, which can be undone as any other. */
  edit(change) {
    this.#fields.reshape(change);
  }

  #build() {
    const { properties, required } = requestSchema(this.#route);
    const names = [...new Set([...FIRST, ...Object.keys(properties)])].filter((name) => name in properties);
    const field = (name) =>
      this.#fields.field([name], properties[name], { required: required.includes(name), bare: !(name in LODGED) });
    const sections = [...Map.groupBy(names, (name) => LODGED[name] ?? name)].map(([name, parts]) =>
      this.#section(name, parts.map(field)),
    );
    const focused = document.activeElement?.id;
    this.#element.replaceChildren(...sections);
    if (focused) byId(focused)?.focus();
  }

  #section(name, controls) {
    const ontoggle = ({ target }) => (target.open ? this.#open.add(name) : this.#open.delete(name));
    const body = html("div", { class: "fields", "data-field": name }, controls);
    return html("details", { open: this.#open.has(name), ontoggle }, html("summary", {}, sentence(name)), body);
  }
}
