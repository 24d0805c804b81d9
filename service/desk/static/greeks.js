// The Greeks: as tables with their units, and as they tick.

import { byId, html, table } from "./dom.js";
import { plusMinus, sentence, shortTime, toError } from "./format.js";
import { chart, gutter, linearScale, panes, text, track, verticalAxis, whiskerEnds } from "./plot.js";

/** Those of the API, and so of `accuracy.greeks`. */
const UNITS = {
  delta: "per 1 of spot",
  gamma: "delta per 1 of spot",
  vega: "per 100% of volatility",
  rho: "per 100% of rate",
  theta: "per year",
  vanna: "delta per 100% of volatility",
  volga: "vega per 100% of volatility",
  dividend: "per 100% of yield",
  cross_gamma: "delta per 1 of spot",
  fx_delta: "per 1 of the currency's spot",
  correlation: "per 100% of correlation",
};
const PER_ASSET = ["delta", "gamma", "vega"];
const MORE_PER_ASSET = ["vanna", "volga", "dividend"];
const OF_THE_WHOLE = ["rho", "theta"];
const MOST_ROWS = 200;
const FEWEST_SLOTS = 20;
const SHOWN = 60;

export const figure = ({ value, std_error: error }) => [
  toError(value, error),
  " ",
  html("small", {}, plusMinus(error)),
];

export const head = (greek, of = "") => [html("b", {}, sentence(greek), of), " ", html("small", {}, UNITS[greek])];
export const isZero = ({ value, std_error: error }) => !value && !error;
const cell = (found) => (isZero(found) ? "0" : figure(found));
export const firstOf = (all, most, what) =>
  all.length > most && html("p", { class: "note" }, `The first ${most} of ${all.length} ${what}.`);

/** `assets` are [name, key] pairs: a quote's Greeks are keyed by position, and a book's by name. */
export function greekTables(greeks, assets) {
  const byExpiry = (greeks.vega_by_expiry ?? []).flatMap((parts, asset) =>
    parts.map((part) => [assets[asset][0], String(part.expiry), figure(part)]),
  );
  const byPillar = (greeks.rho_by_pillar ?? []).map((part, index) => {
    const time = greeks.pillars[index];
    return [time === null ? "Flat" : shortTime(time), cell(part)];
  });
  const byCurrency = Object.entries(greeks.fx_delta ?? {}).map(([code, found]) => [code, figure(found)]);
  const whole = OF_THE_WHOLE.filter((greek) => greeks[greek]);
  return [
    assetTable(greeks, PER_ASSET, assets),
    assetTable(greeks, MORE_PER_ASSET, assets),
    firstOf(assets, MOST_ROWS, "assets"),
    whole.length &&
      table(["", ...whole.map((greek) => head(greek))], [["All", ...whole.map((greek) => figure(greeks[greek]))]]),
    byExpiry.length && table(["", "Expiry", head("vega")], byExpiry),
    byCurrency.length && table(["Currency", head("fx_delta")], byCurrency),
    byPillar.length && table(["Pillar", head("rho")], byPillar),
  ].filter(Boolean);
}

function assetTable(greeks, names, assets) {
  const present = names.filter((greek) => greeks[greek]);
  const cells = (key) => present.map((greek) => (greeks[greek][key] ? figure(greeks[greek][key]) : "–"));
  const rows = assets.slice(0, MOST_ROWS).map(([name, key]) => [name, ...cells(key)]);
  return present.length && rows.length && table(["", ...present.map((greek) => head(greek))], rows);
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
  const tracks = [...PER_ASSET, ...OF_THE_WHOLE]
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
