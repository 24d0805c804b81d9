// Calls to the public routes. Paths are relative, so the page also works behind a proxy's prefix.

import { apiKey, askForKey } from "./key.js";

const FIRST_POLL_SECONDS = 0.01;
const LONGEST_POLL_SECONDS = 0.25;
/** The service, or a proxy before it, is busy or restarting. */
const PASSING_STATUSES = [429, 502, 503, 504];

/** A refusal, a failed job or a service that can't be reached. `errors` names the fields at fault, if any. */
export class Problem extends Error {
  constructor({ detail, errors = [], status }, isPassing = PASSING_STATUSES.includes(status)) {
    super(detail);
    Object.assign(this, { errors, status, isPassing });
  }
}

function unreachable() {
  throw new Problem({ detail: "The service cannot be reached. Is it still running?" }, true);
}

/** Throws `error` on, with its fields named as the page names them. */
export function renamed(error, rename) {
  for (const each of error.errors ?? []) each.field = rename(each.field);
  throw error;
}

async function send(method, path, request, signal) {
  const headers = { "Content-Type": "application/json", ...(apiKey() && { Authorization: `Bearer ${apiKey()}` }) };
  const response = await fetch(path, { method, headers, body: JSON.stringify(request), signal }).catch(unreachable);
  if (response.status === 401 && (await askForKey())) return send(method, path, request, signal);
  if (response.ok) return response;
  const [{ status }, answer] = [response, await response.json().catch(() => null)];
  throw new Problem({ detail: `The service answered with status ${status}.`, ...answer, status });
}

export async function call(method, path, request) {
  const response = await send(method, path, request);
  return response.status === 204 ? null : response.json().catch(unreachable);
}

/** A request's market as it is, or if it names a stored one, that one. */
export async function writtenOut(market, run) {
  if (market?.stored === undefined) return market ?? {};
  const query = market.version ? `?version=${market.version}` : "";
  return (await run.wait(call("GET", `v1/markets/${encodeURIComponent(market.stored)}${query}`))).market;
}

const isOpen = ({ status }) => status === "queued" || status === "running";

/**
 * The result of a new job of a figure's `run`. Until it ends, `watch` is shown the job: often at first, so that even a
 * short run is seen to narrow. If the run is aborted, the job is cancelled as soon as the service will listen.
 */
export async function runJob(route, request, run, { watch, wait = LONGEST_POLL_SECONDS } = {}) {
  run.signal.throwIfAborted();
  const accepted = call("POST", `v1/${route}?wait=${wait}`, request);
  let job;
  try {
    job = await run.wait(accepted);
    for (let poll = FIRST_POLL_SECONDS; isOpen(job); poll *= 1.15) {
      watch?.(job);
      job = await run.wait(call("GET", `v1/jobs/${job.id}?wait=${Math.min(poll, LONGEST_POLL_SECONDS).toFixed(3)}`));
    }
  } catch (error) {
    accepted.then((left) => isOpen(left) && call("DELETE", `v1/jobs/${left.id}`)).catch(() => {});
    if (job && error.status === 404) error.isPassing = true; // the store has restarted without it
    throw error;
  }
  if (job.status !== "succeeded") throw new Problem(job.error ?? { detail: "The job was cancelled." });
  return job.result;
}

/** The data of each server-sent event, until `signal` aborts. An EventSource could not send the API key. */
export async function* events(path, signal) {
  const reader = (await send("GET", path, undefined, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ;) {
    const { value, done } = await reader.read().catch(unreachable);
    if (done) unreachable();
    const blocks = (rest + value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const data = block
        .split("\n")
        .find((line) => line.startsWith("data: "))
        ?.slice("data: ".length);
      if (block.startsWith("event: problem")) throw new Problem(JSON.parse(data));
      if (data) yield JSON.parse(data);
    }
  }
}
