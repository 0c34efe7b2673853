import { once } from "node:events";
import { createServer as createHttp2Server, sensitiveHeaders } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { status } from "@grpc/grpc-js";
import express from "express";
import { AuthError } from "sallyport";
import { protect } from "sallyport/connect";
import { addRoutes, grpcInterceptor, serviceDefinition } from "sallyport/grpc";
import { httpMiddleware } from "sallyport/http";
import { createStack, currentRequestId, recovery, requestIds, requestLog } from "sallyport/server";
import { describe, expect, it } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { recordingLogger, signedIn, testGate } from "../support/issuer.js";
import { probeHandlers, probeRoutes, probeState } from "../support/probe.js";
import { framed, listen, rawCall, serveGrpc, serveHttp } from "../support/sockets.js";
import { capturedLogger, collect, failureOf, holdStream, protocols, served } from "./served.js";

const UUID = /^[0-9a-f-]{36}$/;
const UNARY = "/test.v1.ProbeService/Unary";
const standard = (logger) => createStack([requestIds(), requestLog(logger), recovery(logger)]);

const grpcClient = async (interceptors, register) =>
  createClient(ProbeService, createGrpcTransport({ baseUrl: `http://${await serveGrpc(interceptors, register)}` }));

const alone = (name, transport, build) => ({
  name,
  transport,
  async start({ rule = { optional: true }, inside, gateOptions } = {}) {
    const gate = testGate({ rules: { "/test.v1.ProbeService/*": rule }, ...gateOptions });
    const logger = capturedLogger();
    return { logger, gate, client: await build(standard(logger), gate, probeRoutes(probeState(inside))) };
  },
});

const setups = [
  alone("addRoutes alone", "grpc", (stack, gate, routes) =>
    grpcClient([stack.interceptor, grpcInterceptor(gate, { services: [ProbeService] })], (server) =>
      addRoutes(server, stack.routes(routes)),
    ),
  ),
  alone("Connect alone", "connect", async (stack, gate, routes) => {
    const baseUrl = await listen(
      createHttp2Server(connectNodeAdapter({ routes: stack.routes(protect(gate, routes)) })),
    );
    return createClient(ProbeService, createConnectTransport({ baseUrl, httpVersion: "2" }));
  }),
  ...protocols.map(({ name, transport, clientOf }) => ({
    name: `serve, ${name}`,
    transport,
    async start(options) {
      const server = await served(options);
      return { ...server, client: clientOf(server) };
    },
  })),
];

const logged = async (logger, count) => {
  await expect.poll(() => logger.saying("request").length).toBe(count);
  return logger.saying("request");
};

describe.each(setups)("$name", ({ start, transport }) => {
  const kinds = [
    (client, options) => client.unary({}, options),
    (client, options) => collect(client.serverStream({}, options)),
    (client, options) => client.clientStream((async function* () {})(), options),
  ];

  it("keeps a well-formed request id, replaces any other, and echoes it", async () => {
    const seen = [];
    const { client } = await start({ inside: () => seen.push(currentRequestId()) });
    for (const call of kinds) {
      for (const sent of ["trace-7", 'a"b c', "a".repeat(129), undefined]) {
        let echoed;
        const onHeader = (header) => (echoed = header.get("x-request-id"));
        await call(client, { headers: sent && { "x-request-id": sent }, onHeader });
        expect(echoed).toMatch(sent === "trace-7" ? /^trace-7$/ : UUID);
        expect(new Set(seen.splice(0))).toEqual(new Set([echoed]));
      }
    }
  });

  it("logs one line a request, with its status, latency and subject", async () => {
    const { client, logger } = await start();
    for (const call of kinds) await call(client, { headers: { ...(await signedIn()), "x-request-id": "r1" } });
    const lines = await logged(logger, 3);
    const line = { transport, status: "ok", latencyMs: expect.any(Number), subject: "ada", requestId: "r1" };
    expect(lines).toMatchObject([{ ...line, method: UNARY }, line, line]);
  });

  it("logs and echoes a refusal under the id that the gate has", async () => {
    const gateLog = recordingLogger();
    const { client, logger } = await start({ rule: { authenticated: true }, gateOptions: { logger: gateLog } });
    const ids = [];
    for (const call of kinds) ids.push((await failureOf(call(client))).metadata.get("x-request-id"));
    const expected = ids.map((requestId) => ({ requestId, reason: "CREDENTIAL_MISSING" }));
    expect(gateLog.lines).toMatchObject(expected);
    expect(await logged(logger, 3)).toMatchObject(expected.map((line) => ({ ...line, status: "unauthenticated" })));
  });

  it("logs a stream that its client leaves as canceled", async () => {
    const { client, logger } = await start();
    const controller = new AbortController();
    const { ended } = await holdStream(client, { signal: controller.signal });
    controller.abort();
    await ended;
    expect(await logged(logger, 1)).toMatchObject([{ status: "canceled" }]);
    expect(logger.saying("handler failed")).toEqual([]);
  });

  it.each([
    ["an error", () => Object.assign(new Error("secret"), { code: "EDB" }), Code.Internal, "internal"],
    ["a string", () => "secret", Code.Internal, "internal"],
    ["a wrapped error", () => ConnectError.from(new Error("secret")), Code.Unknown, "unknown"],
  ])("logs %s, and tells the client nothing of it", async (_name, make, code, name) => {
    const { client, logger } = await start({ inside: () => Promise.reject(make()) });
    for (const call of kinds) {
      const error = await failureOf(call(client, { headers: await signedIn() }));
      expect(error).toMatchObject({ code, rawMessage: "internal error" });
      expect(logger.saying("handler failed").at(-1)).toMatchObject({
        level: "error",
        subject: "ada",
        requestId: error.metadata.get("x-request-id"),
        error: { message: expect.stringContaining("secret") },
      });
    }
    expect((await logged(logger, 3)).map((line) => line.status)).toEqual([name, name, name]);
    expect(logger.saying("handler failed")).toHaveLength(3);
  });

  it.each([
    [() => new ConnectError("no such order", Code.NotFound), "not_found", "no such order"],
    [() => new AuthError("ROLE_MISSING"), "permission_denied", "the caller lacks a role"],
  ])("passes a deliberate error on, case %#", async (make, name, rawMessage) => {
    const { client, logger } = await start({ inside: () => Promise.reject(make()) });
    for (const call of kinds) expect(await failureOf(call(client))).toMatchObject({ rawMessage });
    expect((await logged(logger, 3)).map((line) => line.status)).toEqual([name, name, name]);
    expect(logger.saying("handler failed")).toEqual([]);
  });

  it("gives each of many calls its own log context, also with ambient off", async () => {
    const inside = async (caller) => {
      await sleep(2);
      logger.info({ expected: caller.identity.subject }, "inside");
    };
    const { client, logger } = await start({ inside, gateOptions: { ambient: false } });
    const call = async (name, index) =>
      kinds[index % 3](client, { headers: { ...(await signedIn({ sub: name })), "x-request-id": name } });
    await Promise.all([..."abcdefghi"].map(call));
    expect(logger.saying("inside")).toHaveLength(12);
    for (const line of logger.saying("inside"))
      expect([line.subject, line.requestId]).toEqual([line.expected, line.expected]);
  });
});

describe("grpc-js handlers", () => {
  async function start(handlers, wrap = true) {
    const logger = capturedLogger();
    const stack = standard(logger);
    const all = Object.setPrototypeOf({}, { ...probeHandlers(probeState()), ...handlers });
    const client = await grpcClient([stack.interceptor], (server) =>
      server.addService(serviceDefinition(ProbeService), wrap ? stack.handlers(all) : all),
    );
    return { client, logger };
  }
  const secret = (more) => Object.assign(new Error("secret"), more);
  const thrower = () => {
    throw secret();
  };

  it.each([
    ["throws", thrower, true],
    ["rejects", () => Promise.reject(secret()), true],
    ["calls back with an error", (_call, callback) => callback(secret()), true],
    ["calls back with a driver's error", (_call, callback) => callback(secret({ code: 11_000 })), true],
    ["calls back with a DOM exception", (_call, back) => back(new DOMException("secret", "NotFoundError")), true],
    ["calls back with INTERNAL", (_call, callback) => callback({ code: status.INTERNAL, details: "secret" }), true],
    ["is not wrapped and calls back with an error", (_call, callback) => callback(secret()), false],
    ["is not wrapped and calls back with a driver's error", (_call, back) => back(secret({ code: 11_000 })), false],
  ])("recovers when a handler %s", async (_name, unary, wrap) => {
    const { client, logger } = await start({ unary }, wrap);
    expect(await failureOf(client.unary({}))).toMatchObject({ code: Code.Internal, rawMessage: "internal error" });
    expect(logger.saying("handler failed")).toMatchObject([{ method: UNARY, error: { message: "secret" } }]);
  });

  it.each([[thrower], [(call) => call.emit("error", secret())]])(
    "recovers in a stream, case %#",
    async (serverStream) => {
      const { client, logger } = await start({ serverStream });
      expect((await failureOf(collect(client.serverStream({})))).rawMessage).toBe("internal error");
      expect(logger.saying("handler failed")).toMatchObject([{ error: { message: "secret" } }]);
    },
  );

  it("keeps an answer and a status that the handler chose", async () => {
    const unary = ({ request }, callback) =>
      request.action ? callback({ code: status.NOT_FOUND, details: "no order" }) : callback(null, { subject: "ok" });
    const { client, logger } = await start({ unary });
    expect((await client.unary({})).subject).toBe("ok");
    expect(await failureOf(client.unary({ action: "miss" }))).toMatchObject({
      code: Code.NotFound,
      rawMessage: "no order",
    });
    expect((await logged(logger, 2)).map((line) => line.status)).toEqual(["ok", "not_found"]);
  });
});

describe.each([
  {
    name: "node:http",
    build: (stack, guard, handler) => (request, response) =>
      stack.http(request, response, () =>
        guard(request, response, () =>
          handler(request, response).catch((error) => stack.httpError(error, request, response)),
        ),
      ),
  },
  { name: "Express", build: (stack, guard, handler) => express().use(stack.http, guard, handler, stack.httpError) },
])("$name alone", ({ build }) => {
  async function start(handler) {
    const logger = capturedLogger();
    const guard = httpMiddleware(testGate({ rules: { "GET /a": { authenticated: true } } }));
    return { logger, url: `${await serveHttp(build(standard(logger), guard, handler))}/a?key=secret` };
  }

  it("echoes the id and logs each request without its query", async () => {
    const { url, logger } = await start(async (_request, response) => response.end(currentRequestId()));
    const response = await fetch(url, { headers: { ...(await signedIn()), "x-request-id": "r1" } });
    expect([response.headers.get("x-request-id"), await response.text()]).toEqual(["r1", "r1"]);
    const requestId = (await fetch(url, { headers: { "x-request-id": "not ok" } })).headers.get("x-request-id");
    expect(requestId).toMatch(UUID);
    expect(await logged(logger, 2)).toMatchObject([
      {
        transport: "http",
        method: "GET /a",
        status: 200,
        subject: "ada",
        requestId: "r1",
        latencyMs: expect.any(Number),
      },
      { status: 401, reason: "CREDENTIAL_MISSING", requestId },
    ]);
  });

  it("answers a throw with a logged 500, without the headers of the answer that failed", async () => {
    const { url, logger } = await start(async (_request, response) => {
      response.setHeader("set-cookie", "session=1");
      throw new Error("secret");
    });
    const response = await fetch(url, { headers: await signedIn() });
    expect([response.status, await response.json()]).toEqual([500, { code: "internal", message: "internal error" }]);
    expect(response.headers.has("set-cookie")).toBe(false);
    expect(logger.saying("handler failed")).toMatchObject([{ subject: "ada", error: { message: "secret" } }]);
  });

  it("breaks off an answer that had begun", async () => {
    const { url, logger } = await start(async (_request, response) => {
      await new Promise((resolve) => response.write("part", resolve));
      throw new Error("secret");
    });
    await failureOf(fetch(url, { headers: await signedIn() }).then((response) => response.text()));
    expect(await logged(logger, 1)).toMatchObject([{ status: 500 }]);
  });
});

describe("layers of your own", () => {
  it("start in order and end in reverse, and one that throws is reported and skipped", async () => {
    const steps = [];
    const logger = capturedLogger();
    const layer = (name) => ({ start: () => steps.push(`start ${name}`), end: () => steps.push(`end ${name}`) });
    const broken = { start: (exchange) => exchange.setResponseHeader("x-bad", "a\nb") };
    const server = await served({ layers: [layer("a"), broken, layer("b"), recovery(logger)] });
    for (const { clientOf } of protocols) {
      await clientOf(server).unary({});
      await expect.poll(() => steps.length).toBe(4);
      expect(steps.splice(0)).toEqual(["start a", "start b", "end b", "end a"]);
    }
    expect(logger.saying("handler failed")).toHaveLength(protocols.length);
  });

  it("send a header that is set after the first message as a trailer, on grpc-js", async () => {
    let answers = 0;
    const tag = { recover: (exchange) => exchange.setResponseHeader("x-error-id", "e1") };
    const server = await served({ layers: [tag], inside: () => answers++ === 0 || Promise.reject(new Error("late")) });
    const stream = protocols[0].clientOf(server).serverStream({})[Symbol.asyncIterator]();
    await stream.next();
    expect((await stream.next().catch((error) => error)).metadata.get("x-error-id")).toBe("e1");
  });

  it("need a logger where one is due", () => {
    expect(() => recovery()).toThrow("recovery: logger");
    expect(() => requestLog({})).toThrow("requestLog: logger");
  });
});

it("lays the layers' headers over a handler's on gRPC, and keeps the request id out of HPACK's table", async () => {
  const unary = (_request, { responseHeader }) => {
    responseHeader.set("x-request-id", "the handler's");
    responseHeader.set("x-pair-bin", "AQ, Ag");
    return {};
  };
  const { grpcPort } = await served({ routes: (router) => router.service(ProbeService, { unary }) });
  const { stream } = rawCall(`http://127.0.0.1:${grpcPort}`, UNARY, { ...(await signedIn()), "x-request-id": "r1" });
  const [headers] = await once(stream.end(framed()), "response");
  expect(headers).toMatchObject({ "x-request-id": "r1", "x-pair-bin": "AQ==, Ag==" });
  expect(headers[sensitiveHeaders]).toEqual(["x-request-id"]);
});
