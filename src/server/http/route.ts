import type { Caller } from "../../model/caller.js";
import { checkOptions, parseFunction, parseText } from "../../options/parse.js";
import type { RuleInit } from "../../policy/rule.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import { parseSchema, type Schema } from "./input.js";

type ParameterNames<Key> = Key extends `${string}/:${infer Rest}`
  ? Rest extends `${infer Name}/${infer Tail}`
    ? Name | ParameterNames<`/${Tail}`>
    : Rest
  : never;

/** A route's own parameters are known by name. Those of its groups are there too. */
type PathParameters<Key> = Record<ParameterNames<Key>, string> & Record<string, string | undefined>;

/** Options of `route`. */
export interface RouteOptions<Params = unknown, Query = unknown, Body = unknown> {
  /** Default: its group's rule, or else the one that the gate's `rules` has for this very route. */
  readonly rule?: RuleInit;
  readonly params?: Schema<Params>;
  readonly query?: Schema<Query>;
  /** Without it the body is not read. */
  readonly body?: Schema<Body>;
  /** Default 200, or 204 when the handler returns nothing. */
  readonly status?: number;
}

/** What a route's handler is given, validated. */
export interface RouteInput<Params = unknown, Query = unknown, Body = unknown> {
  readonly params: Params;
  readonly query: Query;
  readonly body: Body;
  /** `undefined` for an anonymous call. */
  readonly caller: Caller | undefined;
  /** Aborts when the client leaves. */
  readonly signal: AbortSignal;
  readonly request: NodeRequest;
  /** For headers and cookies. A handler that sends the response itself, or ends it, gets no JSON added. */
  readonly response: NodeResponse;
}

/** What `route` and `rawRoute` make. */
export interface HttpRoute {
  /** Such as `GET /orders/:id`. */
  readonly key: string;
  readonly options: RouteOptions;
  /** Whether the handler answers for itself. */
  readonly raw: boolean;
  readonly handler: (input: RouteInput) => unknown;
}

/** Routes, and groups of them to any depth. */
export type HttpRoutes = readonly (HttpRoute | HttpRoutes)[];

/** Makes a JSON handler of a function. What it returns is the response; returning nothing answers 204. */
export function route<
  const Key extends string,
  Params = PathParameters<Key>,
  Query = Record<string, string | string[] | undefined>,
  Body = undefined,
>(
  key: Key,
  options: RouteOptions<Params, Query, Body>,
  handler: (input: RouteInput<Params, Query, Body>) => unknown,
): HttpRoute {
  const name = `route ${parseText("route: key", key)}`;
  checkOptions(name, options, ["rule", "params", "query", "body", "status"]);
  for (const part of ["params", "query", "body"] as const) parseSchema(`${name}: ${part}`, options[part]);
  const { status = 200 } = options;
  if (!Number.isInteger(status) || status < 200 || status > 299) {
    throw new TypeError(`${name}: status must be from 200 to 299`);
  }
  parseFunction(`${name}: handler`, handler);
  return { key, options: { ...options }, raw: false, handler: handler as HttpRoute["handler"] };
}

/** A guarded route whose handler reads the request and writes the response itself. */
export function rawRoute(
  key: string,
  options: Pick<RouteOptions, "rule">,
  handler: (request: NodeRequest, response: NodeResponse) => unknown,
): HttpRoute {
  const name = `rawRoute ${parseText("rawRoute: key", key)}`;
  checkOptions(name, options, ["rule"]);
  parseFunction(`${name}: handler`, handler);
  return { key, options: { ...options }, raw: true, handler: ({ request, response }) => handler(request, response) };
}

export function flattenRoutes(name: string, routes: HttpRoutes): HttpRoute[] {
  const all = Array.isArray(routes) ? (routes as unknown[]).flat(Number.POSITIVE_INFINITY) : [undefined];
  if (!all.every((one) => typeof (one as HttpRoute | undefined)?.handler === "function")) {
    throw new TypeError(`${name} must be a list of what route, rawRoute and group return`);
  }
  return all as HttpRoute[];
}

/** Puts routes under a path. As in a proto service, a route's own rule replaces the group's. */
export function routeGroup(prefix: string, options: Pick<RouteOptions, "rule">, routes: HttpRoutes): HttpRoutes {
  if (!/^(\/[^/\s]+)+$/.test(parseText("group: prefix", prefix))) {
    throw new TypeError('group: prefix must look like "/admin"');
  }
  checkOptions(`group ${prefix}`, options, ["rule"]);
  return flattenRoutes(`group ${prefix}: routes`, routes).map((inner) => ({
    ...inner,
    key: inner.key.replace(/ (\/.*)/, (_, path) => ` ${prefix}${path === "/" ? "" : path}`),
    // A rule that is there but undefined failed to load. It stops start-up, and must not fall back on the group's.
    options: { ...options, ...inner.options },
  }));
}
