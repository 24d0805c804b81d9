// The trade's quote, and the series of its quotes as its market moves.

import { runJob, writtenOut } from "./api.js";
import { observationTimes, showCalls } from "./calls.js";
import { showConvergence } from "./convergence.js";
import { setText } from "./dom.js";
import { assetName } from "./draft.js";
import { Figure } from "./figure.js";
import { showGreekTape } from "./greeks.js";
import { describeMove, moved } from "./moves.js";
import { pricesAround, showSolution } from "./solution.js";
import { showRunning, showSummary, showTimes } from "./summary.js";
import { showFirstRun, showTape } from "./tape.js";

const KEPT = 200;
const STUCK_MILLISECONDS = 600;

/** Quotes are comparable while nothing differs but the market. */
function identity(request) {
  const names = request.market?.assets?.map?.((asset) => asset?.name);
  return JSON.stringify({ ...request, market: names });
}

/** `inputs()` has the request as `typed`. */
export function quoteFigure(inputs) {
  const figure = new Figure("quote", {
    inputs,
    make: (madeFrom, run) => make(figure.result?.series, madeFrom, run),
    draw,
  });
  return figure;
}

async function make(last, { typed, move }, run) {
  const request = moved(typed, move);
  const known = last?.trade === identity(request) ? last : null;
  const result = await quote(request, known, run);
  const before = known ?? (await beginSeries(request, result, run));
  const requotes = [...before.requotes.slice(1 - KEPT), result];
  const series = result === before.cold ? before : { ...before, requotes, count: before.count + 1 };
  if (!result.solution) return { series, result };
  run.report({ series, result });
  return { series, result, curve: await pricesAround(request, result, run) };
}

/** If the service knew the trade already, the cold quote to compare with has to be asked for. */
async function beginSeries(request, result, run) {
  const off = { ...request, method: { ...request.method, resimulation: "off" } };
  const cold = result.warm ? await quote(off, null, run) : result;
  const times = result.call_probabilities && (await run.wait(observationTimes(request)));
  return { trade: identity(request), cold, times, requotes: [], count: 0, setPaths: request.accuracy?.paths };
}

/** The first quote of a `series` is followed from its start; any other only if it turns out to be slow. */
async function quote(request, series, run) {
  let estimates = [];
  const started = performance.now();
  const watch = ({ status, progress }) => {
    const isStuck = status === "queued" && performance.now() - started > STUCK_MILLISECONDS;
    run.say(isStuck ? "waiting for a worker" : "running");
    if (!progress || progress.paths === estimates.at(-1)?.paths) return;
    // Fewer paths than before mean that another method has taken over.
    estimates = progress.paths < estimates.at(-1)?.paths ? [progress] : [...estimates, progress];
    run.report({ series, estimates });
  };
  const result = await runJob("quotes", request, run, { watch, ...(!series && { wait: 0 }) });
  return {
    ...result,
    earlier: estimates.filter(({ paths }) => paths < result.paths),
    names: await assetNames(request.market, result.market_version, run),
    warm: Boolean(result.anchor) || result.warnings.some(({ code }) => code === "policy_reused"),
    roundTrip: (performance.now() - started) / 1000,
  };
}

/** A stored market's `assets`, if it is sent any, are names already. */
async function assetNames(market, version, run) {
  if (market.stored !== undefined && market.assets) return market.assets;
  return ((await writtenOut({ ...market, version }, run)).assets ?? []).map(assetName);
}

/** A run that has only `estimates` so far has no `result`, and shows nothing of an earlier one but its `series`. */
function draw(shown, { typed, move }) {
  const { series, result, estimates, curve } = shown ?? {};
  showSummary(series, result, typed);
  showTimes(series);
  setText("moved", describeMove(typed, move));
  showSolution(typed, result, curve);
  showCalls(result, series?.times);
  showConvergence(result ? [...result.earlier, result] : (estimates ?? []));
  showGreekTape(series ? [series.cold, ...series.requotes] : []);
  if (estimates) showRunning(estimates.at(-1));
  if (estimates && !series) showFirstRun(estimates);
  else showTape(series);
}
