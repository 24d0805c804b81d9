// A book's total with its tape, its Greeks and its positions, whether a job or a live book's stream gave them.

import { byId, html, setText, setWarnings, table } from "./dom.js";
import { duration, fixed, plusMinus, toError, words } from "./format.js";
import { figure, greekTables } from "./greeks.js";
import { showMaps } from "./maps.js";
import { chart } from "./plot.js";
import { showWarnings } from "./problems.js";
import { totalMarks } from "./risks.js";

const KEPT = 100;
const MOST_ROWS = 200;
const BY_NAME = [
  "delta",
  "gamma",
  "vega",
  "vanna",
  "volga",
  "dividend",
  "cross_gamma",
  "correlation",
  "vega_by_bucket",
];

/**
 * Returns `show(result, book, positions)` for the elements whose ids begin with `name`. The tape starts again when
 * `book`, which stands for the terms, changes. `positions` are the request's, if it is known.
 */
export function valuationCards(name) {
  const showTape = chart(`${name}-totals`, totalMarks);
  let [taped, totals] = [null, []];
  return (result, book, asked) => {
    const { total, greeks, positions = [], warnings = [] } = result ?? {};
    totals = [...(book === taped ? totals.slice(1 - KEPT) : []), ...(total ? [total] : [])];
    taped = book;
    showTape(totals.length ? totals : null, totals.length ? "The book's total, tick by tick." : "");
    setText(`${name}-total`, total ? toError(total.value, total.std_error) : "–");
    setText(`${name}-total-error`, total ? `${plusMinus(total.std_error)} ${result.currency ?? ""}`.trim() : "");
    setText(`${name}-note`, result ? note(result) : "");
    const assets = Object.keys(BY_NAME.map((greek) => greeks?.[greek]).find(Boolean) ?? {}).map((each) => [each, each]);
    byId(`${name}-greeks`).replaceChildren(...(greeks ? greekTables(greeks, assets) : []));
    byId(`${name}-maps-card`).hidden = !showMaps(`${name}-maps`, greeks, assets);
    byId(`${name}-positions`).replaceChildren(...(result ? positionTable(result, asked) : []));
    const own = positions.flatMap(({ id, result }) =>
      (result?.warnings ?? []).map(({ message }) => ({ message: `${id}: ${message}` })),
    );
    const warned = positions.filter(({ result }) => result?.warnings.length).length;
    const pointer = {
      message: `${fixed(warned)} of the positions ${warned > 1 ? "have" : "has"} a warning. See Positions.`,
    };
    showWarnings(`${name}-warnings`, [...warnings, ...(warned ? [pointer] : [])]);
    setWarnings(`${name}-position-warnings`, own.slice(0, MOST_ROWS));
  };
}

function note({ positions, market_version: version, compute_seconds: seconds }) {
  const failed = positions.filter(({ error }) => error).length;
  const outOfTime = positions.some(({ error }) => error?.type === "urn:requote:not-valued");
  const count = `${fixed(positions.length)} positions`;
  if (failed) return `No total: ${fixed(failed)} of ${count} ${outOfTime ? "have no value" : "failed"}`;
  return `± is one standard error. ${count} in ${duration(seconds)}${version ? `, in version ${version} of the market` : ""}`;
}

/** Those that failed come first. A price is in its product's currency, and a value in the book's. */
function positionTable({ positions, fx_spots: spots }, asked) {
  const rows = positions
    .map((position, index) => ({ ...position, type: asked?.[index]?.product?.type }))
    .sort((one, other) => Boolean(other.error) - Boolean(one.error))
    .slice(0, MOST_ROWS)
    .map(({ id, type, quantity, result, error }) => {
      const times = (units) => figure({ value: units * result.price, std_error: Math.abs(units) * result.std_error });
      const spot = spots?.[result?.currency];
      const price = () => [spot && `${result.currency} `, times(1)];
      const name = [String(id), error && html("p", { class: "error" }, error.detail)];
      const units = quantity?.toLocaleString("en-US", { maximumSignificantDigits: 15 }).replace("-", "−");
      return [
        name,
        words(String(type ?? "")),
        units,
        ...(result ? [price(), times(quantity * (spot ?? 1))] : ["–", "–"]),
      ];
    });
  const rest = positions.length - rows.length;
  const more = rest ? html("p", { class: "note" }, `And ${fixed(rest)} more.`) : "";
  return [table(["Position", asked ? "Product" : "", "Quantity", "Price", "Value"], rows), more];
}
