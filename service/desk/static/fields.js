// One control for each field of a schema, bound to a draft.

import { assetList } from "./assets.js";
import { byId, html } from "./dom.js";
import { fieldName, isObject } from "./draft.js";
import { editor } from "./editor.js";
import { sentence, words } from "./format.js";
import { formOf, formsOf, lower, notationOf } from "./forms.js";
import { writeValue } from "./parsing.js";
import { matrixOf, rowsOf } from "./rows.js";
import { shapes } from "./schema.js";

/** Of a stepped schedule. The others are folded away until one is used. */
const USUAL_STEPS = ["start", "end", "count", "every"];

const about = (path, schema) => ({ "data-field": fieldName(path), title: schema.description?.replaceAll("`", "") });
const labelOf = (path, schema) => schema.label ?? sentence(String(path.at(-1)));
const nested = (controls) => html("div", { class: "fields nested wide" }, controls);

export class Fields {
  #prefix;
  /** What a field held in each type or form that it has left, to come back with it. */
  #setAside = new Map();
  #isOpen = new Map();

  /** `edited()` follows each edit; `rebuild()` follows those that change which fields there are. */
  constructor(draft, edited, rebuild, prefix = "") {
    Object.assign(this, { draft, edited, rebuild });
    this.#prefix = prefix;
  }

  id(path) {
    return this.#prefix + fieldName(path);
  }

  change(path, value) {
    this.draft.remember(fieldName(path));
    this.draft.set(path, value);
    this.edited();
  }

  /** Makes `edit()` one step to undo, and draws the form again. */
  reshape(edit) {
    this.draft.remember();
    edit();
    this.edited();
    this.rebuild();
  }

  undo() {
    this.draft.undo();
    this.#setAside.clear();
    this.edited();
    this.rebuild();
  }

  /** The controls of an object's fields, the required ones first. */
  group(path, schema, wanted = () => true) {
    const isRequired = (name) => Boolean(schema.required?.includes(name));
    const names = Object.keys(schema.properties).filter(wanted);
    names.sort((one, other) => isRequired(other) - isRequired(one));
    return names.map((name) => this.field([...path, name], schema.properties[name], { required: isRequired(name) }));
  }

  /** A `bare` field has a heading already. One that is `typedElsewhere` has only its other forms here. */
  field(path, schema, { required = false, bare = false, typedElsewhere = false } = {}) {
    const [all, value] = [shapes(schema), this.draft.get(path)];
    const framed = (controls) => (bare ? controls : this.#set(path, schema, controls));
    if (all.every((shape) => shape.properties?.type?.const)) return framed(this.#byType(path, schema, required));
    const choices = all.length === 1 && (all[0].enum ?? (all[0].type === "boolean" && [true, false]));
    if (choices) {
      const blank = !required && schema.default == null ? [undefined] : [];
      const shown = lower(value) ?? schema.default ?? undefined;
      const menu = this.#menu(path, [...blank, ...choices], shown, (chosen) => this.change(path, chosen));
      return this.#labelled(path, schema, menu);
    }
    if (schema.contentMediaType) return this.#code(path, schema);
    const names = all.find((shape) => shape.items?.enum)?.items.enum;
    if (names) return this.#checkboxes(path, schema, names);

    const forms = formsOf(all, required);
    const form = formOf(value ?? schema.default, forms) ?? { kind: "typed" };
    const isTyped = form.kind === "typed";
    const controls = isTyped
      ? !typedElsewhere && this.#plain(path, schema, form, required)
      : this.#parts(path, form, required);
    if (forms.length === 1) {
      return isTyped ? this.#labelled(path, schema, controls, controls.value.length > 22) : framed(controls);
    }
    const menu = this.#formMenu(path, schema, forms, form);
    menu.classList.toggle("wide", !isTyped || form.isSchedule === true);
    if (bare) return [menu, controls];
    return this.#set(path, schema, [menu, controls], isTyped || form.kind === "word" ? "fields" : undefined);
  }

  input(path, schema, attributes = {}) {
    const { read, write, isList } = notationOf(shapes(schema));
    return html("input", {
      id: this.id(path),
      "data-name": fieldName(path),
      "data-list": isList,
      value: write(this.draft.get(path)),
      autocomplete: "off",
      autocapitalize: "off",
      spellcheck: "false",
      oninput: (event) => this.change(path, read(event.target.value)),
      ...attributes,
    });
  }

  /** A button that calls `remove()` to take something out of the list or the object at `path`. */
  remover(what, path, remove) {
    const onclick = () => {
      this.#setAside.clear(); // it is kept by place, and the places shift
      this.reshape(remove);
      byId(`${this.id(path)}:add`)?.focus();
    };
    return html("button", { type: "button", class: "remove", "aria-label": `Remove ${what}`, onclick }, "×");
  }

  adder(label, path, onclick) {
    return html("button", { id: `${this.id(path)}:add`, type: "button", class: "small", onclick }, label);
  }

  /** It stays as the user left it when the form is drawn again. `controls()` is called once it is open. */
  fold(path, summary, open, controls) {
    const [name, body] = [fieldName(path), html("div", { class: "fields" })];
    const fill = () => body.childElementCount || body.append(...html("div", {}, controls()).children);
    const onclick = () => {
      this.#isOpen.set(name, !details.open);
      fill();
    };
    if (open && !this.#isOpen.has(name)) this.#isOpen.set(name, true);
    const attributes = { class: "fold wide", open: this.#isOpen.get(name) };
    const details = html("details", attributes, html("summary", { onclick }, summary), body);
    if (details.open) fill();
    return details;
  }

  /** Leaves the type or the form `from` for `to`. `value(earlier)` is given what the field last held as `to`. */
  #switch(path, from, to, value) {
    const key = (kind) => `${fieldName(path)} as ${kind}`;
    this.#setAside.set(key(from), structuredClone(this.draft.get(path)));
    this.reshape(() => this.draft.set(path, value(this.#setAside.get(key(to)))));
  }

  /** A product or a model: its type, then the fields of that type. A new type keeps the fields that it shares. */
  #byType(path, schema, required) {
    const kinds = new Map(shapes(schema).map((kind) => [kind.properties.type.const, kind]));
    const type = lower(this.draft.get([...path, "type"])) ?? undefined;
    const has = (kind, name) => Object.hasOwn(kinds.get(kind)?.properties ?? {}, name);
    const fieldsOf = (terms, wanted) => Object.entries(terms ?? {}).filter(([name]) => wanted(name));
    const choose = (chosen) =>
      this.#switch(path, type, chosen, (earlier) => {
        const shared = fieldsOf(this.draft.get(path), (name) => has(chosen, name));
        const own = fieldsOf(earlier, (name) => !has(type, name));
        return chosen && { ...Object.fromEntries([...own, ...shared]), type: chosen };
      });
    const menu = this.#menu([...path, "type"], [...(required ? [] : [undefined]), ...kinds.keys()], type, choose);
    const rest = kinds.has(type) ? this.group(path, kinds.get(type), (name) => name !== "type") : [];
    return [this.#labelled([...path, "type"], kinds.get(type) ?? schema, menu), rest];
  }

  #formMenu(path, schema, forms, form) {
    const choose = (name) => {
      const { start } = forms.find((each) => each.name === name);
      const around = { assets: this.#assetsBeside(path), market: this.draft.request.market };
      this.#switch(path, form.name, name, (earlier) => earlier ?? start(this.draft.get(path), around));
    };
    const names = forms.map(({ name }) => name);
    return this.#menu([...path, "form"], names, form.name, choose, `${labelOf(path, schema)}: its form`);
  }

  /** Those of the market that the field is in, or else of the request's. */
  #assetsBeside(path) {
    const own = this.draft.get([...path.slice(0, -1), "assets"]);
    return Array.isArray(own) ? own : this.draft.assets;
  }

  #plain(path, schema, { isSchedule }, required) {
    const { isList, write } = notationOf(shapes(schema));
    const example = isSchedule ? "2027-03-19, 2027-06-18" : isList && "a, b, …";
    const placeholder = (!isSchedule && write(schema.default)) || example || (required && "required");
    return this.input(path, schema, { placeholder, "aria-label": labelOf(path, schema), class: isSchedule && "wide" });
  }

  #parts(path, { kind, shape }, required) {
    if (kind === "matrix") return matrixOf(this, path, shape.items, this.#assetsBeside(path));
    if (kind === "rows") return (path.at(-1) === "assets" ? assetList : rowsOf)(this, path, shape);
    if (kind === "word") return [];
    return shape.title === "Steps" ? this.#steps(path, shape) : this.#members(path, shape, required);
  }

  /** Lines of code, which are sent as they were typed. */
  #code(path, schema) {
    const code = [this.draft.get(path) ?? ""].flat().map(writeValue).join("\n");
    const control = editor(this.id(path), code, (text) => this.change(path, text || undefined));
    control.querySelector("textarea").dataset.name = fieldName(path);
    return this.#labelled(path, schema, control, true, this.id(path));
  }

  #labelled(path, schema, control, wide = false, id = control.id) {
    const label = html("label", { for: id }, labelOf(path, schema));
    return html("div", { class: wide ? "field wide" : "field", ...about(path, schema) }, label, control);
  }

  #set(path, schema, controls, layout) {
    const body = layout ? html("div", { class: layout }, controls) : nested(controls);
    const legend = html("legend", {}, labelOf(path, schema));
    return html("fieldset", { class: "field wide", ...about(path, schema) }, legend, body);
  }

  /** An object's fields: its own, those of a set of names, or those that the user names. */
  #members(path, { properties, required, propertyNames, additionalProperties, patternProperties }, isNeeded) {
    const member = Object.values(patternProperties ?? {})[0] ?? additionalProperties;
    const listed =
      properties ?? (propertyNames?.enum && Object.fromEntries(propertyNames.enum.map((name) => [name, member])));
    if (!listed) return this.#named(path, member);
    return this.group(path, { properties: listed, required: isNeeded || this.draft.get(path) ? required : [] });
  }

  #named(path, member) {
    const controls = Object.keys(this.draft.get(path) ?? {}).map((label) => {
      const control = this.field([...path, label], { ...member, label });
      control.prepend(this.remover(label, path, () => this.draft.set([...path, label], undefined)));
      return control;
    });
    const add = () => {
      const chosen = name.value.trim();
      if (!chosen) return name.focus();
      const blank = shapes(member)[0].type === "object" ? {} : "";
      this.reshape(() =>
        this.draft.set(path, { ...this.draft.get(path), [chosen]: this.draft.get(path)?.[chosen] ?? blank }),
      );
      byId(this.id([...path, chosen]))?.focus();
    };
    const naming = { placeholder: "A new name", "aria-label": `A new name in ${path.at(-1)}`, autocapitalize: "off" };
    const name = html("input", { id: `${this.id(path)}:name`, ...naming });
    return [controls, html("div", { class: "wide naming" }, name, this.adder("Add", path, add))];
  }

  /** A value that is not among the choices is shown all the same, since it is what will be sent. */
  #menu(path, choices, value, choose, name) {
    const offered = choices.includes(value) ? choices : [value, ...choices];
    const label = (choice) =>
      choice !== undefined ? writeValue(choice).replaceAll("_", " ") : offered === choices ? "auto" : "";
    const options = offered.map((choice) => html("option", { selected: choice === value }, label(choice)));
    const onchange = ({ target }) => choose(offered[target.selectedIndex]);
    return html("select", { id: this.id(path), "data-name": fieldName(path), "aria-label": name, onchange }, options);
  }

  #checkboxes(path, schema, names) {
    const chosen = [this.draft.get(path)].flat().map(lower);
    const boxes = names.map((name) =>
      html("input", { type: "checkbox", id: `${this.id(path)}:${name}`, checked: chosen.includes(name) }),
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

  #steps(path, schema) {
    const value = this.draft.get(path);
    const isUsual = (name) => USUAL_STEPS.includes(name);
    const others = () => this.group(path, schema, (name) => !isUsual(name));
    const open = isObject(value) && !Object.keys(value).every(isUsual);
    return [this.group(path, schema, isUsual), this.fold(path, "Business days and time zone", open, others)];
  }
}
