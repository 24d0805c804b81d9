// A request that is being edited. It may be any JSON at all: judging it is the service's job.

export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** The service's name for a path, such as market.assets[0].spot. */
export const fieldName = (path) =>
  path.map((key, depth) => (typeof key === "number" ? `[${key}]` : depth ? `.${key}` : key)).join("");

export const assetName = (asset, index) => String(asset?.name || `Asset ${index + 1}`);

export const listOf = (value) => (Array.isArray(value) ? value : []);

const UNDO_STEPS = 100;

export class Draft {
  #past = [];
  #typingIn;

  constructor(request = {}) {
    this.request = structuredClone(request);
  }

  /** Comes before each edit. Keys that are typed in one `field`, one after another, are one step to undo. */
  remember(field) {
    if (!field || field !== this.#typingIn) {
      this.#past = [...this.#past.slice(1 - UNDO_STEPS), JSON.stringify(this.request)];
    }
    this.#typingIn = field;
  }

  get canUndo() {
    return this.#past.length > 0;
  }

  undo() {
    this.request = JSON.parse(this.#past.pop());
    this.#typingIn = undefined;
  }

  get(path) {
    return path.reduce((value, key) => value?.[key], this.request);
  }

  /** `undefined` removes the field, and each object around it that has nothing left. */
  set(path, value) {
    let parent = this.request;
    for (const [depth, key] of path.slice(0, -1).entries()) {
      const isThere = Object.hasOwn(parent, key) && typeof parent[key] === "object" && parent[key] !== null;
      if (!isThere) parent[key] = typeof path[depth + 1] === "number" ? [] : {};
      parent = parent[key];
    }
    if (value !== undefined) {
      parent[path.at(-1)] = value;
      return;
    }
    delete parent[path.at(-1)];
    if (typeof path.at(-2) === "string" && !Object.keys(parent).length) this.set(path.slice(0, -1), undefined);
  }

  get assets() {
    return listOf(this.get(["market", "assets"]));
  }
}
