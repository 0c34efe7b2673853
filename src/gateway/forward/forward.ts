import { createRegistry } from "@bufbuild/protobuf";
import { coreOf, type Gate } from "../../gate/gate.js";
import { andThen } from "../../model/deadline.js";
import { checkOptions } from "../../options/parse.js";
import { NATIVE } from "../../transports/grpc/routes.js";
import type { Routes } from "../../transports/router.js";
import { createHandover, HANDOVER_OPTIONS, type HandoverOptions } from "../handover.js";
import { parseServices, type ServiceOptions } from "../services.js";
import type { UpstreamOptions } from "./connections.js";
import type { Hop } from "./hop.js";
import { metadataFor } from "./metadata.js";
import { connectRelay } from "./relay-connect.js";
import { grpcRelay } from "./relay-grpc.js";
import { Upstream } from "./upstream.js";

/** Options of `forward`. */
export interface ForwardOptions extends ServiceOptions, UpstreamOptions, HandoverOptions {}

/**
 * Routes for `serve` that pass each call on to a gRPC server, with a service token in place of the client's credential.
 * They are guarded like any others. Bad options throw a `TypeError`.
 */
export function forward(gate: Gate, options: ForwardOptions): Routes {
  const core = coreOf(gate);
  checkOptions("forward", options, [
    "services",
    "descriptors",
    "address",
    "tls",
    "maxMessageBytes",
    ...HANDOVER_OPTIONS,
  ]);
  const { services, files } = parseServices("forward", options);
  if (services.length === 0) throw new TypeError("forward: services must list at least one");
  const handover = createHandover(core, options);
  const hop: Hop = {
    upstream: new Upstream(core, options),
    metadataFor: (call, sent) =>
      andThen(handover.authorizationFor(call), (authorization) =>
        metadataFor(core, handover, call, sent, authorization),
      ),
  };
  // JSON spells an `Any` out, which needs its type.
  const jsonOptions = { registry: createRegistry(...files) };
  return (router) => {
    for (const method of services.flatMap(({ methods }) => methods)) {
      const own = { jsonOptions, [NATIVE]: grpcRelay(hop, method, core.rulebook) };
      router.rpc(method, connectRelay(hop, method) as never, own);
    }
  };
}
