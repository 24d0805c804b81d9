// The view of an option chain: a file is read by the service, fitted, and drawn.

import { call, renamed, runJob } from "./api.js";
import { byId, html, on, setFacts, setWarnings, table } from "./dom.js";
import { Figure } from "./figure.js";
import { duration, fixed, percent, sentence, shortTime } from "./format.js";
import { requestSchema, shapes } from "./schema.js";
import { showSmiles } from "./smiles.js";
import { Upload } from "./upload.js";

const MARKET_FIELD = /^market\.(?:assets\[0\]\.)?(spot|as_of|rate|dividend_yield|dividends).*/;

export class ChainView {
  #figure = new Figure("chain", {
    inputs: () => ({ typed: this.upload.typed }),
    make: ({ typed }, run) => fit(this.upload.content, typed, run),
    draw: show,
  });

  /** `openTrade(request)` takes a trade on the fitted market. */
  constructor(openTrade) {
    const models = shapes(requestSchema("calibrations").properties.model)[0].enum;
    byId("fit-model").append(...models.map((value) => html("option", { value }, sentence(value))));
    this.upload = new Upload("chain", () => {
      this.#figure.clear();
      this.#figure.make();
    });
    on("chain-form", "submit", () => this.#figure.make());
    on("price-on-fit", "click", async () => {
      if (this.#figure.isCurrent || (await this.#figure.make())) openTrade(firstTrade(this.#figure.result.calibration));
    });
  }

  /** After a reload, the file that was kept is fitted again. */
  resume() {
    if (this.upload.hasFile && !this.#figure.result) this.#figure.make();
  }
}

async function fit(file, typed, run) {
  const { file: _, model, exercise, prices_in, use, date_order, columns, sheet, ...given } = typed;
  const upload = { file, given, use: use || null, date_order: date_order || null, columns, sheet };
  const chosen = { model, ...(exercise && { exercise }), ...(prices_in && { prices_in }) };
  const { request, places, notes } = await run.wait(call("POST", "desk/chain", upload));
  const onThePage = (field) =>
    field.replace(/^(?:delta_)?quotes\[(\d+)\]\.?/, (_, at) => `${places[at]} `).replace(MARKET_FIELD, "$1");
  const result = await runJob("calibrations", { ...request, ...chosen }, run).catch((error) =>
    renamed(error, onThePage),
  );
  const inFile = ({ message }) => message.replace(/(?:delta_)?quotes\[(\d+)\]/g, (_, at) => places[at]);
  const dropped = result.fit.dropped.map(({ index, reason }) => ({
    ...(request.quotes ?? request.delta_quotes)[index],
    place: places[index],
    reason,
  }));
  return { calibration: result, dropped, notes: [...notes, ...result.warnings.map(inFile)] };
}

function show(fitted) {
  const { calibration: result, dropped = [], notes = [] } = fitted ?? {};
  byId("price-on-fit").hidden = !result;
  byId("smiles-hint").hidden = Boolean(result);
  setFacts("fit-facts", result ? facts(result) : []);
  showSmiles(result?.fit.quotes ?? [], result?.market.assets[0].spot);
  byId("dropped-card").hidden = !dropped.length;
  byId("dropped").replaceChildren(...[...Map.groupBy(dropped, ({ reason }) => reason)].map(droppedFold));
  setWarnings(
    "chain-warnings",
    notes.map((message) => ({ message })),
  );
}

/** Its table is made when it is opened, since an index's chain leaves out thousands. */
function droppedFold([reason, quotes]) {
  const row = ({ place, expiry, strike, option, volatility, price, bid, ask }) => {
    const quoted = volatility != null ? percent(volatility, 2) : (price ?? (ask != null && `${bid} / ${ask}`));
    return [place, shortTime(expiry), strike, option ?? "", quoted];
  };
  const rows = html("div", { class: "scrolls" });
  const onclick = () =>
    rows.replaceChildren(table(["In the file", "Expiry", "Strike", "Option", "Quote"], quotes.map(row)));
  return html("details", {}, html("summary", { onclick }, html("b", {}, fixed(quotes.length)), " ", reason), rows);
}

function facts({ fit, market, compute_seconds: seconds }) {
  const points = (error) => `${fixed(100 * error, 2)} vol points`;
  return [
    ["Spot", String(market.assets[0].spot)],
    market.as_of && ["As of", String(market.as_of)],
    ["Exercise", fit.exercise === "american" ? "American" : "European"],
    ["Quotes used", `${fixed(fit.quotes.length)} of ${fixed(fit.quotes.length + fit.dropped.length)}`],
    ["RMS error", points(fit.rms_error)],
    ["Largest error", points(fit.max_error)],
    fit.inside_spread != null && ["Within bid and ask", percent(fit.inside_spread, 1)],
    ["Engine time", duration(seconds)],
  ];
}

/** A call at the money, at the middle one of the quoted expiries. */
function firstTrade({ market, model, fit }) {
  const expiries = [...new Set(fit.quotes.map(({ expiry }) => expiry))];
  const [strike, expiry] = [market.assets[0].spot, expiries[expiries.length >> 1]];
  return { product: { type: "european", option: "call", strike, expiry }, market, model };
}
