// Moves the market, by the slider or by random ticks: every spot or, for a bond, the rate.

import { byId } from "./dom.js";
import { fixed } from "./format.js";

/** After each answer, so that the workers are idle at times, and can refine the anchor. */
const REST_MILLISECONDS = 150;
const LARGEST_MOVE = 0.1;
const DAYS_MOVE = 0.01;
const OWN_SHARE = 0.7;
/** A move of 10% in a spot stands for one of 100 basis points in a rate. */
const RATE_PER_MOVE = 0.1;

const normal = () => Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());

/** Made-up scenarios for these assets: ticks of a day's size. */
export function randomDays(assets, count) {
  return Array.from({ length: count }, (_, day) => {
    const shared = normal();
    const move = ({ name }) => [name, Number((DAYS_MOVE * (shared + OWN_SHARE * normal())).toFixed(4))];
    return { name: `random day ${day + 1}`, spot: Object.fromEntries(assets.map(move)) };
  });
}

export class Market {
  #control;
  #requote;
  #draft;
  #origins = [];
  #move = 0;
  #ticking = null;

  /** Its controls' ids begin with `prefix`. `requote(paths)` is told what has moved, and resolves to whether it priced. */
  constructor(prefix, requote) {
    this.#control = (name) => byId(prefix + name);
    this.#requote = requote;
    this.#control("tick").addEventListener("click", () => (this.#ticking ? this.pause() : this.#tickOn()));
    this.#control("move").addEventListener("input", ({ target }) => this.#moveTo(target.valueAsNumber / 100));
  }

  /** Measures moves from the draft's market as it stands now. */
  reset(draft) {
    this.pause();
    this.#draft = draft;
    const spots = draft.assets.map((_, index) => ["market", "assets", index, "spot"]);
    const origins = (spots.length ? spots : [["market", "rate"]]).map((path) => ({
      path,
      value: Number(draft.get(path)),
    }));
    this.#origins = origins.filter(({ value }) => Number.isFinite(value));
    this.#move = 0;
    this.#control("move-name").textContent =
      spots.length > 1 ? "Move the spots" : spots.length ? "Move the spot" : "Move the rate";
    for (const option of this.#control("tick-size").options) option.textContent = this.#describe(Number(option.value));
    this.#showMove();
  }

  pause() {
    this.#setTicking(null);
  }

  #setTicking(run) {
    this.#ticking = run;
    this.#control("tick").classList.toggle("ticking", Boolean(run));
    this.#control("tick").textContent = run ? "Pause the market" : "Let the market tick";
  }

  async #tickOn() {
    const run = Symbol("ticking");
    this.#setTicking(run);
    while (this.#ticking === run) {
      // A page that nobody is looking at asks for nothing.
      if (!document.hidden && !(await this.#tick()) && this.#ticking === run) this.pause();
      await new Promise((resolve) => setTimeout(resolve, REST_MILLISECONDS));
    }
  }

  /** One shock for the whole market and, with several assets, a smaller one of each asset's own. */
  #tick() {
    const size = Number(this.#control("tick-size").value);
    if (this.#origins.length > 1) {
      for (const origin of this.#origins) origin.value *= Math.exp(OWN_SHARE * size * normal());
    }
    return this.#moveTo(Math.min(Math.max(this.#move + size * normal(), -LARGEST_MOVE), LARGEST_MOVE));
  }

  #moveTo(move) {
    this.#move = move;
    for (const { path, value } of this.#origins) {
      const moved = this.#draft.assets.length ? value * (1 + move) : value + RATE_PER_MOVE * move;
      this.#draft.set(path, moved === value && this.#origins.length === 1 ? value : Number(moved.toPrecision(6)));
    }
    this.#showMove();
    return this.#requote(this.#origins.map(({ path }) => path));
  }

  #describe(move) {
    return this.#draft.assets.length ? `${fixed(100 * move, 2)}%` : `${fixed(1e4 * RATE_PER_MOVE * move, 1)} bp`;
  }

  #showMove() {
    const size = this.#describe(this.#move);
    const signed = this.#move > 0 ? `+${size}` : size;
    this.#control("move").value = 100 * this.#move;
    this.#control("move").setAttribute("aria-valuetext", signed);
    this.#control("move-size").textContent = signed;
  }
}
