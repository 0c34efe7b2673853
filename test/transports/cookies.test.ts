import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { parseSetCookie } from "cookie";
import express from "express";
import { AuthService, createSessions, memoryStore, randomToken } from "sallyport";
import { httpMiddleware, oauthStateMatches } from "sallyport/http";
import { describe, expect, it } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { frameworkTransports } from "../support/frameworks.js";
import { audience, bearer, issuer, key, sign, signedIn, testGate, testJwt } from "../support/issuer.js";
import { account, outage, startSessionServer } from "../support/session-server.js";
import { rawRequest, serveHttp } from "../support/sockets.js";
import { serveConnect, transports } from "../support/transports.js";

const [ACCESS, REFRESH] = ["__Host-sallyport-access", "__Host-sallyport-refresh"];
const fromOwnPage = { "sec-fetch-site": "same-origin" };

const protocols = [
  { name: "Connect", transport: ({ url }) => createConnectTransport({ baseUrl: url, httpVersion: "1.1" }) },
  {
    name: "Connect, HTTP/2",
    transport: ({ http2Url }) => createConnectTransport({ baseUrl: http2Url, httpVersion: "2" }),
  },
  { name: "gRPC-Web", transport: ({ url }) => createGrpcWebTransport({ baseUrl: url, httpVersion: "1.1" }) },
  // This is how gRPC-Web arrives through a translating proxy.
  { name: "grpc-js", transport: ({ grpcAddress }) => createGrpcTransport({ baseUrl: `http://${grpcAddress}` }) },
];

describe.each(protocols)("cookie mode on $name", ({ name, transport }) => {
  /** `call` keeps a cookie jar as a browser does, and gives the answer or the reason with the cookies that were set. */
  async function start(options) {
    const server = await startSessionServer({ cookies: true, ...options });
    const client = createClient(AuthService, transport(server));
    const jar = new Map();
    async function call(method, request = {}, sent = fromOwnPage) {
      const cookie = [...jar].map((pair) => pair.join("=")).join("; ");
      let headers;
      const onHeader = (received) => {
        headers = received;
      };
      const result = await client[method](request, { headers: { cookie, ...sent }, onHeader }).catch((error) => {
        headers = error.metadata;
        return { reason: headers.get("sallyport-reason") };
      });
      const set = headers.getSetCookie().map((line) => parseSetCookie(line));
      for (const { name, value, maxAge } of set) maxAge === 0 ? jar.delete(name) : jar.set(name, value);
      return { ...result, set, headers };
    }
    return { ...server, call, jar };
  }

  it("keeps both tokens in HttpOnly, Secure, SameSite cookies, through login, refresh and logout", async () => {
    const { call, jar } = await start();
    const attributes = { httpOnly: true, secure: true, sameSite: "lax", path: "/", value: expect.any(String) };
    for (const answer of [await call("login", { ...account("ada"), tokensInBody: true }), await call("refresh")]) {
      expect(answer.tokens).toMatchObject({ accessToken: "", refreshToken: "", expiresIn: 900 });
      expect(answer.headers.get("cache-control")).toBe("no-store");
      expect(answer.set).toEqual([
        { name: ACCESS, maxAge: 900, ...attributes },
        { name: REFRESH, maxAge: 7 * 86_400, ...attributes },
      ]);
    }
    expect((await call("whoAmI")).identity.subject).toBe("ada");
    const cookie = `${ACCESS}=${jar.get(ACCESS)}`;
    await call("logout");
    expect([jar.size, (await call("whoAmI", {}, { cookie })).reason]).toEqual([0, "TOKEN_REVOKED"]);
  });

  it("takes other names, a domain, a path and a SameSite", async () => {
    const cookies = { accessName: "a", refreshName: "r", sameSite: "strict", domain: "app.test", refreshPath: "/auth" };
    const { call } = await start({ cookies });
    const expected = [
      { name: "a", path: "/", domain: "app.test", sameSite: "strict" },
      { name: "r", path: "/auth", domain: "app.test", sameSite: "strict" },
    ];
    expect((await call("login", account("ada"))).set).toMatchObject(expected);
    expect((await call("whoAmI")).identity.subject).toBe("ada");
    expect((await call("logout")).set).toMatchObject(expected.map((cookie) => ({ ...cookie, maxAge: 0 })));
  });

  it("gives tokens in a no-store body to a client that is no browser, and sets no cookie", async () => {
    const { call } = await start();
    const login = await call("login", { ...account("ada"), tokensInBody: name !== "grpc-js" }, {});
    const refresh = await call("refresh", { refreshToken: login.tokens.refreshToken }, {});
    for (const { tokens, set, headers } of [login, refresh]) {
      expect([tokens.refreshToken.length > 0, set, headers.get("cache-control")]).toEqual([true, [], "no-store"]);
    }
  });

  it("never turns the refresh cookie into a token that a script can read", async () => {
    const { call } = await start();
    await call("login", account("ada"));
    expect((await call("refresh", {}, {})).tokens.refreshToken).toBe("");
    expect(await call("refresh", { refreshToken: "x" })).toMatchObject({ reason: "TOKEN_MALFORMED", set: [] });
  });

  it("gives racers the same cookies, and clears none for one that comes too late", async () => {
    const { call, jar, clock } = await start();
    await call("login", account("ada"));
    const old = { cookie: `${REFRESH}=${jar.get(REFRESH)}` };
    const racers = await Promise.all([1, 2, 3].map(() => call("refresh", {}, old)));
    expect(new Set(racers.map(({ set }) => set[1].value))).toEqual(new Set([jar.get(REFRESH)]));
    clock.advance(30_001);
    expect(await call("refresh", {}, old)).toMatchObject({ reason: "TOKEN_REUSED", set: [] });
  });

  it("clears no cookie in an outage", async () => {
    const real = memoryStore();
    const store = { ...real, revocations: Object.create(real.revocations) };
    const { call, hooks } = await start({ sessions: { store } });
    await call("login", account("ada"));
    hooks.refreshing = store.revocations.revoke = outage;
    for (const method of ["refresh", "logout"]) {
      expect(await call(method)).toMatchObject({ reason: "STORE_UNAVAILABLE", set: [] });
    }
    hooks.refreshing = undefined;
    expect((await call("refresh")).set).toHaveLength(2);
  });

  it("logs out with the refresh cookie alone", async () => {
    const { call, jar, sessions } = await start();
    await call("login", account("ada"));
    jar.delete(ACCESS);
    await call("logout");
    expect([jar.size, await sessions.list("ada")]).toEqual([0, []]);
  });

  it.each([
    { "sec-fetch-site": "cross-site", origin: "https://evil.test" },
    { "sec-fetch-site": "same-site", origin: "https://evil.app.test" },
    { origin: "https://evil.test" },
  ])("refuses login, refresh and logout from %j, unless it is trusted", async (forged) => {
    const { call, counts, sessions } = await start({ trustedOrigins: ["https://app.test"] });
    expect(await call("login", account("eve"), forged)).toMatchObject({ reason: "CSRF_REJECTED", set: [] });
    await call("login", account("ada"), { ...forged, origin: "https://app.test" });
    for (const method of ["login", "refresh", "logout"]) {
      const request = method === "login" ? account("eve") : {};
      expect(await call(method, request, forged)).toMatchObject({ reason: "CSRF_REJECTED", set: [] });
    }
    expect([counts.refreshes, (await sessions.list("ada")).length, await sessions.list("eve")]).toEqual([0, 1, []]);
  });

  it("keeps a session whose next token would not fit a cookie", async () => {
    const sizes = [0, 5000];
    const loadClaims = () => ({ claims: { pad: "x".repeat(sizes.pop()) } });
    const { call } = await start({ sessions: { loadClaims, refreshGrace: "0s" } });
    await call("login", account("ada"));
    expect(await call("refresh")).toMatchObject({ reason: "CALLBACK_FAILED", set: [] });
    expect((await call("refresh")).set).toHaveLength(2);
  });

  it("clears cookies that no key verifies on logout", async () => {
    const { call, jar } = await start();
    jar.set(REFRESH, "junk");
    expect([(await call("logout")).reason, jar.size]).toEqual(["TOKEN_MALFORMED", 0]);
  });

  it("refuses to set a cookie of over 4,096 bytes, which a browser would drop", async () => {
    const loginWith = async (accessName) => (await start({ cookies: { accessName } })).call("login", account("ada"));
    const room = 4096 - (await loginWith("a")).set[0].value.length;
    expect((await loginWith("a".repeat(room))).set).toHaveLength(2);
    expect(await loginWith("a".repeat(room + 1))).toMatchObject({ reason: "CALLBACK_FAILED", set: [] });
  });
});

it.each([
  [{ accessName: "a b" }, "accessName"],
  [{ accessName: "a", refreshName: "a" }, "different names"],
  [{ accessName: "__Host-a", domain: "app.test" }, "__Host-"],
  [{ sameSite: "loose" }, "sameSite"],
  [{ domain: "a;b" }, "domain"],
  [{ refreshPath: "/a;b" }, "path"],
  [{ secure: false }, "unknown option secure"],
])("refuses the cookie options %j", (cookies, message) => {
  expect(() => createSessions({ issuer, audience, keys: key.privateKey, cookies })).toThrow(message);
});

const ORIGINS = [
  ["no browser", {}, true],
  ["its own page", { "sec-fetch-site": "same-origin", origin: "https://behind-a-proxy.test" }, true],
  ["the address bar", { "sec-fetch-site": "none" }, true],
  ["a trusted origin", { "sec-fetch-site": "cross-site", origin: "https://app.test" }, true],
  ["another site", { "sec-fetch-site": "cross-site", origin: "https://evil.test" }, false],
  ["a sibling subdomain", { "sec-fetch-site": "same-site", origin: "https://evil.app.test" }, false],
  ["another site that hides its origin", { "sec-fetch-site": "cross-site" }, false],
  ["another site in an old browser", { origin: "https://evil.test" }, false],
  ["another port in an old browser", { origin: "http://127.0.0.1:1" }, false],
  ["a sandboxed frame", { origin: "null" }, false],
];
const cookieGate = () => ({
  authenticators: [testJwt({ from: [{ cookie: "session" }, { header: "authorization", prefix: "Bearer" }] })],
  trustedOrigins: ["https://app.test"],
});

describe.each([...transports, ...frameworkTransports])(
  "a cookie credential on $name",
  ({ name, start, kinds, isRpc, isSocket }) => {
    const isRead = (!isRpc && !isSocket) || name.endsWith("GET");

    it.each(ORIGINS)("from %s", async (_name, from, isAllowed) => {
      const { call, state } = await start({ rule: { authenticated: true }, ...cookieGate() });
      const cookie = `theme=dark; session=${await sign()}`;
      // The first call warms the cache, which must not excuse the others.
      await call(kinds[0], { headers: { cookie } });
      for (const kind of kinds) {
        const { code, reason } = await call(kind, { headers: { cookie, ...from } });
        expect(reason ?? code).toBe(isAllowed || isRead ? "ok" : "CSRF_REJECTED");
      }
      expect(state.started).toBe(isAllowed || isRead ? 1 + kinds.length : 1);
    });

    it("gives way to a bearer token, which needs no check", async () => {
      const { call } = await start({ rule: { authenticated: true }, ...cookieGate() });
      const headers = {
        cookie: `session=${await sign()}`,
        ...(await signedIn({ sub: "bob" })),
        origin: "https://b.test",
      };
      expect((await call(kinds[0], { headers })).echoes[0].subject).toBe("bob");
    });

    it("is refused when a second one was planted under its name", async () => {
      const { call } = await start({ rule: { authenticated: true }, ...cookieGate() });
      const cookie = `session=${await sign({ sub: "eve" })}; session=${await sign()}`;
      expect((await call(kinds[0], { headers: { cookie } })).reason).toBe("CREDENTIAL_AMBIGUOUS");
    });
  },
);

describe.each([
  ["node:http", (guard, handler) => (request, response) => guard(request, response, () => handler(request, response))],
  ["Express", (guard, handler) => express().use(guard).use(handler)],
])("plain routes on %s", (_name, build) => {
  const VERBS = ["POST", "PUT", "PATCH", "DELETE"];
  async function start(handler = (_request, response) => response.end()) {
    const rules = Object.fromEntries([...VERBS, "GET"].map((verb) => [`${verb} /mine`, { authenticated: true }]));
    const gate = testGate({
      ...cookieGate(),
      rules: { ...rules, "GET /maybe": { optional: true }, "GET /open": { public: true } },
    });
    const url = await serveHttp(build(httpMiddleware(gate), handler));
    const cookie = `session=${await sign()}`;
    return { url, send: (method, path, headers) => rawRequest(url, path, { method, headers: { cookie, ...headers } }) };
  }

  it.each(ORIGINS)("checks each write, and a WebSocket's GET, from %s", async (_from, from, isAllowed) => {
    const { send } = await start();
    const answers = await Promise.all([
      ...VERBS.map((verb) => send(verb, "/mine", from)),
      send("GET", "/mine", { ...from, upgrade: "websocket" }),
    ]);
    const reasons = answers.map(({ headers }) => headers["sallyport-reason"]);
    expect(reasons).toEqual(Array(5).fill(isAllowed ? undefined : "CSRF_REJECTED"));
  });

  it("knows its own origin in an old browser", async () => {
    const { url, send } = await start();
    expect((await send("POST", "/mine", { origin: url })).status).toBe(200);
  });

  it("keeps answers to a caller, and refusals, out of shared caches", async () => {
    const { send } = await start();
    const answers = await Promise.all([
      ...["/mine", "/maybe", "/open"].map((path) => send("GET", path)),
      send("GET", "/mine", { cookie: "" }),
    ]);
    expect(answers.map(({ headers }) => headers["cache-control"])).toEqual([
      "private",
      "private",
      undefined,
      "no-store",
    ]);
  });

  it.each([
    ["setHeader", (response) => response.setHeader("cache-control", "max-age=60")],
    ["writeHead", (response) => response.writeHead(200, { "cache-control": "public, max-age=60" })],
  ])("stays private when a handler sets a lifetime with %s", async (_how, write) => {
    const { send } = await start((_request, response) => write(response).end());
    expect((await send("GET", "/mine")).headers["cache-control"]).toBe("private, max-age=60");
  });
});

it.each(protocols)("knows its own origin in an old browser on $name", async ({ name, transport }) => {
  const server = await startSessionServer({ cookies: true });
  const origin =
    name === "grpc-js" ? `http://${server.grpcAddress}` : name.endsWith("2") ? server.http2Url : server.url;
  const { tokens } = await createClient(AuthService, transport(server)).login(account("ada"), { headers: { origin } });
  expect(tokens).toMatchObject({ refreshToken: "", expiresIn: 900 });
});

it.each([
  [{ authenticated: true }, undefined, "private"],
  [{ authenticated: true }, "public, s-maxage=600, max-age=60", "private, max-age=60"],
  [{ optional: true }, "max-age=60", "private, max-age=60"],
  [{ public: true }, "public, max-age=60", "public, max-age=60"],
])("answers a Connect GET under %j, whose handler says %s, with %s", async (rule, said, expected) => {
  const unary = (_request, context) => {
    if (said) context.responseHeader.set("cache-control", said);
    return {};
  };
  const gate = testGate({ rules: { "/test.v1.ProbeService/*": rule } });
  const url = await serveConnect(gate, (router) => router.service(ProbeService, { unary }), "1.1");
  const path = "/test.v1.ProbeService/Unary?connect=v1&encoding=json&message=%7B%7D";
  const { status, headers } = await rawRequest(url, path, { headers: bearer(await sign()) });
  expect([status, headers["cache-control"]]).toEqual([200, expected]);
});

describe("OAuth state", () => {
  it("is 256 random bits, safe in a URL", () => {
    const tokens = Array.from({ length: 100 }, randomToken);
    expect(new Set(tokens).size).toBe(100);
    for (const token of tokens) expect(token).toMatch(/^[\w-]{43}$/);
  });

  it("matches itself, and nothing that differs in one bit or in length", () => {
    const state = randomToken() + randomToken();
    expect(oauthStateMatches(state, `${state}`)).toBe(true);
    const flipped = [...state].map(
      (letter, at) => state.slice(0, at) + String.fromCharCode(letter.charCodeAt(0) ^ 1) + state.slice(at + 1),
    );
    for (const other of [...flipped, state.slice(0, -1), `${state}\0`, [state], undefined]) {
      expect(oauthStateMatches(state, other)).toBe(false);
    }
    expect(oauthStateMatches("\ud800", "\ud801")).toBe(false);
  });

  it.each([undefined, null, ""])("does not match when both sides are %j", (missing) => {
    expect(oauthStateMatches(missing, missing)).toBe(false);
  });
});
