// Finds the path that a framework will route, which mounts and rewrites make differ from the one that was sent.
import { type PathMatch, readPath } from "../../policy/path-router.js";
import type { Route, Rulebook } from "../../policy/rulebook.js";
import type { NodeRequest } from "../node-request.js";

type Mounted = NodeRequest & { baseUrl?: string; originalUrl?: string };

export const pathIn = (url: string): string => url.split("?", 1)[0] as string;

/** The whole path that will be routed. Express cuts a mount prefix off `url`, and earlier middleware may rewrite it. */
export function routedPath(rulebook: Rulebook, { url = "", baseUrl, originalUrl = url }: Mounted): string {
  const original = pathIn(originalUrl);
  if (baseUrl === undefined) return original;
  const routed = baseUrl + pathIn(url);
  // At the root of a mount Express adds a slash, and Express 4 swallows one that is doubled after the prefix.
  const isAsSent = routed === original || (original === baseUrl && pathIn(url) === "/");
  return isAsSent || !readPath(original, rulebook.allowsEncodedSlashes) ? original : routed;
}

/**
 * The rule for a request's `routedPath`. A framework that keeps `originalUrl` but no `baseUrl` does not say what a
 * mount cut off, so after a rewrite the path that it will route must not fall under another rule.
 */
export function findRule(
  rulebook: Rulebook,
  request: Mounted,
  path: string,
): PathMatch<Route> | "ambiguous" | undefined {
  const { method = "", url = "", baseUrl, originalUrl } = request;
  const found = rulebook.http(method, path);
  if (baseUrl !== undefined || originalUrl === undefined || typeof found !== "object") return found;
  const rewritten = pathIn(url);
  const other = rulebook.http(method, rewritten);
  // A mount's cut looks like a rewrite that drops a prefix. It is believed where the rule itself begins with a name.
  const mayBeMount = rewritten === "/" || path.endsWith(rewritten);
  const isHarmless = !/^\S+ \/[*:]/.test(found.value.name) || (typeof other === "object" && other.value.rule.public);
  if (mayBeMount && isHarmless) return found;
  const reading = (match: PathMatch<Route>) => JSON.stringify([match.value.name, match.params()]);
  return other === undefined || (other !== "ambiguous" && reading(other) === reading(found)) ? found : "ambiguous";
}
