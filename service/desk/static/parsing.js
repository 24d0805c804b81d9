// Between typed text and JSON values. What is not plainly a number or JSON goes as text, for the service to explain.

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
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

export function readValue(typed) {
  const text = typed.trim();
  if (NUMBER.test(text) && Number.isFinite(Number(text))) return Number(text);
  try {
    return /^([[{]|(true|false)$)/.test(text) ? parseJson(text) : text || undefined;
  } catch {
    return text;
  }
}

/** A comma alone parts only dates. So 0,5 stays one item, and is refused as ambiguous. */
export function readList(typed) {
  const text = typed.trim();
  if (!text || /^[[{]/.test(text)) return readValue(text);
  return text.split(/[,;]?\s+|,(?=\d{4}-)/).map((item) => readValue(item) ?? "");
}

export const writeValue = (value) => (value == null ? "" : typeof value === "string" ? value : JSON.stringify(value));

export const writeList = (value) => (Array.isArray(value) ? value.map(writeValue).join(", ") : writeValue(value));
