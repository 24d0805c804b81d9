// A file that the user has dropped or chosen, with what they typed of it. Both outlast a reload, in this tab alone.

import { Problem } from "./api.js";
import { byId, on, setText } from "./dom.js";
import { reviewFigures } from "./figure.js";

/** The routes' own limit, tried here so that a huge file is never read. */
const MOST_BYTES = 4_000_000;

const inBase64 = (blob) =>
  new Promise((resolve) => {
    const reader = new FileReader();
    reader.onload = () => resolve({ content: reader.result.split(",")[1] ?? "" });
    reader.onerror = () => resolve({ fault: "The file cannot be read. Choose it again." });
    reader.readAsDataURL(blob);
  });

export class Upload {
  #name;
  #taken;
  #file = null;
  #count = 0;
  #ofLastFile = {};

  /** Its form is `NAME-form`, where `NAME-supplied` has the fields of one file. `taken()` follows each file. */
  constructor(name, taken) {
    [this.#name, this.#taken] = [name, taken];
    const chooser = this.#element("file");
    on(chooser.id, "change", () => {
      this.take(chooser.files[0]);
      chooser.value = ""; // so that the same file, once mended, can be chosen again
    });
    on(`${name}-restore`, "click", () => {
      this.#element("restore").hidden = true;
      this.#fill(this.#ofLastFile);
      taken();
    });
    addEventListener("pagehide", () => this.#keep("fields", JSON.stringify(this.#fields)));
    this.#fill(JSON.parse(this.#kept("fields")) ?? {});
    const [kept, bytes] = [this.#kept("name"), this.#kept("bytes")];
    const lost = { fault: "The file was too large to outlast a reload. Choose it again." };
    if (kept !== null) this.#setFile({ name: kept, ...(bytes === null ? lost : { content: btoa(bytes) }) });
  }

  get hasFile() {
    return Boolean(this.#file);
  }

  /** As a figure's inputs: the form's fields, and a number that no other file has had. */
  get typed() {
    return { ...this.#fields, file: this.#count };
  }

  /** In base 64. */
  get content() {
    const fault = this.#file ? this.#file.fault : "Drop or choose a file first.";
    if (fault) throw new Problem({ detail: fault });
    return this.#file.content;
  }

  /** What was typed for another file would silently override this one's own, so it is put aside. */
  async take(blob) {
    if (!blob) return;
    const tooLarge = { fault: "This file has over 4 MB. Use the `requote` command for it." };
    const file = { name: blob.name, ...(blob.size > MOST_BYTES ? tooLarge : await inBase64(blob)) };
    const typed = [...this.#element("supplied").elements].filter(({ name, value }) => name && value);
    if (this.#file && this.#file.content !== file.content && typed.length) {
      this.#ofLastFile = Object.fromEntries(typed.map(({ name, value }) => [name, value]));
      this.#element("restore").hidden = false;
      for (const input of typed) input.value = "";
    }
    this.#setFile(file);
    sessionStorage.removeItem(this.#key("bytes"));
    this.#keep("name", file.name);
    if (!file.fault) this.#keep("bytes", atob(file.content));
    reviewFigures();
    this.#taken();
  }

  #element(part) {
    return byId(`${this.#name}-${part}`);
  }

  get #fields() {
    return Object.fromEntries(new FormData(this.#element("form")));
  }

  #fill(fields) {
    for (const [name, value] of Object.entries(fields)) {
      const control = this.#element("form").elements.namedItem(name);
      if (control) control.value = value;
    }
    reviewFigures();
  }

  #setFile(file) {
    this.#file = file;
    this.#count++;
    setText(`${this.#name}-file-name`, file.name);
  }

  #key(part) {
    return `requote.${this.#name}.${part}`;
  }

  #kept(part) {
    return sessionStorage.getItem(this.#key(part));
  }

  #keep(part, text) {
    try {
      sessionStorage.setItem(this.#key(part), text);
    } catch {
      // The tab's storage is full. The page works on, and after a reload says what it could not keep.
    }
  }
}
