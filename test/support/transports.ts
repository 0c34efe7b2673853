// Every adapter, behind one interface, so that one table of scenarios runs over all of them.
import { createServer } from "node:http";
import { createServer as createHttp2Server } from "node:http2";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import {
  connectNodeAdapter,
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { loadSync } from "@grpc/proto-loader";
import express from "express";
import { AuthError, trustedServices } from "sallyport";
import { connectionValues, protect } from "sallyport/connect";
import { addRoutes, grpcInterceptor, serviceDefinition } from "sallyport/grpc";
import { callerOf, httpMiddleware, sendRefusal } from "sallyport/http";
import { coreOf } from "../../src/gate/gate.js";
import { doors, gatewayKey, serveGateway } from "../gateway/upstream.js";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { testGate } from "./issuer.js";
import { echo, probeHandlers, probeRoutes, probeState } from "./probe.js";
import { listen, serveGrpc, serveHttp } from "./sockets.js";

export const loadProbe = (options) =>
  loadSync("test/v1/probe.proto", { includeDirs: ["test/proto", "proto"], ...options });
const loaded = loadProbe()["test.v1.ProbeService"];

const ALL_KINDS = ["unary", "serverStream", "clientStream", "bidi"];
export const HTTP_ROUTE = "GET /probe/:tenant_id/:fleet_id";

const snakeCase = (name) => name.replace(/(?<=.)[A-Z]/g, "_$&").toLowerCase();

/** `{ code, reason }` of a failed RPC. */
export function refusalOf(error) {
  const { code, metadata } = ConnectError.from(error);
  return { code: snakeCase(Code[code]), reason: metadata.get("sallyport-reason") ?? undefined };
}

/** Makes one call of any kind. `messages` may be an async iterable. `onEcho` sees each answer as it comes. */
async function callRpc(client, kind, { headers, message = {}, messages = [message], signal, onEcho } = {}) {
  const stream = async function* () {
    yield* messages;
  };
  const echoes = [];
  try {
    const result = client[kind](kind === "unary" || kind === "serverStream" ? message : stream(), { headers, signal });
    for await (const answer of result instanceof Promise ? [await result] : result) {
      echoes.push(answer);
      onEcho?.(answer);
    }
    return { code: "ok", echoes };
  } catch (error) {
    return { ...refusalOf(error), echoes, headers: error.metadata, error };
  }
}

export const probePath = ({ tenantId = "", fleetId = "" } = {}) =>
  `/probe/${[tenantId, fleetId].map((value) => encodeURIComponent(value || "-")).join("/")}`;

export async function callHttp(url, { headers, message = {}, signal } = {}) {
  try {
    const response = await fetch(url + probePath(message), { headers, signal });
    const body = await response.json();
    if (response.ok) return { code: "ok", echoes: [body] };
    const reason = response.headers.get("sallyport-reason");
    return { code: body.code, reason, echoes: [], headers: response.headers, status: response.status };
  } catch (error) {
    if (!signal?.aborted) throw error;
    return { code: "canceled", echoes: [] };
  }
}

function rpcTransport(name, kinds, serve) {
  return {
    name,
    kinds,
    isRpc: true,
    /** `rule` guards every probe method. The other options are the gate's, and `inside` runs in each handler. */
    async start({ rule, inside, ...options }) {
      const gate = testGate({ rules: { "/test.v1.ProbeService/*": rule }, ...options });
      const state = probeState(inside && ((caller) => inside(caller, gate)));
      const client = createClient(ProbeService, await serve(gate, state));
      return { gate, state, client, call: (kind, request) => callRpc(client, kind, request) };
    },
  };
}

export const onGrpc = (name, service, register, descriptors = undefined) =>
  rpcTransport(name, ALL_KINDS, async (gate, state) => {
    const interceptor = grpcInterceptor(gate, { services: [service], descriptors });
    return createGrpcTransport({
      baseUrl: `http://${await serveGrpc([interceptor], (server) => register(server, state))}`,
    });
  });

/** Serves routes behind a gate on Connect, and returns the base URL. */
export function serveConnect(gate, routes, httpVersion = "2", adapterOptions = {}) {
  const adapter = connectNodeAdapter({
    routes: protect(gate, routes),
    contextValues: connectionValues,
    ...adapterOptions,
  });
  return listen((httpVersion === "2" ? createHttp2Server : createServer)(adapter));
}

const onConnect = (name, kinds, createTransport, options) =>
  rpcTransport(name, kinds, async (gate, state) =>
    createTransport({ baseUrl: await serveConnect(gate, probeRoutes(state), options.httpVersion), ...options }),
  );

function httpTransport(name, build) {
  return {
    name,
    kinds: ["request"],
    isRpc: false,
    async start({ rule, inside, ...options }) {
      const gate = testGate({ rules: { [HTTP_ROUTE]: rule }, ...options });
      const state = probeState();
      const handler = async (request, response) => {
        state.started++;
        try {
          await new Promise((resolve) => request.on("end", resolve).resume());
          await inside?.(callerOf(request), gate);
          response.end(JSON.stringify(echo(callerOf(request))));
        } catch (error) {
          if (!(error instanceof AuthError)) throw error;
          sendRefusal(response, error);
        }
      };
      const url = await serveHttp(build(httpMiddleware(gate), handler));
      return { gate, state, url, call: (_kind, request) => callHttp(url, request) };
    },
  };
}

/** The probe runs in an upstream, behind a gate of its own that trusts the gateway. */
const onGateway = (door) => ({
  ...rpcTransport(`the gateway, ${door.name}`, ALL_KINDS, async (gate, state) => {
    const services = { gateway: { keys: gatewayKey.publicKey, forUsers: true } };
    const behind = testGate({
      authenticators: [trustedServices({ audience: "probe", services })],
      rules: { "/test.v1.ProbeService/*": { optional: true } },
      ambient: coreOf(gate).settings.ambient,
    });
    const register = (server) => server.addService(serviceDefinition(ProbeService), probeHandlers(state));
    // One scenario has keys that cannot be fetched, and `serve` would not start.
    gate.ready = async () => {};
    return door.open(
      await serveGateway(gate, await serveGrpc([grpcInterceptor(behind, { services: [ProbeService] })], register)),
    );
  }),
  hops: ["gateway"],
});

export const gatewayTransports = [doors[0], doors[3]].map(onGateway);

const HALF_DUPLEX = ALL_KINDS.slice(0, 3);

export const transports = [
  onGrpc("grpc-js handlers", ProbeService, (server, state) =>
    server.addService(serviceDefinition(ProbeService), probeHandlers(state)),
  ),
  onGrpc("grpc-js addRoutes", ProbeService, (server, state) => addRoutes(server, probeRoutes(state))),
  onGrpc("grpc-js proto-loader", loaded, (server, state) => server.addService(loaded, probeHandlers(state))),
  onConnect("Connect, HTTP/1.1", HALF_DUPLEX, createConnectTransport, { httpVersion: "1.1", useBinaryFormat: false }),
  onConnect("Connect, HTTP/2", ALL_KINDS, createConnectTransport, { httpVersion: "2" }),
  onConnect("Connect, GET", ["unary"], createConnectTransport, { httpVersion: "1.1", useHttpGet: true }),
  onConnect("gRPC on Connect", ALL_KINDS, createGrpcTransport, {}),
  onConnect("gRPC-Web, HTTP/1.1", HALF_DUPLEX, createGrpcWebTransport, { httpVersion: "1.1" }),
  onConnect("gRPC-Web, HTTP/2", ALL_KINDS, createGrpcWebTransport, { httpVersion: "2" }),
  httpTransport(
    "node:http",
    (guard, handler) => (request, response) => guard(request, response, () => handler(request, response)),
  ),
  httpTransport("Express", (guard, handler) => express().use(guard).get("/probe/:tenant_id/:fleet_id", handler)),
];

export const rpcTransports = transports.filter(({ isRpc }) => isRpc);

/** Serves the same routes on grpc-js and on Connect. Each entry gives a Connect client transport. */
export const routeServers = [
  {
    name: "grpc-js",
    async serve(gate, services, routes) {
      const address = await serveGrpc([grpcInterceptor(gate, { services })], (server) => addRoutes(server, routes));
      return createGrpcTransport({ baseUrl: `http://${address}` });
    },
  },
  {
    name: "Connect",
    serve: async (gate, _services, routes) =>
      createConnectTransport({ baseUrl: await serveConnect(gate, routes), httpVersion: "2" }),
  },
];
