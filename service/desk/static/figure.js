// The page's one rule: a figure carries the inputs that it was made from, and is dimmed while those are out of date.

import { byId, html } from "./dom.js";
import { clearProblem, showProblem } from "./problems.js";

const SLOW_MILLISECONDS = 600;
const SILENT_MILLISECONDS = 2000;
const RETRY_MILLISECONDS = 1000;

const figures = [];

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Follows any change to any inputs. Those of the page's plain controls are heard here. */
export const reviewFigures = () => figures.forEach((figure) => figure.review());
addEventListener("input", reviewFigures);
addEventListener("change", reviewFigures);

/** As text, which compares, and which no later edit can reach. */
const recorded = ({ typed, move }) => ({ typed: JSON.stringify(typed ?? null), move: JSON.stringify(move ?? null) });
const revived = ({ typed, move }) => ({ typed: JSON.parse(typed), move: JSON.parse(move) });
const isSame = (one, other) => one.typed === other.typed && one.move === other.move;

/** One attempt to make a figure. */
class Run {
  #control = new AbortController();
  #changed;
  #overdue = 0;
  #status = "running";
  signal = this.#control.signal;

  constructor(inputs, changed, show) {
    this.inputs = inputs;
    this.#changed = changed;
    /** Shows a result that is not the last. A `move` says that it is of another market than the run began with. */
    this.report = (result, move) => {
      this.signal.throwIfAborted();
      show(result, move ? { ...inputs, move: JSON.stringify(move) } : inputs);
    };
  }

  get isUnanswered() {
    return this.#overdue > 0;
  }

  get status() {
    return this.isUnanswered ? "waiting for the service" : this.#status;
  }

  say(status) {
    this.#status = status;
    this.#changed();
  }

  abort() {
    this.#control.abort();
  }

  /** What the service is due to answer at once. It rejects as soon as the run is aborted, whatever the service does. */
  async wait(answer) {
    const { promise: aborted, reject } = Promise.withResolvers();
    const onabort = () => reject(this.signal.reason);
    if (this.signal.aborted) onabort();
    this.signal.addEventListener("abort", onabort);
    let isOverdue = false;
    const timer = setTimeout(() => {
      isOverdue = true;
      this.#overdue++;
      this.#changed();
    }, SILENT_MILLISECONDS);
    try {
      return await Promise.race([aborted, answer]);
    } finally {
      clearTimeout(timer);
      this.signal.removeEventListener("abort", onabort);
      if (isOverdue) {
        this.#overdue--;
        this.#changed();
      }
    }
  }
}

/**
 * What a panel shows, and the jobs that make it, one at a time. All that `draw` writes lies in elements whose
 * `data-figure` is the figure's name. The panel also has `NAME-state` and `NAME-problem`.
 */
export class Figure {
  #name;
  #inputs;
  #make;
  #draw;
  #labels = [html("span"), html("span")];
  #stop;
  /** The `result` that is on the page, its `inputs` and, if that is unfinished, its `run`. */
  #shown = null;
  #run = null;
  #next = null;
  #work = null;
  #outcome = "";

  /**
   * `inputs()` is `{typed, move}`: all that the user has said, and how far the market has moved from that.
   * `make(inputs, run)` resolves to a result, and `draw(result, inputs)` shows it, or with null shows nothing.
   */
  constructor(name, { inputs, make, draw }) {
    [this.#name, this.#inputs, this.#make, this.#draw] = [name, inputs, make, draw];
    const onclick = () => this.cancel();
    this.#stop = html("button", { id: `${name}-stop`, type: "button", class: "stop", hidden: true, onclick }, "Cancel");
    byId(`${name}-state`).append(...this.#labels);
    byId(`${name}-state`).after(this.#stop);
    figures.push(this);
  }

  get isCurrent() {
    return Boolean(this.#shown) && !this.#doubt();
  }

  /** What is on the page, current or not. */
  get result() {
    return this.#shown?.result;
  }

  get isBusy() {
    return Boolean(this.#work);
  }

  /**
   * Makes it from the present inputs, and resolves to whether it is then current. Every job on terms since edited
   * is cancelled. One on an earlier move may finish, or a market that keeps moving would never have a figure.
   */
  make() {
    for (const figure of figures) {
      if (figure.#run && figure.#run.inputs.typed !== recorded(figure.#inputs()).typed) figure.cancel();
    }
    const inputs = recorded(this.#inputs());
    const isUnderWay = this.#run && !this.#run.signal.aborted && isSame(this.#run.inputs, inputs);
    this.#next = isUnderWay ? null : inputs;
    this.#work ??= this.#drain();
    return this.#work;
  }

  cancel() {
    this.#next = null;
    this.#run?.abort();
  }

  clear() {
    this.cancel();
    [this.#run, this.#shown, this.#outcome] = [null, null, ""];
    clearProblem(`${this.#name}-problem`);
    this.#draw(null, {});
    this.review();
  }

  review() {
    const doubt = this.#doubt();
    // A figure that is only a tick behind is dimmed after a moment, so that a ticking page does not flicker.
    const isCatchingUp = Boolean(this.#run) && ["", "of an earlier market"].includes(doubt);
    for (const element of document.querySelectorAll(`[data-figure="${this.#name}"]`)) {
      element.classList.toggle("stale", Boolean(doubt));
      element.classList.toggle("catching-up", isCatchingUp);
    }
    byId(`${this.#name}-state`).classList.toggle("catching-up", isCatchingUp);
    this.#labels[0].textContent = this.#run?.status ?? this.#outcome;
    this.#labels[1].textContent = doubt;
  }

  /** Why what is shown is not the answer to what is asked, if it is not. */
  #doubt() {
    if (!this.result) return "";
    const [{ inputs, run }, present] = [this.#shown, recorded(this.#inputs())];
    if (inputs.typed !== present.typed) return "edited since";
    if (run && (run.signal.aborted || run.isUnanswered)) return "interrupted";
    return inputs.move === present.move ? "" : "of an earlier market";
  }

  #show(result, inputs, run) {
    this.#shown = { result, inputs, run };
    clearProblem(`${this.#name}-problem`);
    this.#draw(result, revived(inputs));
    this.review();
  }

  async #drain() {
    try {
      while (this.#next) {
        const inputs = this.#next;
        this.#next = null;
        if (await this.#attempt(inputs)) await this.#pauseToRetry(inputs);
      }
    } finally {
      this.#work = null;
    }
    return this.isCurrent && !this.#outcome;
  }

  async #pauseToRetry(inputs) {
    const pause = (this.#run = new Run(inputs, () => this.review()));
    pause.say("trying again");
    this.#stop.hidden = false;
    await pause.wait(sleep(RETRY_MILLISECONDS)).then(
      () => (this.#next ??= inputs),
      () => this.#end(pause, "cancelled"),
    );
  }

  /** Resolves to whether to try again, since the service was away or busy. */
  async #attempt(inputs) {
    const show = (result, madeFrom) => this.#show(result, madeFrom, run);
    const run = (this.#run = new Run(inputs, () => this.review(), show));
    const slow = setTimeout(() => (this.#stop.hidden = false), SLOW_MILLISECONDS);
    this.review();
    try {
      const result = await this.#make(revived(inputs), run);
      run.signal.throwIfAborted();
      this.#show(result, inputs);
      this.#end(run, "");
      return false;
    } catch (error) {
      const isCancelled = run.signal.aborted;
      this.#end(run, isCancelled ? "cancelled" : "failed");
      if (!isCancelled) showProblem(`${this.#name}-problem`, error);
      return !isCancelled && error.isPassing;
    } finally {
      clearTimeout(slow);
    }
  }

  #end(run, outcome) {
    run.abort();
    if (run === this.#run) [this.#run, this.#outcome] = [null, outcome];
    this.#stop.hidden = true;
    this.review();
  }
}
