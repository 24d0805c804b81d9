// A panel's button, which starts its jobs and, while they run, cancels them.

import { byId } from "./dom.js";
import { clearProblem, showProblem } from "./problems.js";

export class Task {
  #button;
  #label;
  #alert;
  #running = null;

  constructor(buttonId, alertId) {
    this.#button = byId(buttonId);
    this.#label = this.#button.textContent;
    this.#alert = alertId;
  }

  cancel() {
    this.#running?.abort();
    this.#running = null;
    this.#button.textContent = this.#label;
    clearProblem(this.#alert);
  }

  /** Runs `work(signal)`, or cancels it if it is running. */
  async toggle(work) {
    const wasRunning = this.#running;
    this.cancel();
    if (wasRunning) return;
    const { signal } = (this.#running = new AbortController());
    this.#button.textContent = "Running… cancel";
    try {
      await work(signal);
      if (!signal.aborted) this.cancel();
    } catch (error) {
      if (signal.aborted) return;
      this.cancel();
      showProblem(this.#alert, error);
    }
  }
}
