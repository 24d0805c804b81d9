// A market's assets in the form, and what else must go when one of them does.

import { html } from "./dom.js";
import { fieldName, isObject, listOf } from "./draft.js";
import { writeValue } from "./parsing.js";
import { tooMany } from "./rows.js";
import { shapes } from "./schema.js";

const COLUMNS = { name: "Name", spot: "Spot", volatility: "Volatility", dividend_yield: "Yield" };
const MOST_ASSETS = 200;

export function assetList(fields, path, { properties: terms }) {
  const assets = listOf(fields.draft.get(path));
  if (assets.length > MOST_ASSETS) return tooMany(assets.length, "assets");
  const heads = Object.values(COLUMNS).map((head) => html("small", {}, head));
  const add = () =>
    fields.reshape(() => fields.draft.set(path, [...listOf(fields.draft.get(path)), { spot: 100, volatility: 0.2 }]));
  return html(
    "div",
    { class: "asset-list wide" },
    assets.length > 0 && html("div", { class: "assets wide" }, heads),
    assets.map((asset, index) => assetRow(fields, path, index, asset, terms)),
    fields.adder("Add an asset", path, add),
  );
}

/** One row, over a fold with its dividends, its quanto, and any curve or surface, which no cell could hold. */
function assetRow(fields, list, index, asset, terms) {
  const path = [...list, index];
  const isLarge = (name) => typeof asset?.[name] === "object" && asset[name] !== null;
  const inputs = Object.entries(COLUMNS).map(([name, head]) => {
    const attributes = { "aria-label": `${head} of asset ${index + 1}`, title: terms[name].description };
    if (isLarge(name)) return html("input", { ...attributes, disabled: true, value: "below" });
    return fields.input([...path, name], terms[name], { ...attributes, placeholder: writeValue(terms[name].default) });
  });
  const folded = Object.keys(terms).filter(
    (name) => !(name in COLUMNS) || shapes(terms[name]).length > 1 || isLarge(name),
  );
  const more = fields.fold(
    path,
    "Curves, surface, dividends and currency",
    folded.some((name) => (name in COLUMNS ? isLarge(name) : asset?.[name])),
    () =>
      folded.map((name) =>
        fields.field([...path, name], terms[name], { typedElsewhere: name in COLUMNS && !isLarge(name) }),
      ),
  );
  const remove = fields.remover(`asset ${index + 1}`, list, () => removeAsset(fields.draft, list, index));
  return html("div", { class: "assets", "data-field": fieldName(path) }, inputs, remove, more);
}

/** Its entry goes from every list that has one for each asset, or the next asset would inherit it. */
function removeAsset(draft, path, index) {
  const market = draft.get(path.slice(0, -1));
  const { product, model, history } = market === draft.request.market ? draft.request : {};
  const lists = [
    market.assets,
    market.correlation,
    product?.initial,
    product?.weights,
    ...scriptLists(product, market.assets.length),
    ...Object.values(model ?? market.model ?? {}),
    ...listOf(history?.fixings).map((fixing) => fixing?.spots),
  ].filter(Array.isArray);
  for (const list of lists.flatMap((each) => [each, ...each.filter(Array.isArray)])) list.splice(index, 1);
}

/** A script's parameters that its code indexes as it does the assets: `initial[a]` beside `spot(a, t)`. */
function scriptLists(product, count) {
  if (!isObject(product?.parameters)) return [];
  const code = [product.code].flat().join("\n");
  const indices = [...code.matchAll(/\bspot\(\s*(\w+)|\bfor\s+(\w+)\s+in\s+assets\b/g)].map(
    ([, one, other]) => one ?? other,
  );
  const indexed = [...code.matchAll(/(\w+)\[\s*(\w+)\s*\]/g)].filter(([, , index]) => indices.includes(index));
  const names = new Set(indexed.map(([, name]) => name));
  return [...names].map((name) => product.parameters[name]).filter((list) => list?.length === count);
}
