import type { ServerInterceptor } from "@grpc/grpc-js";
import { isRecord, parseFunction } from "../../options/parse.js";
import type { Middleware } from "../../transports/http/middleware.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import type { Routes } from "../../transports/router.js";
import type { Layer } from "./exchange.js";
import { layersInterceptor, recoverHandlers } from "./on-grpc.js";
import { layersMiddleware, recoverRequest } from "./on-http.js";
import { layersRoutes } from "./on-routes.js";

/** A list of layers, in the shape that each transport takes. Each shape goes before, or around, the gate's. */
export interface Stack {
  /** The first interceptor of a grpc-js server. */
  readonly interceptor: ServerInterceptor;
  /** Wraps grpc-js handlers, so that what they throw reaches the layers. It needs `interceptor`. */
  handlers<Handlers extends object>(handlers: Handlers): Handlers;
  /** Wraps routes for Connect, or for `addRoutes` on a server that has `interceptor`. */
  routes(routes: Routes): Routes;
  /** The first middleware of an HTTP server. */
  readonly http: Middleware;
  /** Express's last middleware. On `node:http`, call it with what a handler threw. It needs `http`. */
  httpError(error: unknown, request: NodeRequest, response: NodeResponse, next?: (error: unknown) => void): void;
}

export function parseLayers(name: string, layers: readonly Layer[]): Layer[] {
  if (!Array.isArray(layers)) throw new TypeError(`${name} must be a list`);
  return layers.map((layer, index) => {
    const hooks = isRecord(layer) ? [layer.start, layer.recover, layer.end].filter((hook) => hook !== undefined) : [];
    if (hooks.length === 0 || hooks.some((hook) => typeof hook !== "function")) {
      throw new TypeError(`${name}[${index}] must be a layer, such as requestIds()`);
    }
    return layer;
  });
}

/** Makes layers usable on servers of your own. */
export function createStack(list: readonly Layer[]): Stack {
  const layers = parseLayers("createStack: layers", list);
  return {
    interceptor: layersInterceptor(layers),
    handlers: (handlers) => recoverHandlers(layers, handlers),
    routes: (routes) => layersRoutes(layers, parseFunction("stack.routes: routes", routes)),
    http: layersMiddleware(layers),
    httpError: (error, _request, response, next) => recoverRequest(error, response, next),
  };
}
