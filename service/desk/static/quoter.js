// Prices the draft, one job at a time, and keeps the series of a trade's quotes as its market moves.

import { runJob } from "./api.js";
import { observationTimes, showCalls } from "./calls.js";
import { showConvergence } from "./convergence.js";
import { byId, setText } from "./dom.js";
import { assetName } from "./draft.js";
import { showGreekTape } from "./greeks.js";
import { Latest } from "./latest.js";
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
  #jobs = new Latest((request, signal) => this.#attempt(request, signal));
  #edits = 0;

  /** Resolves to whether it was priced. */
  price(request) {
    return this.#jobs.run(request);
  }

  cancel() {
    this.#jobs.cancel();
  }

  clear() {
    this.cancel();
    this.#series = null;
    this.#setState("", false);
    this.#show();
    showConvergence([]);
  }

  /** The form no longer says what was priced. */
  markEdited() {
    this.#edits++;
    if (this.#series) this.#setState("edited since", true);
  }

  async #attempt(request, signal) {
    const edits = this.#edits;
    const slow = setTimeout(() => (byId("stop").hidden = false), SLOW_MILLISECONDS);
    try {
      await this.#extendSeries(request, signal);
      clearProblem("quote-problem");
      this.#setState(edits === this.#edits ? "" : "edited since", edits !== this.#edits);
      return true;
    } catch (error) {
      this.#setState(this.#jobs.isBehind ? "" : signal.aborted ? "cancelled" : "not priced", true);
      if (!signal.aborted) showProblem("quote-problem", error);
      return false;
    } finally {
      clearTimeout(slow);
      byId("stop").hidden = true;
      this.#show();
    }
  }

  async #extendSeries(request, signal) {
    const trade = identity(request);
    const isNew = trade !== this.#series?.trade;
    const result = await this.#quote(request, isNew, signal);
    if (isNew) {
      // If the service knew the trade already, the cold quote to compare with has to be asked for.
      const off = { ...request, method: { ...request.method, resimulation: "off" } };
      const cold = result.warm ? await this.#quote(off, true, signal) : result;
      const times = result.call_probabilities && (await observationTimes(request));
      signal.throwIfAborted();
      this.#series = { trade, cold, times, requotes: [], count: 0, setPaths: request.accuracy?.paths };
    }
    if (result !== this.#series.cold) {
      this.#series.requotes = [...this.#series.requotes.slice(1 - KEPT), result];
      this.#series.count++;
    }
  }

  /** A `watched` run is followed from its start; any other only if it turns out to be slow. */
  async #quote(request, watched, signal) {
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
    const result = await runJob("quotes", request, { signal, watch, ...(watched && { wait: 0 }) });
    if (watched || estimates.length)
      showConvergence([...estimates.filter(({ paths }) => paths < result.paths), result]);
    const names = (request.market.assets ?? []).map(assetName);
    const warm = Boolean(result.anchor) || result.warnings.some(({ code }) => code === "policy_reused");
    return { ...result, names, warm, roundTrip: (performance.now() - started) / 1000 };
  }

  #setState(text, stale) {
    setText("state", text);
    byId("trade-view").classList.toggle("stale", stale);
  }

  #show() {
    showSummary(this.#series);
    const results = this.#series ? [this.#series.cold, ...this.#series.requotes] : [];
    showGreekTape(results);
    showTape(this.#series);
    showCalls(results.at(-1), this.#series?.times);
  }
}
