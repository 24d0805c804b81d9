// A request that is being edited. It may be any JSON at all: judging it is the service's job.

export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** The service's name for a path, such as market.assets[0].spot. */
export const fieldName = (path) =>
  path.map((key, depth) => (typeof key === "number" ? `[${key}]` : depth ? `.${key}` : key)).join("");

export class Draft {
  constructor(request = {}) {
    this.request = structuredClone(request);
  }

  get(path) {
    return path.reduce((value, key) => value?.[key], this.request);
  }

  /** `undefined` removes the field, and its section too if nothing is left there. */
  set(path, value) {
    let parent = this.request;
    for (const key of path.slice(0, -1)) {
      if (typeof parent[key] !== "object" || parent[key] === null) parent[key] = {};
      parent = parent[key];
    }
    if (value !== undefined) {
      parent[path.at(-1)] = value;
      return;
    }
    delete parent[path.at(-1)];
    if (path.length === 2 && !Object.keys(parent).length) delete this.request[path[0]];
  }

  get assets() {
    const assets = this.get(["market", "assets"]);
    return Array.isArray(assets) ? assets : [];
  }
}
