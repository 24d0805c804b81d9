// A book's charts: its total as it ticks, its spot ladder, and the histogram of its scenarios.

import { byId, html, setFacts, setWarnings, svg, table } from "./dom.js";
import { estimate, fixed, percent, toStep } from "./format.js";
import { figure, firstOf } from "./greeks.js";
import {
  chart,
  column,
  gutter,
  horizontalAxis,
  line,
  linearScale,
  text,
  track,
  verticalAxis,
  whisker,
  whiskerEnds,
} from "./plot.js";

export const LADDER = [-0.2, -0.15, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.15, 0.2];

const TOP = 22;
const FEWEST_SLOTS = 20;
const NAMED = 4;
const MOST_DRIVERS = 10;
const MOST_BINS = 50;

export const gainOrLoss = (value) => (value < 0 ? "bad" : "warm");

export function totalMarks(totals, width, height) {
  const y = linearScale(totals.flatMap(whiskerEnds), height - 6, TOP, 5);
  const left = gutter(y);
  const x = (index) => left + ((index + 0.5) * (width - left)) / Math.max(totals.length, FEWEST_SLOTS);
  return [
    text("title", left, 12, "start", "Total and its 95% interval, tick by tick"),
    verticalAxis(y, left, width),
    track("price", totals, x, y),
  ];
}

function ladderMarks(scenarios, width, height) {
  const bottom = height - 36;
  const y = linearScale([0, ...scenarios.flatMap(({ pnl }) => (pnl ? whiskerEnds(pnl) : []))], bottom, TOP, 6);
  const left = gutter(y);
  const slot = (width - left) / LADDER.length;
  const rung = ({ pnl }, index) => {
    const [x, move] = [left + (index + 0.5) * slot, `${LADDER[index] > 0 ? "+" : ""}${fixed(100 * LADDER[index])}`];
    return svg(
      "g",
      { class: "rung" },
      svg("title", {}, `${move}%: ${pnl ? estimate(pnl) : "no value"}`),
      pnl && column(gainOrLoss(pnl.value), x, 0.7 * slot, y(pnl.value), y(0)),
      pnl && whisker("ink", x, ...whiskerEnds(pnl).map(y)),
      text("", x, bottom + 15, "middle", move),
    );
  };
  return [
    text("", 0, 10, "start", "Gain"),
    verticalAxis(y, left, width),
    scenarios.map(rung),
    text("", (left + width) / 2, height - 3, "middle", "Move of the spot, %"),
  ];
}

/** Bins of a round width, with an edge at zero. Each is [its lower edge over the width, its gains]. */
function binned(gains) {
  const count = Math.min(10 + 2 * Math.sqrt(gains.length), MOST_BINS);
  const { step } = linearScale([0, ...gains], 0, 1, count, 0);
  return { step, bins: [...Map.groupBy(gains, (gain) => Math.floor(gain / step))] };
}

function histogramMarks({ gains, tails }, width, height) {
  const { step, bins } = binned(gains);
  const bottom = height - 36;
  const tallest = Math.max(...bins.map(([, members]) => members.length));
  const y = linearScale([0, tallest], bottom, TOP, Math.min(tallest, 5));
  const left = gutter(y);
  const edges = bins.flatMap(([bin]) => [bin * step, (bin + 1) * step]);
  const x = linearScale([0, ...edges], left, width - 12, Math.max(width / 90, 3), 0.03);
  const bar = ([bin, { length }]) =>
    svg(
      "g",
      { class: "bin" },
      svg("title", {}, `${length} from ${toStep(bin * step, step)} to ${toStep((bin + 1) * step, step)}`),
      column(gainOrLoss(bin), x((bin + 0.5) * step), Math.max(x(step) - x(0) - 1, 1), y(length), bottom),
    );
  const tail = ({ level, loss }, rank) => {
    const at = x(-loss.value);
    const [offset, anchor] = at > 0.75 * width ? [-5, "end"] : [5, "start"];
    return [
      line("ink dashed", at, TOP, at, bottom),
      text("ink label", at + offset, TOP + 12 + 16 * rank, anchor, `VaR ${levelOf(level)}`),
    ];
  };
  return [
    text("", 0, 10, "start", `Scenarios, of ${fixed(gains.length)}`),
    verticalAxis(y, left, width - 12),
    horizontalAxis(x, TOP, bottom),
    bins.map(bar),
    tails.map(tail),
    text("", (left + width) / 2, height - 3, "middle", "Gain"),
  ];
}

const levelOf = (level) => percent(level, Math.max(String(level).length - 4, 0));

const drawLadder = chart("ladder", ladderMarks);
const drawHistogram = chart("histogram", histogramMarks);

/** The job's warnings, and why any scenario has no value. */
const cautions = (result) => [
  ...(result?.scenarios ?? []).flatMap(({ error }) => (error ? { message: error.detail } : [])).slice(0, 3),
  ...(result?.warnings ?? []),
];

export function showLadder(result) {
  drawLadder(result?.scenarios, result ? "The book's gain at each move of the spot." : "");
  setWarnings("ladder-warnings", cautions(result));
}

/** The positions with the largest parts in the shortfall at the highest level, as bars either side of zero. */
function drivers(tails) {
  const { level, contributions } = tails.toSorted((one, other) => other.level - one.level)[0] ?? {};
  if (!contributions) return [];
  const all = Object.entries(contributions).sort(([, one], [, other]) => Math.abs(other.value) - Math.abs(one.value));
  const shown = all.slice(0, MOST_DRIVERS).sort(([, one], [, other]) => other.value - one.value);
  const largest = Math.abs(all[0][1].value) || 1;
  const rows = shown.map(([id, loss]) => {
    const bar = html("span", { class: loss.value < 0 ? "driver offsets" : "driver" });
    bar.style.setProperty("--share", Math.abs(loss.value) / largest);
    return [id, bar, figure(loss)];
  });
  const heads = ["Position", "", `Its part of the shortfall, ${levelOf(level)}`];
  return [table(heads, rows), firstOf(all, MOST_DRIVERS, "positions, by size") || ""];
}

export function showScenarios(result) {
  const valued = (result?.scenarios ?? [])
    .map(({ name, pnl }, index) => ({ name: name ?? `Scenario ${index + 1}`, pnl }))
    .filter(({ pnl }) => pnl)
    .sort((one, other) => one.pnl.value - other.pnl.value);
  const gains = valued.map(({ pnl }) => pnl.value);
  const worst = valued.slice(0, NAMED).map(({ name, pnl }, rank) => [rank ? name : `Worst: ${name}`, estimate(pnl)]);
  setFacts("worst", worst);
  const tails = (result?.value_at_risk ?? []).filter(({ loss }) => loss);
  if (gains.length) drawHistogram({ gains, tails }, "How many scenarios have each gain.");
  else
    drawHistogram(
      null,
      result?.scenarios.length === 0 ? "This book has no scenarios. Add some in the form, or choose others above." : "",
    );
  setFacts(
    "tails",
    tails.flatMap(({ level, loss, expected_shortfall: shortfall }) => [
      [`Value at risk, ${levelOf(level)}`, estimate(loss)],
      [`Expected shortfall, ${levelOf(level)}`, estimate(shortfall)],
    ]),
  );
  byId("drivers").replaceChildren(...drivers(tails));
  setWarnings("scenarios-warnings", cautions(result));
}
