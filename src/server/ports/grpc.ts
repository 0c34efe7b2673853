import { Server, ServerCredentials, type ServerInterceptor } from "@grpc/grpc-js";
import { addRoutes } from "../../transports/grpc/routes.js";
import type { Routes } from "../../transports/router.js";
import type { Stack } from "../layers/stack.js";
import { atEndOfTurn } from "./end-of-turn.js";
import type { InFlightList } from "./in-flight.js";
import type { Limits, Protocols } from "./port.js";
import { SupervisedCall } from "./supervised-call.js";

/** grpc-js, serving `routes` behind the layers, the limits and `guard`. */
export function grpcProtocols(
  routes: Routes,
  guard: ServerInterceptor,
  stack: Stack,
  limits: Limits,
  inFlight: InFlightList,
): Protocols {
  // Most requests have arrived by then, and need no timer.
  const limitReading = atEndOfTurn((call: SupervisedCall) => call.limitReading());
  const supervisor: ServerInterceptor = (method, inner) => {
    const call = new SupervisedCall(inner, method, limits, inFlight);
    limitReading(call);
    return call;
  };
  const server = new Server({
    interceptors: [stack.interceptor, supervisor, guard],
    "grpc.max_receive_message_length": limits.maxMessageBytes,
    "grpc.max_connection_idle_ms": limits.idleTimeout,
    "grpc.max_concurrent_streams": limits.maxStreams,
    "grpc.enable_channelz": 0,
  });
  addRoutes(server, stack.routes(routes));
  // TLS has ended by now, and grpc-js reads the client's certificate from the socket whatever its credentials say.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return { name: "gRPC", http2: (socket) => injector.injectConnection(socket), close: () => injector.destroy() };
}
