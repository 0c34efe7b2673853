// A gateway in front of an upstream that each test scripts.
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { createServiceIdentity, generateKey } from "sallyport";
import { forward } from "sallyport/gateway";
import { serviceDefinition } from "sallyport/grpc";
import { serve } from "sallyport/server";
import { onTestFinished } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { recordingLogger, testGate } from "../support/issuer.js";
import { serveGrpc } from "../support/sockets.js";

export const gatewayKey = generateKey();
export const identity = createServiceIdentity({ name: "gateway", keys: gatewayKey.privateKey });

/** The ways in. Each gives a Connect transport to a running gateway. */
export const doors = [
  { name: "the gRPC port", open: ({ grpcAddress }) => createGrpcTransport({ baseUrl: `http://${grpcAddress}` }) },
  { name: "gRPC on the HTTP port", open: ({ httpUrl }) => createGrpcTransport({ baseUrl: httpUrl }) },
  { name: "gRPC-Web", open: ({ httpUrl }) => createGrpcWebTransport({ baseUrl: httpUrl, httpVersion: "2" }) },
  { name: "Connect", open: ({ httpUrl }) => createConnectTransport({ baseUrl: httpUrl, httpVersion: "2" }) },
];

/** An upstream with no gate. With `raw`, its handlers get and give bytes. */
export function startUpstream(handlers, { raw, credentials } = {}) {
  const asIs = (bytes) => bytes;
  const methods = Object.entries(serviceDefinition(ProbeService)).map(([name, method]) => [
    name,
    raw ? { ...method, requestDeserialize: asIs, responseSerialize: asIs } : method,
  ]);
  return serveGrpc([], (server) => server.addService(Object.fromEntries(methods), handlers), credentials);
}

export async function serveGateway(gate, address, options, logger = recordingLogger()) {
  const routes = forward(gate, { identity, services: [ProbeService], address, audience: "probe", ...options });
  const server = await serve({ gate, routes, logger, httpPort: 0, grpcPort: 0, signals: false, drainTimeout: "0s" });
  onTestFinished(() => server.stop());
  return server;
}

export async function startGateway(
  address,
  { rule = { optional: true }, gate: more, door = doors[0], ...options } = {},
) {
  const logger = recordingLogger();
  const gate = testGate({ rules: { "/test.v1.ProbeService/*": rule }, logger, ...more });
  const server = await serveGateway(gate, address, options, logger);
  return { ...server, gate, logger, client: createClient(ProbeService, door.open(server)) };
}
