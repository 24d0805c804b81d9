// The view of a book. Its total follows each tick; its ladder and its scenarios, which take longer, catch up.

import { runJob } from "./api.js";
import { byId, html, on, setText, setWarnings, table } from "./dom.js";
import { Draft } from "./draft.js";
import { duration, fixed, plusMinus, toError, words } from "./format.js";
import { figure, greekTables } from "./greeks.js";
import { Latest } from "./latest.js";
import { Market, randomDays } from "./market.js";
import { clearProblem, showProblem } from "./problems.js";
import { LADDER, showLadder, showScenarios, showTotals } from "./risks.js";

const KEPT = 100;
const RANDOM_DAYS = 100;
const PICTURE_PATHS = 16_384;
const MOST_ROWS = 200;

export class BookView {
  #draft;
  #changed;
  #totals = [];
  #market = new Market("book-", () => this.#moved());
  #value = panel("book", (book, signal) => this.#showValue(book, signal));
  #ladder = panel("ladder", ladder);
  #scenarios = panel("scenarios", scenarios);

  /** `changed(isEdit)` follows each move of the market. */
  constructor(changed) {
    this.#changed = changed;
    on("ladder-asset", "change", () => this.#ladder.run(this.request));
    on("book-stop", "click", () => this.#cancel());
  }

  get request() {
    return this.#draft.request;
  }

  pause() {
    this.#market.pause();
  }

  open(request) {
    this.#cancel();
    this.#draft = new Draft(request);
    this.#market.reset(this.#draft);
    this.#totals = [];
    const names = this.#draft.assets.map((asset) => html("option", { value: asset?.name }, asset?.name));
    byId("ladder-asset").replaceChildren(html("option", { value: "" }, "All spots"), ...names);
    showBook(null, request);
    for (const show of [showTotals, showLadder, showScenarios]) show(null);
    for (const name of ["book", "ladder", "scenarios"]) clearProblem(`${name}-problem`);
    this.#price();
  }

  withRandomDays() {
    const scenarios = randomDays(this.#draft.assets.filter(Boolean), RANDOM_DAYS);
    return { ...this.request, scenarios, value_at_risk: [0.95] };
  }

  #cancel() {
    this.pause();
    for (const each of [this.#value, this.#ladder, this.#scenarios]) each.cancel();
  }

  #moved() {
    this.#changed(false);
    return this.#price();
  }

  async #price() {
    const priced = await this.#value.run(this.request);
    if (priced) for (const each of [this.#ladder, this.#scenarios]) each.run(this.request);
    return priced;
  }

  /** Resolves to whether there is a total. */
  async #showValue(book, signal) {
    const result = await runJob("books", { ...book, scenarios: [], value_at_risk: [] }, { signal });
    showBook(result, book);
    if (!result.total) return false;
    this.#totals = [...this.#totals.slice(1 - KEPT), result.total];
    showTotals(this.#totals);
    return true;
  }
}

/** Runs `work(book, signal)` for the panel `name`, which says when it is behind, and why it failed. */
function panel(name, work) {
  return new Latest(async (book, signal) => {
    setText(`${name}-state`, "running");
    try {
      const outcome = await work(book, signal);
      clearProblem(`${name}-problem`);
      setText(`${name}-state`, "");
      return outcome;
    } catch (error) {
      setText(`${name}-state`, signal.aborted ? "cancelled" : "not priced");
      showProblem(`${name}-problem`, error);
      return false;
    }
  });
}

async function ladder(book, signal) {
  const name = byId("ladder-asset").value;
  const rungs = LADDER.map((move) => ({ spot: name ? { [name]: move } : move }));
  showLadder(await runJob("books", { ...book, ...forPictures(book), scenarios: rungs, value_at_risk: [] }, { signal }));
}

async function scenarios(book, signal) {
  if (!book.scenarios) return showScenarios({ scenarios: [], value_at_risk: [], warnings: [] });
  showScenarios(await runJob("books", { ...book, ...forPictures(book) }, { signal }));
}

/** No Greeks; and unless the book has a target of its own, few paths, whose errors are drawn. */
function forPictures({ accuracy }) {
  const hasTarget = ["std_error", "relative_error", "paths"].some((name) => accuracy?.[name] != null);
  const paths = !hasTarget && { paths: PICTURE_PATHS };
  return { greeks: [], buckets: undefined, accuracy: { ...accuracy, greeks: undefined, ...paths } };
}

function showBook(result, book) {
  const { total, greeks, positions = [], warnings = [] } = result ?? {};
  const failed = positions.filter(({ error }) => error).length;
  const outOfTime = positions.some(({ error }) => error?.type === "urn:requote:not-valued");
  const note = failed
    ? `No total: ${fixed(failed)} of ${fixed(positions.length)} positions ${outOfTime ? "have no value" : "failed"}`
    : `± is one standard error. ${fixed(positions.length)} positions in ${duration(result?.compute_seconds ?? 0)}`;
  setText("total", total ? toError(total.value, total.std_error) : "–");
  setText("total-error", total ? plusMinus(total.std_error) : "");
  setText("total-note", result ? note : "");
  const assets = greeks ? book.market.assets.map(({ name }) => [name, name]) : [];
  byId("book-greeks").replaceChildren(...(greeks ? greekTables(greeks, assets) : []));
  byId("positions").replaceChildren(...(result ? positionTable(positions, book) : []));
  const own = positions.flatMap(({ id, result }) =>
    (result?.warnings ?? []).map(({ message }) => ({ message: `${id}: ${message}` })),
  );
  setWarnings("book-warnings", warnings);
  setWarnings("position-warnings", own.slice(0, MOST_ROWS));
}

/** Those that failed come first. */
function positionTable(positions, book) {
  const rows = positions
    .map((position, index) => ({ ...position, type: book.positions[index]?.product?.type }))
    .sort((one, other) => Boolean(other.error) - Boolean(one.error))
    .slice(0, MOST_ROWS)
    .map(({ id, type, quantity, result, error }) => {
      const times = (units) => figure({ value: units * result.price, std_error: Math.abs(units) * result.std_error });
      const name = [String(id), error && html("p", { class: "error" }, error.detail)];
      const units = quantity?.toLocaleString("en-US", { maximumSignificantDigits: 15 }).replace("-", "−");
      return [name, words(String(type ?? "")), units, ...(result ? [times(1), times(quantity)] : ["–", "–"])];
    });
  const rest = positions.length - rows.length;
  const more = rest ? html("p", { class: "note" }, `And ${fixed(rest)} more.`) : "";
  return [table(["Position", "Product", "Quantity", "Price", "Value"], rows), more];
}
