import type { HandlerContext } from "@connectrpc/connect";
import type { ServerInterceptor } from "@grpc/grpc-js";
import type { Core } from "../../gate/core.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import type { Caller } from "../../model/caller.js";
import { checkOptions } from "../../options/parse.js";
import { declaredRule, type Route, serviceOf } from "../../policy/rulebook.js";
import { admissionOf, guarded } from "../context.js";
import {
  type DescribedMethod,
  type Descriptors,
  describeServices,
  isStandard,
  type KnownMethods,
  PASS_DESCRIPTORS,
  readDescriptors,
} from "./describe-services.js";
import { admissionOfCall, GuardedCall, type ServerCall } from "./guarded-call.js";
import { requireVerifiedCertificates } from "./version.js";

/** Options of `grpcInterceptor`. */
export interface GrpcInterceptorOptions {
  /**
   * The services that the server has: protobuf-es descriptors, or definitions of @grpc/proto-loader or ts-proto. Their
   * rules are checked at start-up. A method of any other service needs a rule in the gate's `rules`, or is denied.
   */
  readonly services: readonly (object | undefined)[];
  /** Where the rules of such definitions are read from: the bytes of a descriptor set, or ts-proto's `protoMetadata`. */
  readonly descriptors?: Descriptors | readonly Descriptors[];
}

/** Says, once for a service, what a method's rule is applied without. */
function warnOfUnseen(
  { reporter }: Core,
  method: Omit<DescribedMethod, "shape" | "declared">,
  route: Route | undefined,
  fix: string,
): void {
  if (!route) return;
  const service = serviceOf(method.path).slice(1);
  const fields = { method: method.path };
  if (method.mayHideRule) {
    reporter.warnOnce(
      `${service} goes by rules in code, and any rule in its proto file cannot be seen: ${fix}`,
      fields,
    );
  }
  if (method.mayHideOneofs && route.onMessage.length > 0) {
    reporter.warnOnce(`a rule of ${service} reads a request whose oneofs are unknown: ${fix}`, fields);
  }
}

function unlistedRoute(core: Core, path: string, known: KnownMethods | undefined): Route | undefined {
  const route = core.rulebook.method(path);
  if (core.rulebook.isDescribed(path)) return route;
  const fix = "list it in grpcInterceptor's services";
  const described = known?.get(path)?.method;
  if (described && declaredRule(described)) {
    const service = serviceOf(path).slice(1);
    core.reporter.warnOnce(`${service} is denied where its descriptors have a rule: ${fix}`, { method: path });
    return undefined;
  }
  warnOfUnseen(core, { path, mayHideRule: !described && !isStandard(path), mayHideOneofs: true }, route, fix);
  return route;
}

/**
 * Guards every method of a grpc-js server. It throws if a method of `services` has no rule, or a bad one, and if the
 * gate reads client certificates on a grpc-js before 1.14.5.
 */
export function grpcInterceptor(gate: Gate, options: GrpcInterceptorOptions): ServerInterceptor {
  const core = coreOf(gate);
  checkOptions("grpcInterceptor: options", options, ["services", "descriptors"]);
  if (!Array.isArray(options.services)) throw new TypeError("grpcInterceptor: services must be a list");
  if (core.sources.readsCertificates) requireVerifiedCertificates();
  const known = options.descriptors === undefined ? undefined : readDescriptors(options.descriptors);
  const methods = describeServices(options.services, known);
  core.rulebook.addMethods(methods);
  // Taken at once: another server of this gate may describe the same methods, with messages of another form.
  const routes = new Map(methods.map(({ path }) => [path, core.rulebook.method(path)]));
  for (const method of methods) warnOfUnseen(core, method, routes.get(method.path), PASS_DESCRIPTORS);
  return (method, call) => {
    // grpc-js intercepts only the methods that it has handlers for, so clients cannot grow the map.
    if (!routes.has(method.path)) routes.set(method.path, unlistedRoute(core, method.path, known));
    return new GuardedCall(call, method, core, routes.get(method.path));
  };
}

/** The caller of a grpc-js call, or of a handler that `addRoutes` serves. `undefined` if it is anonymous. */
export function callerOf(call: ServerCall | Pick<HandlerContext, "values">): Caller | undefined {
  return ("getMetricsRecorder" in call ? guarded(admissionOfCall(call)) : admissionOf(call)).caller;
}
