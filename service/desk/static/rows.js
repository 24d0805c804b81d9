// A list of objects, such as fixings, a curve or positions, and a matrix, as tables of inputs.

import { byId, html } from "./dom.js";
import { assetName, fieldName, isObject, listOf } from "./draft.js";
import { fixed, sentence } from "./format.js";
import { isTyped, notationOf } from "./forms.js";
import { shapes } from "./schema.js";

/** More inputs than this make the page slow. */
const MOST_CELLS = 3000;
const MOST_FOLDS = 500;

export const tooMany = (count, what) =>
  html("p", { class: "note wide" }, `${fixed(count)} ${what}. Edit them under JSON and curl.`);

/** A column for each property; for a fixing's spots, one for each asset. None if the rows don't suit a table. */
function columnsOf(item, rows, assets) {
  const columns = Object.entries(item.properties).flatMap(([name, schema]) => {
    const [shape, ...others] = shapes(schema);
    const values = rows.map((row) => row?.[name]);
    if (shape.type === "array" && isTyped(shape) && !others.length) {
      const length = Math.max(assets.length, ...values.map((value) => listOf(value).length));
      const column = (_, asset) => ({ head: assetName(assets[asset], asset), keys: [name, asset], asset });
      return Array.from({ length }, column).map((each) => ({ ...each, schema: shape.items }));
    }
    if (isObject(shape.additionalProperties) && !others.length) {
      const names = new Set([...assets.map(assetName), ...values.filter(isObject).flatMap(Object.keys)]);
      return [...names].map((head) => ({ head, keys: [name, head], schema: shape.additionalProperties }));
    }
    return [shape, ...others].every(isTyped) ? { head: sentence(name), keys: [name], schema } : null;
  });
  return columns.includes(null) ? null : columns;
}

/** A list in it has a place for every asset, so a cell that is left empty is sent as null. */
function blankRow(columns) {
  const row = {};
  for (const { keys, asset } of columns) if (asset !== undefined) (row[keys[0]] ??= []).push(null);
  return row;
}

/** Cells from a spreadsheet fill the table from the cell that takes them, and add rows. */
function paste(event, fields, path, row, columns, from) {
  const lines = event.clipboardData.getData("text").trimEnd().split(/\r?\n/);
  const cells = lines.map((line) => line.split("\t"));
  if (cells.flat().length < 2 || cells.some((line) => from + line.length > columns.length)) return;
  event.preventDefault();
  fields.reshape(() => {
    for (const [down, line] of cells.entries()) {
      fields.draft.get(path)[row + down] ??= blankRow(columns);
      for (const [across, text] of line.entries()) {
        const { keys, schema } = columns[from + across];
        fields.draft.set([...path, row + down, ...keys], notationOf(shapes(schema)).read(text));
      }
    }
  });
}

function entryTable(heads, rows) {
  const body = rows.map((cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell))));
  const table = html("table", { class: "entry" }, html("thead", {}, html("tr", {}, heads)), html("tbody", {}, body));
  return rows.length > 0 && html("div", { class: "scrolls wide" }, table);
}

export function rowsOf(fields, path, item) {
  const rows = () => fields.draft.get(path) ?? [];
  const remove = (row) =>
    fields.remover(`row ${row + 1}`, path, () =>
      fields.draft.set(path, rows().length > 1 ? rows().toSpliced(row, 1) : undefined),
    );
  const append = (row) => fields.reshape(() => fields.draft.set(path, [...rows(), row]));
  const columns = columnsOf(item, rows(), fields.draft.assets);
  if (!columns) return foldsOf(fields, path, item, rows(), remove, append);
  if (rows().length * columns.length > MOST_CELLS) return tooMany(rows().length, "rows");
  const input = (row, { head, keys, schema }, column) =>
    fields.input([...path, row, ...keys], schema, {
      "aria-label": `${head}, row ${row + 1}`,
      onpaste: (event) => paste(event, fields, path, row, columns, column),
    });
  const add = () => {
    append(blankRow(columns));
    byId(fields.id([...path, rows().length - 1, ...columns[0].keys]))?.focus();
  };
  const heads = columns.map(({ head, asset }) => html("th", { scope: "col", "data-asset": asset }, head));
  const body = rows().map((_, row) => [...columns.map((column, index) => input(row, column, index)), remove(row)]);
  return [entryTable(heads, body), fields.adder("Add a row", path, add)];
}

/** A fold for each of a list's objects, such as positions, whose fields no cells could hold. */
function foldsOf(fields, path, item, rows, remove, append) {
  if (rows.length > MOST_FOLDS) return tooMany(rows.length, path.at(-1));
  const folds = rows.map((row, index) => {
    const [place, name] = [[...path, index], String(row?.id ?? row?.name ?? `Number ${index + 1}`)];
    const isNew = isObject(row) && !Object.keys(row).length;
    const fold = fields.fold(place, name, isNew, () => fields.group(place, item));
    return html("div", { class: "item wide", "data-field": fieldName(place) }, fold, remove(index));
  });
  return [folds, fields.adder("Add one", path, () => append({}))];
}

/** Correlations: an entry and its mirror image are typed together. */
export function matrixOf(fields, path, schema, assets) {
  const size = Math.max(assets.length, fields.draft.get(path).length);
  if (size * size > MOST_CELLS) return tooMany(size, "rows");
  const names = Array.from({ length: size }, (_, index) => assetName(assets[index], index));
  const cell = (row, column) => {
    const input = fields.input([...path, row, column], schema, { "aria-label": `${names[row]} with ${names[column]}` });
    input.addEventListener("input", () => {
      fields.draft.set([...path, column, row], fields.draft.get([...path, row, column]));
      if (row !== column) byId(fields.id([...path, column, row])).value = input.value;
      fields.edited();
    });
    return input;
  };
  const heads = names.map((name) => html("th", { scope: "col" }, name));
  const rows = names.map((_, row) => names.map((_, column) => cell(row, column)));
  return html("div", { class: "matrix wide" }, entryTable(heads, rows));
}
