import { once } from "node:events";
import { createServer, ServerResponse } from "node:http";
import websocket from "@fastify/websocket";
import { createAdaptorServer, upgradeWebSocket } from "@hono/node-server";
import Fastify from "fastify";
import { currentCaller } from "sallyport";
import { fastifyGate } from "sallyport/fastify";
import { callerOf, guardUpgrade, httpMiddleware } from "sallyport/http";
import { describe, expect, it, vi } from "vitest";
import { WebSocketServer } from "ws";
import { rawSocket } from "../server/served.js";
import { openSocket } from "../support/frameworks.js";
import { issuer, latch, manualClock, sign, signedIn, testGate, testJwt } from "../support/issuer.js";
import { importExample } from "../support/manual.js";
import { listen } from "../support/sockets.js";

const HANDSHAKE = "GET /events HTTP/1.1\r\nhost: localhost\r\nconnection: upgrade\r\nupgrade: websocket\r\n";
const rules = { "GET /events": { permissions: ["watch"] } };
const roles = { staff: { permissions: ["watch"] } };

async function fromManual(gate) {
  const server = createServer();
  await importExample("frameworks", "WebSockets", { gate, server });
  return server;
}

const onFastify = (isGateFirst) => async (gate) => {
  const plugins = [websocket, fastifyGate(gate)];
  const app = Fastify();
  for (const plugin of isGateFirst ? plugins.reverse() : plugins) await app.register(plugin);
  const greet = (client, request) =>
    client.on("message", () => client.send(`hello, ${callerOf(request).identity.subject}`));
  await app.get("/events", { websocket: true }, greet).ready();
  return app.server;
};

async function onHono(gate, ...middleware) {
  const { api, app } = await importExample("frameworks", "Hono", { gate });
  const greet = (c) => ({ onMessage: (_event, client) => client.send(`hello, ${callerOf(c.req).identity.subject}`) });
  api.get("/events", ...middleware, upgradeWebSocket(greet));
  const websocket = { server: new WebSocketServer({ noServer: true }) };
  return createAdaptorServer({ fetch: app.fetch, websocket, overrideGlobalObjects: false });
}

/** As express-ws does it: the middleware gets a response that leads nowhere. */
function behindMiddleware(gate) {
  const [guard, sockets] = [httpMiddleware(gate), new WebSocketServer({ noServer: true })];
  return createServer().on("upgrade", (request, socket, head) =>
    guard(request, new ServerResponse(request), () => sockets.handleUpgrade(request, socket, head, () => {})),
  );
}

describe.each([
  ["guardUpgrade", fromManual, true],
  ["@fastify/websocket before the gate", onFastify(false), false],
  ["@fastify/websocket after the gate", onFastify(true), false],
  ["Hono's upgradeWebSocket", onHono, false],
])("%s", (_name, create, saysWhy) => {
  async function start() {
    const clock = manualClock();
    const gate = testGate({ rules, roles, authenticators: [testJwt({ clock, from: { cookie: "session" } })] });
    const cookie = `session=${await sign({ roles: ["staff"] })}`;
    const server = await create(gate);
    return { gate, clock, cookie, server, url: await listen(server) };
  }

  it("makes no handshake without a credential, without a rule, or with another origin's cookie", async () => {
    const { url, cookie } = await start();
    expect(await openSocket(`${url}/events`)).toMatchObject({ status: 401, reason: "CREDENTIAL_MISSING" });
    expect(await openSocket(`${url}/other`, { cookie })).toMatchObject({ status: 403, reason: "NO_RULE" });
    const foreign = await openSocket(`${url}/events`, { cookie, origin: "https://other.test" });
    expect(foreign).toMatchObject({ status: 403, reason: "CSRF_REJECTED" });
  });

  it.each([
    ["TOKEN_REVOKED", ({ gate }) => gate.revoke({ issuer, subject: "ada" })],
    ["TOKEN_EXPIRED", ({ clock }) => clock.advance(3_600_000)],
    ["PERMISSION_MISSING", ({ gate }) => gate.roles.set("staff", {})],
    ["GATE_CLOSED", ({ gate }) => gate.close()],
  ])("closes an idle socket for %s", async (reason, cause) => {
    const parts = await start();
    const { client } = await openSocket(`${parts.url}/events`, { cookie: parts.cookie, origin: parts.url });
    client.send("who");
    expect(String(await once(client, "message").then(([text]) => text))).toBe("hello, ada");
    const closed = once(client, "close");
    await cause(parts);
    expect((await closed).map(String)).toEqual(saysWhy ? ["1008", reason] : ["1006", ""]);
    expect(parts.gate.stats().openStreams).toBe(0);
  });

  it("closes a refused socket that its client keeps open", async () => {
    const { url, server } = await start();
    const accepted = once(server, "connection");
    const { socket, received } = await rawSocket(Number(new URL(url).port), { allowHalfOpen: true });
    socket.write(`${HANDSHAKE}\r\n`);
    const [seen] = await accepted;
    await expect.poll(() => seen.destroyed).toBe(true);
    await expect.poll(received).toMatch(/^HTTP\/1.1 401 Unauthorized\r\n.*connection: close\r\n/is);
    if (saysWhy) await expect.poll(received).toMatch(/connection: close\r\n\r\n\{.*\}$/s);
  });

  it("forgets a socket that its client closes", async () => {
    const { url, cookie, gate } = await start();
    const { client } = await openSocket(`${url}/events`, { cookie });
    expect(gate.stats().openStreams).toBe(1);
    client.close();
    await expect.poll(() => gate.stats().openStreams).toBe(0);
  });
});

async function serveUpgrades(gate) {
  const sockets = { seen: [], admitted: [] };
  const server = createServer()
    .on("connection", (socket) => sockets.seen.push(socket))
    .on(
      "upgrade",
      guardUpgrade(gate, (_request, socket) => sockets.admitted.push(socket)),
    );
  return { ...sockets, port: Number(new URL(await listen(server)).port) };
}

it("closes the socket of a handshake that a library passed through middleware", async () => {
  const gate = testGate({ rules, roles });
  const url = await listen(behindMiddleware(gate));
  const { client } = await openSocket(`${url}/events`, await signedIn({ roles: ["staff"] }));
  const closed = once(client, "close");
  await gate.revoke({ issuer, subject: "ada" });
  expect((await closed)[0]).toBe(1006);
});

it("closes a socket that Hono's server accepts although middleware has thrown after its route", async () => {
  const gate = testGate({ rules, roles });
  const failLate = (_c, next) => next().then(() => gate.require(currentCaller(), { scopes: ["chat"] }));
  const url = await listen(await onHono(gate, failLate));
  const { client } = await openSocket(`${url}/events`, await signedIn({ roles: ["staff"] }));
  await gate.revoke({ issuer, subject: "ada" });
  await expect.poll(() => client.readyState, { timeout: 2000 }).toBe(client.CLOSED);
});

it("answers a refusal that the handler throws, or breaks off the answer that it had begun", async () => {
  const gate = testGate({ rules, roles });
  const sockets = new WebSocketServer({ noServer: true });
  const upgrade = guardUpgrade(gate, async (request, socket, head) => {
    if (request.url.endsWith("late")) sockets.handleUpgrade(request, socket, head, () => {});
    await gate.require(currentCaller(), { scopes: ["chat"] });
  });
  const [url, headers] = [await listen(createServer().on("upgrade", upgrade)), await signedIn({ roles: ["staff"] })];
  expect(await openSocket(`${url}/events`, headers)).toMatchObject({ status: 403, reason: "SCOPE_MISSING" });
  const { client } = await openSocket(`${url}/events?late`, headers);
  await expect.poll(() => [client.readyState, gate.stats().openStreams]).toEqual([client.CLOSED, 0]);
});

it("gives the manual's listener no message that was buffered before a revocation", async () => {
  const gate = testGate({ rules, roles });
  let accepted;
  class Pausing extends WebSocketServer {
    handleUpgrade(request, socket, head, done) {
      super.handleUpgrade(request, socket, head, (client) => {
        accepted = { socket, client, send: vi.spyOn(client, "send") };
        done(client);
        client.pause();
      });
    }
  }
  const server = createServer();
  await importExample("frameworks", "WebSockets", { gate, server }, { ws: { WebSocketServer: Pausing } });
  const { client } = await openSocket(`${await listen(server)}/events`, await signedIn({ roles: ["staff"] }));
  client.send("who");
  await expect.poll(() => accepted.socket.readableLength).toBeGreaterThan(0);
  const delivered = once(accepted.client, "message");
  await gate.revoke({ issuer, subject: "ada" });
  await delivered;
  expect(accepted.send).not.toHaveBeenCalled();
});

it("survives a reset while it decides, and starts no handler", async () => {
  const [entered, release] = [latch(), latch()];
  const enrich = () => Promise.all([entered.open(), release.opened]).then(() => undefined);
  const gate = testGate({ rules, roles, enrich });
  const { port, seen, admitted } = await serveUpgrades(gate);
  const { socket } = await rawSocket(port);
  const headers = await signedIn({ roles: ["staff"] });
  socket.write(`${HANDSHAKE}authorization: ${headers.authorization}\r\n\r\n`);
  await entered.opened;
  socket.resetAndDestroy();
  await expect.poll(() => seen[0].destroyed).toBe(true);
  release.open();
  await gate.authenticate(new Headers(headers));
  await new Promise(setImmediate);
  expect([admitted, gate.stats().openStreams]).toEqual([[], 0]);
});
