// Greeks with two dimensions as heat maps: vega by expiry and strike, and those by pairs of assets.

import { byId, html, table } from "./dom.js";
import { shortTime, toError } from "./format.js";
import { firstOf, head, isZero } from "./greeks.js";

const BY_PAIR = ["correlation", "cross_gamma"];
/** Of a matrix, and of those whose buckets are shown. */
const MOST_ASSETS = 20;
/** Of a map's largest figure. No cell has digits far below this, which would only widen it. */
const FINEST = 0.01;

const largest = (figures) => figures.reduce((most, { value }) => Math.max(most, Math.abs(value)), 0);

/** A figure within two errors of zero gets no colour, since not even its sign is known. */
function heat(found, scale) {
  const isKnown = Math.abs(found.value) > 2 * found.std_error;
  const [value, error] = [found.value, found.std_error].map((each) =>
    toError(each, Math.max(found.std_error, scale * FINEST)),
  );
  const words = isZero(found) ? "0" : [value, " ", found.std_error > 0 && html("small", {}, `± ${error}`)];
  const square = html("div", { class: `heat ${found.value < 0 ? "falls" : "rises"}` }, words);
  square.style.setProperty("--heat", isKnown ? Math.abs(found.value) / scale : 0);
  return square;
}

const titled = (title, heads, rows) => [html("p", {}, title), table(["", ...heads], rows)];

/** The assets that have a figure other than zero. */
function atRisk(found, assets) {
  const figures = (key) => Object.values(found[key] ?? {}).flat();
  return assets.filter(([, key]) => !figures(key).every(isZero));
}

function matrix(greek, found, assets) {
  const held = atRisk(found, assets);
  const shown = held.slice(0, MOST_ASSETS);
  const scale = largest(shown.flatMap(([, key]) => shown.map(([, other]) => found[key][other])));
  const rows = shown.map(([name, key]) => [name, ...shown.map(([, other]) => heat(found[key][other], scale))]);
  const heads = held.length ? shown.map(([name]) => name) : ["0"];
  return [titled(head(greek), heads, rows), firstOf(held, MOST_ASSETS, "assets at risk")];
}

/** For each asset, the expiries at which it has any vega, by moneyness. All have one scale of colour. */
function bucketMaps({ vega_by_bucket: found, buckets }, assets) {
  const held = atRisk(found, assets);
  const shown = held.slice(0, MOST_ASSETS);
  const scale = largest(shown.flatMap(([, key]) => found[key].flat()));
  const columns = buckets.moneyness.map((node) => `${Number((100 * node).toPrecision(6))}%`);
  const maps = shown.map(([name, key]) => {
    const rows = found[key].map((row, index) => [
      shortTime(buckets.expiries[index]),
      ...row.map((each) => heat(each, scale)),
    ]);
    const filled = rows.filter((_, index) => !found[key][index].every(isZero));
    return titled(head("vega", ` of ${name}`), columns, filled);
  });
  return [...maps, firstOf(held, MOST_ASSETS, "assets at risk")];
}

/** Fills the element `id`, and returns whether there are any. `assets` are as for `greekTables`. */
export function showMaps(id, greeks, assets) {
  const maps = [
    ...(greeks?.vega_by_bucket ? bucketMaps(greeks, assets) : []),
    ...BY_PAIR.flatMap((greek) => (greeks?.[greek] ? matrix(greek, greeks[greek], assets) : [])),
  ].filter(Boolean);
  byId(id).replaceChildren(...maps.map((map) => html("div", {}, map)));
  return maps.length > 0;
}
