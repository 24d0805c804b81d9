// A book's scenarios and its value at risk: from its own scenarios, or from others that leave the book as it was typed.

import { renamed, runJob } from "./api.js";
import { byId, on } from "./dom.js";
import { listOf } from "./draft.js";
import { Figure } from "./figure.js";
import { moved, randomDays } from "./moves.js";
import { showScenarios } from "./risks.js";

const USUAL_LEVEL = 0.99;
const [FEWEST_DAYS, MOST_DAYS] = [100, 5000];

export class Scenarios {
  #bare;

  /** `inputs(more)` gives the book's inputs, with more that is typed. `bare(book)` is what all its jobs share. */
  constructor(inputs, bare) {
    this.#bare = bare;
    this.figure = new Figure("scenarios", {
      inputs: () => inputs({ source: byId("scenario-source").value }),
      make: (madeFrom, run) => this.#make(madeFrom, run),
      draw: showScenarios,
    });
    on("scenario-source", "change", () => this.figure.make());
  }

  takeOwn() {
    byId("scenario-source").value = "own";
  }

  async #make({ typed: { book, source }, move }, run) {
    const request = this.#bare(moved(book, move));
    if (source === "own") {
      const { scenarios, value_at_risk } = book;
      const isEmpty = (list) => (list ?? []).length === 0;
      if (isEmpty(scenarios)) return { scenarios: [], value_at_risk: [], warnings: [] };
      return runJob("books", { ...request, scenarios, value_at_risk }, run);
    }
    const levels = listOf(book.value_at_risk).length ? book.value_at_risk : [USUAL_LEVEL];
    const scenarios = randomDays(book.market, daysFor(levels));
    const day = (field) => field.replace(/^scenarios\[(\d+)\]\.?/, (_, index) => `${scenarios[index].name} `);
    return runJob("books", { ...request, scenarios, value_at_risk: levels }, run).catch((error) => renamed(error, day));
  }
}

/** The loss that is passed on one day in a thousand takes a thousand days to see. */
function daysFor(levels) {
  const needed = levels.map((level) => Math.round(1 / (1 - level))).filter(Number.isFinite);
  return Math.min(Math.max(FEWEST_DAYS, ...needed), MOST_DAYS);
}
