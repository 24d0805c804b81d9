// The form for a trade and its market.

import { byId, html } from "./dom.js";
import { assetName, fieldName } from "./draft.js";
import { Fields, fold } from "./fields.js";
import { sentence } from "./format.js";
import { writeValue } from "./parsing.js";
import { requestSchema, shapes } from "./schema.js";

const ASSETS = ["market", "assets"];
const COLUMNS = { name: "Name", spot: "Spot", volatility: "Volatility", dividend_yield: "Yield" };

export class Ticket {
  #fields;
  #open;

  constructor(draft, edited) {
    const afterEdit = () => {
      for (const head of byId("ticket").querySelectorAll("[data-asset]")) {
        head.textContent = assetName(draft.assets[head.dataset.asset], Number(head.dataset.asset));
      }
      edited();
    };
    this.#fields = new Fields(draft, afterEdit, () => this.#build());
    const given = ["solve", "model", "history", "accuracy", "greeks"].filter((name) => draft.get([name]));
    this.#open = new Set(["product", "market", ...given]);
    this.#build();
  }

  /** Shows a value that was changed from outside the form. */
  refresh(path) {
    const input = byId(fieldName(path));
    if (input) input.value = writeValue(this.#fields.draft.get(path));
  }

  #build() {
    const fields = this.#fields;
    const parts = requestSchema("quotes").properties;
    const plain = (name, wanted) => fields.group([name], shapes(parts[name])[0], wanted);
    const accuracy = shapes(parts.accuracy)[0].properties;
    const sections = {
      product: fields.typed(["product"], parts.product),
      solve: fields.field(["solve"], { ...parts.solve, label: "Find the term that gives a price" }),
      market: [plain("market", (name) => name !== "assets"), this.#assets(shapes(parts.market)[0].properties.assets)],
      model: fields.typed(["model"], parts.model),
      history: plain("history"),
      greeks: [fields.field(["greeks"], parts.greeks), fields.field(["buckets"], parts.buckets)],
      accuracy: [
        plain("accuracy", (name) => name !== "greeks"),
        fields.field(["accuracy", "greeks"], { ...accuracy.greeks, label: "Standard errors of the Greeks" }),
      ],
      method: plain("method"),
    };
    const focused = document.activeElement?.id;
    byId("ticket-fields").replaceChildren(...Object.entries(sections).map((entry) => this.#section(...entry)));
    if (focused) byId(focused)?.focus();
  }

  #section(name, controls) {
    const ontoggle = ({ target }) => (target.open ? this.#open.add(name) : this.#open.delete(name));
    const body = html("div", { class: "fields", "data-field": name }, controls);
    return html("details", { open: this.#open.has(name), ontoggle }, html("summary", {}, sentence(name)), body);
  }

  #assets(schema) {
    const { assets } = this.#fields.draft;
    const terms = shapes(schema.items)[0].properties;
    const heads = html(
      "div",
      { class: "assets wide" },
      Object.values(COLUMNS).map((head) => html("small", {}, head)),
    );
    const onclick = () => this.#fields.reshape(ASSETS, [...this.#fields.draft.assets, { spot: 100, volatility: 0.2 }]);
    return html(
      "div",
      { class: "asset-list wide", "data-field": fieldName(ASSETS) },
      assets.length > 0 && heads,
      assets.map((asset, index) => this.#asset(asset, index, terms)),
      html("button", { id: `${fieldName(ASSETS)}:add`, type: "button", class: "small", onclick }, "Add an asset"),
    );
  }

  /** One row, over a fold with its dividends, its quanto, and any curve or surface, which no cell could hold. */
  #asset(asset, index, terms) {
    const fields = this.#fields;
    const path = [...ASSETS, index];
    const isLarge = (name) => !(name in COLUMNS) || (typeof asset?.[name] === "object" && asset[name] !== null);
    const inputs = Object.entries(COLUMNS).map(([name, head]) => {
      const attributes = { "aria-label": `${head} of asset ${index + 1}`, title: terms[name].description };
      if (isLarge(name)) return html("input", { ...attributes, disabled: true, value: "below" });
      return fields.input([...path, name], { ...attributes, placeholder: writeValue(terms[name].default) });
    });
    const large = Object.keys(terms).filter(isLarge);
    const more = fold(
      large.map(sentence).join(" · "),
      large.some((name) => asset?.[name]),
      large.map((name) => fields.field([...path, name], terms[name])),
    );
    const remove = fields.remover(`asset ${index + 1}`, ASSETS, () => this.#without(index));
    return html("div", { class: "assets", "data-field": fieldName(path) }, inputs, remove, more);
  }

  /** The other assets. This one's column of fixings goes too, or the next asset would inherit it. */
  #without(index) {
    const { draft } = this.#fields;
    for (const fixing of [draft.get(["history", "fixings"])].flat()) fixing?.spots?.splice?.(index, 1);
    return draft.assets.toSpliced(index, 1);
  }
}
