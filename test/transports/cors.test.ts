import { createServer } from "node:http";
import { connect, createServer as createHttp2Server } from "node:http2";
import { cors as connectLists } from "@connectrpc/connect";
import express from "express";
import { cors } from "sallyport/http";
import { describe, expect, it, onTestFinished } from "vitest";
import { bearer } from "../support/issuer.js";
import { startSessionServer } from "../support/session-server.js";
import { listen, rawRequest, serveHttp } from "../support/sockets.js";

const origin = "https://app.test";
const list = (value) => `${value}`.split(/,\s*/);
const corsHeaders = ({ headers }) => Object.keys(headers).filter((name) => name.startsWith("access-control-"));

function http2Request(url, path, { method = "GET", headers, body } = {}) {
  const client = connect(url);
  onTestFinished(() => client.destroy());
  return new Promise((resolve, reject) => {
    const stream = client.request({ ":method": method, ":path": path, ...headers }, { endStream: false });
    stream.on("response", (received) => resolve({ status: received[":status"], headers: received }));
    stream.on("error", reject).end(body).resume();
  });
}

const UNARY = "/test.v1.ProbeService/Unary";
const post = (type, body) => ({ method: "POST", headers: { "content-type": type }, body });
const targets = [
  ["Connect", UNARY, post("application/json", "{}")],
  ["Connect GET", `${UNARY}?connect=v1&encoding=json&message=%7B%7D`, { method: "GET" }],
  ["a Connect stream", "/test.v1.ProbeService/ServerStream", post("application/connect+proto", Buffer.alloc(5))],
  ["gRPC-Web", UNARY, post("application/grpc-web+proto", Buffer.alloc(5))],
  ["a plain route", "/echo", { method: "GET" }],
];

describe.each([
  { name: "HTTP/1.1", send: rawRequest, urlOf: (server) => server.url, create: createServer },
  { name: "HTTP/2", send: http2Request, urlOf: (server) => server.http2Url, create: createHttp2Server },
])("$name", ({ send, urlOf, create }) => {
  async function start(options) {
    const server = await startSessionServer({ front: cors({ origins: [origin], credentials: true, ...options }) });
    const signedIn = bearer((await server.sessions.issue({ subject: "ada" })).accessToken);
    const call = (path, request, headers) =>
      send(urlOf(server), path, { ...request, headers: { ...request.headers, ...headers } });
    return { ...server, signedIn, call };
  }
  const preflight = (from) => ({
    method: "OPTIONS",
    headers: { origin: from, "access-control-request-method": "POST" },
  });

  it.each(targets)("answers a preflight that has no credential: %s", async (_name, path) => {
    const { call, state } = await start({ headers: ["X-Tenant"], maxAge: "10m" });
    const { status, headers } = await call(path, preflight(origin));
    expect([status, state.started]).toEqual([204, 0]);
    expect(headers).toMatchObject({
      "access-control-allow-origin": origin,
      "access-control-allow-credentials": "true",
      "access-control-max-age": "600",
      vary: "Origin",
    });
    const needed = [...connectLists.allowedHeaders, "authorization", "x-request-id", "x-tenant"];
    // Browsers set `Accept-Encoding` themselves.
    expect([...list(headers["access-control-allow-headers"]), "accept-encoding"]).toEqual(
      expect.arrayContaining(needed.map((name) => name.toLowerCase())),
    );
    expect(list(headers["access-control-allow-methods"])).toEqual(expect.arrayContaining(["POST", "PUT", "DELETE"]));
  });

  it.each(targets)("puts its headers on answers and on refusals: %s", async (_name, path, request) => {
    const { call, signedIn, state } = await start({ exposedHeaders: ["ETag"] });
    const needed = [...connectLists.exposedHeaders, "sallyport-reason", "sallyport-handled", "x-request-id", "etag"];
    for (const credential of [{}, signedIn]) {
      const { headers } = await call(path, request, { origin, ...credential });
      expect(headers["access-control-allow-origin"]).toBe(origin);
      expect(headers["access-control-allow-credentials"]).toBe("true");
      expect(list(headers.vary)).toContain("Origin");
      expect(list(headers["access-control-expose-headers"])).toEqual(
        expect.arrayContaining(needed.map((name) => name.toLowerCase())),
      );
    }
    expect(state.started).toBe(1);
  });

  it.each(["https://evil.test", "http://app.test", "https://app.test:444", "https://app.test.evil.test", "null"])(
    "grants nothing to %s",
    async (other) => {
      const { call, signedIn } = await start();
      const answers = [await call("/echo", preflight(other)), await call("/echo", {}, { origin: other, ...signedIn })];
      expect(answers.map(({ status }) => status)).toEqual([403, 200]);
      expect(answers.flatMap(corsHeaders)).toEqual([]);
      expect(answers.map(({ headers }) => headers.vary)).toEqual(["Origin", "Origin"]);
    },
  );

  it("leaves an OPTIONS request that is no preflight to the gate", async () => {
    const { call } = await start();
    const { headers } = await call("/echo", { method: "OPTIONS" }, { origin });
    expect(headers["sallyport-reason"]).toBe("NO_RULE");
  });

  it("opens to all origins without credentials", async () => {
    const { call } = await start({ origins: "*", credentials: undefined });
    for (const request of [{}, preflight("https://any.test")]) {
      const { headers } = await call("/echo", request);
      expect(headers["access-control-allow-origin"]).toBe("*");
      expect([headers["access-control-allow-credentials"], headers.vary]).toEqual([undefined, undefined]);
    }
  });

  it.each([
    ["nothing", () => {}, ["Cookie", "Origin"]],
    ["setHeader", (response) => response.setHeader("Vary", "Accept"), ["Accept", "Origin"]],
    [
      "setHeader with a list",
      (response) => response.setHeader("vary", ["Accept", "Range"]),
      ["Accept", "Range", "Origin"],
    ],
    ["appendHeader", (response) => response.appendHeader("vary", "Accept"), ["Cookie", "Origin", "Accept"]],
    ["writeHead", (response) => response.writeHead(200, { VARY: "Accept" }), ["Accept", "Origin"]],
    [
      "writeHead with a flat list",
      (response) => response.writeHead(200, ["a", "vary", "Vary", "Accept"]),
      ["Accept", "Origin"],
    ],
    ["writeHead with Origin", (response) => response.writeHead(200, { vary: "origin" }), ["origin"]],
    ["writeHead with *", (response) => response.writeHead(200, { vary: "*" }), ["*"]],
  ])("keeps Vary right, also without an Origin, after %s", async (_name, write, expected) => {
    const middleware = cors({ origins: [origin] });
    const server = create((request, response) => {
      response.setHeader("vary", "Cookie");
      middleware(request, response, () => {
        write(response);
        response.end();
      });
    });
    expect(list((await send(await listen(server), "/")).headers.vary).sort()).toEqual(expected.toSorted());
  });
});

it("works on Express, and allows credentials only when asked to", async () => {
  const app = express().use(cors({ origins: [origin] }));
  app.get("/", (_request, response) => response.vary("Accept").json({}));
  const { headers } = await rawRequest(await serveHttp(app), "/", { headers: { origin } });
  expect(headers).toMatchObject({ vary: "Accept, Origin", "access-control-allow-origin": origin });
  expect(headers).not.toHaveProperty("access-control-allow-credentials");
});

it.each([
  [{ origins: "*", credentials: true }, 'origins cannot be "*" with credentials'],
  [{ origins: [origin, "*"], credentials: true }, 'origins cannot be "*" with credentials'],
  [{ origins: undefined }, "origins is required"],
  [{ origins: origin }, "origins must be a list"],
  [{ origins: [`${origin}/`] }, "is not an origin"],
  [{ origins: ["https://*.test"] }, "is not an origin"],
  [{ origins: ["null"] }, "is not an origin"],
  [{ credentials: "false" }, "credentials"],
  [{ headers: ["a\r\nb"] }, "headers"],
  [{ exposedHeaders: ["*"] }, "exposedHeaders"],
  [{ maxAge: 600 }, "maxAge"],
  [{ origin }, "unknown option origin"],
])("refuses the options %j", (options, message) => {
  const create = () => cors({ origins: [origin], ...options });
  expect(create).toThrow(TypeError);
  expect(create).toThrow(message);
});
