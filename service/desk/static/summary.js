// The figures of the latest quote: the headline, its method, its Greeks and its warnings.

import { byId, html, setFacts, setText, setWarnings, table } from "./dom.js";
import { duration, estimate, fixed, interval, plusMinus, sentence, techniques, times, toError } from "./format.js";

const RECENT = 20;
const PER_ASSET = ["delta", "gamma", "vega"];

function median(values) {
  const sorted = values.toSorted((one, other) => one - other);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function showPrice(price, halfWidth, note) {
  setText("price", price);
  setText("half-width", halfWidth);
  setText("interval", note);
}

export function showRunning({ price, std_error: error, paths }) {
  showPrice(toError(price, error), error ? `± ${toError(2 * error, error)}` : "", `So far, from ${fixed(paths)} paths`);
}

/** `series` is null when there is nothing to show. */
export function showSummary(series) {
  const latest = series?.requotes.at(-1) ?? series?.cold;
  showHeadline(latest);
  showTimes(series);
  setText("story", latest ? story(series, latest) : "");
  setFacts("method", latest ? methodFacts(latest) : []);
  setWarnings("warnings", latest?.warnings ?? []);
  byId("greeks").replaceChildren(
    ...(latest?.greeks
      ? greekTables(latest)
      : [
          html(
            "p",
            { class: "note" },
            latest?.names.length === 0 ? "A bond has none here." : "This request asks for none.",
          ),
        ]),
  );
  byId("add-greeks").hidden = Boolean(latest?.greeks) || !latest?.names.length;
  byId("log-rows").replaceChildren(series ? log(series) : "");
}

function showHeadline(result) {
  if (!result) return showPrice("–", "", "");
  const [low, high] = result.confidence_interval;
  const price = toError(result.price, result.std_error);
  if (low === high && !result.paths) return showPrice(price, "", "Exact");
  // Between two bounds the interval is not centred on the price.
  const halfWidth = result.bounds ? "" : `± ${toError((high - low) / 2, result.std_error)}`;
  showPrice(price, halfWidth, `95% interval ${interval(result)}`);
}

function showTimes(series) {
  const recent = series?.requotes.slice(-RECENT) ?? [];
  const typical = (field) => median(recent.map((result) => result[field]));
  // With a set number of paths, a re-quote's gain shows in its error and not in its time.
  const atEqualError = Boolean(series?.setPaths) && recent.every((result) => result.std_error);
  const work = (result) => result.compute_seconds * (atEqualError ? result.std_error ** 2 : 1);
  const basis = atEqualError ? "at equal error" : recent.length > 1 ? `median of ${recent.length}` : "one re-quote";
  const any = recent.length > 0;
  setText("cold-time", series ? duration(series.cold.compute_seconds) : "–");
  setText("cold-paths", series ? `${fixed(series.cold.paths)} paths` : "");
  setText("warm-time", any ? duration(typical("compute_seconds")) : "–");
  setText("warm-paths", any ? `${fixed(typical("paths"))} paths` : "");
  setText("speed-up", any && series.cold.paths ? times(work(series.cold) / median(recent.map(work))) : "–");
  setText("speed-up-basis", any && series.cold.paths ? basis : "");
}

function story({ requotes }, latest) {
  if (!latest.paths) return "This price needs no simulation, so a re-quote has nothing to save.";
  if (latest.method.resimulation === "off") return "Re-simulation is off for this method, so every quote runs cold.";
  if (latest.bounds) return "With early exercise, a re-quote starts from the exercise policy of an earlier quote.";
  if (!requotes.length)
    return "This price is now the trade's anchor. Move the market: a re-quote simulates only the difference from it.";
  if (!latest.anchor)
    return "This re-quote (grey) used no earlier price as a control: there was none, or it would not have helped.";
  const correlation = fixed(latest.anchor.correlation, 5);
  return `Each re-quote runs the same draws under today's market and an earlier price's (correlation ${correlation}), so only the difference is simulated. That price's own error is in the interval, and idle workers keep tightening it.`;
}

function methodFacts(result) {
  const { method, anchor, bounds } = result;
  return [
    ["Techniques", techniques(method)],
    ["Standard error", toError(result.std_error, result.std_error)],
    bounds && ["Lower bound", estimate(bounds.lower)],
    bounds && ["Upper bound", estimate(bounds.upper)],
    ["Anchor", anchor ? estimate({ value: anchor.price, std_error: anchor.std_error }) : "none"],
    anchor && ["Coupling", `${method.resimulation}, β = ${fixed(anchor.beta, 4)}`],
    method.steps_per_year && ["Steps a year", fixed(method.steps_per_year)],
    ["Paths", fixed(result.paths)],
    ["Engine time", duration(result.compute_seconds)],
    ["Round trip", duration(result.roundTrip)],
    ["Seed", String(result.seed)],
  ];
}

function greekTables({ greeks, names }) {
  const cell = ({ value, std_error: error }) => [toError(value, error), html("small", {}, plusMinus(error))];
  const perAsset = PER_ASSET.filter((greek) => greeks[greek]);
  const rows = names.map((name, asset) => [name, ...perAsset.map((greek) => cell(greeks[greek][asset]))]);
  const byExpiry = (greeks.vega_by_expiry ?? []).flatMap((parts, asset) =>
    parts.map((part) => [names[asset], String(part.expiry), cell(part)]),
  );
  const whole = ["rho", "theta"].filter((greek) => greeks[greek]);
  return [
    perAsset.length && rows.length && table(["± 1 std error", ...perAsset.map(sentence)], rows),
    byExpiry.length && table(["± 1 std error", "Expiry", "Vega"], byExpiry),
    whole.length &&
      table(["± 1 std error", ...whole.map(sentence)], [["Trade", ...whole.map((greek) => cell(greeks[greek]))]]),
  ].filter(Boolean);
}

function log({ cold, requotes, count }) {
  const row = (name, result) => [
    name,
    toError(result.price, result.std_error),
    interval(result),
    fixed(result.paths),
    duration(result.compute_seconds),
  ];
  const rows = requotes
    .slice(-RECENT)
    .reverse()
    .map((result, age) => row(`#${count - age}`, result));
  return table(["Quote", "Price", "95% interval", "Paths", "Time"], [row("Cold", cold), ...rows]);
}
