// Wires the panels to one draft request.

import { clearComparison, compare } from "./compare.js";
import { byId, html } from "./dom.js";
import { Draft, isObject } from "./draft.js";
import { sentence } from "./format.js";
import { clearHedge, HEDGE_FIELDS, offerHedge, plotHedge, setHedgeTerms } from "./hedge.js";
import { Market } from "./market.js";
import { clearProblem, showProblem } from "./problems.js";
import { Quoter } from "./quoter.js";
import { examples, loadSchema } from "./schema.js";
import { showSource } from "./source.js";
import { Ticket } from "./ticket.js";

const FIRST_EXAMPLE = "ten-asset-cliquet";
const HEDGE_EXAMPLE = "partial-hedge";

let draft;
let ticket;
let methods;

const quoter = new Quoter();
const market = new Market((moved) => {
  for (const path of moved) ticket.refresh(path);
  clearComparison();
  clearHedge();
  return quoter.price(draft.request);
});

function edited() {
  methods = undefined;
  quoter.markEdited();
  market.reset(draft);
  clearComparison();
  offerHedge(draft);
}

/** Takes a quote, a comparison or a partial hedge: prices its trade, and then runs the rest. */
async function open(request) {
  const entries = Object.entries(isObject(request.quote) ? request.quote : request);
  const [hedge, trade] = [true, false].map((wanted) =>
    Object.fromEntries(entries.filter(([name]) => HEDGE_FIELDS.includes(name) === wanted)),
  );
  const opened = (draft = new Draft(trade));
  ticket = new Ticket(draft, edited);
  setHedgeTerms(hedge);
  edited();
  methods = request.methods;
  quoter.clear();
  clearProblem("quote-problem");
  if (!(await quoter.price(draft.request)) || draft !== opened) return;
  if (request.quote) analyse("compare");
  else if (Object.keys(hedge).length) analyse("hedge");
}

/** A comparison or a hedge is of one market, so the ticking stops. */
async function analyse(panel) {
  const analysed = draft;
  market.pause();
  await (panel === "compare" ? compare(draft.request, methods) : plotHedge(draft.request));
  if (draft === analysed && !document.querySelector(".error")) byId(panel).scrollIntoView({ block: "nearest" });
}

function openExample(name) {
  byId("example").value = name;
  history.replaceState(null, "", `#${name}`);
  open(examples().get(name));
}

function openOwn(request) {
  byId("example").value = "";
  open(request);
}

function addGreeks() {
  byId("greeks:delta").closest("details").open = true;
  for (const box of [byId("greeks:delta"), byId("greeks:vega")]) if (!box.checked) box.click();
  quoter.price(draft.request);
}

/** On a phone the price is a screen above the form. */
function priceInView() {
  byId("headline").scrollIntoView({ block: "nearest" });
  quoter.price(draft.request);
}

function on(id, type, handle) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    handle();
  });
}

function start() {
  const names = [...examples().keys()];
  const options = names.map((name) => html("option", { value: name }, sentence(name)));
  byId("example").append(...options, html("option", { value: "", hidden: true }, "Your own request"));
  on("example", "change", () => openExample(byId("example").value));
  on("ticket", "submit", priceInView);
  on("stop", "click", () => quoter.cancel());
  on("add-greeks", "click", addGreeks);
  on("show-source", "click", () => showSource(draft.request, openOwn));
  on("run-compare", "click", () => analyse("compare"));
  on("hedge", "submit", () => analyse("hedge"));
  on("load-hedge", "click", () => openExample(HEDGE_EXAMPLE));
  openExample([location.hash.slice(1), FIRST_EXAMPLE, ...names].find((name) => names.includes(name)));
}

loadSchema().then(start, (error) => showProblem("quote-problem", error));
