import { coreOf, type Gate } from "../../gate/gate.js";
import { checkOptions, parseCount, parseEntries, parseFunction } from "../../options/parse.js";
import type { Declaration } from "../../policy/rulebook.js";
import { httpMiddleware, type Middleware } from "../../transports/http/middleware.js";
import { routedPath } from "../../transports/http/routed-path.js";
import { type AnswerSettings, answer } from "./answer.js";
import { flattenRoutes, type HttpRoutes } from "./route.js";
import type { Translate } from "./validation.js";

export const DEFAULT_MAX_MESSAGE_BYTES: number = 4 * 1024 * 1024;

/** Options of `httpRouter`. */
export interface HttpRouterOptions {
  /** The largest body that a route reads. Default 4 MiB. */
  readonly maxMessageBytes?: number;
  /** Adds to the table of statuses, or changes it. An error whose `code` is here is sent with its message. */
  readonly statuses?: Readonly<Record<string, number>>;
  readonly translate?: Translate;
}

function parseStatuses(statuses: HttpRouterOptions["statuses"]): Map<string, number> {
  const entries = parseEntries("statuses", statuses);
  for (const [code, status] of entries) {
    if (!Number.isInteger(status) || status < 400 || status > 599) {
      throw new TypeError(`statuses.${code} must be from 400 to 599`);
    }
  }
  return new Map(entries);
}

/**
 * Guards every request, in place of `httpMiddleware`, and serves those that are for `routes`. One that another of the
 * gate's rules lets in goes on to `next`. It throws if a route has no rule, or two, or a bad one.
 */
export function httpRouter(gate: Gate, routes: HttpRoutes, options: HttpRouterOptions = {}): Middleware {
  const { rulebook, settings: gateSettings } = coreOf(gate);
  checkOptions("httpRouter", options, ["maxMessageBytes", "statuses", "translate"]);
  const settings: AnswerSettings = {
    maxBodyBytes: parseCount("maxMessageBytes", options.maxMessageBytes ?? DEFAULT_MAX_MESSAGE_BYTES),
    statuses: parseStatuses(options.statuses),
    translate: options.translate === undefined ? undefined : parseFunction("translate", options.translate),
    logger: gateSettings.logger,
  };
  const all = flattenRoutes("HTTP routes", routes);
  const byKey = new Map(all.map((one) => [one.key, one]));
  const problems = all.flatMap((one) => {
    if (byKey.get(one.key) !== one) return `\n  ${one.key}: it has two handlers`;
    return "rule" in one.options || rulebook.hasRuleFor(one.key) ? [] : `\n  ${one.key}: it has no rule`;
  });
  if (problems.length > 0) throw new TypeError(`rules are missing or wrong:${problems.join("")}`);
  rulebook.addRoutes(
    all
      .filter((one) => "rule" in one.options)
      .map(({ key, options }): [string, Declaration] => [key, { init: options.rule, source: `route("${key}")` }]),
  );
  const guard = httpMiddleware(gate);
  return (request, response, next) => {
    // The handler is looked up by the rule that the gate will apply, so no request runs one under another's rule.
    const found = rulebook.http(request.method ?? "", routedPath(rulebook, request));
    const match = found === "ambiguous" ? undefined : found;
    const route = match && byKey.get(match.value.name);
    guard(request, response, route ? () => answer(route, match.params(), request, response, settings) : next);
  };
}
