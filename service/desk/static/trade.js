// The view of one trade: wires its panels to one draft request.

import { clearComparison, compare } from "./compare.js";
import { byId, on } from "./dom.js";
import { Draft, isObject } from "./draft.js";
import { clearHedge, HEDGE_FIELDS, offerHedge, plotHedge, setHedgeTerms } from "./hedge.js";
import { Market } from "./market.js";
import { clearProblem } from "./problems.js";
import { Quoter } from "./quoter.js";
import { Ticket } from "./ticket.js";

export const BLANK = { product: { type: "european" }, market: { assets: [{}] } };

export class TradeView {
  #draft;
  #ticket;
  #methods;
  #changed;
  #quoter = new Quoter();
  #market = new Market("", (moved) => this.#moved(moved));

  /** `changed(isEdit)` follows each edit, and each move of the market. */
  constructor(changed) {
    this.#changed = changed;
    on("ticket", "submit", () => this.#priceInView());
    on("stop", "click", () => this.#quoter.cancel());
    on("add-greeks", "click", () => this.#addGreeks());
    on("run-compare", "click", () => this.#analyse("compare"));
    on("hedge", "submit", () => this.#analyse("hedge"));
  }

  get request() {
    return this.#draft.request;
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
    const draft = (this.#draft = new Draft(trade));
    this.#ticket = new Ticket(draft, () => {
      this.#reset();
      this.#changed(true);
    });
    setHedgeTerms(hedge);
    this.#reset();
    this.#methods = request.methods;
    this.#quoter.clear();
    clearProblem("quote-problem");
    if (request === BLANK || !(await this.#quoter.price(draft.request)) || this.#draft !== draft) return;
    if (request.quote) this.#analyse("compare");
    else if (Object.keys(hedge).length) this.#analyse("hedge");
  }

  #reset() {
    this.#methods = undefined;
    this.#quoter.markEdited();
    this.#market.reset(this.#draft);
    clearComparison();
    offerHedge(this.#draft);
  }

  #moved(paths) {
    for (const path of paths) this.#ticket.refresh(path);
    clearComparison();
    clearHedge();
    this.#changed(false);
    return this.#quoter.price(this.request);
  }

  /** A comparison or a hedge is of one market, so the ticking stops. */
  async #analyse(panel) {
    const draft = this.#draft;
    this.pause();
    await (panel === "compare" ? compare(draft.request, this.#methods) : plotHedge(draft.request));
    if (this.#draft === draft && !document.querySelector(".error")) byId(panel).scrollIntoView({ block: "nearest" });
  }

  #addGreeks() {
    const boxes = ["delta", "gamma", "vega"].map((greek) => byId(`greeks:${greek}`));
    boxes[0].closest("details").open = true;
    for (const box of boxes) if (!box.checked) box.click();
    this.#quoter.price(this.request);
  }

  /** On a phone the price is a screen above the form. */
  #priceInView() {
    byId("headline").scrollIntoView({ block: "nearest" });
    this.#quoter.price(this.request);
  }
}
