// Solving for a term: the terms on offer, and the chart of the price against the one that was solved for.

import { runJob } from "./api.js";
import { byId, html, setText, svg } from "./dom.js";
import { Draft, fieldName } from "./draft.js";
import { estimate, plusMinus, toError } from "./format.js";
import {
  chart,
  curve,
  dot,
  gutter,
  horizontalAxis,
  line,
  linearScale,
  text,
  verticalAxis,
  whisker,
  whiskerEnds,
} from "./plot.js";

const TOP = 26;
/** The prices around a solution are only for its picture. */
const ROUGH = { paths: 8192, max_seconds: 5 };
const STEPS = [-1, -0.6, -0.25, 0.25, 0.6, 1];
const LEAST_REACH = 0.25;

const pathOf = (term) => [
  "product",
  ...[...term.matchAll(/\[(\d+)\]|[^.[\s]+/g)].map(([key, index]) => (index ? Number(index) : key)),
];

/** The path of each number in it. */
function numbersIn(value, path) {
  if (typeof value === "number") return [fieldName(path)];
  const entries = Array.isArray(value)
    ? [...value.entries()]
    : typeof value === "object"
      ? Object.entries(value ?? {})
      : [];
  return entries.flatMap(([key, member]) => numbersIn(member, [...path, key]));
}

/** Suggests the product's numbers in the form's field for the term. */
export function offerTerms(product) {
  byId("terms").replaceChildren(...numbersIn(product, []).map((value) => html("option", { value })));
}

addEventListener("focusin", ({ target }) => target.id === "solve.for" && target.setAttribute("list", "terms"));

/** Each is `{term, value, std_error}`. Values that the product refuses are left out. */
export async function pricesAround({ solve, greeks, buckets, ...request }, { solution, seed }, run) {
  const path = pathOf(solve.for);
  const guess = Number(new Draft(request).get(path) ?? solution.value);
  const reach = Math.max(Math.abs(guess - solution.value), LEAST_REACH * Math.abs(solution.value)) || 1;
  const terms = STEPS.map((step) => solution.value + step * reach);
  const quotes = terms.map((term) => {
    const draft = new Draft({ ...request, accuracy: ROUGH, method: { ...request.method, seed, resimulation: "off" } });
    draft.set(path, term);
    return draft.request;
  });
  const priced = (await runJob("batches", { quotes }, run)).quotes;
  return priced.flatMap(({ result }, at) =>
    result ? { term: terms[at], value: result.price, std_error: result.std_error } : [],
  );
}

function marks({ name, found, others }, width, height) {
  const points = [...others, found].sort((one, other) => one.term - other.term);
  const bottom = height - 36;
  const y = linearScale(points.flatMap(whiskerEnds), bottom, TOP, 5);
  const left = gutter(y);
  const x = linearScale(
    points.map(({ term }) => term),
    left,
    width - 12,
    Math.max(width / 90, 3),
    0.04,
  );
  const at = ({ term, value }) => [x(term), y(value)];
  const point = (each) =>
    svg(
      "g",
      { class: "trial" },
      svg("title", {}, `${name} ${Number(each.term.toPrecision(6))}: ${estimate(each)}`),
      whisker("price", x(each.term), ...whiskerEnds(each).map(y)),
      dot("price", ...at(each), 2.5),
    );
  return [
    text("", 0, 10, "start", "Price"),
    text("", (left + width) / 2, height - 3, "middle", name),
    verticalAxis(y, left, width - 12),
    horizontalAxis(x, TOP, bottom),
    curve("price", points.map(at)),
    others.map(point),
    line("warm dashed", left, y(found.value), ...at(found)),
    line("warm dashed", ...at(found), x(found.term), bottom),
    dot("warm", ...at(found), 5),
  ];
}

const show = chart("solution-curve", marks);

/** `others` come later than the solution does. */
export function showSolution(request, result, others) {
  const { solution } = result ?? {};
  byId("solution-card").hidden = !solution;
  if (!solution) return show(null);
  const [name, found] = [request.solve.for, { term: solution.value, value: result.price, std_error: 0 }];
  setText("solution-title", `The ${name} for a price of ${Number(request.solve.price)}`);
  setText("solution", toError(solution.value, solution.std_error));
  setText("solution-error", plusMinus(solution.std_error));
  show(others ? { name, found, others } : null, others ? `The price at each ${name}, through the solution.` : "");
}

/** Writes the solution of the draft's own quote into its product, to the digits that are shown. */
export function takeSolution(draft, { solution }) {
  if (!solution) return;
  const { value, std_error: error } = solution;
  draft.set(pathOf(draft.request.solve.for), Number(toError(value, error).replaceAll(",", "").replace("−", "-")));
  draft.set(["solve"], undefined);
}
