// The Greeks: as tables with their units, and as they tick.

import { byId, html, table } from "./dom.js";
import { plusMinus, sentence, toError } from "./format.js";
import { chart, gutter, linearScale, panes, text, track, verticalAxis, whiskerEnds } from "./plot.js";

/** Those of the API, and so of `accuracy.greeks`. */
const UNITS = {
  delta: "per 1 of spot",
  gamma: "delta per 1 of spot",
  vega: "per 100% of volatility",
  rho: "per 100% of rate",
  theta: "per year",
};
const PER_ASSET = ["delta", "gamma", "vega"];
const OF_THE_WHOLE = ["rho", "theta"];
const MOST_ROWS = 200;
const FEWEST_SLOTS = 20;
const SHOWN = 60;

export const figure = ({ value, std_error: error }) => [
  toError(value, error),
  " ",
  html("small", {}, plusMinus(error)),
];

/** `assets` are [name, key] pairs: a quote's Greeks are keyed by position, and a book's by name. */
export function greekTables(greeks, assets) {
  const head = (greek) => [html("b", {}, sentence(greek)), " ", html("small", {}, UNITS[greek])];
  const perAsset = PER_ASSET.filter((greek) => greeks[greek]);
  const cells = (key) => perAsset.map((greek) => (greeks[greek][key] ? figure(greeks[greek][key]) : "–"));
  const rows = assets.slice(0, MOST_ROWS).map(([name, key]) => [name, ...cells(key)]);
  const byExpiry = (greeks.vega_by_expiry ?? []).flatMap((parts, asset) =>
    parts.map((part) => [assets[asset][0], String(part.expiry), figure(part)]),
  );
  const whole = OF_THE_WHOLE.filter((greek) => greeks[greek]);
  return [
    perAsset.length && rows.length && table(["", ...perAsset.map(head)], rows),
    assets.length > MOST_ROWS && html("p", { class: "note" }, `The first ${MOST_ROWS} of ${assets.length} assets.`),
    whole.length && table(["", ...whole.map(head)], [["All", ...whole.map((greek) => figure(greeks[greek]))]]),
    byExpiry.length && table(["", "Expiry", head("vega")], byExpiry),
  ].filter(Boolean);
}

function marks(tracks, width, height) {
  const frames = panes(
    tracks.map(({ title }) => ({ title, share: 1 / tracks.length })),
    height,
  );
  const scales = frames.map(({ top, bottom }, pane) =>
    linearScale(tracks[pane].estimates.flatMap(whiskerEnds), bottom, top, Math.max((bottom - top) / 20, 4)),
  );
  const left = gutter(...scales);
  return tracks.map(({ title, estimates }, pane) => {
    const x = (index) => left + ((index + 0.5) * (width - left)) / Math.max(estimates.length, FEWEST_SLOTS);
    return [
      text("title", left, frames[pane].top - 11, "start", title),
      verticalAxis(scales[pane], left, width),
      track("price", estimates, x, scales[pane]),
    ];
  });
}

const show = chart("greek-tape", marks);
let latest = [];

/** A pane for each Greek of the chosen asset, over these quotes. */
export function showGreekTape(results) {
  latest = results.filter(({ greeks }) => greeks).slice(-SHOWN);
  const { greeks = {}, names = [] } = latest.at(-1) ?? {};
  const menu = byId("greek-asset");
  if (String([...menu.options].map((option) => option.textContent)) !== String(names)) {
    menu.replaceChildren(...names.map((name) => html("option", {}, name)));
  }
  const tracks = Object.keys(UNITS)
    .filter((greek) => greeks[greek])
    .map((greek) => {
      const pick = (found) => (PER_ASSET.includes(greek) ? found[menu.selectedIndex] : found);
      return { title: sentence(greek), estimates: latest.map((result) => pick(result.greeks[greek])) };
    });
  byId("greek-tapes").hidden = !tracks.length;
  byId("greek-choice").hidden = names.length < 2;
  show(tracks.length ? tracks : null, "Each Greek and its 95% interval, quote by quote.");
}

byId("greek-asset").addEventListener("change", () => showGreekTape(latest));
