// The view of one trade: wires its panels to one draft request.

import { comparisonFigure } from "./compare.js";
import { byId, on } from "./dom.js";
import { Draft, isObject } from "./draft.js";
import { reviewFigures } from "./figure.js";
import { Hedge, HEDGE_FIELDS } from "./hedge.js";
import { Market } from "./market.js";
import { quoteFigure } from "./quoter.js";
import { offerTerms, takeSolution } from "./solution.js";
import { Ticket } from "./ticket.js";

export const BLANK = { product: { type: "european" }, market: { assets: [{}] } };

export class TradeView {
  #draft;
  #ticket;
  #methods;
  #changed;
  #market = new Market("", () => this.#quote.make());
  #inputs = () => ({ typed: this.request, move: this.#market.move });
  #quote = quoteFigure(this.#inputs);
  #comparison = comparisonFigure(this.#inputs, () => this.#methods);
  #hedge;

  /** `changed()` follows each edit. */
  constructor(changed) {
    this.#changed = changed;
    this.#hedge = new Hedge(this.#inputs, changed);
    on("ticket", "submit", () => this.#priceInView());
    on("add-greeks", "click", () => this.#addGreeks("delta", "gamma", "vega"));
    on("add-maps", "click", () =>
      this.#addGreeks("vega_by_bucket", ...(this.#draft.assets.length > 1 ? ["correlation"] : [])),
    );
    on("take-solution", "click", () => this.#takeSolution());
    on("run-compare", "click", () => this.#analyse("compare", this.#comparison));
    on("hedge", "submit", () => this.#analyse("hedge", this.#hedge.figure));
  }

  get request() {
    return this.#draft.request;
  }

  /** `request` with all else that was typed in this view, as `open` takes it. */
  whole(request = this.request) {
    if (isObject(request.quote)) return request;
    const quote = { ...this.#hedge.typed, ...request };
    return this.#methods ? { quote, methods: this.#methods } : quote;
  }

  pause() {
    this.#market.pause();
  }

  /** Takes a quote, a comparison or a partial hedge: prices its trade, and then runs the rest. */
  async open(request) {
    const entries = Object.entries(isObject(request.quote) ? request.quote : request);
    const [hedge, trade] = [true, false].map((wanted) =>
      Object.fromEntries(entries.filter(([name]) => HEDGE_FIELDS.includes(name) === wanted)),
    );
    for (const figure of [this.#quote, this.#comparison, this.#hedge.figure]) figure.clear();
    const draft = (this.#draft = new Draft(trade));
    this.#ticket = new Ticket("", "quotes", draft, () => {
      this.#reset();
      this.#changed();
    });
    this.#methods = request.methods;
    this.#hedge.open(hedge);
    this.#reset();
    if (request === BLANK || !(await this.#quote.make()) || this.#draft !== draft) return;
    if (request.quote) this.#analyse("compare", this.#comparison);
    else if (this.#hedge.typed && this.#hedge.applies) this.#analyse("hedge", this.#hedge.figure);
  }

  #reset() {
    this.#market.reset(this.request.market);
    this.#hedge.offer(this.#draft);
    offerTerms(this.request.product);
    reviewFigures();
  }

  /** A comparison or a hedge is of one market, so the ticking stops. */
  async #analyse(panel, figure) {
    this.pause();
    if (await figure.make()) byId(panel).scrollIntoView({ block: "nearest" });
  }

  #addGreeks(...names) {
    this.#ticket.edit(() => this.#draft.set(["greeks"], [...new Set([this.request.greeks ?? [], names].flat())]));
    this.#quote.make();
  }

  /** A solution that is out of date is found again first. */
  async #takeSolution() {
    this.pause();
    if (!this.#quote.isCurrent && !(await this.#quote.make())) return;
    this.#ticket.edit(() => takeSolution(this.#draft, this.#quote.result.result));
    this.#priceInView();
  }

  /** On a phone the price is a screen above the form. */
  #priceInView() {
    byId("headline").scrollIntoView({ block: "nearest" });
    this.#quote.make();
  }
}
