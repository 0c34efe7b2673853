import { type DescMethod, getOption, hasOption } from "@bufbuild/protobuf";
import { default_rule, rule as ruleOption } from "../../gen/sallyport/v1/rule_pb.js";
import type { PolicyContext } from "./clause.js";
import { anyShape, messageShape, parameterShape, type RequestShape } from "./fields.js";
import { type PathMatch, PathRouter, parameterNames } from "./path-router.js";
import { type CompiledRule, compileRule, isSameRule } from "./rule.js";

/** A rule, and where it was written. */
export interface Declaration {
  readonly init: unknown;
  readonly source: string;
}

/** An RPC method that a transport serves. */
export interface RpcMethod {
  /** `/package.Service/Method`. */
  readonly path: string;
  readonly shape: RequestShape;
  /** The rule in its proto options, if any. */
  readonly declared: Declaration | undefined;
  /** Added to the message when it has no rule. */
  readonly hint?: string;
}

/** A method or an HTTP route, with its rule. */
export interface Route extends CompiledRule {
  /** The method's path, or the HTTP route as it was written. */
  readonly name: string;
  readonly source: string;
  /** Set once another rulebook has taken the place of its own. */
  isRetired?: boolean;
}

/** A method's own rule, or else its service's default. */
export function declaredRule(method: DescMethod): Declaration | undefined {
  const { parent } = method;
  const file = parent.file.proto.name;
  if (hasOption(method, ruleOption)) {
    return { init: getOption(method, ruleOption), source: `${file}: rule of ${parent.name}.${method.name}` };
  }
  if (!hasOption(parent, default_rule)) return undefined;
  return { init: getOption(parent, default_rule), source: `${file}: default_rule of ${parent.name}` };
}

export function pathOf(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

export function describeMethod(method: DescMethod): RpcMethod {
  return { path: pathOf(method), shape: messageShape(method.input), declared: declaredRule(method) };
}

/** Whether a glob matches, where `*` is any run of characters. */
function matches(glob: string, text: string): boolean {
  const [first = "", ...rest] = glob.split("*");
  const last = rest.pop() ?? "";
  let at = first.length;
  for (const part of rest) {
    const found = text.indexOf(part, at);
    if (found < 0) return false;
    at = found + part.length;
  }
  return text.startsWith(first) && text.endsWith(last) && at <= text.length - last.length;
}

export const serviceOf = (path: string): string => path.slice(0, path.lastIndexOf("/"));

/** Runs `step` on every item, and then throws one error that lists all that went wrong. */
function forAll<T>(items: Iterable<[name: string, item: T]>, step: (name: string, item: T) => void): void {
  const problems: string[] = [];
  for (const [name, item] of items) {
    try {
      step(name, item);
    } catch (error) {
      problems.push(`\n  ${name}: ${(error as Error).message}`);
    }
  }
  if (problems.length > 0) throw new TypeError(`rules are missing or wrong:${problems.join("")}`);
}

/** Finds the one rule for each method and HTTP route. */
export class Rulebook {
  readonly #context: PolicyContext;
  readonly #exact = new Map<string, unknown>();
  readonly #globs = new Map<string, unknown>();
  readonly #methods = new Map<string, Route>();
  readonly #http: PathRouter<Route>;
  readonly #httpRoutes: Route[] = [];
  /** In lower case. */
  readonly #services = new Set<string>();
  readonly allowsEncodedSlashes: boolean;

  constructor(context: PolicyContext, rules: readonly [string, unknown][], allowEncodedSlashes = false) {
    this.#context = context;
    this.#http = new PathRouter(allowEncodedSlashes);
    this.allowsEncodedSlashes = allowEncodedSlashes;
    forAll(rules, (key, init) => {
      if (key.includes(" ")) return this.#addHttp(key, { init, source: `rules["${key}"]` });
      if (!(key.includes("*") ? /^\/[\w.*]+(\/[\w*]+)?$/ : /^\/[\w.]+\/\w+$/).test(key)) {
        throw new TypeError('expected "/package.Service/Method", or a verb before an HTTP path');
      }
      const { rule } = compileRule(init, context, anyShape);
      (key.includes("*") ? this.#globs : this.#exact).set(key, rule);
      this.#services.add(serviceOf(key).toLowerCase());
    });
  }

  /** Adds HTTP routes that bring their own rules. */
  addRoutes(routes: readonly [string, Declaration][]): void {
    forAll(routes, (key, declaration) => this.#addHttp(key, declaration));
  }

  /** Gives a method that the library serves a rule, as if the gate's `rules` named it. */
  addExact(path: string, init: unknown): void {
    const { rule } = compileRule(init, this.#context, anyShape);
    if (!isSameRule(this.#exact.get(path) ?? rule, rule)) throw new TypeError(`${path} has another rule already`);
    this.#exact.set(path, rule);
  }

  /** Whether there is a rule for this very HTTP route. */
  hasRuleFor(key: string): boolean {
    return this.#http.has(key);
  }

  /** Gives an HTTP route of literals the rule that its path has for any verb. False if there is none. */
  inheritRule(key: string): boolean {
    return this.#http.inherit(key, (wider) => ({ ...wider, name: key }));
  }

  /** Compiles the rules of methods that are about to be served. `complete` says that no service has further ones. */
  addMethods(methods: readonly RpcMethod[], complete: readonly string[] = methods.map(({ path }) => path)): void {
    const known = new Set(complete);
    const services = new Set(complete.map(serviceOf));
    const shortNames = new Set([...services].map((service) => service.replace(/^.*\./, "/")));
    const isMisspelt = (key: string) =>
      services.has(serviceOf(key)) ? !known.has(key) && !key.includes("*") : shortNames.has(serviceOf(key));
    const misspelt = [...this.#exact.keys(), ...this.#globs.keys()].filter(isMisspelt);
    forAll<RpcMethod | undefined>(
      [
        ...methods.map((method): [string, RpcMethod] => [method.path, method]),
        ...misspelt.map((key) => [key] as never),
      ],
      (path, method) => {
        if (!method) throw new TypeError("there is no such method; a path is /package.Service/Method");
        const declaration = this.#declarationFor(path, method.declared);
        if (!declaration) throw new TypeError(`it has no rule${method.hint ?? ""}`);
        this.#methods.set(path, this.#compile(path, declaration, method.shape));
        this.#services.add(serviceOf(path).toLowerCase());
      },
    );
  }

  /** Whether any rule in code speaks of a method, even if two of them conflict. */
  covers(path: string): boolean {
    return this.#exact.has(path) || [...this.#globs.keys()].some((glob) => matches(glob, path));
  }

  /** How the rules speak of a service, in any letter case. A glob counts only for a name with a package. */
  knowsService(name: string): "by name" | "by glob" | undefined {
    const service = `/${name.toLowerCase()}`;
    if (this.#services.has(service)) return "by name";
    const fits = (glob: string) => matches((serviceOf(glob) || glob).toLowerCase(), service);
    return name.includes(".") && [...this.#globs.keys()].some(fits) ? "by glob" : undefined;
  }

  /** Whether a server that ignores letter case would find a rule for a path that we do not. */
  hasOtherSpelling(path: string): boolean {
    const fits = (key: string, text: string) => (key.includes("*") ? matches(key, text) : key === text);
    const keys = [...this.#methods.keys(), ...this.#exact.keys(), ...this.#globs.keys()];
    return keys.some((key) => !fits(key, path) && fits(key.toLowerCase(), path.toLowerCase()));
  }

  /** The described methods, the rules in code that are for none of them, and the HTTP routes. */
  list(): Route[] {
    const used = new Set([...this.#methods.values()].map(({ source }) => source));
    const inCode = [...this.#exact, ...this.#globs].map(([key, init]) =>
      this.#compile(key, { init, source: `rules["${key}"]` }, anyShape),
    );
    return [...this.#methods.values(), ...inCode.filter(({ source }) => !used.has(source)), ...this.#httpRoutes];
  }

  retire(): void {
    for (const route of this.#methods.values()) route.isRetired = true;
  }

  /** Whether a transport has said what a method's request looks like. */
  isDescribed(path: string): boolean {
    return this.#methods.has(path);
  }

  /** The route of a method. One that no transport described gets the rule that code gives it, if just one does. */
  method(path: string): Route | undefined {
    const known = this.#methods.get(path);
    if (known) return known;
    try {
      const declaration = this.#declarationFor(path, undefined);
      return declaration && this.#compile(path, declaration, anyShape);
    } catch {
      return undefined;
    }
  }

  http(verb: string, path: string): PathMatch<Route> | "ambiguous" | undefined {
    return this.#http.find(verb, path);
  }

  #addHttp(key: string, declaration: Declaration): void {
    const route = this.#compile(key, declaration, parameterShape(parameterNames(key)));
    this.#http.add(key, route);
    this.#httpRoutes.push(route);
  }

  #compile(name: string, { init, source }: Declaration, shape: RequestShape): Route {
    return { name, source, ...compileRule(init, this.#context, shape) };
  }

  /** In code, an exact path beats a glob, and a glob beats a wider one. Any other pair of rules is a conflict. */
  #declarationFor(path: string, declared: Declaration | undefined): Declaration | undefined {
    const globs = [...this.#globs.keys()].filter((glob) => matches(glob, path));
    const isWider = (wide: string, narrow: string) => matches(wide, narrow) && !matches(narrow, wide);
    const keys = this.#exact.has(path) ? [path] : globs.filter((glob) => !globs.some((other) => isWider(glob, other)));
    const found = keys.map((key) => ({
      init: this.#exact.get(key) ?? this.#globs.get(key),
      source: `rules["${key}"]`,
    }));
    if (declared) found.unshift(declared as (typeof found)[0]);
    if (found.length > 1) throw new TypeError(`it has two rules: ${found.map(({ source }) => source).join(" and ")}`);
    return found[0];
  }
}
