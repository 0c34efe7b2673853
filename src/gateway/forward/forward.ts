import { createRegistry } from "@bufbuild/protobuf";
import { coreOf, type Gate } from "../../gate/gate.js";
import { andThen } from "../../model/deadline.js";
import { checkOptions, parseCount } from "../../options/parse.js";
import { NATIVE } from "../../transports/grpc/routes.js";
import type { Routes } from "../../transports/router.js";
import { createHandover, HANDOVER_OPTIONS, type HandoverOptions } from "../handover.js";
import { parseServices, type ServiceOptions } from "../services.js";
import type { UpstreamOptions } from "./connections.js";
import type { Hop } from "./hop.js";
import { assertFits, metadataFor } from "./metadata.js";
import { connectRelay } from "./relay-connect.js";
import { grpcRelay } from "./relay-grpc.js";
import { Upstream } from "./upstream.js";

/** Options of `forward`. */
export interface ForwardOptions extends ServiceOptions, UpstreamOptions, HandoverOptions {
  /** The most that the upstream takes as a request's headers. Default 8 KiB, as in Python's grpcio. */
  readonly maxHeaderBytes?: number;
}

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
    "maxHeaderBytes",
    ...HANDOVER_OPTIONS,
  ]);
  const { services, files } = parseServices("forward", options);
  if (services.length === 0) throw new TypeError("forward: services must list at least one");
  const maxHeaderBytes = parseCount("forward: maxHeaderBytes", options.maxHeaderBytes ?? 8192, 2048);
  const handover = createHandover(core, options);
  const hop: Hop = {
    upstream: new Upstream(core, options),
    metadataFor: (call, sent) =>
      andThen(handover.authorizationFor(call), (authorization) =>
        assertFits(core, metadataFor(core, handover, call, sent, authorization), call.request.method, maxHeaderBytes),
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
