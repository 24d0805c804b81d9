// The chart of one run's estimate as its interval narrows.

import { compact, fixed, isExact } from "./format.js";
import {
  band,
  chart,
  curve,
  dot,
  gutter,
  horizontalAxis,
  linearScale,
  logScale,
  text,
  verticalAxis,
  whisker,
} from "./plot.js";

const TOP = 26;

const ends = ({ price, std_error: error }) => [price - 2 * error, price + 2 * error];

export function narrowing(estimates, width, height) {
  const bottom = height - 20;
  const y = linearScale(estimates.flatMap(ends), bottom, TOP, 5);
  const left = gutter(y);
  const x = logScale(
    estimates.map(({ paths }) => paths),
    left,
    width - 12,
    compact,
  );
  const edge = (end) => estimates.map((each) => [x(each.paths), y(ends(each)[end])]);
  return [
    text("", 0, 10, "start", "Estimate and its 95% interval, by paths"),
    verticalAxis(y, left, width - 12),
    horizontalAxis(x, TOP, bottom),
    band("cold", edge(1), edge(0)),
    curve(
      "cold",
      estimates.map((each) => [x(each.paths), y(each.price)]),
    ),
    estimates.map((each) => [
      whisker("cold", x(each.paths), ...ends(each).map(y)),
      dot("cold", x(each.paths), y(each.price), 2.5),
    ]),
  ];
}

const show = chart("convergence", narrowing);

export function showConvergence(estimates) {
  const paths = estimates.at(-1)?.paths;
  if (paths) show(estimates, `The estimate and its interval, up to ${fixed(paths)} paths.`);
  else if (!estimates.length) show(null);
  else if (isExact(estimates.at(-1))) show(null, "This price is exact, so nothing was simulated.");
  else show(null, "This price came from its anchor's expansion, so nothing was simulated for it.");
}
