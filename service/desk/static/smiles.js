// A small chart for each expiry: the fitted smile over its quotes.

import { byId, html, svg } from "./dom.js";
import { fixed, shortTime } from "./format.js";
import { curve, dot, gutter, horizontalAxis, line, linearScale, text, verticalAxis } from "./plot.js";

const [WIDTH, HEIGHT, TOP, BOTTOM] = [290, 180, 26, 160];

function smile(expiry, quotes, spot) {
  const sorted = quotes.toSorted((one, other) => one.strike - other.strike);
  const volatilities = sorted.flatMap(({ volatility, fitted }) => [100 * volatility, 100 * fitted]);
  const y = linearScale(volatilities, BOTTOM, TOP, 5);
  const left = gutter(y) - 6;
  const [lowest, highest] = [sorted[0].strike, sorted.at(-1).strike];
  const x = linearScale([lowest, highest], left, WIDTH - 14, 4.5, 0.03);
  const error = Math.sqrt(sorted.reduce((sum, each) => sum + (each.fitted - each.volatility) ** 2, 0) / sorted.length);
  const summary = `${fixed(sorted.length)} quotes, RMS ${fixed(100 * error, 2)}`;
  return svg(
    "svg",
    { class: "smile", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${expiry}: ${summary}` },
    text("title", 4, 14, "start", shortTime(expiry)),
    text("", WIDTH - 14, 14, "end", summary),
    verticalAxis(y, left, WIDTH - 14),
    horizontalAxis(x, TOP, BOTTOM),
    lowest <= spot && spot <= highest && line("plain dashed", x(spot), TOP, x(spot), BOTTOM),
    sorted.map(({ strike, volatility }) => dot("cold", x(strike), y(100 * volatility), sorted.length > 40 ? 1.9 : 2.8)),
    curve(
      "price",
      sorted.map(({ strike, fitted }) => [x(strike), y(100 * fitted)]),
    ),
  );
}

/** A date alone is the end of its day. */
const moment = (time) => (typeof time === "number" ? time : Date.parse(time.includes("T") ? time : `${time}T24:00Z`));

export function showSmiles(quotes, spot) {
  const expiries = [...Map.groupBy(quotes, ({ expiry }) => expiry)];
  expiries.sort(([one], [other]) => moment(one) - moment(other));
  byId("smiles").replaceChildren(...expiries.map(([expiry, some]) => html("div", {}, smile(expiry, some, spot))));
}
