// What each HTTP framework needs beyond the scenario table.
import { createClient } from "@connectrpc/connect";
import { fastifyConnectPlugin } from "@connectrpc/connect-fastify";
import { createConnectTransport } from "@connectrpc/connect-node";
import { getRequestListener } from "@hono/node-server";
import koaCors from "@koa/cors";
import Fastify from "fastify";
import { currentCaller } from "sallyport";
import { fastifyGate } from "sallyport/fastify";
import { callerOf, guardFetch, signalOf } from "sallyport/http";
import { describe, expect, it, onTestFinished } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { failureOf, holdStream } from "../server/served.js";
import { frameworks } from "../support/frameworks.js";
import { issuer, recordingLogger, signedIn, testGate, testJwt } from "../support/issuer.js";
import { importExample } from "../support/manual.js";
import { probeRoutes, probeState } from "../support/probe.js";
import { listen, serveHttp } from "../support/sockets.js";
import { refusalOf, serveConnect } from "../support/transports.js";

const origin = "https://app.example.com";
const authenticated = { authenticated: true };
const rules = { "* /orders/:id": authenticated, "/test.v1.ProbeService/*": authenticated };
const reasonOf = (response) => response.headers.get("sallyport-reason");

async function koaWithCors(gate) {
  const { app } = await importExample("frameworks", "Koa", { gate });
  app.middleware.unshift(koaCors({ origin }));
  return serveHttp(app.callback());
}

describe.each(Object.entries({ ...frameworks, Koa: koaWithCors }))("%s", (_name, serve) => {
  it("answers a preflight, and keeps CORS headers on a refusal", async () => {
    const url = await serve(testGate({ rules }), () => {});
    const asking = { origin, "access-control-request-method": "PUT" };
    const preflight = await fetch(`${url}/orders/7`, { method: "OPTIONS", headers: asking });
    const refused = await fetch(`${url}/orders/7`, { headers: { origin } });
    expect([preflight.status, refused.status]).toEqual([204, 401]);
    for (const { headers } of [preflight, refused]) expect(headers.get("access-control-allow-origin")).toBe(origin);
  });

  it("denies a route that has no rule", async () => {
    const url = await serve(testGate({ rules }), async () => ({ type: "text/plain", body: "secret" }));
    expect(reasonOf(await fetch(`${url}/events`, { headers: await signedIn() }))).toBe("NO_RULE");
  });
});

it("sends a handler's refusal in Koa without the headers of the body that it was preparing", async () => {
  const gate = testGate({ rules });
  const { app } = await importExample("frameworks", "Koa", { gate });
  app.use((context) => {
    context.set({ "content-encoding": "gzip", "content-disposition": "attachment", "set-cookie": "seen=" });
    context.set("transfer-encoding", "chunked");
    return gate.require(currentCaller(), { scopes: ["export"] });
  });
  const response = await fetch(`${await serveHttp(app.callback())}/orders/7`, { headers: await signedIn() });
  expect((await response.json()).reason).toBe("SCOPE_MISSING");
  expect([response.headers.get("content-disposition"), response.headers.get("set-cookie")]).toEqual([null, "seen="]);
});

describe("Fastify", () => {
  const clientOf = (baseUrl) => createClient(ProbeService, createConnectTransport({ baseUrl, httpVersion: "1.1" }));
  const start = async (app) => listen((await app.ready()).server);

  it("leaves Connect's routes to protect, and guards its own", async () => {
    const gate = testGate({ rules });
    const { app } = await importExample("frameworks", "Fastify", { gate, routes: probeRoutes(probeState()) });
    const url = await start(app);
    const [client, headers] = [clientOf(url), await signedIn()];
    expect(await client.unary({}, { headers })).toMatchObject({ subject: "ada", ambient: "ada" });
    expect(await (await fetch(`${url}/orders/7`, { headers })).json()).toEqual({ for: "ada" });
    const refused = await failureOf(client.unary({}, { headers: { origin } }));
    expect(refusalOf(refused).reason).toBe("CREDENTIAL_MISSING");
    expect(refused.metadata.get("access-control-allow-origin")).toBe(origin);

    const { ended } = await holdStream(client, { headers });
    await gate.revoke({ issuer, subject: "ada" });
    expect(refusalOf(await ended).reason).toBe("TOKEN_REVOKED");
  });

  it("denies Connect's routes without protect, even if another server guards the same methods", async () => {
    const gate = testGate({ rules });
    const state = probeState();
    const app = await Fastify().register(fastifyGate(gate));
    const other = serveConnect(gate, probeRoutes(state));
    app.register(fastifyConnectPlugin, { routes: probeRoutes(state) });
    await other;
    const refused = await failureOf(clientOf(await start(app)).unary({}, { headers: await signedIn() }));
    expect([refusalOf(refused).reason, state.started]).toEqual(["NO_RULE", 0]);
  });

  it("guards routes that came before it, in any scope, and keeps the caller past a body", async () => {
    const whoever = async (request) => [request.body, currentCaller().identity.subject];
    const app = Fastify().register(async (scope) => scope.post("/:id", whoever), { prefix: "/orders" });
    await app.register(fastifyGate(testGate({ rules })));
    const request = { method: "POST", url: "/orders/7", payload: { a: 1 } };
    expect((await app.inject(request)).statusCode).toBe(401);
    expect((await app.inject({ ...request, headers: await signedIn() })).json()).toEqual([{ a: 1 }, "ada"]);
    const headers = { ...(await signedIn()), "content-type": "application/json" };
    const body = JSON.stringify("x".repeat(500_000));
    expect((await (await fetch(`${await start(app)}/orders/7`, { method: "POST", headers, body })).json())[1]).toBe(
      "ada",
    );
  });

  it.each([
    ["an empty parameter", "/files/", "GET /files/*", {}],
    ["a parameter that is too long", `/files/${"a".repeat(101)}`, "GET /files/:name", {}],
    ["a slash that it drops", "/open/", "GET /open/*", { ignoreTrailingSlash: true }],
  ])("runs no handler under an open rule through %s", async (_what, url, open, routerOptions) => {
    const closed = { "GET /files/:name": authenticated, "GET /files/*": authenticated, "GET /*": authenticated };
    const all = { ...closed, [open]: { public: true } };
    const app = await Fastify({ routerOptions }).register(fastifyGate(testGate({ rules: all })));
    for (const key of Object.keys(all)) app.get(key.slice(4), async () => key);
    expect((await app.inject(url)).headers["sallyport-reason"]).toBe("PATH_AMBIGUOUS");
  });
});

describe("guardFetch", () => {
  const ask = async (handle, init = {}, ...rest) =>
    handle(new Request("http://localhost/orders/7", { headers: await signedIn(), ...init }), ...rest);

  it("passes further arguments on, and an error that is no refusal", async () => {
    const handle = guardFetch(testGate({ rules }), (request, more) => {
      if (!more) throw new RangeError("the handler's own");
      return Response.json([callerOf(request).identity.subject, more]);
    });
    expect(await (await ask(handle, {}, 7)).json()).toEqual(["ada", 7]);
    await expect(ask(handle)).rejects.toThrow(RangeError);
  });

  it("keeps a redirect private, and a response's status and cookies", async () => {
    const gate = testGate({ rules });
    const moved = await ask(guardFetch(gate, () => Response.redirect("https://example.com/", 302)));
    expect([moved.status, moved.headers.get("cache-control")]).toEqual([302, "private"]);
    const headers = [
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"],
      ["cache-control", "public, max-age=5"],
    ];
    const made = await ask(guardFetch(gate, () => new Response("made", { status: 201, headers })));
    expect([made.status, await made.text(), made.headers.getSetCookie()]).toEqual([201, "made", ["a=1", "b=2"]]);
    expect(made.headers.get("cache-control")).toBe("private, max-age=5");
  });

  it("keeps the caller in a body's stream, and cancels that with the refusal", async () => {
    const gate = testGate({ rules });
    let cancelled;
    const source = {
      pull: (controller) => controller.enqueue(Buffer.from(currentCaller().identity.subject)),
      cancel(reason) {
        cancelled = reason;
      },
    };
    const headers = { "content-type": "text/event-stream" };
    const response = await ask(
      guardFetch(gate, () => new Response(new ReadableStream(source, { highWaterMark: 0 }), { headers })),
    );
    const reader = response.body.getReader();
    expect(String((await reader.read()).value)).toBe("ada");
    await gate.revoke({ issuer, subject: "ada" });
    await expect(reader.read()).rejects.toMatchObject({ reason: "TOKEN_REVOKED" });
    expect(cancelled.reason).toBe("TOKEN_REVOKED");
  });

  it.each([
    ["a body", () => new ReadableStream()],
    ["its body dropped by the router", () => null],
    ["no caller", () => new ReadableStream(), { headers: {} }],
  ])("watches no answer to HEAD with %s, and aborts its signal", async (_what, body, init = {}) => {
    const gate = testGate({ rules: { "GET /orders/:id": { optional: true } } });
    let signal;
    const handle = guardFetch(gate, (request) => {
      signal = signalOf(request);
      return new Response(body(), { headers: { "content-type": "text/event-stream" } });
    });
    const response = await ask(handle, { method: "HEAD", ...init });
    expect([response.status, gate.stats().openStreams, signal.aborted]).toEqual([200, 0, true]);
  });

  it("watches no response until it is read, and then gives nothing to a caller who is revoked", async () => {
    const gate = testGate({ rules });
    const body = ReadableStream.from([Buffer.from("secret")]);
    const handle = guardFetch(gate, () => new Response(body, { headers: { "content-type": "text/event-stream" } }));
    const response = await ask(handle);
    expect(gate.stats().openStreams).toBe(0);
    await gate.revoke({ issuer, subject: "ada" });
    await expect(response.body.getReader().read()).rejects.toMatchObject({ reason: "TOKEN_REVOKED" });
  });

  it.runIf(process.version.startsWith("v20."))("leaves a whole body of Node's own Response alone", async () => {
    const made = Response.json({});
    expect(await ask(guardFetch(testGate({ rules }), () => made))).toBe(made);
  });

  it("says once that it cannot close a handshake's socket", async () => {
    const logger = recordingLogger();
    const handle = guardFetch(testGate({ rules, logger }), () => new Response());
    await ask(handle, { headers: { ...(await signedIn()), upgrade: "h2c" } });
    expect(logger.lines).toEqual([]);
    for (const _ of [1, 2]) await ask(handle, { headers: { ...(await signedIn()), upgrade: "websocket" } });
    expect(logger.lines).toMatchObject([{ level: "warn", message: expect.stringContaining("guardUpgrade") }]);
  });

  it("refuses the alias that Next.js has for every path, and only there", async () => {
    const handle = guardFetch(testGate({ rules: { "GET /*": { public: true } } }), () => new Response());
    const request = () => new Request("http://localhost/_next/data/build/admin.json");
    expect(reasonOf(await handle(Object.assign(request(), { nextUrl: {} })))).toBe("PATH_AMBIGUOUS");
    expect((await handle(request())).status).toBe(200);
  });

  it("says once that it has no certificate to give", async () => {
    const logger = recordingLogger();
    const gate = testGate({ rules, logger, authenticators: [testJwt({ from: { certificate: true } })] });
    const handle = guardFetch(gate, () => new Response());
    for (const _ of [1, 2]) expect((await ask(handle, { headers: {} })).status).toBe(401);
    expect(logger.lines.filter(({ level }) => level === "warn")).toMatchObject([{ message: /certificate/ }]);
  });

  it("leaves the whole bodies of Hono's server for Node alone, and cuts its streams", async () => {
    const globals = { Request, Response };
    onTestFinished(() => {
      for (const [name, value] of Object.entries(globals)) Object.defineProperty(globalThis, name, { value });
    });
    const gate = testGate({ rules });
    const made = [];
    const handle = guardFetch(gate, ({ url }) => {
      const start = (controller) => controller.enqueue(Buffer.from("first"));
      made.push(new Response(url.endsWith("whole") ? "whole" : new ReadableStream({ start })));
      return made.at(-1);
    });
    const sent = [];
    const url = await serveHttp(getRequestListener(async (request) => sent[sent.push(await handle(request)) - 1]));
    const headers = await signedIn();
    const whole = await fetch(`${url}/orders/whole`, { headers });
    expect([await whole.text(), whole.headers.get("cache-control"), sent[0] === made[0]]).toEqual([
      "whole",
      "private",
      true,
    ]);
    const stream = await fetch(`${url}/orders/stream`, { headers });
    await gate.revoke({ issuer, subject: "ada" });
    await expect(stream.text()).rejects.toThrow("terminated");
  });
});
