// The chart of re-quotes: for each its price, its interval and its time, with the cold quote kept at the left.

import { narrowing } from "./convergence.js";
import { svg } from "./dom.js";
import { duration, effort, fixed, interval, toError } from "./format.js";
import {
  band,
  chart,
  column,
  curve,
  dot,
  gutter,
  line,
  linearScale,
  logScale,
  panes,
  text,
  verticalAxis,
  whisker,
} from "./plot.js";

const PANES = [
  { title: "Price", share: 0.42 },
  { title: "95% interval around each price", share: 0.18 },
  { title: "Engine time, log scale", share: 0.4 },
];
const FEWEST_SLOTS = 20;
const NARROWEST_SLOT = 9;
const COLD_WIDTH = 38;
const SHORTEST_SECONDS = 1e-4;

const seconds = (result) => Math.max(result.compute_seconds, SHORTEST_SECONDS);
const offsets = (result) => result.confidence_interval.map((end) => end - result.price);
const decade = (tick) => (tick >= 1 ? `${fixed(tick)} s` : `${fixed(1000 * tick, tick < 0.0009 ? 1 : 0)} ms`);

function scales(results, [price, error, time]) {
  const widest = Math.max(...results.flatMap(offsets).map(Math.abs));
  const errorTicks = {
    ticks: widest ? [-widest, 0, widest] : [0],
    label: (tick) => (tick ? toError(tick, widest) : "0"),
  };
  const span = [0.01, ...results.flatMap((result) => [seconds(result) / 1.5, seconds(result)])];
  return [
    linearScale(
      results.flatMap((result) => result.confidence_interval),
      price.bottom,
      price.top,
      5,
    ),
    Object.assign(linearScale([-widest, widest], error.bottom, error.top, 2), errorTicks),
    logScale(span, time.bottom, time.top, decade),
  ];
}

function marks({ cold, requotes }, width, height) {
  const shown = requotes.slice(-Math.floor((width - 100) / NARROWEST_SLOT));
  const frames = panes(PANES, height);
  const [price, error, time] = scales([cold, ...shown], frames);
  const left = gutter(price, error, time);
  const slot = (width - left - COLD_WIDTH) / Math.max(shown.length, FEWEST_SLOTS);
  const x = (index) => left + COLD_WIDTH + (index + 0.5) * slot;
  const edge = (end) => shown.map((result, index) => [x(index), price(result.confidence_interval[end])]);
  const floor = frames[2].bottom;
  const bar = Math.min(0.62 * slot, 16);

  const quote = (result, centre, kind, priceKind) =>
    svg(
      "g",
      { class: "quote" },
      whisker(priceKind, centre, ...result.confidence_interval.map(price), 0),
      dot(priceKind, centre, price(result.price), result === cold || result === shown.at(-1) ? 4 : 2.2),
      whisker(kind, centre, ...offsets(result).map(error), Math.min(bar / 2, 4)),
      column(kind, centre, bar, time(seconds(result)), floor),
      svg(
        "rect",
        { class: "column", x: centre - slot / 2, width: slot, y: frames[0].top, height: floor - frames[0].top },
        svg("title", {}, describe(result)),
      ),
    );

  return [
    frames.map(({ title, top }) => text("title", left, top - 11, "start", title)),
    [price, error, time].map((scale) => verticalAxis(scale, left, width)),
    band("price", edge(1), edge(0)),
    curve(
      "price",
      shown.map((result, index) => [x(index), price(result.price)]),
    ),
    quote(cold, left + COLD_WIDTH / 2 - 4, "cold", "cold"),
    shown.map((result, index) => quote(result, x(index), result.warm ? "warm" : "plain", "price")),
    line("cold dashed", left, time(seconds(cold)), width, time(seconds(cold))),
    text("cold label", width, time(seconds(cold)) - 6, "end", `cold quote, ${duration(cold.compute_seconds)}`),
    !shown.length &&
      text(
        "plain label",
        (left + COLD_WIDTH + width) / 2,
        (frames[0].top + frames[0].bottom) / 2,
        "middle",
        "Move the market to see re-quotes",
      ),
  ];
}

const describe = (result) =>
  `${toError(result.price, result.std_error)} (${interval(result)}), ${effort(result)}, ${duration(result.compute_seconds)}`;

const show = chart("tape", (data, ...size) => (Array.isArray(data) ? narrowing : marks)(data, ...size));

/** Until a trade has its first price, the chart's place is lent to the estimate as it narrows. */
export function showFirstRun(estimates) {
  show(estimates, "The estimate so far, and its interval.");
}

export function showTape(series) {
  show(
    series,
    series
      ? "Price, interval and time of the cold quote and each re-quote. A table follows."
      : "No price yet. Fill in the form, and press Price.",
  );
}
