// The forms that one field's value may take, such as a number, a curve or a surface. They are read from its schema.

import { isObject } from "./draft.js";
import { notation } from "./parsing.js";
import { shapes } from "./schema.js";

const OBJECT_NAMES = { Steps: "regular steps", SurfaceTerms: "a surface", MarketReference: "a stored market" };
/** Any other object starts empty. */
const FIRST_OBJECTS = {
  MarketReference: () => ({ stored: "" }),
  EarlierMarket: (market) => (market?.assets && !market.stored ? structuredClone(market) : {}),
};

export const lower = (value) => (typeof value === "string" ? value.trim().toLowerCase() : value);

const isScalar = ({ type }) => type !== "object" && type !== "array";

/** One value or a list of them, which one input can hold. */
export const isTyped = (shape) => isScalar(shape) || (shape.type === "array" && shapes(shape.items).every(isScalar));

export function notationOf(all) {
  const items = all.filter((shape) => shape.type === "array" && isTyped(shape)).flatMap((list) => shapes(list.items));
  return notation(all.filter(isScalar), items);
}

/** `start(value, {assets, market})` is what the field holds when it first takes this form. */
function structured(shape) {
  if (shape.type === "object") {
    if (!shape.properties) return { kind: "object", shape, name: "by name", start: () => ({}) };
    const start = (_, { market }) => FIRST_OBJECTS[shape.title]?.(market) ?? {};
    return { kind: "object", shape, name: OBJECT_NAMES[shape.title] ?? "written out", start };
  }
  const [item] = shapes(shape.items);
  if (item.type === "array") {
    const start = (value, { assets }) =>
      assets.map((_, row) => assets.map((_, column) => (row === column ? 1 : (value ?? 0))));
    return { kind: "matrix", shape: item, name: "a matrix", start };
  }
  const start = (value) => [typeof value === "number" ? { value } : {}];
  return { kind: "rows", shape: item, name: item.properties.value ? "a curve" : "a table", start };
}

/** Beside a structured form, a word such as "continuous" is a form of its own. */
export function formsOf(all, required) {
  const others = all.filter((shape) => !isTyped(shape)).map(structured);
  const words = others.length ? all.flatMap((shape) => shape.enum ?? []) : [];
  const typed = all.filter((shape) => isTyped(shape) && !(words.length && shape.enum));
  const isSchedule = all.some(({ title }) => title === "Steps");
  const name = isSchedule ? "listed times" : typed.some(isScalar) ? "one number" : "a list";
  const mayBeNone = !required && !typed.length && others.length > 1;
  return [
    ...(mayBeNone ? [{ kind: "word", name: "none", start: () => undefined }] : []),
    ...(typed.length ? [{ kind: "typed", name, isSchedule, start: () => (words.length ? [] : undefined) }] : []),
    ...others,
    ...words.map((word) => ({ kind: "word", name: word, start: () => word })),
  ];
}

/** None if no control but a plain input could show the value. */
export function formOf(value, forms) {
  const first = (kind) => forms.find((form) => form.kind === kind);
  if (value == null) return forms[0];
  if (isObject(value)) {
    const known = ({ shape }) => Object.keys(value).filter((name) => shape.properties?.[name]).length;
    return forms.filter(({ kind }) => kind === "object").sort((one, other) => known(other) - known(one))[0];
  }
  if (Array.isArray(value))
    return first("rows") ?? (value.every(Array.isArray) ? first("matrix") : null) ?? first("typed");
  return forms.find(({ kind, name }) => kind === "word" && name === lower(value)) ?? first("typed");
}
