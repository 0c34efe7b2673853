import { setTimeout as sleep } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import { rawRoute, recovery, route } from "sallyport/server";
import { expect, it } from "vitest";
import { latch } from "../support/issuer.js";
import { capturedLogger, collect, failureOf, protocols, rawSocket, served } from "./served.js";

const open = { rule: { public: true } };
const writeTimeout = "200ms";

it.each(protocols)("ends a slow unary call on $name, and spares streams", async ({ clientOf }) => {
  const release = latch();
  const server = await served({ writeTimeout, inside: () => release.opened });
  const client = clientOf(server);
  const streams = Promise.all([collect(client.serverStream({})), client.clientStream((async function* () {})())]);
  await expect.poll(() => server.state.started).toBe(2);
  expect((await failureOf(client.unary({}))).code).toBe(Code.DeadlineExceeded);
  await expect.poll(() => server.state.cancelled).toBe(1);
  await expect
    .poll(() => server.logger.saying("request"))
    .toMatchObject([{ status: "deadline_exceeded", level: "error" }]);
  release.open();
  expect((await streams)[0]).toHaveLength(2);
});

it("resets a slow route, aborts its signal, and lets it write in vain", async () => {
  const wrote = latch();
  const slow = ({ signal, response }) =>
    new Promise((resolve) =>
      signal.addEventListener("abort", () => resolve(wrote.open(response.setHeader("a", "b").end()))),
    );
  const server = await served({ writeTimeout, http: [route("GET /slow", open, slow)] });
  await expect(fetch(`${server.httpUrl}/slow`)).rejects.toThrow("fetch failed");
  await wrote.opened;
  await expect
    .poll(() => server.logger.lines.filter(({ level }) => level === "error"))
    .toMatchObject([{ status: 504 }]);
});

it("cuts an answer that the client does not read", async () => {
  const server = await served({
    writeTimeout,
    http: [rawRoute("GET /big", open, (_, response) => response.end(Buffer.alloc(2 ** 25)))],
  });
  const { socket } = await rawSocket(server.httpPort);
  socket.pause().write("GET /big HTTP/1.1\r\nhost: a\r\n\r\n");
  await expect.poll(() => server.logger.saying("request"), { timeout: 10_000 }).toMatchObject([{ status: 504 }]);
});

it("spares server-sent events, also where no layer has set a header", async () => {
  const events = async (_request, response) => {
    response.writeHead(200, { "content-type": "text/event-stream" }).write("data: 1\n\n");
    await sleep(400);
    response.end("data: 2\n\n");
  };
  const { httpUrl } = await served({
    writeTimeout,
    layers: [recovery(capturedLogger())],
    http: [rawRoute("GET /events", open, events)],
  });
  expect(await (await fetch(`${httpUrl}/events`)).text()).toBe("data: 1\n\ndata: 2\n\n");
});

it.each(protocols.slice(1))("spares a stream on $name whose path middleware has rewritten", async ({ clientOf }) => {
  const strip = (request, _response, next) => {
    request.url = request.url.replace("/api", "");
    next();
  };
  const server = await served({ writeTimeout, middleware: [strip], inside: () => sleep(200) });
  expect(await collect(clientOf({ httpUrl: `${server.httpUrl}/api` }).serverStream({}))).toHaveLength(2);
});

it("starts no handler once the time is up", async () => {
  const [release, started] = [latch(), []];
  const middleware = [(_request, _response, next) => release.opened.then(next)];
  const server = await served({
    writeTimeout,
    middleware,
    http: [route("POST /a", open, () => started.push("route"))],
  });
  const rpc = failureOf(protocols[2].clientOf(server).unary({}));
  await sleep(50);
  await expect(fetch(`${server.httpUrl}/a`, { method: "POST" })).rejects.toThrow("fetch failed");
  release.open();
  expect([(await rpc).code, started, server.state.started]).toEqual([Code.DeadlineExceeded, [], 0]);
});
