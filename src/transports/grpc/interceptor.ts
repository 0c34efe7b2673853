import type { DescService } from "@bufbuild/protobuf";
import type { HandlerContext } from "@connectrpc/connect";
import type { ServerInterceptor, ServiceDefinition } from "@grpc/grpc-js";
import type { Core } from "../../gate/core.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import type { Caller } from "../../model/caller.js";
import { checkOptions } from "../../options/parse.js";
import { describeMethod, type Route, type RpcMethod } from "../../policy/rulebook.js";
import { admissionOf, guarded } from "../context.js";
import { admissionOfCall, GuardedCall, type ServerCall } from "./guarded-call.js";
import { describeLoadedService } from "./loaded-service.js";
import { requireVerifiedCertificates } from "./version.js";

/** Options of `grpcInterceptor`. */
export interface GrpcInterceptorOptions {
  /**
   * The services that the server has: protobuf-es descriptors, or what @grpc/proto-loader gives. Their rules are
   * checked at start-up. A method of any other service needs a rule in the gate's `rules`, or is denied.
   */
  readonly services: readonly (object | undefined)[];
}

function describeService(service: object | undefined, index: number): RpcMethod[] {
  if ((service as DescService)?.kind === "service") return (service as DescService).methods.map(describeMethod);
  const definition = typeof service === "function" ? (service as { service?: object }).service : service;
  if (!definition) throw new TypeError(`services[${index}] is not a service; proto-loader names one with its package`);
  return describeLoadedService(definition as ServiceDefinition);
}

function unlistedRoute({ rulebook, settings }: Core, method: string): Route | undefined {
  const route = rulebook.method(method);
  if (route?.onMessage.length && !rulebook.isDescribed(method)) {
    settings.logger.warn(
      { method },
      "its rule reads a request whose oneofs are unknown: list it in grpcInterceptor's services",
    );
  }
  return route;
}

/**
 * Guards every method of a grpc-js server. It throws if a method of `services` has no rule, or a bad one, and if the
 * gate reads client certificates on a grpc-js before 1.14.5.
 */
export function grpcInterceptor(gate: Gate, options: GrpcInterceptorOptions): ServerInterceptor {
  const core = coreOf(gate);
  checkOptions("grpcInterceptor: options", options, ["services"]);
  if (!Array.isArray(options.services)) throw new TypeError("grpcInterceptor: services must be a list");
  if (core.sources.readsCertificates) requireVerifiedCertificates();
  const methods = options.services.flatMap(describeService);
  core.rulebook.addMethods(methods);
  // Taken at once: another server of this gate may describe the same methods, with messages of another form.
  const routes = new Map(methods.map(({ path }) => [path, core.rulebook.method(path)]));
  return (method, call) => {
    // grpc-js intercepts only the methods that it has handlers for, so clients cannot grow the map.
    if (!routes.has(method.path)) routes.set(method.path, unlistedRoute(core, method.path));
    return new GuardedCall(call, method, core, routes.get(method.path));
  };
}

/** The caller of a grpc-js call, or of a handler that `addRoutes` serves. `undefined` if it is anonymous. */
export function callerOf(call: ServerCall | Pick<HandlerContext, "values">): Caller | undefined {
  return ("getMetricsRecorder" in call ? guarded(admissionOfCall(call)) : admissionOf(call)).caller;
}
