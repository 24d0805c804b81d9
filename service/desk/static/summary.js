// The figures of the latest quote: the headline, its method, its Greeks and its warnings.

import { byId, setFacts, setText, table } from "./dom.js";
import {
  duration,
  effort,
  estimate,
  fixed,
  interval,
  isExact,
  plusMinus,
  techniques,
  times,
  toError,
} from "./format.js";
import { greekTables } from "./greeks.js";
import { showMaps } from "./maps.js";
import { showWarnings } from "./problems.js";

const RECENT = 20;

function median(values) {
  const sorted = values.toSorted((one, other) => one - other);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function showPrice(price, error, note, currency) {
  setText("price", price);
  setText("price-error", [error && plusMinus(error), currency].filter(Boolean).join(" "));
  setText("interval", note);
}

export function showRunning({ price, std_error: error, paths }) {
  showPrice(toError(price, error), error, `So far, from ${fixed(paths)} paths`);
}

/** `latest` is the quote of `request`, and the last of `series`. Either may be missing. */
export function showSummary(series, latest, request) {
  showHeadline(latest, request);
  setText("story", latest ? story(series, latest) : "");
  setFacts("method", latest ? methodFacts(latest) : []);
  showWarnings("warnings", latest?.warnings ?? []);
  const assets = latest?.names.map((name, index) => [name, index]);
  byId("greeks").replaceChildren(...(latest?.greeks ? greekTables(latest.greeks, assets) : []));
  byId("maps-card").hidden = !showMaps("maps", latest?.greeks, assets);
  byId("add-greeks").hidden = Boolean(latest?.greeks) || !assets?.length;
  byId("add-maps").hidden = Boolean(latest?.greeks?.vega_by_bucket) || !assets?.length;
  byId("log-rows").replaceChildren(series ? log(series) : "");
}

function showHeadline(result, request) {
  if (!result) return showPrice("–", 0, "");
  // Between two bounds, the error alone would understate what is unknown. A solution takes the price's error.
  const error = result.bounds || result.solution ? 0 : result.std_error;
  const version = result.market_version ? `. In version ${result.market_version} of the stored market` : "";
  showPrice(toError(result.price, result.std_error), error, priceNote(result, request) + version, result.currency);
}

function priceNote(result, request) {
  if (result.solution) return `With ${request.solve.for} at its solution: ${estimate(result.solution)}`;
  if (!result.price && result.warnings.some(({ code }) => code === "already_paid"))
    return "This trade has ended: nothing is left to price";
  if (isExact(result)) return "Exact";
  return `${result.bounds ? "" : "± is one standard error. "}95% interval: ${interval(result)}`;
}

export function showTimes(series) {
  const recent = series?.requotes.slice(-RECENT) ?? [];
  const typical = (field) => median(recent.map((result) => result[field]));
  // With a set number of paths, a re-quote's gain shows in its error and not in its time.
  const atEqualError = Boolean(series?.setPaths) && recent.every((result) => result.std_error);
  const work = (result) => result.compute_seconds * (atEqualError ? result.std_error ** 2 : 1);
  const basis = atEqualError ? "at equal error" : recent.length > 1 ? `median of ${recent.length}` : "one re-quote";
  const any = recent.length > 0;
  setText("cold-time", series ? duration(series.cold.compute_seconds) : "–");
  setText("cold-paths", series ? effort(series.cold) : "");
  setText("warm-time", any ? duration(typical("compute_seconds")) : "–");
  setText("warm-paths", any ? effort({ paths: typical("paths"), std_error: typical("std_error") }) : "");
  const gain = any && series.cold.paths ? work(series.cold) / median(recent.map(work)) : NaN;
  setText("speed-up", Number.isFinite(gain) ? times(gain) : "–");
  setText("speed-up-basis", Number.isFinite(gain) ? basis : "");
}

function story({ requotes }, latest) {
  if (latest.solution) return "This is the quote at the solution. Solving reads and stores no anchor.";
  if (latest.anchor?.used_as === "expansion")
    return "This re-quote ran no paths, and yet it is not a closed form: it was read from the anchor's risks. Its error counts the anchor's, their noise and a bound on what they leave out.";
  if (!latest.paths) return "This price needs no simulation, so a re-quote has nothing to save.";
  if (latest.method.resimulation === "off") return "Re-simulation is off for this method, so every quote runs cold.";
  if (latest.bounds) return "With early exercise, a re-quote starts from the exercise policy of an earlier quote.";
  if (!requotes.length)
    return "This price is now stored, as the trade's anchor. Move the market: a re-quote simulates only the difference from it.";
  if (!latest.anchor)
    return "This re-quote (grey) used no earlier price as a control: there was none, or it would not have helped.";
  const weight = fixed(latest.anchor.beta, 2);
  return `This re-quote took an earlier price as a control (weight ${weight}), so only what that leaves open was simulated. That price's own error is in the interval, and idle workers keep tightening it.`;
}

function methodFacts(result) {
  const { method, anchor, bounds } = result;
  return [
    ["Techniques", techniques(method)],
    ["Standard error", toError(result.std_error, result.std_error)],
    bounds && ["Lower bound", estimate(bounds.lower)],
    bounds && ["Upper bound", estimate(bounds.upper)],
    ["Anchor", anchor ? estimate({ value: anchor.price, std_error: anchor.std_error }) : "none"],
    anchor && ["Used as", anchor.used_as === "control" ? `control, β = ${fixed(anchor.beta, 4)}` : anchor.used_as],
    anchor?.used_as === "control" && ["Coupling", method.resimulation],
    method.steps_per_year && ["Steps a year", fixed(method.steps_per_year)],
    ["Paths", fixed(result.paths)],
    ["Engine time", duration(result.compute_seconds)],
    ["Round trip", duration(result.roundTrip)],
    ["Seed", String(result.seed)],
  ];
}

function log({ cold, requotes, count }) {
  const row = (name, result) => [
    name,
    toError(result.price, result.std_error),
    interval(result),
    effort(result),
    duration(result.compute_seconds),
  ];
  const rows = requotes
    .slice(-RECENT)
    .reverse()
    .map((result, age) => row(`#${count - age}`, result));
  return table(["Quote", "Price", "95% interval", "From", "Time"], [row("Cold", cold), ...rows]);
}
