// Methods side by side, as a table with a bar in each row.

import { runJob } from "./api.js";
import { byId, html, setWarnings, table } from "./dom.js";
import { Figure } from "./figure.js";
import { duration, estimate, sentence, techniques, times } from "./format.js";
import { moved } from "./moves.js";

/** `inputs()` gives those of the trade's quote. With no `methods()`, the service takes every one that applies. */
export function comparisonFigure(inputs, methods) {
  const make = ({ typed, move }, run) => {
    // Crude simulation could take hours to reach the trade's target, so each method gets a number of paths instead.
    const { paths, max_seconds } = typed.accuracy ?? {};
    const quote = { ...moved(typed, move), greeks: undefined, buckets: undefined, accuracy: { paths, max_seconds } };
    return runJob("comparisons", { quote, methods: methods() }, run);
  };
  return new Figure("compare", { inputs, make, draw: (result) => show(result?.methods ?? []) });
}

function show(results) {
  const ranked = results.toSorted((one, other) => (other.efficiency_ratio ?? 0) - (one.efficiency_ratio ?? 0));
  const logs = ranked.map((result) => Math.log(result.efficiency_ratio || 1));
  const [low, high] = [Math.min(0, ...logs) - 0.3, Math.max(1, ...logs)];
  const rows = ranked.map((result, rank) => [
    nameOf(result),
    result.efficiency_ratio
      ? bar(result.efficiency_ratio, (logs[rank] - low) / (high - low), rank)
      : "no error to compare",
    result.variance_ratio ? times(result.variance_ratio) : "–",
    estimate({ value: result.price, std_error: result.std_error }),
    duration(result.compute_seconds),
  ]);
  const heads = ["Method", "Efficiency", "Variance ratio", "Price", "Time"];
  byId("compare-rows").replaceChildren(...(rows.length ? [table(heads, rows)] : []));
  setWarnings("compare-warnings", attributedWarnings(ranked));
}

const nameOf = ({ method }) => sentence(`${method.preset === "auto" ? "auto: " : ""}${techniques(method)}`);

/** Each message once, followed by the methods that it is about. */
function attributedWarnings(results) {
  const all = results.flatMap((result) => result.warnings.map(({ message }) => ({ message, name: nameOf(result) })));
  return [...Map.groupBy(all, ({ message }) => message)].map(([message, group]) => ({
    message: `${message} (${group.map(({ name }) => name).join("; ")})`,
  }));
}

function bar(ratio, share, rank) {
  const fill = html("span", { class: "bar" });
  fill.style.setProperty("--share", share);
  return html("div", { class: `gain ${rank === 0 ? "best" : ratio <= 1 ? "loses" : ""}` }, fill, times(ratio));
}
