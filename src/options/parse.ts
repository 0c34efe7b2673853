/** A length of time with its unit: `"250ms"`, `"30s"`, `"15m"`, `"12h"` or `"7d"`. */
export type Duration = string;

/** Tells the time, as `Date.now` does. */
export type Clock = () => number | Date;

const UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const CENTURY = 36_525 * UNITS.d;
/** Past this, `setTimeout` fires at once. */
export const LONGEST_TIMER: number = 2 ** 31 - 1;

/** Reads a duration option as whole milliseconds. */
export function parseDuration(name: string, value: unknown, bounds: { min?: number; max?: number } = {}): number {
  const { min = 1, max = CENTURY } = bounds;
  const match = typeof value === "string" ? /^(\d{1,15}(?:\.\d{1,6})?)(ms|s|m|h|d)$/.exec(value) : null;
  if (!match) throw new TypeError(`${name} must be a duration with a unit, such as "30s" or "15m"`);
  const ms = Math.round(Number(match[1]) * UNITS[match[2] as keyof typeof UNITS]);
  if (ms < min || ms > max) throw new TypeError(`${name} must be between ${min}ms and ${max}ms`);
  return ms;
}

/** Reads a duration that will be given to a timer. */
export function parseTimeout(name: string, value: unknown): number {
  return parseDuration(name, value, { max: LONGEST_TIMER });
}

/** The same, where `"0s"` stands for no limit. */
export function parseOptionalTimeout(name: string, value: unknown): number {
  return parseDuration(name, value, { min: 0, max: LONGEST_TIMER });
}

export function parseCount(name: string, value: unknown, min = 1): number {
  if (!Number.isSafeInteger(value) || (value as number) < min) {
    throw new TypeError(`${name} must be a whole number of at least ${min}`);
  }
  return value as number;
}

export function parseText(name: string, value: unknown): string {
  if (typeof value !== "string" || value === "") throw new TypeError(`${name} must be a non-empty string`);
  return value;
}

/** Reads a list of non-empty strings, which may be left out. */
export function parseTexts(name: string, value: unknown): string[] {
  if (value === undefined) return [];
  if (!Array.isArray(value) || !value.every((item) => typeof item === "string" && item !== "")) {
    throw new TypeError(`${name} must be a list of non-empty strings`);
  }
  return [...value];
}

/** Reads a switch. Text is refused, because `"false"` from an environment variable would turn it on. */
export function parseFlag(name: string, value: unknown, fallback = false): boolean {
  if (value === undefined) return fallback;
  if (typeof value !== "boolean") throw new TypeError(`${name} must be true or false`);
  return value;
}

export function parseFunction<F>(name: string, value: F): F {
  if (typeof value !== "function") throw new TypeError(`${name} must be a function`);
  return value;
}

/** Reads the name of a header or a cookie: a token of RFC 9110, section 5.6.2. */
export function parseFieldName(name: string, value: unknown): string {
  if (typeof value !== "string" || !/^[\w!#$%&'*+.^`|~-]+$/.test(value)) {
    throw new TypeError(`${name} must be a header or cookie name`);
  }
  return value;
}

export function parseClock(name: string, clock: Clock | undefined): () => number {
  if (clock === undefined) return () => Date.now();
  parseFunction(name, clock);
  return () => Math.floor(Number(clock()));
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Reads an object that is used as a map, and may be left out. */
export function parseEntries<V>(name: string, value: Readonly<Record<string, V>> | undefined): [string, V][] {
  if (value === undefined) return [];
  if (!isRecord(value) || value instanceof Map) throw new TypeError(`${name} must be a plain object`);
  return Object.entries(value);
}

/** Refuses unknown options: a misspelt one would otherwise switch a check off in silence. */
export function checkOptions<T extends object>(name: string, options: T, known: readonly (keyof T)[]): void {
  if (!isRecord(options)) throw new TypeError(`${name} must be an object`);
  const unknown = Object.keys(options).filter((key) => !known.includes(key as keyof T));
  if (unknown.length > 0) {
    throw new TypeError(`${name}: unknown option ${unknown.join(", ")}; expected ${known.join(", ")}`);
  }
}

export function toList<T>(value: T | readonly T[] | undefined): readonly T[] {
  return value === undefined ? [] : Array.isArray(value) ? value : [value as T];
}

/** Stops an option that is only safe in development. */
export function refuseInProduction(name: string): void {
  if (process.env.NODE_ENV?.trim().toLowerCase() === "production") {
    throw new TypeError(`${name} is for development, and NODE_ENV is "production"`);
  }
}
