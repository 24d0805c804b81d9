// Chooses the view and its request, and keeps the address up to date with both.

import { forgetPendingAddress, readAddress, writeAddress, writeAddressSoon } from "./address.js";
import { BookView } from "./book.js";
import { ChainView } from "./chain.js";
import { byId, html, on, setText } from "./dom.js";
import { sentence } from "./format.js";
import { holdLive, LiveView, OWN } from "./live.js";
import { showProblem } from "./problems.js";
import { examples, loadSchema } from "./schema.js";
import { readRequest, showSource } from "./source.js";
import { BLANK, TradeView } from "./trade.js";

const VIEWS = ["trade", "chain", "book", "live"];
const FIRST_TRADE = "phoenix";
const HEDGE_EXAMPLE = "partial-hedge";

/** The views that hold a request. */
const holders = { trade: new TradeView(changed), book: new BookView(changed) };
const live = new LiveView((name) => go("live", name));
let chain;
/** The requests in the menu, by name. */
let named;
/** As in the address. A request that has changed since it was opened is `touched`, and its view has it. */
let state;
const opened = new Set();
const touched = new Set();

const viewOf = (request) => (Object.hasOwn(request, "positions") ? "book" : "trade");

function address() {
  for (const view of touched) state[view] = JSON.stringify(holders[view].whole());
  touched.clear();
  return state;
}

/** After an edit, the request is no longer the example. */
function changed() {
  touched.add(state.view);
  holders[state.view].example = byId("example").value = "";
  writeAddressSoon(address);
}

function show() {
  for (const view of VIEWS) {
    byId(`${view}-view`).hidden = view !== state.view;
    byId(`show-${view}`).ariaPressed = view === state.view;
  }
  for (const view of [holders.trade, holders.book, live]) view.pause();
  const holder = holders[state.view];
  byId("examples").hidden = !holder;
  setText("link-problem", "");
  if (holder && !opened.has(state.view)) load(state.view);
  if (state.view === "chain") chain.resume();
  if (state.view === "live") live.resume(state.live);
  byId("example").value = holder?.example;
}

function load(view) {
  const first = [FIRST_TRADE, ...named.keys()].find((name) => named.has(name) && viewOf(named.get(name)) === view);
  let source = state[view] || first;
  let request;
  try {
    request = named.get(source) ?? readRequest(source);
  } catch (error) {
    setText(
      "link-problem",
      `This link holds no example's name, and no whole request. Was it cut short? ${error.message}`,
    );
    source = view === "trade" ? "blank" : first;
    request = named.get(source);
  }
  opened.add(view);
  holders[view].example = named.has(source) ? source : "";
  holders[view].open(request);
}

/** Shows a view, with a new request if `source` is an example's name or JSON, or with another live book. */
function go(view, source) {
  writeAddress(address());
  state = { ...state, view, ...(source !== undefined && { [view]: source }) };
  if (source) opened.delete(view);
  writeAddress(state, true);
  show();
}

const openExample = (name) => go(viewOf(named.get(name)), name);

const openOwn = (request) => go(viewOf(request), JSON.stringify(request));

/** What the JSON dialog does not show, such as the hedge's event, stays. */
const applySource = (request) => openOwn(holders[viewOf(request)].whole(request));

/** A file may be dropped anywhere on the page. On a book it is a table of closes, and elsewhere a chain. */
function onFile(event) {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  if (event.type !== "drop") return;
  if (state.view !== "book" && state.view !== "chain") go("chain");
  (state.view === "book" ? holders.book : chain).upload.take(event.dataTransfer.files[0]);
}

function follow() {
  forgetPendingAddress();
  const [before, { view, trade, book, live }] = [state && address(), readAddress()];
  state = { view: VIEWS.includes(view) ? view : book && !trade ? "book" : "trade", trade, book, live };
  for (const each of opened) if (state[each] !== before[each]) opened.delete(each);
  show();
}

function start() {
  named = new Map([["blank", BLANK], ...examples()]);
  const label = (name) => (name === "blank" ? "A blank trade" : sentence(name));
  const options = [...named.keys()].map((name) => html("option", { value: name }, label(name)));
  byId("example").append(...options, html("option", { value: "", hidden: true }, "Your own request"));
  on("example", "change", () => openExample(byId("example").value));
  on("load-hedge", "click", () => openExample(HEDGE_EXAMPLE));
  on("show-source", "click", () => showSource("quotes", holders.trade.request, applySource));
  on("show-book-source", "click", () => showSource("books", holders.book.request, applySource));
  on("hold-live", "click", () =>
    holdLive(holders.book.request).then(
      () => go("live", OWN),
      (error) => showProblem("book-problem", error),
    ),
  );
  for (const view of VIEWS) on(`show-${view}`, "click", () => go(view));
  chain = new ChainView(openOwn);
  for (const type of ["dragover", "drop"]) addEventListener(type, onFile);
  addEventListener("hashchange", follow);
  follow();
}

loadSchema().then(start, (error) => showProblem("quote-problem", error));
