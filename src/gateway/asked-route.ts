// Finds the rule for a request that a proxy asks about, which may be an RPC or plain HTTP.
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import type { Core } from "../gate/core.js";
import { readPath } from "../policy/path-router.js";
import { describeMethod, pathOf, type Rulebook } from "../policy/rulebook.js";
import type { Found } from "../transports/http/decide.js";

/** A request, as a proxy tells of it. */
export interface Asked {
  readonly verb: string;
  readonly path: string;
  header(name: string): string | undefined;
  /** The whole request message, if the proxy sent it and it has just one reading. */
  message?(method: DescMethod): unknown;
}

const described = new WeakMap<Rulebook, Map<string, DescMethod>>();

/** Tells the gate's present rulebook of services behind a proxy. It gives the rules that read a request message. */
export function describeServices({ rulebook }: Core, services: readonly DescService[]): string[] {
  const methods = services.flatMap((service) => service.methods);
  rulebook.addMethods(methods.map(describeMethod));
  described.set(
    rulebook,
    new Map([...(described.get(rulebook) ?? []), ...methods.map((one) => [pathOf(one), one] as const)]),
  );
  return rulebook.list().flatMap(({ name, onMessage }) => (name.startsWith("/") && onMessage.length > 0 ? name : []));
}

export const isGrpc = (request: Pick<Asked, "header">): boolean =>
  /^application\/grpc/i.test(request.header("content-type") ?? "");

/**
 * A path that names a known service anywhere, in any spelling, is that service's: an upstream may read it so, and it must
 * not fall to an HTTP rule such as `POST /*`. Its rule is found only if it is written exactly.
 */
export function findAsked(rulebook: Rulebook, request: Asked): Found {
  const { verb, path } = request;
  const segments = readPath(path, rulebook.allowsEncodedSlashes);
  if (!segments) return "ambiguous";
  const http = rulebook.http(verb, path);
  if (!segments.slice(0, -1).some((segment) => rulebook.knowsService(segment)))
    return isGrpc(request) ? undefined : http;
  if (!/^\/[\w.]+\/\w+$/.test(path)) return "ambiguous";
  if (!rulebook.isDescribed(path)) {
    // Without descriptors, nothing but a rule's key says that this is an RPC at all.
    const isNamed = rulebook.knowsService(segments[0] as string) === "by name";
    const rival = typeof http === "object" ? http.value : undefined;
    const yields = !rival || (rival.name.endsWith(" /*") && (isNamed || rival.rule.public));
    if (!yields || http === "ambiguous" || rulebook.hasOtherSpelling(path)) return "ambiguous";
  }
  const route = verb === "POST" || verb === "GET" ? rulebook.method(path) : undefined;
  // The message of a GET is in its query.
  const method = verb === "POST" ? described.get(rulebook)?.get(path) : undefined;
  // Without a message, a rule that reads one denies.
  return route && { value: route, params: () => (method && request.message?.(method)) as never };
}
