// The controls that move a market: a slider, and random ticks.

import { byId, html } from "./dom.js";
import { isObject, listOf } from "./draft.js";
import { reviewFigures, sleep } from "./figure.js";
import { fixed } from "./format.js";
import { LARGEST_MOVE, RATE_PER_MOVE, STILL, ticked } from "./moves.js";

/** After each answer, so that the workers are idle at times, and can refine the anchor. */
const REST_MILLISECONDS = 150;
const TICK_SIZES = [0.0002, 0.001, 0.005];
const USUAL_TICK = 0.001;

export class Market {
  move = STILL;
  #control;
  #requote;
  #typed;
  #ticking = null;

  /** It fills the element `PREFIXcontrols`. `requote()` follows each move, and resolves to whether it was priced. */
  constructor(prefix, requote) {
    this.#control = (name) => byId(prefix + name);
    this.#requote = requote;
    const control = (tag, name, attributes, ...children) => html(tag, { id: prefix + name, ...attributes }, children);
    const toggle = () => (this.#ticking ? this.pause() : this.#tickOn());
    const slide = ({ target }) => this.#moveTo({ ...this.move, all: target.valueAsNumber / 100 });
    const sizes = TICK_SIZES.map((value) => html("option", { value, selected: value === USUAL_TICK }));
    const reaches = [
      html("option", { value: "whole" }, "the whole market"),
      html("option", { value: "" }, "spots only"),
    ];
    const range = { type: "range", min: -100 * LARGEST_MOVE, max: 100 * LARGEST_MOVE, step: 0.1, oninput: slide };
    this.#control("controls").append(
      control("button", "tick", { type: "button", class: "primary tick", onclick: toggle }),
      control("select", "tick-size", { "aria-label": "Size of a tick" }, sizes),
      control("select", "tick-reach", { "aria-label": "What a tick moves" }, reaches),
      html(
        "div",
        { class: "mover" },
        control("label", "move-name", { for: `${prefix}move` }),
        control("input", "move", range),
        control("span", "move-size", {}),
        control("button", "move-reset", { type: "button", class: "small", onclick: () => this.#undoMove() }, "Reset"),
      ),
    );
  }

  /** Drops the move. `market` is as it was typed; only one that is written out can be moved. */
  reset(market) {
    this.pause();
    [this.#typed, this.move] = [market, STILL];
    this.#control("controls").hidden = !isObject(market) || "stored" in market;
    const count = this.#assetCount;
    this.#control("move-name").textContent = count > 1 ? "Spots" : count ? "Spot" : "Rate";
    this.#control("tick-reach").hidden = !count;
    for (const option of this.#control("tick-size").options)
      option.textContent = `by ${this.#describe(Number(option.value))}`;
    this.#showMove();
  }

  pause() {
    this.#setTicking(null);
  }

  get #assetCount() {
    return listOf(this.#typed?.assets).length;
  }

  #setTicking(run) {
    this.#ticking = run;
    this.#control("tick").classList.toggle("ticking", Boolean(run));
    this.#control("tick").textContent = run ? "Pause the market" : "Let the market tick";
  }

  /** A tick waits for its price, through any outage. A refusal or a cancellation ends the ticking. */
  async #tickOn() {
    const run = Symbol("ticking");
    this.#setTicking(run);
    while (this.#ticking === run) {
      // A page that nobody is looking at asks for nothing.
      if (!document.hidden && !(await this.#tick()) && this.#ticking === run) this.pause();
      await sleep(REST_MILLISECONDS);
    }
  }

  #tick() {
    const [size, whole] = [Number(this.#control("tick-size").value), Boolean(this.#control("tick-reach").value)];
    return this.#moveTo(ticked(this.move, this.#typed, size, whole));
  }

  #undoMove() {
    this.pause();
    this.#moveTo(STILL);
  }

  #moveTo(move) {
    this.move = move;
    this.#showMove();
    const priced = this.#requote();
    reviewFigures();
    return priced;
  }

  #describe(move) {
    return this.#assetCount ? `${fixed(100 * move, 2)}%` : `${fixed(1e4 * RATE_PER_MOVE * move, 1)} bp`;
  }

  #showMove() {
    const size = this.#describe(this.move.all);
    const signed = this.move.all > 0 ? `+${size}` : size;
    this.#control("move").value = 100 * this.move.all;
    this.#control("move").setAttribute("aria-valuetext", signed);
    this.#control("move-size").textContent = signed;
    this.#control("move-reset").disabled = this.move === STILL;
  }
}
