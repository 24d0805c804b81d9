// A book's scenarios and its value at risk. Random days or a table of closes may stand in for its own, which stay.

import { call, renamed, runJob, writtenOut } from "./api.js";
import { byId, on } from "./dom.js";
import { listOf } from "./draft.js";
import { Figure } from "./figure.js";
import { moved, randomDays } from "./moves.js";
import { showScenarios } from "./risks.js";
import { Upload } from "./upload.js";

const USUAL_LEVEL = 0.99;
const [FEWEST_DAYS, MOST_DAYS] = [100, 5000];
const NO_SCENARIOS = { scenarios: [], value_at_risk: [], warnings: [] };

export class Scenarios {
  #bare;
  upload = new Upload("closes", () => this.#takeFrom("closes"));

  /** `inputs(more)` gives the book's inputs, with more that is typed. `bare(book)` is what all its jobs share. */
  constructor(inputs, bare) {
    this.#bare = bare;
    this.figure = new Figure("scenarios", {
      inputs: () => inputs(this.upload.typed),
      make: (madeFrom, run) => this.#make(madeFrom, run),
      draw: showScenarios,
    });
    on("scenario-source", "change", () => this.#takeFrom(byId("scenario-source").value));
    on("closes-form", "submit", () => this.figure.make());
    this.choose(byId("scenario-source").value);
  }

  choose(source) {
    byId("scenario-source").value = source;
    byId("closes").hidden = source !== "closes";
  }

  #takeFrom(source) {
    this.choose(source);
    this.figure.clear();
    if (source !== "closes" || this.upload.hasFile) this.figure.make();
  }

  async #make({ typed: { book, source, file, ...flags }, move }, run) {
    const value = (more) => runJob("books", { ...this.#bare(moved(book, move)), ...more }, run);
    if (source === "own") {
      const { scenarios, value_at_risk } = book;
      return (scenarios ?? []).length === 0 ? NO_SCENARIOS : value({ scenarios, value_at_risk });
    }
    const levels = listOf(book.value_at_risk).length ? book.value_at_risk : [USUAL_LEVEL];
    const content = source === "closes" && this.upload.content;
    const market = await writtenOut(book.market, run);
    const { scenarios, notes = [] } =
      source === "closes"
        ? await run.wait(readCloses(content, flags, market, book.positions, levels))
        : { scenarios: randomDays(market, daysFor(levels)) };
    const day = (field) => field.replace(/^scenarios\[(\d+)\]\.?/, (_, index) => `${scenarios[index].name} `);
    const result = await value({ scenarios, value_at_risk: levels }).catch((error) => renamed(error, day));
    return { ...result, warnings: [...notes.map((message) => ({ message })), ...result.warnings] };
  }
}

function readCloses(file, flags, market, positions, levels) {
  const given = Object.entries(flags).filter(([, text]) => text.trim());
  return call("POST", "desk/closes", { file, market, positions, value_at_risk: levels, ...Object.fromEntries(given) });
}

/** The loss that is passed on one day in a thousand takes a thousand days to see. */
function daysFor(levels) {
  const needed = levels.map((level) => Math.ceil(1 / (1 - level) - 1e-6)).filter(Number.isFinite);
  return Math.min(Math.max(FEWEST_DAYS, ...needed), MOST_DAYS);
}
