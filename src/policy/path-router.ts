/** A route that a request matched. */
export interface PathMatch<T> {
  readonly value: T;
  /** Decoded, by name. */
  params(): Record<string, string>;
}

interface Leaf<T> {
  readonly value: T;
  readonly key: string;
  readonly segments: readonly string[];
}

interface Branch<T> {
  readonly children: Map<string, Branch<T>>;
  readonly verbs: Map<string, Leaf<T>>;
}

const branch = <T>(): Branch<T> => ({ children: new Map(), verbs: new Map() });
// A request's segment never holds a backslash, so these cannot be taken for literals.
const PARAMETER = "\\:";
const REST = "\\*";

/** Splits a path into decoded segments, or gives `undefined` for one that servers and proxies read differently. */
export function readPath(path: string, allowSlashes = false): string[] | undefined {
  if (!/^\/[!-~]*$/.test(path) || /\/\/|[\\#;]/.test(path)) return undefined;
  let segments = path.slice(1).split("/");
  if (path.includes("%")) {
    try {
      segments = segments.map(decodeURIComponent);
    } catch {
      return undefined;
    }
    if (segments.some((segment) => /[\\\p{Cc}]|%(2e|2f|5c)/iu.test(segment))) return undefined;
    if (!allowSlashes && segments.some((segment) => segment.includes("/"))) return undefined;
  }
  // A handler may make a path of its parameter, so that may neither begin with a slash nor have dots between two.
  return segments.some((segment) => /^\/|(^|\/)\.\.?(\/|$)/.test(segment)) ? undefined : segments;
}

/** How the most forgiving router reads segments: in any letter case, and without a trailing slash. */
function loosely(segments: readonly string[]): string[] {
  return (segments.at(-1) === "" ? segments.slice(0, -1) : segments).map((segment) => segment.toLowerCase());
}

/** The names of the parameters in a route such as `GET /orders/:id`. */
export function parameterNames(key: string): string[] {
  return [...key.matchAll(/\/:(\w+)/g)].map((match) => match[1] as string);
}

/**
 * Matches `VERB /path` routes with `:parameters` and a final `*`. The gate does not know how the server behind it
 * routes, so each request is read twice, to the letter and forgivingly, and matches only if both readings agree.
 */
export class PathRouter<T> {
  readonly #strict = branch<T>();
  readonly #loose = branch<T>();
  readonly #keys = new Set<string>();
  readonly #allowSlashes: boolean;

  /** `allowSlashes` lets a parameter hold an encoded slash. */
  constructor(allowSlashes: boolean) {
    this.#allowSlashes = allowSlashes;
  }

  has(key: string): boolean {
    return this.#keys.has(key);
  }

  add(key: string, value: T): void {
    const [, verb = "", path = ""] = /^([A-Z-]+|\*) (\/\S*)$/.exec(key) ?? [];
    const decoded = readPath(path);
    const segments = path.slice(1).split("/");
    const isWellFormed = (segment: string, index: number) =>
      segment === "*" ? index === segments.length - 1 : /^(:\w+|(?!:)[^*?{}()]*)$/.test(segment);
    const names = parameterNames(key);
    if (!decoded || !segments.every(isWellFormed) || new Set(names).size < names.length) {
      throw new TypeError('a route must look like "GET /orders/:id" or "* /files/*"');
    }
    const edges = (literals: readonly string[]) =>
      literals.map((literal, i) => (segments[i] === "*" ? REST : segments[i]?.startsWith(":") ? PARAMETER : literal));
    const loose = descend(this.#loose, edges(loosely(decoded)));
    const rival = loose.verbs.get(verb);
    if (rival) throw new TypeError(`"${rival.key}" is the same route`);
    const leaf = { value, key, segments };
    this.#keys.add(key);
    loose.verbs.set(verb, leaf);
    descend(this.#strict, edges(segments)).verbs.set(verb, leaf);
  }

  /** Gives a route of literals an entry of its own, made from that for any verb on its path. False if there is none. */
  inherit(key: string, derive: (anyVerb: T) => T): boolean {
    const [verb = "", path = ""] = key.split(" ");
    const segments = loosely(path.slice(1).split("/"));
    const leaf = search(this.#loose, verb, segments, 0, false);
    if (!leaf || loosely(leaf.segments).join("/") !== segments.join("/")) return false;
    if (leaf.key !== key) this.add(key, derive(leaf.value));
    return true;
  }

  find(verb: string, path: string): PathMatch<T> | "ambiguous" | undefined {
    const decoded = readPath(path, this.#allowSlashes);
    if (!decoded) return "ambiguous";
    const leaf = search(this.#strict, verb, path.slice(1).split("/"), 0, false);
    if (leaf !== search(this.#loose, verb, loosely(decoded), 0, true)) return "ambiguous";
    // What stands for `*` is a path again, in which a slash has two readings.
    if (decoded.some((segment, index) => segment.includes("/") && !leaf?.segments[index]?.startsWith(":")))
      return "ambiguous";
    if (!leaf) return undefined;
    return { value: leaf.value, params: () => parametersIn(leaf.segments, decoded) };
  }
}

function parametersIn(pattern: readonly string[], segments: readonly string[]): Record<string, string> {
  const params: Record<string, string> = Object.create(null);
  pattern.forEach((segment, index) => {
    if (segment.startsWith(":")) params[segment.slice(1)] = segments[index] as string;
  });
  return params;
}

function descend<T>(root: Branch<T>, edges: readonly string[]): Branch<T> {
  return edges.reduce((parent, edge) => {
    const child = parent.children.get(edge) ?? branch<T>();
    parent.children.set(edge, child);
    return child;
  }, root);
}

/** Servers answer HEAD with the GET handler, so it falls under the GET rule. */
function leafFor<T>(at: Branch<T> | undefined, verb: string): Leaf<T> | undefined {
  return at && (at.verbs.get(verb) ?? (verb === "HEAD" ? at.verbs.get("GET") : undefined) ?? at.verbs.get("*"));
}

/** A literal beats a parameter, which beats `*`. Only a forgiving router lets `*` stand for nothing at all. */
function search<T>(
  at: Branch<T> | undefined,
  verb: string,
  segments: readonly string[],
  depth: number,
  forgiving: boolean,
): Leaf<T> | undefined {
  if (!at) return undefined;
  const segment = segments[depth];
  if (segment === undefined) return leafFor(at, verb) ?? (forgiving ? leafFor(at.children.get(REST), verb) : undefined);
  return (
    search(at.children.get(segment), verb, segments, depth + 1, forgiving) ??
    (segment === "" ? undefined : search(at.children.get(PARAMETER), verb, segments, depth + 1, forgiving)) ??
    leafFor(at.children.get(REST), verb)
  );
}
