// One table of behaviour over every way in which a session authenticates a call.
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import * as web from "@connectrpc/connect-web";
import { credentials, Metadata, makeGenericClientConstructor } from "@grpc/grpc-js";
import { AuthError } from "sallyport";
import { createClientSession } from "sallyport/client";
import { grpcSessionInterceptor, serviceDefinition } from "sallyport/grpc";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { bearer, latch } from "../support/issuer.js";
import { account, outage, startSessionServer } from "../support/session-server.js";

const ALL_KINDS = ["unary", "serverStream", "clientStream", "bidi"];
const takesStream = (kind) => kind === "clientStream" || kind === "bidi";

// Each client makes a call and gives the subject that the handler saw, or throws with a code and a reason.
const overConnect = (name, kinds, transport) => ({
  name,
  kinds,
  connect(server, session) {
    const client = createClient(ProbeService, transport(server, { interceptors: [session.interceptor] }, session));
    return async (kind, { message = {}, onEcho, ...options } = {}) => {
      const stream = async function* () {
        yield message;
      };
      try {
        const result = client[kind](takesStream(kind) ? stream() : message, options);
        let subject;
        for await (const echo of result instanceof Promise ? [await result] : result) {
          subject = echo.subject;
          onEcho?.();
        }
        return subject;
      } catch (error) {
        throw { code: error.code, reason: error.metadata.get("sallyport-reason") ?? undefined };
      }
    };
  },
});

const overGrpcJs = (name, address) => ({
  name,
  kinds: ALL_KINDS,
  connect(server, session) {
    const Probe = makeGenericClientConstructor(serviceDefinition(ProbeService), "Probe");
    const interceptors = [grpcSessionInterceptor(session)];
    const client = new Probe(address(server), credentials.createInsecure(), { interceptors });
    onTestFinished(() => client.close());
    return (kind, { message = {}, headers = {}, signal, timeoutMs, onEcho } = {}) =>
      new Promise((resolve, reject) => {
        let subject;
        const fail = (error) => reject({ code: error.code, reason: error.metadata.get("sallyport-reason")[0] });
        const done = (error, echo) => (error ? fail(error) : resolve(echo.subject));
        const streams = kind === "serverStream" || kind === "bidi";
        const call = client[kind](
          ...(takesStream(kind) ? [] : [message]),
          Metadata.fromHttp2Headers(headers),
          timeoutMs ? { deadline: Date.now() + timeoutMs } : {},
          ...(streams ? [] : [done]),
        );
        signal?.addEventListener("abort", () => call.cancel());
        if (takesStream(kind)) call.end(message);
        if (!streams) return;
        call.on("error", fail).on("end", () => resolve(subject));
        call.on("data", (echo) => {
          subject = echo.subject;
          onEcho?.();
        });
      });
  },
});

const overFetch = {
  name: "fetch",
  kinds: ["request"],
  connect:
    (server, session) =>
    async (_kind, { headers, timeoutMs, signal = timeoutMs && AbortSignal.timeout(timeoutMs) } = {}) => {
      const response = await session.fetch(`${server.url}/echo`, { headers, signal }).catch((error) => {
        const code = { AbortError: Code.Canceled, TimeoutError: Code.DeadlineExceeded }[error.name] ?? error.code;
        throw { code, reason: error.metadata?.get("sallyport-reason") };
      });
      const { subject, reason } = await response.json();
      if (response.ok) return subject;
      throw { code: { 401: Code.Unauthenticated, 403: Code.PermissionDenied }[response.status], reason };
    },
};

const HALF_DUPLEX = ALL_KINDS.slice(0, 2);
const clients = [
  overConnect("connect-web", HALF_DUPLEX, ({ url }, options, session) =>
    web.createConnectTransport({ baseUrl: url, fetch: session.fetch, ...options }),
  ),
  overConnect("connect-web, GET", ["unary"], ({ url }, options, session) =>
    web.createConnectTransport({ baseUrl: url, fetch: session.fetch, useHttpGet: true, ...options }),
  ),
  overConnect("gRPC-Web", HALF_DUPLEX, ({ url }, options) => web.createGrpcWebTransport({ baseUrl: url, ...options })),
  overConnect("connect-node", ALL_KINDS, ({ http2Url }, options) =>
    createConnectTransport({ baseUrl: http2Url, httpVersion: "2", ...options }),
  ),
  overConnect("connect-node to grpc-js", ALL_KINDS, ({ grpcAddress }, options) =>
    createGrpcTransport({ baseUrl: `http://${grpcAddress}`, ...options }),
  ),
  overGrpcJs("grpc-js", ({ grpcAddress }) => grpcAddress),
  overGrpcJs("grpc-js to Connect", ({ http2Url }) => new URL(http2Url).host),
  overFetch,
];

/** Moves the client's clock. The server has its own. */
function passTime(ms) {
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + ms, shouldAdvanceTime: true });
  onTestFinished(() => vi.useRealTimers());
}

const unauthenticated = (reason) => ({ code: Code.Unauthenticated, reason });

describe.each(clients)("$name", ({ name, kinds, connect }) => {
  const repeatable = kinds.filter((kind) => !takesStream(kind));

  async function start() {
    const server = await startSessionServer();
    const origins = [server.http2Url, `http://${server.grpcAddress}`];
    const session = createClientSession({ baseUrl: server.url, origins });
    await session.login(account("ada"));
    const reports = [];
    session.subscribe((...report) => reports.push(report));
    return { ...server, session, reports, call: connect(server, session) };
  }

  /** Holds the next refresh inside the server. */
  function holdRefresh(hooks) {
    const [entered, release] = [latch(), latch()];
    hooks.refreshing = () => Promise.all([entered.open(), release.opened]);
    onTestFinished(() => release.open());
    return { entered: entered.opened, release: release.open };
  }

  it("attaches the token, and refreshes once for all calls when it is about to expire", async () => {
    const { call, counts, reports } = await start();
    passTime(869_000 - 60_000);
    for (const kind of kinds) expect(await call(kind)).toBe("ada");
    expect(counts.refreshes).toBe(0);
    passTime(62_000);
    const calls = [...kinds, ...kinds, ...kinds].map((kind) => call(kind));
    expect(new Set(await Promise.all(calls))).toEqual(new Set(["ada"]));
    expect(counts.refreshes).toBe(1);
    expect(reports).toEqual([]);
  });

  it.each(repeatable)("shares one refresh among refused calls, and runs each handler once: %s", async (kind) => {
    const { call, counts, state, expireTokens } = await start();
    expireTokens();
    expect(await Promise.all(Array.from({ length: 10 }, () => call(kind)))).toEqual(Array(10).fill("ada"));
    expect([counts.refreshes, state.started]).toEqual([1, 10]);
  });

  it.each(kinds.filter(takesStream))(
    "never replays a stream of requests, but renews for the next: %s",
    async (kind) => {
      const { call, counts, state, expireTokens } = await start();
      expireTokens();
      await expect(call(kind)).rejects.toEqual(unauthenticated("TOKEN_EXPIRED"));
      expect([counts.refreshes, state.started]).toEqual([1, 0]);
      expect(await call(kind)).toBe("ada");
    },
  );

  it.each(kinds)("does not repeat a call whose handler said unauthenticated: %s", async (kind) => {
    const { call, hooks, state, session } = await start();
    hooks.inside = () => Promise.reject(new AuthError("TOKEN_EXPIRED"));
    await expect(call(kind)).rejects.toEqual(unauthenticated("TOKEN_EXPIRED"));
    expect([state.started, session.state]).toEqual([1, "signed-in"]);
  });

  it.each(repeatable)("gives up after one refresh: %s", async (kind) => {
    const server = await startSessionServer({ enrich: () => Promise.reject(new AuthError("CLAIM_INVALID")) });
    const origins = [server.http2Url, `http://${server.grpcAddress}`];
    const session = createClientSession({ baseUrl: server.url, origins });
    await session.login(account("ada"));
    await expect(connect(server, session)(kind)).rejects.toEqual(unauthenticated("CLAIM_INVALID"));
    expect([server.counts.refreshes, session.state]).toEqual([1, "signed-in"]);
  });

  it("does not refresh for a denial", async () => {
    const { call, hooks, counts } = await start();
    hooks.inside = () => Promise.reject(new AuthError("ROLE_MISSING"));
    await expect(call(kinds[0])).rejects.toEqual({ code: Code.PermissionDenied, reason: "ROLE_MISSING" });
    expect(counts.refreshes).toBe(0);
  });

  it.each(kinds)("reports an outage as unavailable, and stays signed in: %s", async (kind) => {
    const { call, hooks, session, reports, expireTokens } = await start();
    expireTokens();
    hooks.refreshing = outage;
    await expect(call(kind)).rejects.toEqual({ code: Code.Unavailable, reason: "STORE_UNAVAILABLE" });
    expect([session.state, reports]).toEqual(["signed-in", []]);
    hooks.refreshing = undefined;
    expect(await call(kinds[0])).toBe("ada");
  });

  it("carries on with a good token while refreshes fail, and does not try one for each call", async () => {
    const { call, hooks, counts } = await start();
    hooks.refreshing = outage;
    passTime(880_000);
    vi.spyOn(performance, "now").mockReturnValue(1000);
    onTestFinished(() => vi.restoreAllMocks());
    for (const now of [1000, 1000, 6000]) {
      performance.now.mockReturnValue(now);
      expect([await call(kinds[0]), counts.refreshes]).toEqual(["ada", 1]);
    }
    performance.now.mockReturnValue(6001);
    expect([await call(kinds[0]), counts.refreshes]).toEqual(["ada", 2]);
  });

  it.each(kinds)("reports a revoked session once, and then calls anonymously: %s", async (kind) => {
    const { call, sessions, reports } = await start();
    await sessions.revokeAll("ada");
    await expect(call(kind)).rejects.toEqual(unauthenticated("TOKEN_REVOKED"));
    await expect(call(kind)).rejects.toEqual(unauthenticated("CREDENTIAL_MISSING"));
    expect(reports).toEqual([["signed-out", "TOKEN_REVOKED"]]);
  });

  if (kinds.includes("serverStream"))
    it("reports the sign-out that cut a stream", async () => {
      const { call, sessions, state, reports } = await start();
      const stream = call("serverStream", { message: { action: "hold" }, onEcho: () => sessions.revokeAll("ada") });
      await expect(stream).rejects.toEqual(unauthenticated("TOKEN_REVOKED"));
      expect([state.started, reports]).toEqual([1, [["signed-out", "TOKEN_REVOKED"]]]);
    });

  it.each(repeatable)("never repeats one user's call as the next user's: %s", async (kind) => {
    const { call, hooks, sessions, session, state, expireTokens } = await start();
    expireTokens();
    const { entered, release } = holdRefresh(hooks);
    const pending = call(kind);
    await entered;
    session.setTokens(await sessions.issue({ subject: "bob" }));
    release();
    await expect(pending).rejects.toEqual(unauthenticated("TOKEN_EXPIRED"));
    expect(state.started).toBe(0);
    expect(await call(kind)).toBe("bob");
  });

  it.each(kinds)("lets a call be cancelled, or time out, while it waits for a refresh: %s", async (kind) => {
    const { call, hooks, state, counts } = await start();
    passTime(880_000);
    const { entered, release } = holdRefresh(hooks);
    const controller = new AbortController();
    const [cancelled, patient] = [call(kind, { signal: controller.signal }), call(kind)];
    await entered;
    controller.abort();
    await expect(cancelled).rejects.toMatchObject({ code: Code.Canceled });
    await expect(call(kind, { timeoutMs: 20 })).rejects.toMatchObject({ code: Code.DeadlineExceeded });
    release();
    expect([await patient, state.started, counts.refreshes]).toEqual(["ada", 1, 1]);
  });

  it("leaves a call with its own credential alone", async () => {
    const { call, sessions, counts } = await start();
    const { accessToken } = await sessions.issue({ subject: "bob" });
    expect(await call(kinds[0], { headers: bearer(accessToken) })).toBe("bob");
    await expect(call(kinds[0], { headers: bearer("x") })).rejects.toEqual(unauthenticated("TOKEN_MALFORMED"));
    expect(counts.refreshes).toBe(0);
  });

  // A grpc-js interceptor is not told where its client connects to.
  if (!name.startsWith("grpc-js"))
    it("sends nothing to an origin that was not listed", async () => {
      const { session, counts } = await start();
      const other = await startSessionServer();
      await expect(connect(other, session)(kinds[0])).rejects.toEqual(unauthenticated("CREDENTIAL_MISSING"));
      expect(counts.refreshes).toBe(0);
    });
});

it("keeps a stream's refusal until somebody reads it", async () => {
  const { url, seen } = await startSessionServer();
  const session = createClientSession({ baseUrl: url });
  const client = createClient(
    ProbeService,
    web.createConnectTransport({ baseUrl: url, interceptors: [session.interceptor] }),
  );
  const stream = client.serverStream({});
  await expect.poll(() => seen.length).toBe(1);
  await client.unary({}).catch(() => {});
  await expect(stream[Symbol.asyncIterator]().next()).rejects.toBeInstanceOf(ConnectError);
});
