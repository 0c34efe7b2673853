// One node of the fleet: a gate with sessions, on grpc-js and on Connect. It lives as long as its parent does.
import { once } from "node:events";
import { createServer } from "node:http2";
import { promisify } from "node:util";
import { getHeapSpaceStatistics } from "node:v8";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { Cluster, Redis } from "ioredis";
import pg from "pg";
import { AuthService, createGate, createSessions, jwt } from "sallyport";
import { authRoutes, callerOf, protect } from "sallyport/connect";
import { addRoutes, grpcInterceptor } from "sallyport/grpc";
import { postgresStore } from "sallyport/postgres";
import { redisStore } from "sallyport/redis";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { SETTINGS } from "./history.js";

process.on("disconnect", () => process.exit());
const [{ ports, store: kind, sentinels, seeds, natMap, key, outsideIssuer, sabotage }] = await once(process, "message");

const stores = {
  sentinel() {
    const redis = new Redis({
      sentinels,
      natMap,
      name: "main",
      failoverDetector: true,
      retryStrategy: () => 200,
      reconnectOnError: (error) => error.message.includes("READONLY"),
    }).on("error", () => {});
    return redisStore(redis, { replicas: sabotage === "no-replicas" ? 0 : 1 });
  },
  cluster() {
    // A node behind a link must not reach a seed around it.
    const first = natMap ? Object.values(natMap) : seeds;
    return redisStore(new Cluster(first, { natMap }).on("error", () => {}));
  },
  postgres() {
    const [address] = Object.values(natMap);
    return postgresStore(new pg.Pool({ ...address, user: "postgres", connectionTimeoutMillis: 2000 }));
  },
};
const store = stores[kind]();
const sessions = createSessions({
  issuer: "https://soak.test",
  audience: "soak",
  keys: key,
  store,
  accessTtl: "1d",
  refreshGrace: `${SETTINGS.refreshGrace}ms`,
});
const gate = createGate({
  authenticators: [
    sessions.authenticator,
    jwt({ issuer: outsideIssuer, audience: "soak", remoteKeys: { timeout: "2s", maxAge: "3s", cooldown: "1s" } }),
  ],
  rules: { "/test.v1.ProbeService/*": { authenticated: true } },
  // Small enough to be full early, so that its filling is not taken for a leak.
  cache: { max: 100 },
  maxRevocationLag: `${SETTINGS.maxRevocationLag}ms`,
  dangerouslyFailOpen: sabotage === "fail-open",
  logger: { debug() {}, info() {}, warn() {}, error: (fields, message) => console.error(message, fields) },
});

const leaked = [];
const auth = authRoutes(gate, {
  sessions,
  login: ({ username }) => ({ subject: username }),
  limits: { perAccount: 1e6, perAddress: 1e9 },
});

function routes(router) {
  auth(router);
  router.service(ProbeService, {
    async unary({ action }, context) {
      if (sabotage === "leak") leaked.push(Array(8192).fill(action));
      if (action === "revoke") await gate.revoke(callerOf(context));
      return {};
    },
    async *serverStream(_request, context) {
      yield {};
      if (!context.signal.aborted) await once(context.signal, "abort");
    },
  });
}

const grpc = new Server({ interceptors: [grpcInterceptor(gate, { services: [AuthService, ProbeService] })] });
addRoutes(grpc, routes);
const connect = createServer(connectNodeAdapter({ routes: protect(gate, routes) }));
// It serves without waiting for `gate.ready()`, so that calls meet a node which has no revocations yet.
await promisify(grpc.bindAsync.bind(grpc))(`127.0.0.1:${ports.grpc}`, ServerCredentials.createInsecure());
await once(connect.listen(ports.connect, "127.0.0.1"), "listening");

process.on("message", () => {
  gc();
  const data = getHeapSpaceStatistics().filter(({ space_name }) => !space_name.startsWith("code"));
  const heap = data.reduce((sum, space) => sum + space.space_used_size, 0);
  process.send({ pid: process.pid, heap, openStreams: gate.stats().openStreams });
});
process.send("listening");
