// One control for each field of a schema, bound to a draft.

import { byId, html } from "./dom.js";
import { fieldName, isObject } from "./draft.js";
import { editor } from "./editor.js";
import { sentence, words } from "./format.js";
import { readList, readValue, writeList, writeValue } from "./parsing.js";
import { rowsOf } from "./rows.js";
import { shapes } from "./schema.js";

const lower = (value) => (typeof value === "string" ? value.trim().toLowerCase() : value);

/** Of a stepped schedule. The others are folded away until one is used. */
const USUAL_STEPS = ["start", "end", "count", "every"];

const about = (path, schema) => ({ "data-field": fieldName(path), title: schema.description?.replaceAll("`", "") });

export const fold = (summary, open, controls) =>
  html(
    "details",
    { class: "fold wide", open },
    html("summary", {}, summary),
    html("div", { class: "fields" }, controls),
  );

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

  /** A value of a shape that its control could not show gets a plain input, as JSON. */
  field(path, schema, required = false) {
    const [all, value] = [shapes(schema), this.draft.get(path)];
    const [list, object] = ["array", "object"].map((type) => all.find((shape) => shape.type === type));
    const only = all.length === 1;
    const choices = only && (all[0].enum ?? (all[0].type === "boolean" && [true, false]));
    if (choices) {
      const blank = !required && schema.default == null ? [undefined] : [];
      const shown = lower(value) ?? schema.default ?? undefined;
      const menu = this.#menu(path, [...blank, ...choices], shown, (chosen) => this.change(path, chosen));
      return this.#labelled(path, schema, menu);
    }
    if (schema.contentMediaType) return this.#code(path, schema);
    if (list?.items.enum) return this.#checkboxes(path, schema, list.items.enum);
    const item = list?.items.$ref && shapes(list.items)[0];
    if (list && object && !item) return this.#schedule(path, schema, all);
    if (item && (Array.isArray(value) || (only && value == null)))
      return this.#set(path, schema, rowsOf(this, path, item));
    if (object && (isObject(value) || (only && value == null)))
      return this.#set(path, schema, this.#members(path, object));
    const plainList = only && list && !item;
    const hint = plainList ? "a, b, …" : required ? "required" : writeValue(schema.default);
    const wide = writeValue(value).length > 22;
    return this.#labelled(path, schema, this.input(path, { placeholder: hint }, plainList), wide);
  }

  /** A button that takes something out, and leaves `left()` at `path`. */
  remover(what, path, left) {
    const onclick = () => {
      this.reshape(path, left());
      byId(`${fieldName(path)}:add`)?.focus();
    };
    return html("button", { type: "button", class: "remove", "aria-label": `Remove ${what}`, onclick }, "×");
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
  #code(path, schema) {
    const code = [this.draft.get(path) ?? ""].flat().map(writeValue).join("\n");
    const control = editor(fieldName(path), code, (text) => this.change(path, text || undefined));
    return this.#labelled(path, schema, control, true, fieldName(path));
  }

  #labelled(path, schema, control, wide = false, id = control.id) {
    const label = html("label", { for: id }, schema.label ?? sentence(path.at(-1)));
    return html("div", { class: wide ? "field wide" : "field", ...about(path, schema) }, label, control);
  }

  #set(path, schema, controls) {
    const legend = html("legend", {}, schema.label ?? sentence(path.at(-1)));
    return html("fieldset", { class: "field wide", ...about(path, schema) }, legend, controls);
  }

  /** An object's fields: its own, those of a set of names, or those that the user names. */
  #members(path, { properties, required, propertyNames, additionalProperties: member }) {
    const listed =
      properties ?? (propertyNames && Object.fromEntries(propertyNames.enum.map((name) => [name, member])));
    const controls = listed
      ? this.group(path, { properties: listed, required: this.draft.get(path) ? required : [] })
      : this.#named(path, member);
    return html("div", { class: "fields nested" }, controls);
  }

  #named(path, member) {
    const entries = () => Object.entries(this.draft.get(path) ?? {});
    const controls = entries().map(([label]) => {
      const control = this.field([...path, label], { ...member, label });
      const others = () => Object.fromEntries(entries().filter(([name]) => name !== label));
      control.prepend(this.remover(label, path, others));
      return control;
    });
    const onclick = () => {
      const chosen = name.value.trim();
      if (!chosen) return name.focus();
      this.reshape(path, { ...this.draft.get(path), [chosen]: this.draft.get(path)?.[chosen] ?? "" });
      byId(fieldName([...path, chosen])).focus();
    };
    const naming = { placeholder: "A new name", "aria-label": `A new name in ${path.at(-1)}`, autocapitalize: "off" };
    const name = html("input", { id: `${fieldName(path)}:name`, ...naming });
    const add = html("button", { id: `${fieldName(path)}:add`, type: "button", class: "small", onclick }, "Add");
    return [controls, html("div", { class: "wide naming" }, name, add)];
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

  /** A list of times, regular steps, a word such as "continuous", or in a script one time. */
  #schedule(path, schema, all) {
    const value = this.draft.get(path) ?? schema.default;
    const named = all.flatMap((shape) => shape.enum ?? []);
    const mayBeOne = all.some((shape) => shape.type === "number");
    const listed = mayBeOne
      ? { "one time": "", "listed times": [] }
      : { "listed times": named.length ? [] : undefined };
    const blanks = { ...listed, "regular steps": {} };
    const typed = mayBeOne && !Array.isArray(value) ? "one time" : "listed times";
    const form = isObject(value) ? "regular steps" : named.includes(lower(value)) ? lower(value) : typed;
    const menu = this.#menu([...path, "form"], [...Object.keys(blanks), ...named], form, (chosen) =>
      this.reshape(path, chosen in blanks ? blanks[chosen] : chosen),
    );
    const field = this.#labelled(path, schema, menu, true);
    const placeholder = form === "one time" ? "2027-03-19" : "2027-03-19, 2027-06-18";
    const label = { "aria-label": `${sentence(path.at(-1))}: times`, class: "wide", placeholder };
    const steps = all.find((shape) => shape.properties);
    const parts = isObject(value)
      ? this.#steps(path, steps, value)
      : !named.includes(form) && this.input(path, label, form === "listed times");
    if (parts) field.append(html("div", { class: "fields nested" }, parts));
    return field;
  }

  #steps(path, schema, value) {
    const [usual, others] = [true, false].map((wanted) =>
      this.group(path, schema, (name) => USUAL_STEPS.includes(name) === wanted),
    );
    const open = Object.keys(value).some((name) => !USUAL_STEPS.includes(name));
    return [usual, fold("Business days and time zone", open, others)];
  }
}
