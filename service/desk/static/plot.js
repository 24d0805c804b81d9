// Scales, axes and marks for the SVG charts.

import { byId, html, svg } from "./dom.js";
import { toStep } from "./format.js";

const TITLE_HEIGHT = 30;

/** Maps the span of `values`, with a margin, to the pixels `from` … `to`. Has about `count` round `ticks`. */
export function linearScale(values, from, to, count, margin = 0.08) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const spare = (most - least) * margin || (most === least ? Math.abs(most) * 1e-3 || 1 : 0);
  const [low, high] = [least === 0 && most > 0 ? 0 : least - spare, most + spare];
  const rough = (high - low) / count;
  const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
  const scale = (value) => from + ((value - low) / (high - low)) * (to - from);
  return Object.assign(scale, { ticks, step, label: (value) => toStep(value, step) });
}

/** Spans whole powers of ten, which are its ticks. */
export function logScale(values, from, to, label) {
  const low = Math.floor(Math.log10(Math.min(...values)));
  const high = Math.max(Math.ceil(Math.log10(Math.max(...values))), low + 1);
  const ticks = Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index));
  const scale = (value) => from + ((Math.log10(value) - low) / (high - low)) * (to - from);
  return Object.assign(scale, { ticks, label });
}

/** The room that the labels of these vertical scales need. */
export const gutter = (...scales) =>
  12 + 6.2 * Math.max(4, ...scales.flatMap((scale) => scale.ticks.map((tick) => scale.label(tick).length)));

export const line = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });

export const dot = (kind, cx, cy, r) => svg("circle", { class: `${kind} fill`, cx, cy, r });

export const text = (kind, x, y, anchor, words) => svg("text", { class: kind, x, y, "text-anchor": anchor }, words);

export const curve = (kind, points) => svg("polyline", { class: `${kind} stroke`, points: points.join(" ") });

export const band = (kind, upper, lower) =>
  svg("polygon", { class: `${kind} band`, points: [...upper, ...lower.toReversed()].join(" ") });

export const whisker = (kind, x, top, bottom, cap = 3) =>
  svg("path", {
    class: `${kind} stroke`,
    d: `M${x - cap},${top}h${2 * cap}M${x},${top}V${bottom}m${-cap},0h${2 * cap}`,
  });

/** A bar about `x`, between two heights. */
export const column = (kind, x, width, from, to) =>
  svg("rect", {
    class: `${kind} fill`,
    x: x - width / 2,
    width,
    y: Math.min(from, to),
    height: Math.abs(to - from),
    rx: 1.5,
  });

/** An estimate's 95% interval, taken as two standard errors each way. */
export const whiskerEnds = ({ value, std_error: error }) => [value - 2 * error, value + 2 * error];

/** A run of estimates as a line in its interval's band. `x` takes an index. */
export function track(kind, estimates, x, y) {
  const edge = (end) => estimates.map((each, index) => [x(index), y(whiskerEnds(each)[end])]);
  const points = estimates.map(({ value }, index) => [x(index), y(value)]);
  const last = whisker(kind, points.at(-1)[0], ...whiskerEnds(estimates.at(-1)).map(y), 0);
  return [band(kind, edge(1), edge(0)), curve(kind, points), last, dot(kind, ...points.at(-1), 3.5)];
}

/** Stacks panes, each with a title and its share of the height. */
export function panes(shares, height) {
  const room = height - shares.length * TITLE_HEIGHT - 6;
  let bottom = -8;
  return shares.map(({ title, share }) => {
    const top = bottom + TITLE_HEIGHT + 3;
    bottom = top + share * room;
    return { title, top, bottom };
  });
}

export const verticalAxis = (scale, left, right) =>
  scale.ticks.map((tick) => [
    line("grid", left, scale(tick), right, scale(tick)),
    text("", left - 8, scale(tick) + 4, "end", scale.label(tick)),
  ]);

export const horizontalAxis = (scale, top, bottom) =>
  scale.ticks.map((tick) => [
    line("grid", scale(tick), top, scale(tick), bottom),
    text("", scale(tick), bottom + 15, "middle", scale.label(tick)),
  ]);

/**
 * A chart that fills the element `id`, and is drawn again when that is resized. Returns `show(data, description)`;
 * `marks(data, width, height)` gives its SVG nodes. With no data, the description stands in its place.
 */
export function chart(id, marks) {
  const element = byId(id);
  let shown = [null, ""];
  const draw = () => {
    const [data, description] = shown;
    const { clientWidth: width, clientHeight: height } = element;
    element.replaceChildren(
      data && width
        ? svg("svg", { width, height, role: "img", "aria-label": description }, marks(data, width, height))
        : html("p", { class: "note" }, description),
    );
  };
  new ResizeObserver(draw).observe(element);
  return (data, description = "") => {
    shown = [data, description];
    draw();
  };
}
