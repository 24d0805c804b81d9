// Prices the draft, one job at a time, and keeps the series of a trade's quotes as its market moves.

import { runJob } from "./api.js";
import { showConvergence } from "./convergence.js";
import { byId, setText } from "./dom.js";
import { clearProblem, showProblem } from "./problems.js";
import { showRunning, showSummary } from "./summary.js";
import { showFirstRun, showTape } from "./tape.js";

const KEPT = 200;
const SLOW_MILLISECONDS = 600;

/** Quotes are comparable while nothing differs but the market. */
function identity(request) {
  const names = request.market?.assets?.map?.((asset) => asset?.name);
  return JSON.stringify({ ...request, market: names });
}

export class Quoter {
  #series = null;
  #running = null;
  #waiting = null;
  #work = null;
  #edits = 0;

  /** Resolves to whether it was priced. Of the requests made while a job runs, only the last is priced. */
  price(request) {
    this.#waiting = structuredClone(request);
    this.#work ??= this.#drain();
    return this.#work;
  }

  cancel() {
    this.#waiting = null;
    this.#running?.abort();
  }

  clear() {
    this.cancel();
    this.#series = null;
    this.#show();
    showConvergence([]);
  }

  /** The form no longer says what was priced. */
  markEdited() {
    this.#edits++;
    this.#setState("edited since", true);
  }

  async #drain() {
    let priced = false;
    try {
      while (this.#waiting) {
        const request = this.#waiting;
        this.#waiting = null;
        priced = await this.#attempt(request);
      }
    } finally {
      this.#work = null;
    }
    return priced;
  }

  async #attempt(request) {
    const edits = this.#edits;
    this.#running = new AbortController();
    const slow = setTimeout(() => (byId("stop").hidden = false), SLOW_MILLISECONDS);
    try {
      await this.#extendSeries(request);
      clearProblem("quote-problem");
      this.#setState(edits === this.#edits ? "" : "edited since", edits !== this.#edits);
      return true;
    } catch (error) {
      const cancelled = this.#running.signal.aborted;
      this.#setState(this.#waiting ? "" : cancelled ? "cancelled" : "not priced", true);
      if (!cancelled) showProblem("quote-problem", error);
      return false;
    } finally {
      clearTimeout(slow);
      byId("stop").hidden = true;
      this.#show();
    }
  }

  async #extendSeries(request) {
    const trade = identity(request);
    const isNew = trade !== this.#series?.trade;
    const result = await this.#quote(request, isNew);
    if (isNew) {
      // If the service knew the trade already, the cold quote to compare with has to be asked for.
      const off = { ...request, method: { ...request.method, resimulation: "off" } };
      const cold = result.warm ? await this.#quote(off, true) : result;
      this.#series = { trade, cold, requotes: [], count: 0, setPaths: request.accuracy?.paths };
    }
    if (result !== this.#series.cold) {
      this.#series.requotes = [...this.#series.requotes.slice(1 - KEPT), result];
      this.#series.count++;
    }
  }

  /** A `watched` run is followed from its start; any other only if it turns out to be slow. */
  async #quote(request, watched) {
    const estimates = [];
    const started = performance.now();
    const watch = ({ status, progress }) => {
      const stuck = status === "queued" && performance.now() - started > SLOW_MILLISECONDS;
      this.#setState(stuck ? "waiting for a worker" : "running", !progress);
      if (!progress || progress.paths === estimates.at(-1)?.paths) return;
      // Fewer paths than before mean that another method has taken over.
      if (progress.paths < estimates.at(-1)?.paths) estimates.length = 0;
      estimates.push(progress);
      showRunning(progress);
      showConvergence(estimates);
      if (watched) showFirstRun(estimates);
    };
    const result = await runJob("quotes", request, {
      signal: this.#running.signal,
      watch,
      ...(watched && { wait: 0 }),
    });
    if (watched || estimates.length)
      showConvergence([...estimates.filter(({ paths }) => paths < result.paths), result]);
    const names = (request.market.assets ?? []).map((asset, index) => asset.name || `Asset ${index + 1}`);
    const warm = Boolean(result.anchor) || result.warnings.some(({ code }) => code === "policy_reused");
    return { ...result, names, warm, roundTrip: (performance.now() - started) / 1000 };
  }

  #setState(text, stale) {
    setText("state", text);
    document.body.classList.toggle("stale", stale);
  }

  #show() {
    showSummary(this.#series);
    showTape(this.#series);
  }
}
