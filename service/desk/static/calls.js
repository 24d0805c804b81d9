// The chart of how an autocallable ends: its chance of a call at each observation, or of none.

import { call } from "./api.js";
import { byId, setText, svg } from "./dom.js";
import { estimate, percent, shortTime } from "./format.js";
import { chart, column, gutter, linearScale, text, verticalAxis, whisker, whiskerEnds } from "./plot.js";

const TOP = 16;
const LABEL_WIDTH = 68;
const FIGURE_WIDTH = 30;

/** A result doesn't repeat its observations' times. */
export async function observationTimes({ product: { observations } }) {
  return Array.isArray(observations) ? observations : (await call("POST", "v1/schedules", observations)).times;
}

function marks({ calls, others }, width, height) {
  const bottom = height - 34;
  const highest = Math.max(...[...calls, ...others].map(({ chance }) => whiskerEnds(chance)[1]));
  const y = Object.assign(linearScale([0, highest], bottom, TOP, 4), { label: (tick) => percent(tick, 0) });
  const left = gutter(y);
  const otherSlot = Math.max((width - left) / (calls.length + others.length), LABEL_WIDTH - 10);
  const split = width - others.length * otherSlot;
  const bars = (outcomes, from, slot, labelWidth) =>
    outcomes.map(({ kind, label, meaning, chance }, index) => {
      const x = from + (index + 0.5) * slot;
      const [low, high] = whiskerEnds(chance).map((end) => y(Math.max(end, 0)));
      return svg(
        "g",
        { class: "outcome" },
        svg("title", {}, `${meaning}: ${percent(chance.value, 2)}`),
        column(kind, x, Math.min(0.7 * slot, 46), y(chance.value), bottom),
        chance.std_error > 0 && whisker("ink", x, high, low, Math.min(slot / 4, 3)),
        slot > FIGURE_WIDTH && text("ink fill", x, high - 5, "middle", percent(chance.value, 1)),
        index % Math.ceil(labelWidth / slot) === 0 && text("", x, bottom + 15, "middle", label),
      );
    });
  const widest = 12 + 6 * Math.max(...calls.map(({ label }) => label.length));
  return [
    verticalAxis(y, left, width),
    bars(calls, left, (split - left) / calls.length, widest),
    bars(others, split, otherSlot, 1),
    text("warm label", (left + split) / 2, height - 2, "middle", "Called at"),
    text("plain label", (split + width) / 2, height - 2, "middle", "Never called"),
  ];
}

const show = chart("calls", marks);

export function showCalls(result, times) {
  byId("calls-card").hidden = !result?.call_probabilities;
  if (!result?.call_probabilities) return show(null);
  const calls = result.call_probabilities.map((chance, index) => {
    const label = shortTime(times[index]);
    return { kind: "warm", label, meaning: `Called at ${label}`, chance };
  });
  const knockIn = result.knock_in_probability ?? { value: 0, std_error: 0 };
  const rest = Math.max(calls.reduce((left, { chance }) => left - chance.value, 1) - knockIn.value, 0);
  const others = [
    { kind: "plain", label: "repaid", meaning: "Never called, and repaid", chance: { value: rest, std_error: 0 } },
    { kind: "bad", label: "knocked in", meaning: "Never called, and knocked in", chance: knockIn },
  ];
  setText("life", `Expected life ${estimate(result.expected_life)} years. Chances are under the pricing measure.`);
  show({ calls, others }, "The chance of a call at each observation, and of none.");
}
