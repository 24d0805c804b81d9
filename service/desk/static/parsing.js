// Between typed text and JSON values. What is not plainly a number or JSON goes as text, for the service to explain.

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
/** Such as 0,5 or 1,000.5 or 1.000,5. */
const NUMBER_WITH_COMMAS = /^[+-]?(\d+,\d+|\d{1,3}(,\d{3})+(\.\d+)?|\d{1,3}(\.\d{3})+,\d+)$/;
const NOTHING = /^(none|null)$/i;
const TOKEN = /("(?:[^"\\]|\\.)*")(\s*:)?|[{}]/g;

/** JSON.parse alone would keep the last of two equal keys, and read 1e999 as Infinity, which is sent on as null. */
export function parseJson(text) {
  const value = JSON.parse(text, (key, member) => {
    if (member === Infinity || member === -Infinity) throw new SyntaxError(`${key}: This number is too large.`);
    return member;
  });
  const open = [];
  for (const [token, string, colon] of text.matchAll(TOKEN)) {
    if (token === "{") open.push(new Set());
    if (token === "}") open.pop();
    if (!colon) continue;
    if (open.at(-1).has(JSON.parse(string))) throw new SyntaxError(`The key ${string} is repeated in its object.`);
    open.at(-1).add(JSON.parse(string));
  }
  return value;
}

function readValue(typed) {
  const text = typed.trim();
  if (NUMBER.test(text) && Number.isFinite(Number(text))) return Number(text);
  try {
    return /^([[{]|(true|false)$)/.test(text) ? parseJson(text) : text || undefined;
  } catch {
    return text;
  }
}

export const writeValue = (value) => (value == null ? "" : typeof value === "string" ? value : JSON.stringify(value));

/** What could be one number with commas in it stays one item, and is refused as ambiguous. */
function itemsOf(text) {
  const items = text.split(/\s*;\s*|,?\s+/).flatMap((word) => (NUMBER_WITH_COMMAS.test(word) ? word : word.split(",")));
  return items.map((item) => (NOTHING.test(item) ? null : (readValue(item) ?? "")));
}

/** Where one value may stand for a whole list, a comma after it makes it a list of one. */
function readList(typed, isText, mayBeOne) {
  const whole = typed.trim();
  if (!whole || /^[[{]/.test(whole)) return readValue(whole);
  const text = whole.replace(/[,;]$/, "");
  const items = isText ? text.split(",").map((item) => item.trim()) : itemsOf(text);
  return mayBeOne && items.length === 1 && text === whole ? items[0] : items;
}

/** How a field is typed. `one` and `items` are the shapes of its single value and of its list's items, if any. */
export function notation(one, items) {
  const types = new Set([...one, ...items].map(({ type }) => type));
  const isText = types.size === 1 && types.has("string");
  if (!items.length) return { read: isText ? (text) => text || undefined : readValue, write: writeValue };
  const read = (text) => readList(text, isText, one.length > 0);
  const write = (value) => {
    if (!Array.isArray(value)) return writeValue(value);
    const text =
      value.map((item) => writeValue(item ?? "none")).join(", ") + (one.length && value.length === 1 ? "," : "");
    return !value.length || JSON.stringify(read(text)) === JSON.stringify(value) ? text : writeValue(value);
  };
  return { read, write, isList: true };
}
