import express from "express";
import { currentCaller } from "sallyport";
import { authorizationRoute, callerOf, httpMiddleware } from "sallyport/http";
import { createStack } from "sallyport/server";
import { describe, expect, it } from "vitest";
import { sign, signedIn, testGate, testJwt } from "../support/issuer.js";
import { rawRequest, serveHttp } from "../support/sockets.js";

const open = { public: true };
const admin = { anyRole: "admin" };
const rules = {
  "* /*": open,
  "GET /admin": admin,
  "* /secret/*": admin,
  "GET /users/:id/keys": admin,
  "GET /api/admin": admin,
  "GET /api": admin,
};

const guardedEcho = (gate) => {
  const guard = httpMiddleware(gate);
  return serveHttp((request, response) => guard(request, response, () => response.end("reached")));
};

describe("paths", () => {
  it.each([
    "/public/../admin",
    "/public/%2e%2e/admin",
    "/public/.%2E/admin",
    "/public/%252e%252e/admin",
    "/./admin",
    "/admin/.",
    "//admin",
    "/secret//x",
    "/public/..%2fadmin",
    "/public\\..\\admin",
    "/public/..%5cadmin",
    "/ADMIN",
    "/%61dmin",
    "/admin/",
    "/admin;x",
    "/admin#x",
    "/admin%00",
    "/admin%",
    "/secret",
    "/Secret/x",
    "/users/7/KEYS",
    "/users/7/keys/",
    "http://localhost/admin",
  ])("%s does not slip into the public rule", async (path) => {
    const { status, headers } = await rawRequest(await guardedEcho(testGate({ rules })), path);
    expect([status, headers["sallyport-reason"]]).toEqual([403, "PATH_AMBIGUOUS"]);
  });

  it.each([
    ["GET", "/admin?x=/../public", 401],
    ["HEAD", "/admin", 401],
    ["DELETE", "/secret/", 401],
    ["GET", "/users/A%20b/keys", 401],
    ["GET", "/", 200],
    ["GET", "/Other/caf%C3%A9/", 200],
    ["GET", "/administration", 200],
  ])("%s %s gives %d", async (method, path, status) => {
    expect((await rawRequest(await guardedEcho(testGate({ rules })), path, { method })).status).toBe(status);
  });

  it.each([
    ["GET", "/health/"],
    ["GET", "/HEALTH"],
    ["GET", "/healthz"],
    ["POST", "/health"],
    ["GET", "/files"],
    ["OPTIONS", "*"],
  ])("%s %s is not let in by a public rule for something else", async (method, path) => {
    const url = await guardedEcho(testGate({ rules: { "GET /health": open, "GET /files/*": open } }));
    expect((await rawRequest(url, path, { method })).status).toBe(403);
  });

  it("goes by the whole path under a mount prefix, and by the rewritten one after a rewrite", async () => {
    const guard = httpMiddleware(testGate({ rules: { ...rules, "GET /open": open, "GET /api/open": admin } }));
    const rewrite = (request, _response, next) => {
      if (request.url === "/alias") request.url = "/api/admin";
      next();
    };
    const url = await serveHttp(
      express()
        .use(rewrite)
        .use("/api", guard, (_request, response) => response.send("reached")),
    );
    const statuses = {
      "/api/admin": 401,
      "/api/open": 401,
      "/api": 401,
      "/alias": 401,
      "/API/admin": 403,
      "/api//admin": 403,
      "/api/": 403,
      "/api/other": 200,
    };
    for (const [path, status] of Object.entries(statuses))
      expect([path, (await rawRequest(url, path)).status]).toEqual([path, status]);
  });

  it.each([
    ["/orders/:id"],
    ["get /a"],
    ["GET a"],
    ["GET /a/*/b"],
    ["GET /a/:id?"],
    ["GET /a/../b"],
    ["GET /:a/:a"],
    ["GET /a", "GET /A/"],
    ["GET /:a", "GET /:b"],
  ])("refuses the routes %s", (...keys) =>
    expect(() => testGate({ rules: Object.fromEntries(keys.map((key) => [key, open])) })).toThrow(TypeError),
  );
});

it("refuses two authorization headers, which Node would reduce to the first", async () => {
  const url = await guardedEcho(testGate({ rules: { "GET /": { authenticated: true } } }));
  const { headers } = await rawRequest(url, "/", {
    headers: { authorization: [`Bearer ${await sign()}`, "Bearer other"] },
  });
  expect(headers).toMatchObject({
    "sallyport-reason": "CREDENTIAL_AMBIGUOUS",
    "www-authenticate": expect.stringContaining("invalid_request"),
  });
});

it("does not multiply a long authorization header by the number of its repeats", async () => {
  let seen;
  const layer = { start: (exchange) => (seen = exchange.header("authorization")) };
  const stack = createStack([layer]);
  const url = await serveHttp((request, response) => stack.http(request, response, () => response.end()));
  const long = "x".repeat(4000);
  await rawRequest(url, "/", { headers: { authorization: [long, ...Array(400).fill("y")] } });
  expect(seen.split(", ").map(({ length }) => length)).toEqual([4000, 4000]);
});

it("challenges as RFC 6750 says", async () => {
  const url = await guardedEcho(testGate({ rules: { "GET /": { scopes: "a" } } }));
  const challenge = async (headers) => (await fetch(url, { headers })).headers.get("www-authenticate");
  expect(await challenge({})).toBe("Bearer");
  expect(await challenge(await signedIn({ exp: 1 }))).toBe(
    'Bearer error="invalid_token", error_description="the token has expired"',
  );
  expect(await challenge(await signedIn())).toBe('Bearer error="insufficient_scope"');
});

it("keeps the caller through a body parser, and refuses before it", async () => {
  const app = express()
    .use(httpMiddleware(testGate({ rules: { "POST /": { authenticated: true } } })), express.json())
    .post("/", (request, response) => response.json([currentCaller().identity.subject, request.body.a]));
  const url = await serveHttp(app);
  const post = (body, headers) =>
    fetch(url, { method: "POST", body, headers: { "content-type": "application/json", ...headers } });
  expect(await (await post('{"a":1}', await signedIn())).json()).toEqual(["ada", 1]);
  expect((await post("{broken")).status).toBe(401);
});

it("does not pass an unguarded request for an anonymous one", async () => {
  const requests = [];
  await fetch(await serveHttp((request, response) => requests.push(request) && response.end()));
  expect(() => callerOf(requests[0])).toThrow(/did not pass through a gate/);
});

it("answers GET /authorization", async () => {
  const gate = testGate({
    authenticators: [testJwt({ claims: { selectors: "s" } })],
    rules: { "* /authorization": { optional: true } },
  });
  const url = `${await serveHttp(express().use(httpMiddleware(gate)).all("/authorization", authorizationRoute))}/authorization`;
  const ask = async (claims, method) => {
    const response = await fetch(url, { method, headers: claims && (await signedIn(claims)) });
    return [response.status, await response.text()];
  };
  expect(await ask()).toEqual([204, ""]);
  expect(await ask({ roles: ["a"] })).toEqual([200, '{"roles":["a"]}']);
  expect(await ask({ s: { user_id: "u" } }, "OPTIONS")).toEqual([200, '{"roles":[],"selectors":{"user_id":"u"}}']);
  expect(await ask({}, "POST")).toEqual([405, ""]);
});
