// One control for each field of a schema, bound to a draft.

import { html } from "./dom.js";
import { fieldName, isObject } from "./draft.js";
import { sentence, words } from "./format.js";
import { readList, readValue, writeList, writeValue } from "./parsing.js";
import { shapes } from "./schema.js";

const lower = (value) => (typeof value === "string" ? value.trim().toLowerCase() : value);

/** The shape of a list of objects, as JSON with its values left out. */
const sketch = (list) =>
  `[{${shapes(list.items)[0]
    .required.map((name) => `"${name}": …`)
    .join(", ")}}]`;

export class Fields {
  /** `edited(path)` follows each edit; `rebuild()` follows those that change which fields there are. */
  constructor(draft, edited, rebuild) {
    Object.assign(this, { draft, edited, rebuild });
  }

  change(path, value) {
    this.draft.set(path, value);
    this.edited(path);
  }

  reshape(path, value) {
    this.change(path, value);
    this.rebuild();
  }

  /** The controls of an object's fields, the required ones first. */
  group(path, schema, wanted = () => true) {
    const required = (name) => Boolean(schema.required?.includes(name));
    const names = Object.keys(schema.properties).filter(wanted);
    names.sort((one, other) => required(other) - required(one));
    return names.map((name) => this.field([...path, name], schema.properties[name], required(name)));
  }

  /** A product or a model: its type, then the fields of that type. A new type keeps the fields that it shares. */
  typed(path, schema) {
    const kinds = new Map(shapes(schema).map((kind) => [kind.properties.type.const, kind]));
    const type = lower(this.draft.get([...path, "type"])) ?? schema.default?.type;
    const menu = this.#menu([...path, "type"], [...kinds.keys()], type, (chosen) => {
      const shared = ([name]) => Object.hasOwn(kinds.get(chosen)?.properties ?? {}, name);
      const kept = Object.entries(this.draft.get(path) ?? {}).filter(shared);
      this.reshape(path, { ...Object.fromEntries(kept), type: chosen });
    });
    const rest = kinds.has(type) ? this.group(path, kinds.get(type), (name) => name !== "type") : [];
    return [this.#labelled([...path, "type"], kinds.get(type) ?? schema, menu), rest];
  }

  field(path, schema, required = false) {
    const all = shapes(schema);
    const list = all.find((shape) => shape.type === "array");
    const choices = all[0].enum ?? (all[0].type === "boolean" && [true, false]);
    if (choices) {
      const blank = !required && schema.default == null ? [undefined] : [];
      const value = lower(this.draft.get(path)) ?? schema.default ?? undefined;
      const menu = this.#menu(path, [...blank, ...choices], value, (chosen) => this.change(path, chosen));
      return this.#labelled(path, schema, menu);
    }
    if (schema.contentMediaType) return this.#labelled(path, schema, this.#text(path), true);
    if (list?.items.enum) return this.#checkboxes(path, schema, list.items.enum);
    if (list && all.some((shape) => shape.properties)) return this.#schedule(path, schema, all);
    const plainList = all.length === 1 && list && !list.items.$ref;
    const objects = all.length === 1 && list && !plainList;
    const hint = objects ? sketch(list) : plainList ? "a, b, …" : required ? "required" : writeValue(schema.default);
    const wide = objects || writeValue(this.draft.get(path)).length > 22;
    return this.#labelled(path, schema, this.input(path, { placeholder: hint }, plainList), wide);
  }

  input(path, attributes, asList = false) {
    const isName = path.at(-1) === "name";
    const read = isName ? (text) => text || undefined : asList ? readList : readValue;
    return html("input", {
      id: fieldName(path),
      value: (asList ? writeList : writeValue)(this.draft.get(path)),
      autocomplete: "off",
      autocapitalize: "off",
      spellcheck: "false",
      oninput: (event) => this.change(path, read(event.target.value)),
      ...attributes,
    });
  }

  /** Lines of code, which are sent as they were typed. */
  #text(path) {
    const text = [this.draft.get(path) ?? ""].flat().map(writeValue).join("\n");
    const oninput = (event) => this.change(path, event.target.value || undefined);
    return html("textarea", { id: fieldName(path), rows: 10, wrap: "off", spellcheck: "false", oninput }, text);
  }

  #labelled(path, schema, control, wide = false) {
    const title = schema.description?.replaceAll("`", "");
    const label = html("label", { for: control.id }, sentence(path.at(-1)));
    return html("div", { class: wide ? "field wide" : "field", "data-field": fieldName(path), title }, label, control);
  }

  /** A value that is not among the choices is shown all the same, since it is what will be sent. */
  #menu(path, choices, value, choose) {
    const offered = choices.includes(value) ? choices : [value, ...choices];
    const label = (choice) =>
      choice !== undefined ? writeValue(choice).replaceAll("_", " ") : offered === choices ? "auto" : "";
    const options = offered.map((choice) => html("option", { selected: choice === value }, label(choice)));
    return html(
      "select",
      { id: fieldName(path), onchange: ({ target }) => choose(offered[target.selectedIndex]) },
      options,
    );
  }

  #checkboxes(path, schema, names) {
    const chosen = [this.draft.get(path)].flat().map(lower);
    const boxes = names.map((name) =>
      html("input", { type: "checkbox", id: `${fieldName(path)}:${name}`, checked: chosen.includes(name) }),
    );
    const onchange = () => {
      const ticked = names.filter((_, index) => boxes[index].checked);
      this.change(path, ticked.length ? ticked : undefined);
    };
    return html(
      "fieldset",
      { class: "field wide", "data-field": fieldName(path), title: schema.description, onchange },
      html("legend", {}, path.length > 1 ? sentence(path.at(-1)) : schema.description),
      html(
        "div",
        { class: "choices" },
        boxes.map((box, index) => html("label", {}, box, words(names[index]))),
      ),
    );
  }

  /** A list of times, regular steps, or a word such as "continuous". */
  #schedule(path, schema, all) {
    const value = this.draft.get(path);
    const named = all.filter((shape) => shape.const).map((shape) => shape.const);
    const blanks = { "listed times": undefined, "regular steps": {} };
    const form = isObject(value) ? "regular steps" : named.includes(lower(value)) ? lower(value) : "listed times";
    const menu = this.#menu([...path, "form"], [...Object.keys(blanks), ...named], form, (chosen) =>
      this.reshape(path, chosen in blanks ? blanks[chosen] : chosen),
    );
    const field = this.#labelled(path, schema, menu, true);
    const label = {
      "aria-label": `${sentence(path.at(-1))}: times`,
      class: "wide",
      placeholder: "2027-03-19, 2027-06-18",
    };
    const parts = isObject(value)
      ? this.group(
          path,
          all.find((shape) => shape.properties),
        )
      : !named.includes(form) && this.input(path, label, true);
    if (parts) field.append(html("div", { class: "fields schedule" }, parts));
    return field;
  }
}
