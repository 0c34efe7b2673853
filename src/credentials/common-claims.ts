const isSame = (a: unknown, b: unknown) =>
  a === b || (Array.isArray(a) && Array.isArray(b) && a.length === b.length && a.every((item, at) => item === b[at]));

/**
 * An issuer's tokens repeat each other: `iss`, `aud`, `scope`, often `roles`. This gives a function that makes a token's
 * claims point at the previous token's values where they are equal, so that a cache holds each once. Lists are shared
 * only once the gate has frozen them.
 */
export function commonClaims(): (claims: Record<string, unknown>) => void {
  let previous: Record<string, unknown> = {};
  return (claims) => {
    for (const name of Object.keys(claims)) {
      const value = previous[name];
      if (Object.isFrozen(value) && isSame(value, claims[name])) Reflect.set(claims, name, value);
    }
    previous = claims;
  };
}
