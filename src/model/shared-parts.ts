// Callers have much in common, and holding each such part once is most of what keeps a cached one small.
import { LRUCache } from "lru-cache";

const parts = new LRUCache<string, object>({ maxSize: 500_000, sizeCalculation: (_, key) => key.length + 100 });

/** The one copy of a frozen value. `key` names its kind and spells out its whole content. */
export function shared<T extends object>(key: string, make: () => T): T {
  const known = parts.get(key) as T | undefined;
  if (known) return known;
  const made = make();
  parts.set(key, made);
  return made;
}

const isTexts = (value: unknown) => Array.isArray(value) && value.every((item) => typeof item === "string");

/** Gives a function that swaps equal copies into one issuer's claims: any list of texts, and the previous token's texts. */
export function claimSharer(): (claims: Record<string, unknown>) => void {
  let previous: Record<string, unknown> = {};
  return (claims) => {
    for (const [name, value] of Object.entries(claims)) {
      if (isTexts(value))
        Reflect.set(
          claims,
          name,
          shared(`list ${JSON.stringify(value)}`, () => Object.freeze(value as string[])),
        );
      else if (typeof value === "string" && value === previous[name]) Reflect.set(claims, name, previous[name]);
    }
    previous = claims;
  };
}
