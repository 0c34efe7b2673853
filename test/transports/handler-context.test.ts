import { once } from "node:events";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { ServerInterceptingCall } from "@grpc/grpc-js";
import { addRoutes } from "sallyport/grpc";
import { describe, expect, it, vi } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { latch } from "../support/issuer.js";
import { serveGrpc } from "../support/sockets.js";

/** Serves one unary handler. `ended` resolves once grpc-js has told it that the call is over. */
async function serving(unary, onMetadata = (_metadata) => {}) {
  const ended = latch();
  const observe = (_method, call) =>
    new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, next) {
            onMetadata(metadata);
            next(metadata);
          },
          onCancel: () => ended.open(),
        }),
    });
  const routes = (router) => router.service(ProbeService, { unary: (_request, context) => unary(context) ?? {} });
  const address = await serveGrpc([observe], (server) => addRoutes(server, routes));
  const client = createClient(ProbeService, createGrpcTransport({ baseUrl: `http://${address}` }));
  return { client, address, ended: ended.opened };
}

describe("a handler's context under addRoutes", () => {
  it("aborts a signal that the handler took, when the call ends well", async () => {
    const aborted = latch();
    const { client } = await serving(({ signal }) => {
      once(signal, "abort").then(() => aborted.open(signal.reason));
    });
    await client.unary({});
    expect(await aborted.opened).toMatchObject({ name: "AbortError", message: "the call ended" });
  });

  it("gives an aborted signal to code that first asks after the end, with the reason of that moment", async () => {
    const seen = latch();
    const { client, ended } = await serving((context) => void seen.open(context));
    await client.unary({}, { timeoutMs: 60_000 });
    await ended;
    const context = await seen.opened;
    const clock = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 120_000);
    const { signal } = context;
    clock.mockRestore();
    expect(signal.reason).toMatchObject({ name: "AbortError" });
    expect(context.signal).toBe(signal);
  });

  it("says that the deadline passed to a handler that first asks afterwards", async () => {
    const seen = latch();
    const { client, ended } = await serving((context) => {
      vi.spyOn(Date, "now").mockReturnValue(Date.now() + 120_000);
      seen.open(context);
    });
    await client.unary({}, { timeoutMs: 60_000 });
    await ended.finally(() => vi.restoreAllMocks());
    expect((await seen.opened).signal.reason).toMatchObject({ name: "TimeoutError", message: "the deadline passed" });
  });

  it.each([
    ["spread", (context) => ({ ...context })],
    ["inherited from", (context) => Object.create(context)],
    ["behind a proxy", (context) => new Proxy(context, {})],
    ["frozen", (context) => Object.freeze(context)],
  ])("works when it is %s", async (_name, derive) => {
    const { client, address } = await serving((context) => {
      const { requestHeader, responseHeader, responseTrailer, signal, url } = derive(context);
      responseHeader.set("x-head", requestHeader.get("x-in"));
      responseTrailer.set("x-tail", `${signal === context.signal} ${requestHeader === context.requestHeader}`);
      return { subject: url };
    });
    const [onHeader, onTrailer] = [vi.fn(), vi.fn()];
    const { subject } = await client.unary({}, { headers: { "x-in": "a" }, onHeader, onTrailer });
    expect(subject).toBe(`http://${address}/test.v1.ProbeService/Unary`);
    expect(onHeader.mock.calls[0][0].get("x-head")).toBe("a");
    expect(onTrailer.mock.calls[0][0].get("x-tail")).toBe("true true");
  });

  it("sends headers that a handler put in place of its own", async () => {
    const { client } = await serving((context) => {
      context.responseHeader = new Headers({ "x-head": "mine" });
    });
    const onHeader = vi.fn();
    await client.unary({}, { onHeader });
    expect(onHeader.mock.calls[0][0].get("x-head")).toBe("mine");
  });

  it("keeps the request's headers as they were when the handler began", async () => {
    const received = [];
    const { client } = await serving(
      (context) => {
        received[0].set("x-in", "later");
        return { subject: context.requestHeader.get("x-in") };
      },
      (metadata) => received.push(metadata),
    );
    expect((await client.unary({}, { headers: { "x-in": "first" } })).subject).toBe("first");
  });
});
