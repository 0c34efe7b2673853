import { answeredForTenant, type Enricher } from "../model/authenticator.js";
import type { Caller } from "../model/caller.js";
import type { Deadline } from "../model/deadline.js";
import { checkOptions, type Duration, parseCount, parseDuration, parseFunction, parseTexts } from "../options/parse.js";
import { callerKey, SubjectCache } from "./subject-cache.js";

/**
 * An enricher that adds the roles which `lookup` finds, asking for each tenant that the caller acts in. They are kept by
 * identity and authorization, across all of a user's tokens that say the same: by default for `"5m"`, and for 100,000
 * users. `gate.invalidate` drops one subject's, or everyone's.
 */
export function cachedRoles(
  lookup: (caller: Caller, deadline: Deadline) => readonly string[] | Promise<readonly string[]>,
  options: { readonly ttl?: Duration; readonly max?: number } = {},
): Enricher {
  parseFunction("cachedRoles: lookup", lookup);
  checkOptions("cachedRoles", options, ["ttl", "max"]);
  const ttl = parseDuration("cachedRoles: ttl", options.ttl ?? "5m");
  const cache = new SubjectCache<string[]>(ttl, parseCount("cachedRoles: max", options.max ?? 100_000));
  const enricher = async (caller: Caller, deadline: Deadline) => {
    answeredForTenant.add(caller).add(deadline);
    const load = async () => parseTexts("the roles looked up", await lookup(caller, deadline));
    return { authorization: { roles: await cache.get(callerKey(caller), caller, deadline, load) } };
  };
  return Object.assign(enricher, { perTenant: true, invalidate: cache.invalidate.bind(cache) });
}
