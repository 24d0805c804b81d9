// The partial hedge: the seller's own event, against the cheapest hedge at each risk of default.

import { runJob } from "./api.js";
import { byId, setFacts, setWarnings } from "./dom.js";
import { Draft } from "./draft.js";
import { Fields } from "./fields.js";
import { estimate, sentence } from "./format.js";
import { showFrontier } from "./frontier.js";
import { requestSchema, shapes } from "./schema.js";
import { Task } from "./task.js";

export const HEDGE_FIELDS = ["real_world", "event", "max_default_probability"];

const RISKS = [0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2];
const FIGURES = ["full_cost", "cost", "gain", "default_probability", "initial_delta"];
const BOUNDS = { call: /^final_at_most|maximum/, put: /^final_at_least|minimum/ };

const task = new Task("run-hedge", "hedge-problem");
let terms = new Draft();

export function setHedgeTerms(given) {
  terms = new Draft(Object.keys(given).length ? given : { real_world: { drift: 0.1 } });
}

/** Clears the plot, and offers the fields that suit the trade in `draft`. */
export function offerHedge(draft) {
  clearHedge();
  const [type, option] = ["type", "option"].map((name) =>
    String(draft.get(["product", name]))
      .trim()
      .toLowerCase(),
  );
  const applies = type === "european" && draft.assets.length === 1;
  byId("hedge-body").hidden = byId("run-hedge").hidden = !applies;
  byId("load-hedge").hidden = applies;
  const fields = new Fields(terms, clearHedge);
  const parts = requestSchema("partial-hedges").properties;
  const suits = (name) =>
    (option === "put" ? BOUNDS.put : BOUNDS.call).test(name) || terms.get(["event", name]) != null;
  byId("hedge-fields").replaceChildren(
    ...fields.group(["real_world"], shapes(parts.real_world)[0]),
    ...fields.group(["event"], shapes(parts.event)[0], suits),
    fields.field(["max_default_probability"], parts.max_default_probability),
  );
}

export function plotHedge({ product, market, model, accuracy, method }) {
  const target = { ...accuracy, greeks: undefined };
  const trade = structuredClone({
    product,
    market,
    model,
    accuracy: target,
    method,
    real_world: terms.request.real_world,
  });
  const { event, max_default_probability } = terms.request;
  return task.toggle(async (signal) => {
    const price = (more) => runJob("partial-hedges", { ...trade, ...more }, { signal });
    const own = event || max_default_probability !== undefined ? await price({ event, max_default_probability }) : null;
    const cheapest = [];
    for (const risk of RISKS) {
      cheapest.push(await price({ max_default_probability: risk }));
      show(own, cheapest);
      // Past the probability that the option pays at all, there is no more to gain.
      if (cheapest.at(-1).cost.value <= 0) break;
    }
  });
}

export function clearHedge() {
  task.cancel();
  show(null, []);
}

function show(own, cheapest) {
  showFrontier(own, cheapest);
  setFacts("hedge-result", own ? FIGURES.map((name) => [sentence(name), estimate(own[name])]) : []);
  setWarnings(
    "hedge-warnings",
    [own, ...cheapest].flatMap((result) => result?.warnings ?? []),
  );
}
