// A list of objects, such as fixings or dividends, as a table of inputs.

import { byId, html } from "./dom.js";
import { assetName, fieldName } from "./draft.js";
import { fixed, sentence } from "./format.js";
import { readValue } from "./parsing.js";
import { shapes } from "./schema.js";

/** More inputs than this make the page slow. */
const MOST_CELLS = 3000;

/** A column for each property; for one that is a list, such as a fixing's spots, a column for each asset. */
function columnsOf(item, rows, assets) {
  return Object.entries(item.properties).flatMap(([name, schema]) => {
    if (shapes(schema)[0].type === "boolean") return []; // A flag is too rare for a column, and is set under JSON.
    if (shapes(schema)[0].type !== "array") return { head: sentence(name), keys: [name] };
    const length = Math.max(assets.length, ...rows.map((row) => (Array.isArray(row?.[name]) ? row[name].length : 0)));
    return Array.from({ length }, (_, asset) => ({
      head: assetName(assets[asset], asset),
      keys: [name, asset],
      asset,
    }));
  });
}

/** Cells from a spreadsheet fill the table from the cell that takes them, and add rows. */
function paste(event, fields, path, row, columns) {
  const lines = event.clipboardData.getData("text").trimEnd().split(/\r?\n/);
  const cells = lines.map((line) => line.split("\t"));
  if (cells.flat().length < 2 || cells.some((line) => line.length > columns.length)) return;
  event.preventDefault();
  for (const [down, line] of cells.entries()) {
    line.forEach((text, across) => fields.draft.set([...path, row + down, ...columns[across].keys], readValue(text)));
  }
  fields.reshape(path, fields.draft.get(path));
}

export function rowsOf(fields, path, item) {
  const rows = () => fields.draft.get(path) ?? [];
  const columns = columnsOf(item, rows(), fields.draft.assets);
  if (rows().length * columns.length > MOST_CELLS) {
    return html("p", { class: "note" }, `${fixed(rows().length)} rows. Edit them under JSON and curl.`);
  }
  const input = (row, { head, keys }, column) =>
    fields.input([...path, row, ...keys], {
      "aria-label": `${head}, row ${row + 1}`,
      onpaste: (event) => paste(event, fields, path, row, columns.slice(column)),
    });
  const remove = (row) =>
    fields.remover(`row ${row + 1}`, path, () => (rows().length > 1 ? rows().toSpliced(row, 1) : undefined));
  const onclick = () => {
    fields.reshape(path, [...rows(), {}]);
    byId(fieldName([...path, rows().length - 1, ...columns[0].keys]))?.focus();
  };
  const heads = columns.map(({ head, asset }) => html("th", { scope: "col", "data-asset": asset }, head));
  const body = rows().map((_, row) => {
    const cells = [...columns.map((column, index) => input(row, column, index)), remove(row)];
    return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
  });
  const table = html("table", { class: "entry" }, html("thead", {}, html("tr", {}, heads)), html("tbody", {}, body));
  return [
    body.length > 0 && html("div", { class: "scrolls" }, table),
    html("button", { id: `${fieldName(path)}:add`, type: "button", class: "small", onclick }, "Add a row"),
  ];
}
