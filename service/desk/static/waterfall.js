// A book's gain since an earlier market: a waterfall of its causes, and each position's part and events.

import { byId, html, setText, setWarnings, svg, table } from "./dom.js";
import { estimate, plusMinus, sentence, shortTime, toError } from "./format.js";
import { figure, firstOf, isZero } from "./greeks.js";
import { chart, column, gutter, line, linearScale, text, verticalAxis, whisker } from "./plot.js";
import { gainOrLoss } from "./risks.js";

const TOP = 20;
const MOST_ROWS = 200;
/** A narrower bar has no room for its figure, and its name takes every other line. */
const ROOMY_SLOT = 64;

/** Each cause starts where the last ended, and the whole starts again from zero. */
function steps({ causes, pnl }) {
  let level = 0;
  const parts = Object.entries(causes).map(([name, gain]) => ({
    name: sentence(name),
    kind: gainOrLoss(gain.value),
    gain,
    from: level,
    to: (level += gain.value),
  }));
  return [...parts, { name: "P&L", kind: "price", gain: pnl, from: 0, to: pnl.value }];
}

function marks(bars, width, height) {
  const bottom = height - 32;
  const ends = ({ to, gain }) => [to - 2 * gain.std_error, to + 2 * gain.std_error];
  const y = linearScale([0, ...bars.flatMap(ends)], bottom, TOP, 5);
  const left = gutter(y);
  const slot = (width - left) / bars.length;
  const bar = (step, index) => {
    const { name, kind, gain, from, to } = step;
    const x = left + (index + 0.5) * slot;
    const top = Math.min(y(from), y(ends(step)[1]));
    return svg(
      "g",
      { class: "step" },
      svg("title", {}, `${name}: ${estimate(gain)}`),
      index < bars.length - 1 && line("plain dashed", x, y(to), x + slot, y(to)),
      column(kind, x, 0.7 * slot, y(from), y(to)),
      gain.std_error > 0 && whisker("ink", x, ...ends(step).map(y)),
      slot > ROOMY_SLOT && text("ink fill", x, top - 5, "middle", toError(gain.value, gain.std_error)),
      text("", x, bottom + 15 + (slot > ROOMY_SLOT ? 0 : 13 * (index % 2)), "middle", name),
    );
  };
  return [verticalAxis(y, left, width), bars.map(bar)];
}

const show = chart("waterfall", marks);

/** The largest gains and losses come first. A cause that no position has gets no column. */
function positionTable(positions) {
  const explained = positions.filter(({ explanation }) => explanation);
  if (!explained.length) return [];
  const size = ({ explanation }) => Math.abs(explanation.pnl.value);
  const causes = Object.keys(explained[0].explanation.causes).filter((cause) =>
    explained.some(({ explanation }) => !isZero(explanation.causes[cause])),
  );
  const rows = explained
    .toSorted((one, other) => size(other) - size(one))
    .slice(0, MOST_ROWS)
    .map(({ id, explanation, events }) => [
      [
        String(id),
        (events ?? []).map(({ time, message }) => html("small", { class: "event" }, `${shortTime(time)}: ${message}`)),
      ],
      ...[explanation.pnl, ...causes.map((cause) => explanation.causes[cause])].map(figure),
    ]);
  return [table(["Position", "P&L", ...causes.map(sentence)], rows), firstOf(explained, MOST_ROWS, "positions") || ""];
}

export function showExplanation(result) {
  const { explanation, positions = [], warnings = [] } = result ?? {};
  const { pnl, paid } = explanation ?? {};
  byId("gain").hidden = !explanation;
  setText("pnl", pnl ? toError(pnl.value, pnl.std_error) : "");
  setText("pnl-error", pnl ? plusMinus(pnl.std_error) : "");
  setText("paid", paid && !isZero(paid) ? `With ${estimate(paid)} that was paid meanwhile` : "");
  show(explanation && steps(explanation), explanation ? "The gain from each cause, and their sum." : "");
  byId("gains").replaceChildren(...positionTable(positions));
  setWarnings("explanation-warnings", warnings);
}
