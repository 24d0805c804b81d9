// The view of a live book, which the service values at every tick and sends as a stream.

import { call, events, Problem } from "./api.js";
import { byId, html, on, setText } from "./dom.js";
import { Figure, reviewFigures, sleep } from "./figure.js";
import { Market } from "./market.js";
import { describeMove, moved } from "./moves.js";
import { clearProblem, showProblem } from "./problems.js";
import { requestSchema } from "./schema.js";
import { valuationCards } from "./valuation.js";

/** The name of the live book and the market that the page stores. It sends made-up ticks to no other market. */
export const OWN = "desk page";
const [OWN_BOOK, OWN_MARKET] = ["live-books", "markets"].map((route) => `v1/${route}/${encodeURIComponent(OWN)}`);
const POLL_MILLISECONDS = 1000;

const showValuation = valuationCards("live");

const remove = (path) => call("DELETE", path).catch((error) => error.status === 404 || Promise.reject(error));

/** Stores a copy of the book, and of its market unless that is stored already, in place of the page's last. */
export async function holdLive(book) {
  const { properties } = requestSchema("live-books/{name}", "put");
  const terms = Object.fromEntries(Object.entries(book).filter(([name]) => name in properties));
  await remove(OWN_BOOK);
  if (!book.market?.stored) await call("PUT", OWN_MARKET, { market: book.market });
  await call("PUT", OWN_BOOK, { ...terms, market: { stored: book.market.stored ?? OWN } });
}

export class LiveView {
  #name = "";
  /** The latest versions that the page has heard of. A valuation of earlier ones is out of date. */
  #known = { market: 0, book: 0 };
  /** The page's own market as it was read, and the version of it that the page last read or wrote. */
  #own = null;
  #market = new Market("live-", () => this.#feed.make());
  #valuation = new Figure("live", {
    inputs: () => ({ typed: this.#name, move: this.#known }),
    make: ({ typed }, run) => Promise.all([this.#listen(typed, run), this.#poll(typed, run)]),
    draw: (result) => showValuation(result, result && `${this.#name} ${result.book_version}`),
  });
  #feed = new Figure("feed", {
    inputs: () => ({ typed: this.#own?.stored, move: this.#market.move }),
    make: (inputs, run) => this.#send(inputs, run),
    draw: (version, { typed, move }) => setText("live-moved", version ? describeMove(typed, move) : ""),
  });

  /** `choose(name)` is to show another live book. */
  constructor(choose) {
    on("live-book", "change", () => choose(byId("live-book").value));
    on("live-follow", "click", () => this.resume(this.#name));
    on("live-remove", "click", () =>
      this.#removeOwn().then(
        () => choose(""),
        (error) => showProblem("live-problem", error),
      ),
    );
  }

  /** A view that nobody is looking at asks for nothing. */
  pause() {
    this.#valuation.clear();
    this.#disown();
  }

  /** Follows the live book `name`, or with none the first. */
  async resume(name) {
    this.pause();
    const listed = await call("GET", "v1/live-books").catch((error) => showProblem("live-problem", error));
    if (byId("live-view").hidden) return;
    const names = listed?.live_books.map((book) => book.name) ?? [];
    this.#name = name || (names[0] ?? "");
    const option = (value) => html("option", { value, selected: value === this.#name }, value);
    byId("live-book").replaceChildren(...[...new Set([...names, this.#name])].filter(Boolean).map(option));
    byId("live-hint").hidden = Boolean(this.#name);
    byId("live-remove").hidden = !names.includes(OWN) || this.#name !== OWN;
    this.#known = { market: 0, book: 0 };
    if (this.#name) this.#valuation.make();
  }

  #disown() {
    this.#own = null;
    this.#feed.clear();
    this.#market.reset(null);
  }

  async #removeOwn() {
    this.pause();
    await remove(OWN_BOOK);
    await remove(OWN_MARKET);
    clearProblem("live-problem");
  }

  #hear(market, book = 0) {
    this.#known = { market: Math.max(this.#known.market, market), book: Math.max(this.#known.book, book) };
    reviewFigures();
  }

  async #listen(name, run) {
    this.#known = { market: 0, book: 0 }; // after an outage, they may have been stored anew
    for await (const valuation of events(`v1/live-books/${encodeURIComponent(name)}/events`, run.signal)) {
      const versions = { market: valuation.market_version, book: valuation.book_version };
      this.#hear(versions.market, versions.book);
      run.report(valuation, versions);
      run.say("live");
    }
  }

  /** A stream is silent alike when the market is still, when the workers have stopped and when the service hangs. */
  async #poll(name, run) {
    for (; ; await sleep(POLL_MILLISECONDS)) {
      run.signal.throwIfAborted();
      const lists = Promise.all([call("GET", "v1/live-books"), call("GET", "v1/markets")]);
      const [{ live_books: books }, { markets }] = await run.wait(lists);
      const book = books.find((each) => each.name === name);
      const market = markets.find((each) => each.name === book?.market);
      if (!market) throw new Problem({ detail: "There is no such live book. Was it deleted?" });
      this.#hear(market.version, book.version);
      // Another tab may have written it, and then the moves here are no longer those of the market.
      if (market.name === OWN && market.version > (this.#own?.version ?? 0) && !this.#feed.isBusy) {
        const { version, market: stored, history } = await run.wait(call("GET", OWN_MARKET));
        this.#disown();
        this.#own = { version, stored: { market: stored, history } };
        this.#market.reset(stored);
      }
    }
  }

  async #send({ typed, move }, run) {
    const { version } = await run.wait(call("PUT", OWN_MARKET, moved(typed, move)));
    this.#own.version = version;
    this.#hear(version);
    return version;
  }
}
