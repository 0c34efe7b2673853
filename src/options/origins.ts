import { parseTexts } from "./parse.js";

/** Reads origins, which must be written as browsers send them: a scheme, a host and any port. */
export function parseOrigins(name: string, value: readonly string[] | undefined): Set<string> {
  const origins = parseTexts(name, value);
  const bad = origins.find((origin) => !/^[a-z][a-z\d+.-]*:\/\/[^\s/*A-Z?#@]+$/.test(origin) || isRewritten(origin));
  if (bad) throw new TypeError(`${name}: "${bad}" is not an origin, such as "https://app.example.com"`);
  return new Set(origins);
}

function isRewritten(origin: string): boolean {
  return !URL.canParse(origin) || (origin.startsWith("http") && new URL(origin).origin !== origin);
}
