// A move of the market. It is kept apart from what was typed, and laid over a copy of that for each request.

import { assetName, isObject, listOf } from "./draft.js";
import { fixed, percent } from "./format.js";

export const LARGEST_MOVE = 0.1;
/** A move of 10% in a spot stands for one of 100 basis points in a bond's rate. */
export const RATE_PER_MOVE = 0.1;
/** How far each moves in a tick, for each unit that all the spots move together. They are of a day's usual sizes. */
const SCALES = { own: 0.7, volatility: 4, yield: 2, currency: 0.5, rate: 0.05, correlation: 1 };
const DAYS_MOVE = 0.01;
const NAMED_ASSETS = 6;

/**
 * `all` is the slider's: relative, and of every spot. `own`, `volatility` and `yield` are log moves by asset, and
 * `currency` by name. `rate` is added. `correlation` is the share of the way to 1, or if negative to 0.
 */
export const STILL = { all: 0, own: [], volatility: [], yield: [], currency: {}, rate: 0, correlation: 0 };

const isStill = (move) => !move || JSON.stringify(move) === JSON.stringify(STILL);
const assetsOf = (market) => listOf(market?.assets).filter(isObject);
const currenciesOf = ({ currencies }) => Object.keys(currencies ?? {}).filter((code) => currencies[code]?.spot != null);
const normal = (random) => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());

/** One shock for all the spots and a smaller one for each; and for the `whole` market, one for all else too. */
export function ticked(move, market, size, whole) {
  const step = (from = 0, scale = 1) =>
    Math.min(Math.max(from + scale * size * normal(Math.random), -scale * LARGEST_MOVE), scale * LARGEST_MOVE);
  const assets = assetsOf(market);
  const each = (name) => assets.map((_, index) => step(move[name][index], SCALES[name]));
  const spots = { ...move, all: step(move.all), own: assets.length > 1 ? each("own") : [] };
  if (!whole || !assets.length) return spots;
  const currencies = currenciesOf(market).map((name) => [name, step(move.currency[name], SCALES.currency)]);
  return {
    ...spots,
    volatility: each("volatility"),
    yield: each("yield"),
    currency: Object.fromEntries(currencies),
    rate: step(move.rate, SCALES.rate),
    correlation: step(move.correlation, SCALES.correlation),
  };
}

/** A number, a curve or a surface, with `change` made to each level. Anything else is for the service to refuse. */
function levels(value, change) {
  if (Array.isArray(value)) return value.map((pillar) => ({ ...pillar, value: levels(pillar?.value, change) }));
  if (isObject(value)) {
    const quotes = listOf(value.quotes).map((quote) => ({ ...quote, volatility: levels(quote?.volatility, change) }));
    return { ...value, quotes };
  }
  const number = typeof value === "string" && value.trim() ? Number(value) : value;
  return Number.isFinite(number) && change(number) !== number ? Number(change(number).toPrecision(12)) : value;
}

const grown = (value, log = 0) => levels(value, (level) => level * Math.exp(log));

/** A mixture with a matrix of ones, or with the identity, is still one that assets can have. */
function correlations(value, share) {
  const mixed = (entry) => levels(entry, (level) => level + share * (share > 0 ? 1 - level : level));
  if (!Array.isArray(value)) return mixed(value);
  return value.map((row, down) => listOf(row).map((entry, across) => (down === across ? entry : mixed(entry))));
}

export function moved(request, move) {
  if (isStill(move) || !isObject(request.market)) return request;
  const market = structuredClone(request.market);
  const assets = assetsOf(market);
  for (const [index, asset] of assets.entries()) {
    if (isObject(asset.volatility)) asset.volatility.spot ??= asset.spot; // or the surface would move with the spot
    asset.spot = grown(asset.spot, Math.log1p(move.all) + (move.own[index] ?? 0));
    asset.volatility = grown(asset.volatility, move.volatility[index]);
    asset.dividend_yield = grown(asset.dividend_yield, move.yield[index]);
  }
  for (const [name, terms] of Object.entries(market.currencies ?? {})) {
    if (isObject(terms)) terms.spot = grown(terms.spot, move.currency[name]);
  }
  market.rate = levels(market.rate, (rate) => rate + move.rate + (assets.length ? 0 : RATE_PER_MOVE * move.all));
  market.correlation = correlations(market.correlation, move.correlation);
  return { ...request, market };
}

/** In words, the market of a figure that is not of the typed one. */
export function describeMove(request, move) {
  if (isStill(move)) return "";
  const { market } = moved(request, move);
  const short = (value) => String(Number(Number(value).toPrecision(6)));
  const assets = assetsOf(market).map(({ name, spot, volatility }, index) => {
    const log = move.volatility[index];
    const at =
      typeof volatility === "number" ? percent(volatility, 2) : `${fixed(Math.exp(log), 4)} × its volatilities`;
    return `${assetName({ name }, index)} ${short(spot)}${log ? ` at ${at}` : ""}`;
  });
  const rate =
    typeof market.rate === "number" ? `rate ${percent(market.rate, 3)}` : `rates by ${fixed(1e4 * move.rate, 1)} bp`;
  const hasCorrelation = move.correlation && market.correlation && assets.length > 1;
  const parts = [
    ...assets.slice(0, NAMED_ASSETS),
    assets.length > NAMED_ASSETS && `${fixed(assets.length - NAMED_ASSETS)} more assets`,
    ...Object.keys(move.currency).map((name) => `${name} ${short(market.currencies[name]?.spot)}`),
    (move.rate || !assets.length) && rate,
    hasCorrelation &&
      (Array.isArray(market.correlation) ? "correlations" : `correlation ${fixed(market.correlation, 4)}`),
    move.yield.length && assetsOf(market).some((asset) => asset.dividend_yield) && "yields",
  ];
  return `The market is moved: ${parts.filter(Boolean).join(" · ")}`;
}

/** Made-up scenarios of a day's size. They are the same at every call, so a value at risk moves only with its book. */
export function randomDays(market, count) {
  let state = 20_270_301;
  const random = () => (state = (48_271 * state) % (2 ** 31 - 1)) / (2 ** 31 - 1); // Park and Miller's generator
  return Array.from({ length: count }, (_, day) => {
    const shared = normal(random);
    const move = ({ name }) => [name, Number((DAYS_MOVE * (shared + SCALES.own * normal(random))).toFixed(4))];
    const spot = Object.fromEntries(assetsOf(market).map(move));
    const fx = currenciesOf(market).map((code) => [
      code,
      Number((DAYS_MOVE * SCALES.currency * normal(random)).toFixed(4)),
    ]);
    return { name: `random day ${day + 1}`, spot, ...(fx.length && { fx: Object.fromEntries(fx) }) };
  });
}
