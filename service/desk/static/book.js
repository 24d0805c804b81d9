// The view of a book. Its total follows each tick; its ladder, its scenarios and its gain take longer, and catch up.

import { renamed, runJob } from "./api.js";
import { byId, html, on, setText } from "./dom.js";
import { Draft } from "./draft.js";
import { Figure, reviewFigures } from "./figure.js";
import { Market } from "./market.js";
import { describeMove, moved } from "./moves.js";
import { LADDER, showLadder } from "./risks.js";
import { Scenarios } from "./scenarios.js";
import { Ticket } from "./ticket.js";
import { valuationCards } from "./valuation.js";
import { showExplanation } from "./waterfall.js";

const showValuation = valuationCards("book");

/** Each panel's job takes these parts of the book only if they are what it shows. */
function bare({ scenarios, value_at_risk, since, greeks, buckets, ...book }) {
  return { ...book, accuracy: { ...book.accuracy, greeks: undefined } };
}

export class BookView {
  #draft;
  #ticket;
  #changed;
  #market = new Market("book-", () => this.#value());
  #inputs = (more) => ({ typed: { book: this.request, ...more }, move: this.#market.move });
  #total = new Figure("book", { inputs: this.#inputs, make: total, draw: showTotal });
  #ladder = new Figure("ladder", {
    inputs: () => this.#inputs({ asset: byId("ladder-asset").value }),
    make: ladder,
    draw: showLadder,
  });
  #scenarios = new Scenarios(this.#inputs, bare);
  #explanation = new Figure("explanation", { inputs: this.#inputs, make: explanation, draw: showExplanation });
  #others = [this.#ladder, this.#scenarios.figure, this.#explanation];
  #figures = [this.#total, ...this.#others];

  /** `changed()` follows each edit. */
  constructor(changed) {
    this.#changed = changed;
    on("book-ticket", "submit", () => {
      byId("book-headline").scrollIntoView({ block: "nearest" });
      this.#value();
    });
    on("ladder-asset", "change", () => this.#ladder.make());
    on("start-day", "click", () => {
      this.#ticket.edit(() => this.#draft.set(["since"], structuredClone(this.request.market)));
      this.#value();
    });
    on("stop-all", "click", () => {
      this.pause();
      for (const figure of this.#figures) figure.cancel();
    });
  }

  get request() {
    return this.#draft.request;
  }

  get upload() {
    return this.#scenarios.upload;
  }

  whole(request = this.request) {
    return request;
  }

  pause() {
    this.#market.pause();
  }

  open(request) {
    for (const figure of this.#figures) figure.clear();
    if (this.#draft) this.#scenarios.choose("own");
    this.#draft = new Draft(request);
    this.#ticket = new Ticket("book-", "books", this.#draft, () => {
      this.#reset();
      this.#changed();
    });
    byId("ladder-asset").value = "";
    this.#reset();
    this.#value();
  }

  #reset() {
    this.#market.reset(this.request.market);
    byId("no-since").hidden = this.request.since != null;
    const chosen = byId("ladder-asset").value;
    const option = (asset) => html("option", { value: asset?.name, selected: asset?.name === chosen }, asset?.name);
    byId("ladder-asset").replaceChildren(html("option", { value: "" }, "All spots"), ...this.#draft.assets.map(option));
    reviewFigures();
  }

  /** Resolves to whether there is a total. Without one, no other figure could be made either. */
  async #value() {
    const isValued = (await this.#total.make()) && Boolean(this.#total.result.total);
    if (isValued) for (const figure of this.#others) figure.make();
    return isValued;
  }
}

function total({ typed: { book }, move }, run) {
  const { greeks, buckets, accuracy } = book;
  return runJob("books", { ...bare(moved(book, move)), greeks, buckets, accuracy }, run);
}

function showTotal(result, { typed, move }) {
  showValuation(result, JSON.stringify(typed), typed?.book.positions);
  setText("book-moved", describeMove(typed?.book, move));
}

function ladder({ typed: { book, asset }, move }, run) {
  const scenarios = LADDER.map((size) => ({ spot: asset ? { [asset]: size } : size }));
  const rung = (field) => field.replace(/^scenarios\[(\d+)\].*/, (_, index) => `A move of ${100 * LADDER[index]}%`);
  return runJob("books", { ...bare(moved(book, move)), scenarios }, run).catch((error) => renamed(error, rung));
}

async function explanation({ typed: { book }, move }, run) {
  return book.since == null ? null : runJob("books", { ...bare(moved(book, move)), since: book.since }, run);
}
