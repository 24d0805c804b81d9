// What the service's OpenAPI schema says of requests. The forms are built from it, so a new product needs no new code.

import { call } from "./api.js";

let api;

export async function loadSchema() {
  api = await call("GET", "openapi.json");
}

const bodyOf = (route, verb = "post") => api.paths[`/v1/${route}`][verb].requestBody.content["application/json"];

const resolve = (schema) => (schema.$ref ? api.components.schemas[schema.$ref.split("/").at(-1)] : schema);

export const requestSchema = (route, verb) => resolve(bodyOf(route, verb).schema);

/** The shapes that a field may take, unions flattened and null left out. */
export function shapes(schema) {
  const found = resolve(schema);
  const members = found.oneOf ?? found.anyOf;
  return members ? members.flatMap(shapes) : found.type === "null" ? [] : [found];
}

/** Requests by name: the quotes, the comparisons and partial hedges that are not just a quote again, and the books. */
export function examples() {
  const found = new Map();
  for (const route of ["quotes", "comparisons", "partial-hedges", "books"]) {
    for (const [name, { value }] of Object.entries(bodyOf(route).examples ?? {})) {
      if (!found.has(name)) found.set(name, value);
    }
  }
  return found;
}
