// Responses that go on after the gate has let their request in.
import { once } from "node:events";
import { IncomingMessage, ServerResponse } from "node:http";
import { connect } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import express from "express";
import { AuthError } from "sallyport";
import { callerOf, httpMiddleware, sendRefusal, signalOf } from "sallyport/http";
import { rawRoute } from "sallyport/server";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { rawSocket, served } from "../server/served.js";
import { httpStacks, serveHttp2 } from "../support/frameworks.js";
import { issuer, latch, manualClock, signedIn, testGate, testJwt } from "../support/issuer.js";
import { importExample } from "../support/manual.js";
import { serveHttp } from "../support/sockets.js";

const EVENTS = "text/event-stream";
const DOWNLOAD = "application/x-ndjson";
const HOUR = 3_600_000;

/** Each reason that ends an RPC stream, and how to bring it about. */
const REASONS = {
  TOKEN_REVOKED: ({ gate }) => gate.revoke({ issuer, subject: "ada" }),
  TOKEN_EXPIRED: ({ clock }) => clock.advance(HOUR),
  PERMISSION_MISSING: ({ gate }) => gate.roles.set("staff", {}),
  GATE_CLOSED: ({ gate }) => gate.close(),
};

function watchingGate(rule = {}) {
  const clock = manualClock();
  const gate = testGate({
    authenticators: [testJwt({ clock })],
    roles: { staff: { permissions: ["watch"] } },
    rules: { "* /events": { permissions: ["watch"], ...rule } },
  });
  return { gate, clock, openStreams: () => gate.stats().openStreams };
}

const staff = () => signedIn({ roles: ["staff"], jti: "t1" });

/** "whole" if the rest of a body arrives, and "cut" if it is broken off. */
async function endOf(reader) {
  try {
    while (!(await reader.read()).done);
    return "whole";
  } catch {
    return "cut";
  }
}

describe.each(Object.entries(httpStacks))("%s", (_name, serve) => {
  /** Opens a response that sends one chunk, and its last only once `finish` is called. */
  async function hold(type, { inside = (_request) => {}, rule = {}, ...init } = {}) {
    const parts = watchingGate(rule);
    const finished = latch();
    onTestFinished(finished.open);
    const url = await serve(parts.gate, async (request) => {
      inside(request);
      async function* body() {
        yield "first\n";
        await finished.opened;
        yield "last\n";
      }
      return { type, body: body() };
    });
    const response = await fetch(`${url}/events`, { headers: await staff(), ...init });
    const reader = response.body.getReader();
    await reader.read();
    await expect.poll(parts.openStreams, { interval: 10 }).toBe(1);
    return { ...parts, response, ended: endOf(reader), finish: finished.open };
  }

  it.each(Object.keys(REASONS))("breaks events off for %s, without the handler's help", async (reason) => {
    const open = await hold(EVENTS, { method: reason === "TOKEN_EXPIRED" ? "POST" : "GET" });
    await REASONS[reason](open);
    expect([await open.ended, open.openStreams()]).toEqual(["cut", 0]);
  });

  it.each(Object.keys(REASONS))("aborts the signal with %s, and breaks any response off", async (reason) => {
    let signal;
    const open = await hold(DOWNLOAD, { inside: (request) => (signal = signalOf(request)) });
    expect(signal.aborted).toBe(false);
    await REASONS[reason](open);
    expect(await open.ended).toBe("cut");
    expect(signal.reason).toBeInstanceOf(AuthError);
    expect(signal.reason.reason).toBe(reason);
  });

  it.each([
    ["a download", DOWNLOAD, {}],
    ["events under outliveExpiry", EVENTS, { outliveExpiry: true }],
  ])("lets %s outlive its credential, but not a revocation", async (_what, type, rule) => {
    const open = await hold(type, { rule });
    open.clock.advance(HOUR);
    await sleep(250);
    expect(open.openStreams()).toBe(1);
    await REASONS.TOKEN_REVOKED(open);
    expect(await open.ended).toBe("cut");
  });

  it("forgets a response that ends, keeps it private, and leaves its signal alone", async () => {
    let signal;
    const open = await hold(EVENTS, { inside: (request) => (signal = signalOf(request)) });
    open.finish();
    expect(await open.ended).toBe("whole");
    await expect.poll(open.openStreams).toBe(0);
    expect([signal.aborted, open.response.headers.get("cache-control")]).toEqual([false, "private"]);
  });

  it("forgets a response whose client leaves, and aborts its signal", async () => {
    let signal;
    const controller = new AbortController();
    const open = await hold(EVENTS, { signal: controller.signal, inside: (request) => (signal = signalOf(request)) });
    controller.abort();
    await expect.poll(() => [open.openStreams(), signal.reason?.name]).toEqual([0, "AbortError"]);
  });

  it("answers a handler that signs its own caller out, and watches no short response", async () => {
    const { gate, openStreams } = watchingGate();
    const url = await serve(gate, async (request) => {
      await gate.revoke(callerOf(request));
      await sleep(150);
      return { type: "text/plain", body: `watching ${openStreams()}` };
    });
    expect(await (await fetch(`${url}/events`, { headers: await staff() })).text()).toBe("watching 0");
  });

  it("lets a long poll answer with its signal's reason", async () => {
    const parts = watchingGate();
    const url = await serve(parts.gate, async (request) => {
      await once(signalOf(request), "abort");
      throw signalOf(request).reason;
    });
    const polled = fetch(`${url}/events`, { headers: await staff() });
    await expect.poll(parts.openStreams).toBe(1);
    await REASONS.TOKEN_REVOKED(parts);
    expect((await polled).headers.get("sallyport-reason")).toBe("TOKEN_REVOKED");
  });

  it("lets a long poll answer its signal with a short response of its own", async () => {
    const parts = watchingGate();
    const url = await serve(parts.gate, async (request) => {
      await once(signalOf(request), "abort");
      return { type: "text/plain", body: "goodbye" };
    });
    const polled = fetch(`${url}/events`, { headers: await staff() });
    await expect.poll(parts.openStreams).toBe(1);
    await REASONS.TOKEN_REVOKED(parts);
    expect(await (await polled).text()).toBe("goodbye");
  });

  it.each([EVENTS, DOWNLOAD])("breaks off a %s that begins after the revocation", async (type) => {
    const parts = watchingGate();
    const url = await serve(parts.gate, async () => {
      await REASONS.TOKEN_REVOKED(parts);
      async function* body() {
        yield "first\n";
        await new Promise(() => {});
      }
      return { type, body: body() };
    });
    const read = fetch(`${url}/events`, { headers: await staff() }).then((response) => response.text());
    expect(await read.catch(String)).toMatch(/terminated|fetch failed|TOKEN_REVOKED/);
  });
});

it("resets an HTTP/2 stream, and leaves its connection", async () => {
  const parts = watchingGate();
  const body = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) };
  const session = connect(await serveHttp2(parts.gate, async () => ({ type: EVENTS, body })));
  onTestFinished(() => session.destroy());
  const stream = session.request({ ":path": "/events", ...(await staff()) });
  await once(stream.resume(), "response");
  const failed = once(stream, "error");
  await REASONS.TOKEN_REVOKED(parts);
  expect((await failed)[0].code).toBe("ERR_HTTP2_STREAM_ERROR");
  expect((await once(session.request({ ":path": "/events" }).resume(), "response"))[0][":status"]).toBe(401);
});

/** A handler whose events never end, and the signals of its requests. */
function endless() {
  const signals = [];
  const body = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) };
  return { signals, handle: async (request) => signals.push(signalOf(request)) && { type: EVENTS, body } };
}

it("forgets an answer to HEAD on HTTP/2, and aborts its signal", async () => {
  const [{ gate, openStreams }, { signals, handle }] = [watchingGate(), endless()];
  const session = connect(await serveHttp2(gate, handle));
  onTestFinished(() => session.destroy());
  await once(session.request({ ":method": "HEAD", ":path": "/events", ...(await staff()) }).resume(), "close");
  await expect.poll(() => [openStreams(), signals[0].aborted]).toEqual([0, true]);
});

it("forgets pipelined responses whose connection is lost, and aborts their signals", async () => {
  const [{ gate, openStreams }, { signals, handle }] = [watchingGate(), endless()];
  const { socket } = await rawSocket(Number(new URL(await httpStacks["node:http"](gate, handle)).port));
  socket.write(`GET /events HTTP/1.1\r\nhost: a\r\nauthorization: ${(await staff()).authorization}\r\n\r\n`.repeat(3));
  await expect.poll(openStreams).toBe(3);
  socket.destroy();
  await expect.poll(() => [openStreams(), ...signals.map(({ aborted }) => aborted)]).toEqual([0, true, true, true]);
});

it("breaks off a raw route of serve(), and aborts its signal", async () => {
  let given;
  const events = rawRoute("GET /events", { rule: { authenticated: true } }, (request, response) => {
    given = signalOf(request);
    response.writeHead(200, { "content-type": EVENTS }).write("first\n");
  });
  const { httpUrl, gate } = await served({ http: [events] });
  const response = await fetch(`${httpUrl}/events`, { headers: await staff() });
  await REASONS.TOKEN_REVOKED({ gate });
  expect(await endOf(response.body.getReader())).toBe("cut");
  await expect.poll(() => given.aborted).toBe(true);
});

it("ends the manual's events with their reason", async () => {
  const parts = watchingGate();
  const app = express().use(httpMiddleware(parts.gate));
  await importExample("frameworks", "Server-sent events", { app });
  const response = await fetch(`${await serveHttp(app)}/events`, { headers: await staff() });
  await REASONS.TOKEN_REVOKED(parts);
  expect(await response.text()).toMatch(/^data: \d+\n\n.*event: end\ndata: TOKEN_REVOKED\n\n$/s);
});

it("has no signal for a request that passed no gate", () => {
  expect(() => signalOf(new Request("http://localhost/"))).toThrow("signalOf: this call did not pass through a gate");
});

it("works with a test's stand-ins for a request and a response", async () => {
  const headers = await staff();
  const rawHeaders = Object.entries(headers).flat();
  const request = Object.assign(new IncomingMessage(), { method: "GET", url: "/events", headers, rawHeaders });
  await new Promise((resolve) => httpMiddleware(watchingGate().gate)(request, new ServerResponse(request), resolve));
  expect(signalOf(request).aborted).toBe(false);
  const response = { setHeader: vi.fn(), end: vi.fn() };
  sendRefusal(response, new AuthError("SCOPE_MISSING"));
  expect(response).toMatchObject({ statusCode: 403 });
});
