// Runs one request at a time. Of those that are made meanwhile, only the last is run.

export class Latest {
  #attempt;
  #running = null;
  #waiting = null;
  #work = null;

  /** `attempt(request, signal)` resolves to whether it succeeded. */
  constructor(attempt) {
    this.#attempt = attempt;
  }

  get isBehind() {
    return Boolean(this.#waiting);
  }

  /** Resolves, when none is left, to whether the last one succeeded. */
  run(request) {
    this.#waiting = structuredClone(request);
    this.#work ??= this.#drain();
    return this.#work;
  }

  cancel() {
    this.#waiting = null;
    this.#running?.abort();
  }

  async #drain() {
    let succeeded = false;
    try {
      while (this.#waiting) {
        const request = this.#waiting;
        this.#waiting = null;
        this.#running = new AbortController();
        succeeded = await this.#attempt(request, this.#running.signal);
      }
    } finally {
      this.#work = null;
    }
    return succeeded;
  }
}
