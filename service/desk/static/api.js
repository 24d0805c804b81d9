// Calls to the public routes. Paths are relative, so the page also works behind a proxy's prefix.

import { apiKey, askForKey } from "./key.js";

const FIRST_POLL_SECONDS = 0.01;
const LONGEST_POLL_SECONDS = 0.25;

/** A refusal, a failed job or a service that can't be reached. `errors` names the fields at fault, if any. */
export class Problem extends Error {
  constructor({ detail, errors = [] }) {
    super(detail);
    this.errors = errors;
  }
}

export async function call(method, path, request) {
  const headers = { "Content-Type": "application/json", ...(apiKey() && { Authorization: `Bearer ${apiKey()}` }) };
  const response = await fetch(path, { method, headers, body: JSON.stringify(request) }).catch(() => {
    throw new Problem({ detail: "The service cannot be reached. Is it still running?" });
  });
  if (response.status === 401 && (await askForKey())) return call(method, path, request);
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  throw new Problem(answer?.detail ? answer : { detail: `The service answered with status ${response.status}.` });
}

/**
 * The result of a new job. Until it ends, `watch` is shown the job: often at first, so that even a short run is seen
 * to narrow. When `signal` aborts, the job is cancelled and the signal's reason is thrown.
 */
export async function runJob(route, request, { signal, watch, wait = LONGEST_POLL_SECONDS }) {
  let job = await call("POST", `v1/${route}?wait=${wait}`, request);
  for (let poll = FIRST_POLL_SECONDS; ["queued", "running"].includes(job.status); poll *= 1.15) {
    if (signal.aborted) {
      await call("DELETE", `v1/jobs/${job.id}`);
      break;
    }
    watch?.(job);
    job = await call("GET", `v1/jobs/${job.id}?wait=${Math.min(poll, LONGEST_POLL_SECONDS).toFixed(3)}`);
  }
  signal.throwIfAborted();
  if (job.status !== "succeeded") throw new Problem(job.error ?? { detail: "The job was cancelled." });
  return job.result;
}
