// The partial hedge: the seller's own event, against the cheapest hedge at each risk of default.

import { runJob } from "./api.js";
import { byId, setFacts, setWarnings } from "./dom.js";
import { Draft } from "./draft.js";
import { Fields } from "./fields.js";
import { Figure } from "./figure.js";
import { estimate, sentence } from "./format.js";
import { lower } from "./forms.js";
import { showFrontier } from "./frontier.js";
import { moved } from "./moves.js";
import { requestSchema, shapes } from "./schema.js";

export const HEDGE_FIELDS = ["real_world", "event", "max_default_probability"];

const FIRST_TERMS = { real_world: { drift: 0.1 } };
const RISKS = [0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2];
const FIGURES = ["full_cost", "cost", "gain", "default_probability", "initial_delta"];
const BOUNDS = { call: /^final_at_most|maximum/, put: /^final_at_least|minimum/ };

export class Hedge {
  applies = false;
  #terms;
  #isTyped = false;
  #changed;

  /** `trade()` gives the inputs of the trade's quote, and `changed()` follows each edit of the hedge's own terms. */
  constructor(trade, changed) {
    this.#changed = changed;
    const inputs = () => ({ ...trade(), typed: { request: trade().typed, terms: this.#terms.request } });
    this.figure = new Figure("hedge", { inputs, make, draw });
  }

  /** Its terms, unless they are still the page's own suggestion. */
  get typed() {
    return this.#isTyped ? this.#terms.request : null;
  }

  open(given) {
    this.#isTyped = Object.keys(given).length > 0;
    this.#terms = new Draft(this.#isTyped ? given : FIRST_TERMS);
  }

  /** Offers the fields that suit the trade in `draft`. */
  offer(draft) {
    const [type, option] = ["type", "option"].map((name) => lower(draft.get(["product", name])));
    this.applies = type === "european" && draft.assets.length === 1;
    byId("hedge-body").hidden = byId("run-hedge").hidden = !this.applies;
    byId("load-hedge").hidden = this.applies;
    const fields = new Fields(this.#terms, () => {
      this.#isTyped = true;
      this.#changed();
    });
    const parts = requestSchema("partial-hedges").properties;
    const suits = (name) =>
      (option === "put" ? BOUNDS.put : BOUNDS.call).test(name) || this.#terms.get(["event", name]) != null;
    byId("hedge-fields").replaceChildren(
      ...fields.group(["real_world"], shapes(parts.real_world)[0]),
      ...fields.group(["event"], shapes(parts.event)[0], suits),
      fields.field(["max_default_probability"], parts.max_default_probability),
    );
  }
}

async function make({ typed: { request, terms }, move }, run) {
  const { product, market, model, accuracy, method } = moved(request, move);
  const { real_world, event, max_default_probability } = terms;
  const trade = { product, market, model, accuracy: { ...accuracy, greeks: undefined }, method, real_world };
  const price = (more) => runJob("partial-hedges", { ...trade, ...more }, run);
  const own = event || max_default_probability !== undefined ? await price({ event, max_default_probability }) : null;
  const cheapest = [];
  for (const risk of RISKS) {
    cheapest.push(await price({ max_default_probability: risk }));
    run.report({ own, cheapest });
    // Past the probability that the option pays at all, there is no more to gain.
    if (cheapest.at(-1).cost.value <= 0) break;
  }
  return { own, cheapest };
}

function draw(result) {
  const { own, cheapest = [] } = result ?? {};
  showFrontier(own, cheapest);
  setFacts("hedge-result", own ? FIGURES.map((name) => [sentence(name), estimate(own[name])]) : []);
  setWarnings(
    "hedge-warnings",
    [own, ...cheapest].flatMap((result) => result?.warnings ?? []),
  );
}
