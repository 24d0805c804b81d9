// The chart of a partial hedge's gain against its probability of default.

import { svg } from "./dom.js";
import { estimate, fixed, words } from "./format.js";
import { chart, curve, dot, gutter, horizontalAxis, line, linearScale, text, verticalAxis } from "./plot.js";

const TOP = 26;

const risk = (result) => 100 * result.default_probability.value;

function describe(result) {
  const bounds = Object.entries(result.event).map(
    ([name, bound]) => `${words(name)} ${bound.toFixed ? fixed(bound, 2) : bound}`,
  );
  return `${bounds.join(", ")}: gain ${estimate(result.gain)} for a default risk of ${fixed(risk(result), 2)}%`;
}

function marks({ own, cheapest }, width, height) {
  const all = own ? [...cheapest, own] : cheapest;
  const bottom = height - 38;
  const y = linearScale([0, ...all.map((result) => result.gain.value)], bottom, TOP, 6);
  const left = gutter(y);
  const x = linearScale([0, ...all.map(risk)], left, width - 12, Math.max(width / 90, 4));
  const at = (result) => [x(risk(result)), y(result.gain.value)];
  const point = (result, kind, radius) => {
    const [cx, cy] = at(result);
    const [across, up] = [x(200 * result.default_probability.std_error) - x(0), y(2 * result.gain.std_error) - y(0)];
    const bars = [
      line(`${kind} stroke`, cx - across, cy, cx + across, cy),
      line(`${kind} stroke`, cx, cy - up, cx, cy + up),
    ];
    return svg("g", { class: "hedge" }, svg("title", {}, describe(result)), bars, dot(kind, cx, cy, radius));
  };
  const leftward = own && at(own)[0] > 0.7 * width;
  return [
    text("title", left, 12, "start", "Gain: the premium that is kept"),
    text("", (left + width) / 2, height - 4, "middle", "Real-world probability of default, %"),
    verticalAxis(y, left, width - 12),
    horizontalAxis(x, TOP, bottom),
    curve("warm", [[x(0), y(0)], ...cheapest.map(at)]),
    cheapest.map((result) => point(result, "warm", 3.5)),
    text("warm label", left + 10, TOP + 16, "start", "cheapest bound on the final price"),
    own && point(own, "cold", 5.5),
    own &&
      text("cold label", at(own)[0] + (leftward ? -11 : 11), at(own)[1] + 12, leftward ? "end" : "start", "your event"),
  ];
}

const show = chart("frontier", marks);

export function showFrontier(own, cheapest) {
  if (cheapest.length) show({ own, cheapest }, cheapest.map(describe).join("; "));
  else show(null, "Plot to see what each risk of default would gain. An event of your own is marked beside the curve.");
}
