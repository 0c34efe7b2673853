import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:http2";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { rawRoute, route } from "sallyport/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { latch, signedIn } from "../support/issuer.js";
import { refusalOf } from "../support/transports.js";
import { collect, failureOf, holdStream, protocols, rawSocket, served } from "./served.js";

const CLOSED = { code: "unavailable", reason: "GATE_CLOSED" };
/** Longer than a test may take, so a shutdown that waits it out fails. */
const NEVER = { drainTimeout: "10m" };
const open = { rule: { public: true } };

describe.each(protocols)("$name", ({ clientOf }) => {
  it("lets a call finish, and ends idle streams of any caller without waiting out the drain", async () => {
    const release = latch();
    let held = false;
    const server = await served({ ...NEVER, inside: () => held && release.opened });
    const client = clientOf(server);
    const streams = [await holdStream(client), await holdStream(client, { headers: await signedIn() })];
    held = true;
    const call = client.unary({}, { headers: await signedIn() });
    await expect.poll(() => server.state.started).toBe(3);
    const stopped = server.stop();
    await sleep(100);
    release.open();
    expect((await call).subject).toBe("ada");
    for (const { ended } of streams) expect(refusalOf(await ended)).toEqual(CLOSED);
    await stopped;
    expect(server.state.cancelled).toBe(3);
  });

  it("ends a call that outlasts the drain with unavailable", async () => {
    const server = await served({ drainTimeout: "50ms", inside: () => new Promise(() => {}) });
    const call = failureOf(clientOf(server).unary({}));
    await expect.poll(() => server.state.started).toBe(1);
    await server.stop();
    expect(refusalOf(await call)).toEqual(CLOSED);
    expect(server.logger.saying("ended requests that outlasted the drain")).toMatchObject([{ requests: 1 }]);
  });

  it("lets a busy stream finish, and a complete upload get its answer", async () => {
    const server = await served({
      ...NEVER,
      routes: (router) =>
        router.service(ProbeService, {
          async *serverStream() {
            for (let i = 0; i < 30; i++) yield await sleep(50, {});
          },
          async clientStream(messages) {
            await collect(messages);
            return sleep(1500, { subject: "done" });
          },
        }),
    });
    const upload = clientOf(server).clientStream((async function* () {})());
    const download = collect(clientOf(server).serverStream({}));
    await sleep(500);
    await server.stop();
    expect(await download).toHaveLength(30);
    expect((await upload).subject).toBe("done");
  });
});

describe("shutdown", () => {
  it("turns unready first, serves through the delay, and then accepts nothing", async () => {
    const server = await served({ shutdownDelay: "2s" });
    const stopped = server.stop();
    const health = await fetch(`${server.httpUrl}/health`);
    expect([health.status, (await health.json()).status]).toEqual([503, "DOWN"]);
    await protocols[0].clientOf(server).unary({});
    await stopped;
    for (const port of [server.httpPort, server.grpcPort])
      await expect(rawSocket(port)).rejects.toThrow("ECONNREFUSED");
  });

  it("finishes an HTTP request, and waits for no idle connection or event stream", async () => {
    const [began, release] = [latch(), latch()];
    const slow = route("GET /slow", open, () => began.open() ?? release.opened);
    const events = rawRoute("GET /events", open, (_request, response) =>
      response.writeHead(200, { "content-type": "text/event-stream" }).write("data: 1\n\n"),
    );
    const server = await served({ ...NEVER, headerTimeout: "10m", http: [slow, events] });
    const silent = await rawSocket(server.httpPort);
    const stubborn = await rawSocket(server.grpcPort, { allowHalfOpen: true });
    stubborn.socket.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    const stream = failureOf((await fetch(`${server.httpUrl}/events`)).text());
    const pending = fetch(`${server.httpUrl}/slow`);
    await began.opened;
    const stopped = server.stop();
    await silent.closed;
    release.open("done");
    const response = await pending;
    expect([await response.json(), response.headers.get("connection")]).toEqual(["done", "close"]);
    await Promise.all([stream, stopped]);
  });

  it.each(["grpcPort", "httpPort"])("ends a stream on %s that the gate holds for its first message", async (port) => {
    const server = await served({ ...NEVER, rule: { match: { field: "tenant_id", caller: "tenant_id" } } });
    const session = connect(`http://127.0.0.1:${server[port]}`).on("error", () => {});
    onTestFinished(() => session.destroy());
    const headers = { ":method": "POST", ":path": "/test.v1.ProbeService/Bidi", "content-type": "application/grpc" };
    const answer = {};
    const note = (fields) => Object.assign(answer, fields);
    const stream = session.request({ ...headers, ...(await signedIn()) });
    stream.on("response", note).on("trailers", note).on("error", note).resume();
    await expect.poll(() => server.gate.stats().openStreams).toBe(1);
    await server.stop();
    expect(answer).toMatchObject({ "grpc-status": "14", "sallyport-reason": "GATE_CLOSED" });
  });

  it("listens for signals only when asked to, and no longer once stopped", async () => {
    const before = process.listenerCount("SIGTERM");
    await served();
    expect(process.listenerCount("SIGTERM")).toBe(before);
    const server = await served({ signals: true });
    expect(process.listenerCount("SIGTERM")).toBe(before + 1);
    await server.stop();
    expect(process.listenerCount("SIGTERM")).toBe(before);
  });
});

describe.skipIf(process.platform === "win32")("SIGTERM", () => {
  async function startChild(...args) {
    const env = { ...process.env, TSX_TSCONFIG_PATH: "test/tsconfig.json" };
    const child = spawn(process.execPath, ["--import", "tsx", "test/server/child.ts", ...args], {
      env,
      stdio: ["ignore", "pipe", "inherit"],
    });
    onTestFinished(() => child.kill("SIGKILL"));
    const lines = [];
    createInterface(child.stdout).on("line", (line) => lines.push(JSON.parse(line)));
    await expect.poll(() => lines[0]?.msg).toBe("listening");
    const said = () => lines.map(({ msg }) => msg).filter((msg) => msg !== "request");
    return { child, said, exited: once(child, "close"), httpUrl: lines[0].http, grpcAddress: lines[0].grpc };
  }

  it("drains, ends streams, flushes audit, stops components in reverse and exits 0", async () => {
    const server = await startChild();
    const clients = [protocols[0], protocols[3]].map(({ clientOf }) => clientOf(server));
    const streams = await Promise.all(clients.map((client) => holdStream(client)));
    const calls = Promise.all(clients.map((client) => client.unary({})));
    await expect.poll(() => server.said().length).toBe(3);
    server.child.kill("SIGTERM");
    expect(await calls).toHaveLength(2);
    for (const { ended } of streams) expect(refusalOf(await ended)).toEqual(CLOSED);
    expect(await server.exited).toEqual([0, null]);
    expect(server.said().slice(3)).toEqual([
      "stopping",
      "call done",
      "call done",
      "audit flushed",
      "audit flushed",
      "stopped with tasks unfinished",
      "audit flushed",
      "database stopped",
      "audit flushed",
      "stopped",
    ]);
  });

  it("exits 1 when a component cannot stop", async () => {
    const server = await startChild("broken");
    server.child.kill("SIGTERM");
    expect(await server.exited).toEqual([1, null]);
    expect(server.said()).toContain("cannot stop");
  });
});
