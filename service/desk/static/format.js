// Numbers and methods as people read them.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const magnitude = (value) => Math.floor(Math.log10(Math.abs(value)));

export function fixed(value, decimals = 0) {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString("en-US", { ...digits, signDisplay: "negative" }).replace("-", "−");
}

/** `value` down to its error's second digit; an exact one to seven digits. */
export function toError(value, error) {
  if (!error && !value) return "0";
  const decimals = error ? 1 - magnitude(error) : 6 - magnitude(value);
  if (decimals > 10) return value.toPrecision(Math.abs(value) > error ? 7 : 2);
  return fixed(value, Math.max(decimals, 0));
}

/** Throughout the page, ± is one standard error. An interval is written out, and is of 95%. */
export const plusMinus = (error) => (error ? `± ${toError(error, error)}` : "exact");

export const estimate = ({ value, std_error: error }) =>
  error ? `${toError(value, error)} ${plusMinus(error)}` : toError(value, 0);

export const interval = ({ confidence_interval: ends, std_error: error }) =>
  ends.map((end) => toError(end, error)).join(" to ");

/** For the ticks of an axis that are `step` apart. */
export const toStep = (value, step) => fixed(value, clamp(-magnitude(step * 1.001), 0, 12));

export const percent = (fraction, decimals) => `${fixed(100 * fraction, decimals)}%`;

/** Years to three digits, or a date with its hour and minute as they were written. */
export const shortTime = (time) =>
  Number.isFinite(Number(time)) ? `${Number(Number(time).toPrecision(3))} y` : time.slice(0, 16).replace("T", " ");

export const compact = (value) => value.toLocaleString("en-US", { notation: "compact" });

/** An expansion has an error and no paths, so only a price with neither is exact. */
export const isExact = ({ paths, std_error: error }) => !paths && !error;

export const effort = (result) =>
  result.paths ? `${fixed(result.paths)} paths` : isExact(result) ? "exact" : "no paths: an expansion";

export const duration = (seconds) =>
  seconds >= 1 ? `${fixed(seconds, seconds < 10 ? 2 : 1)} s` : `${fixed(1000 * seconds, seconds < 0.01 ? 1 : 0)} ms`;

export const times = (ratio) => `${fixed(ratio, ratio >= 10 ? 0 : ratio >= 1 ? 1 : 2)}×`;

const ACRONYMS = /\b(pca|fx|cir|ckls)\b/g;
const PROPER_NAMES = /\b(asian|european|sobol|halton|faure|latin)\b/g;

const capitalised = (text) => text.replace(/^./, (first) => first.toUpperCase());

export const words = (name) => name.replaceAll(/[_-]/g, " ");

const prose = (name) =>
  words(name)
    .replace(ACRONYMS, (word) => word.toUpperCase())
    .replace(PROPER_NAMES, capitalised);

export const sentence = (name) => capitalised(prose(name));

/** What a resolved method has switched on. */
export function techniques(method) {
  if (method.closed_form) return "closed form";
  const unless = (value, off, suffix = "") => value && value !== off && `${value}${suffix}`;
  const parts = [
    unless(method.early_exercise),
    unless(method.sampler, "pseudo"),
    unless(method.construction, "incremental"),
    method.antithetic && "antithetic",
    method.importance_sampling && "importance sampling",
    unless(method.moment_matching, "none", " matching"),
    ...(method.controls ?? []).map((control) => `${control} control`),
    unless(method.conditioning, "none", " conditioning"),
  ];
  return prose(parts.filter(Boolean).join(", ")) || "crude";
}
