// The view of an option chain: a file is read by the service, fitted, and drawn.

import { call, Problem, runJob } from "./api.js";
import { byId, on, setFacts, setText, setWarnings } from "./dom.js";
import { duration, fixed, percent } from "./format.js";
import { showSmiles } from "./smiles.js";
import { Task } from "./task.js";

/** The route's own limit, tried here so that a huge file is never read. */
const MOST_BYTES = 4_000_000;
const MARKET_FIELD = /^market\.(?:assets\[0\]\.)?(spot|as_of|rate|dividend_yield|dividends).*/;

const task = new Task("fit", "chain-problem");
let file;
let fitted;

const inBase64 = (blob) =>
  new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(new Problem({ detail: "The file cannot be read. Choose it again." }));
    reader.readAsDataURL(blob);
  });

async function fit(signal) {
  show(null);
  if (!file) throw new Problem({ detail: "Drop or choose a file first." });
  if (file.size > MOST_BYTES) throw new Problem({ detail: "This file has over 4 MB. Use `requote calibrate` for it." });
  const typed = Object.fromEntries(new FormData(byId("chain-form")));
  const { model, exercise, prices_in, use, date_order, columns, sheet, ...given } = typed;
  const upload = { file: await inBase64(file), given, use: use || null, date_order: date_order || null, columns, sheet };
  const chosen = { model, ...(exercise && { exercise }), ...(prices_in && { prices_in }) };
  const { request, places, notes } = await call("POST", "desk/chain", upload);
  const result = await runJob("calibrations", { ...request, ...chosen }, { signal }).catch((error) => {
    for (const each of error.errors ?? []) {
      each.field = each.field.replace(/^quotes\[(\d+)\]\.?/, (_, at) => `${places[at]} `).replace(MARKET_FIELD, "$1");
    }
    throw error;
  });
  const inFile = ({ message }) => message.replace(/quotes\[(\d+)\]/g, (_, at) => places[at]);
  show(result, [...notes, ...result.warnings.map(inFile)]);
}

function show(result, notes = []) {
  fitted = result;
  byId("price-on-fit").hidden = !result;
  byId("smiles-hint").hidden = Boolean(result);
  setFacts("fit-facts", result ? facts(result) : []);
  showSmiles(result?.fit.quotes ?? [], result?.market.assets[0].spot);
  const dropped = [...Map.groupBy(result?.fit.dropped ?? [], ({ reason }) => reason)];
  byId("dropped-quotes").hidden = !dropped.length;
  setFacts(
    "dropped",
    dropped.map(([reason, quotes]) => [reason, fixed(quotes.length)]),
  );
  setWarnings(
    "chain-warnings",
    notes.map((message) => ({ message })),
  );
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

/** What was typed for the last file would silently override this one's own, so it goes. */
function take(chosen) {
  if (!chosen) return;
  if (file && file.name !== chosen.name) for (const input of byId("supplied").elements) input.value = "";
  file = chosen;
  setText("file-name", file.name);
  task.cancel();
  task.toggle(fit);
}

/** A call at the money, at the middle one of the quoted expiries. */
function firstTrade({ market, model, fit }) {
  const expiries = [...new Set(fit.quotes.map(({ expiry }) => expiry))];
  const [strike, expiry] = [market.assets[0].spot, expiries[expiries.length >> 1]];
  return { product: { type: "european", option: "call", strike, expiry }, market, model };
}

/** `openTrade(request)` takes a trade on the fitted market. A file may be dropped anywhere on the page. */
export function offerChain(openTrade) {
  const hasFile = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => hasFile(event) && event.preventDefault());
  addEventListener("drop", (event) => {
    if (!hasFile(event)) return;
    event.preventDefault();
    if (byId("chain-view").hidden) byId("show-chain").click();
    take(event.dataTransfer.files[0]);
  });
  on("file", "change", () => {
    take(byId("file").files[0]);
    byId("file").value = ""; // so that the same file, once mended, can be chosen again
  });
  on("chain-form", "submit", () => task.toggle(fit));
  on("price-on-fit", "click", () => openTrade(firstTrade(fitted)));
}
