// The chart of how an autocallable or a script ends: its chance of that at each date, or of running to its expiry.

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

function marks({ calls, others, heads }, width, height) {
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
    text("warm label", (left + split) / 2, height - 2, "middle", heads[0]),
    text("plain label", (split + width) / 2, height - 2, "middle", heads[1]),
  ];
}

const show = chart("calls", marks);

const rest = (chances) => {
  const taken = chances.reduce((sum, { value }) => sum + value, 0);
  return { value: Math.max(1 - taken, 0), std_error: 0 };
};

export function showCalls(result, times) {
  byId("calls-card").hidden = !result?.expected_life;
  if (!result?.expected_life) return show(null);
  setText("calls-title", `Chance of ${result.end_probabilities ? "ending" : "a call"}, by date`);
  setText("life", `Expected life ${estimate(result.expected_life)} years. Chances are under the pricing measure.`);
  if (result.end_probabilities) showEndings(result.end_probabilities);
  else showNote(result, times);
}

function showEndings(endings) {
  const calls = endings.map(({ time, probability }) => {
    const label = shortTime(time);
    return { kind: "warm", label, meaning: `Ends at ${label}`, chance: probability };
  });
  const chance = rest(endings.map(({ probability }) => probability));
  const others = [{ kind: "plain", label: "runs on", meaning: "Runs to its last line", chance }];
  show({ calls, others, heads: ["Ends at", "Never"] }, "The chance that it ends at each date, and at none.");
}

function showNote(result, times) {
  const calls = result.call_probabilities.map((chance, index) => {
    const label = shortTime(times[index]);
    return { kind: "warm", label, meaning: `Called at ${label}`, chance };
  });
  const knockIn = result.knock_in_probability ?? { value: 0, std_error: 0 };
  const repaid = rest([...result.call_probabilities, knockIn]);
  const others = [
    { kind: "plain", label: "repaid", meaning: "Never called, and repaid", chance: repaid },
    { kind: "bad", label: "knocked in", meaning: "Never called, and knocked in", chance: knockIn },
  ];
  const heads = ["Called at", "Never called"];
  show({ calls, others, heads }, "The chance of a call at each observation, and of none.");
}
