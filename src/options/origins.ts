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

/** Origins that pages may have. */
export interface AllowedOrigins {
  has(origin: string): boolean;
}

/** Also reads patterns such as `https://*.preview.example.com`, whose `*` stands for exactly one label. */
export function parseOriginPatterns(name: string, value: readonly string[] | undefined): AllowedOrigins {
  const listed = parseTexts(name, value);
  const exact = parseOrigins(
    name,
    listed.filter((origin) => !origin.includes("*")),
  );
  const patterns = new Set(listed.filter((origin) => origin.includes("*")));
  for (const pattern of patterns) {
    // Under a top-level domain alone, anyone can have a name.
    const isNarrow = /^https?:\/\/\*\.(localhost|[\w-]+(\.[\w-]+)+)(:\d+)?$/.test(pattern);
    if (isNarrow && !isRewritten(pattern.replace("*", "a"))) continue;
    throw new TypeError(
      `${name}: "${pattern}" is not an origin; "*" may be the whole first label under a domain of yours, ` +
        'as in "https://*.preview.example.com"',
    );
  }
  const asPattern = (origin: string) => origin.replace(/^(https?:\/\/)[a-z\d_-]{1,63}(?=\.)/, "$1*");
  return { has: (origin) => exact.has(origin) || (!origin.includes("*") && patterns.has(asPattern(origin))) };
}
