import { once } from "node:events";
import { createServer } from "node:http";
import websocket from "@fastify/websocket";
import Fastify from "fastify";
import { fastifyGate } from "sallyport/fastify";
import { callerOf, guardUpgrade } from "sallyport/http";
import { describe, expect, it } from "vitest";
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
  return listen(server);
}

async function onFastify(gate) {
  const app = await Fastify().register(websocket).register(fastifyGate(gate));
  const greet = (client, request) =>
    client.on("message", () => client.send(`hello, ${callerOf(request).identity.subject}`));
  await app.get("/events", { websocket: true }, greet).ready();
  return listen(app.server);
}

describe.each([
  ["guardUpgrade", fromManual, true],
  ["@fastify/websocket", onFastify, false],
])("%s", (_name, serve, saysWhy) => {
  async function start() {
    const clock = manualClock();
    const gate = testGate({ rules, roles, authenticators: [testJwt({ clock, from: { cookie: "session" } })] });
    const cookie = `session=${await sign({ roles: ["staff"] })}`;
    return { gate, clock, cookie, url: await serve(gate) };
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

it("closes a refused socket that its client keeps open", async () => {
  const { port, seen } = await serveUpgrades(testGate({ rules }));
  const { socket, received } = await rawSocket(port, { allowHalfOpen: true });
  socket.write(`${HANDSHAKE}\r\n`);
  await expect.poll(() => seen[0]?.destroyed).toBe(true);
  await expect.poll(received).toMatch(/^HTTP\/1.1 401 Unauthorized\r\n.*connection: close\r\n\r\n\{.*\}$/s);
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
