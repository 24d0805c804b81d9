// The form for a trade and its market.

import { byId, html } from "./dom.js";
import { fieldName } from "./draft.js";
import { Fields } from "./fields.js";
import { sentence } from "./format.js";
import { writeValue } from "./parsing.js";
import { requestSchema, shapes } from "./schema.js";

const ASSETS = ["market", "assets"];
const COLUMNS = { name: "Name", spot: "Spot", volatility: "Volatility", dividend_yield: "Yield" };

export class Ticket {
  #fields;
  #open;

  constructor(draft, edited) {
    this.#fields = new Fields(draft, edited, () => this.#build());
    const given = ["model", "accuracy", "greeks"].filter((name) => draft.get([name]));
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
    const sections = {
      product: fields.typed(["product"], parts.product),
      market: [plain("market", (name) => name !== "assets"), this.#assets(shapes(parts.market)[0].properties.assets)],
      model: fields.typed(["model"], parts.model),
      history: plain("history"),
      greeks: fields.field(["greeks"], parts.greeks),
      accuracy: plain("accuracy"),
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
    const onclick = () => this.#fields.reshape(ASSETS, [...assets, { spot: 100, volatility: 0.2 }]);
    return html(
      "div",
      { class: "asset-list wide", "data-field": fieldName(ASSETS) },
      assets.length > 0 && heads,
      assets.map((asset, index) => this.#asset(asset, index, terms)),
      html("button", { id: "add-asset", type: "button", onclick }, "Add an asset"),
    );
  }

  /** One row. Cash dividends get a line of their own when the asset has some, or is the only one. */
  #asset(asset, index, terms) {
    const fields = this.#fields;
    const path = [...ASSETS, index];
    const inputs = Object.entries(COLUMNS).map(([name, head]) =>
      fields.input([...path, name], {
        "aria-label": `${head} of asset ${index + 1}`,
        title: terms[name].description,
        placeholder: writeValue(terms[name].default),
      }),
    );
    const onclick = () => {
      fields.reshape(ASSETS, fields.draft.assets.toSpliced(index, 1));
      byId("add-asset").focus();
    };
    const remove = html(
      "button",
      { type: "button", class: "remove", "aria-label": `Remove asset ${index + 1}`, onclick },
      "×",
    );
    const dividends =
      (asset?.dividends || fields.draft.assets.length === 1) && fields.field([...path, "dividends"], terms.dividends);
    return html("div", { class: "assets", "data-field": fieldName(path) }, inputs, remove, dividends);
  }
}
