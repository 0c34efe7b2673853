import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fromBinary } from "@bufbuild/protobuf";
import { Code, ConnectError, createClient, createContextValues } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { credentials, Metadata, makeGenericClientConstructor, Server, ServerInterceptingCall } from "@grpc/grpc-js";
import { currentCaller } from "sallyport";
import { addRoutes, grpcInterceptor, serviceDefinition } from "sallyport/grpc";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { ErrorInfoSchema, StatusSchema } from "../../gen/google/rpc/status_pb.js";
import { EchoSchema, ProbeService } from "../gen/test/v1/probe_pb.js";
import { latch, signedIn, testGate } from "../support/issuer.js";
import { probeHandlers, probeRoutes, probeState } from "../support/probe.js";
import { serveGrpc } from "../support/sockets.js";
import { routeServers, rpcTransports, serveConnect } from "../support/transports.js";

const gateWith = (rule, options) => testGate({ rules: { "/test.v1.ProbeService/*": rule }, ...options });
const anyone = { authenticated: true };

describe.each(rpcTransports)("$name", ({ start, name }) => {
  it("sends the reason as google.rpc.ErrorInfo", async () => {
    const { error } = await (await start({ rule: anyone })).call("unary", {});
    expect(error.findDetails(ErrorInfoSchema)).toMatchObject([{ reason: "CREDENTIAL_MISSING", domain: "sallyport" }]);
  });

  // A GET has no body.
  if (name.includes("GET")) return;

  it("gets a refusal through to a client that is still sending", async () => {
    const { call } = await start({ rule: anyone });
    // Node's HTTP/2 client resets its own stream when an answer finds more than 10 MB waiting to be sent.
    const size = name.includes("HTTP/1.1") ? 30e6 : 9e6;
    expect((await call("unary", { message: { action: "x".repeat(size) } })).reason).toBe("CREDENTIAL_MISSING");
  });
});

describe("on Connect", () => {
  it("runs the user's interceptors as the caller, and never for a refused call", async () => {
    const seen = [];
    const interceptors = [(next) => (request) => seen.push(currentCaller()?.identity.subject) && next(request)];
    const baseUrl = await serveConnect(gateWith(anyone), probeRoutes(probeState()), "2", { interceptors });
    const client = createClient(ProbeService, createConnectTransport({ baseUrl, httpVersion: "2" }));
    await expect(client.unary({})).rejects.toThrow(/credential/);
    await expect(client.serverStream({})[Symbol.asyncIterator]().next()).rejects.toThrow(/credential/);
    await client.unary({}, { headers: await signedIn() });
    expect(seen).toEqual(["ada"]);
  });

  it("keeps callers apart when the adapter shares one set of context values", async () => {
    const shared = createContextValues();
    const baseUrl = await serveConnect(gateWith(anyone), probeRoutes(probeState(() => sleep(20))), "2", {
      contextValues: () => shared,
    });
    const client = createClient(ProbeService, createConnectTransport({ baseUrl, httpVersion: "2" }));
    const echoes = await Promise.all(
      ["a", "b"].map(async (sub) => client.unary({}, { headers: await signedIn({ sub }) })),
    );
    expect(echoes.map(({ subject }) => subject)).toEqual(["a", "b"]);
  });

  it("refuses a GET without parsing its message", async () => {
    const url = await serveConnect(gateWith(anyone), probeRoutes(probeState()), "1.1");
    const response = await fetch(`${url}/test.v1.ProbeService/Unary?encoding=json&message=%7Bbroken`);
    expect([response.status, response.headers.get("www-authenticate")]).toEqual([401, "Bearer"]);
  });
});

describe("on grpc-js", () => {
  it("works with a grpc-js client, and behind or before an interceptor that replaces the metadata", async () => {
    const guard = grpcInterceptor(gateWith(anyone), { services: [ProbeService] });
    const replace = (_method, call) =>
      new ServerInterceptingCall(call, {
        start: (next) => next({ onReceiveMetadata: (metadata, pass) => setTimeout(pass, 1, metadata.clone()) }),
      });
    const definition = serviceDefinition(ProbeService);
    for (const interceptors of [
      [guard, replace],
      [replace, guard],
    ]) {
      const address = await serveGrpc(interceptors, (server) =>
        server.addService(definition, probeHandlers(probeState())),
      );
      const client = new (makeGenericClientConstructor(definition, "Probe"))(address, credentials.createInsecure());
      onTestFinished(() => client.close());
      const call = (headers) =>
        new Promise((resolve) =>
          client.unary({}, Metadata.fromHttp2Headers(headers), (error, echo) => resolve(error ?? echo)),
        );
      expect(await call(await signedIn())).toMatchObject({ subject: "ada", ambient: "ada" });
      const error = await call({});
      expect([error.code, error.metadata.get("sallyport-reason")]).toEqual([16, ["CREDENTIAL_MISSING"]]);
      expect(fromBinary(StatusSchema, error.metadata.get("grpc-status-details-bin")[0]).code).toBe(16);
    }
  });

  it("refuses Connect interceptors in addRoutes, which could not run", () => {
    const routes = (router) => router.service(ProbeService, {}, { interceptors: [(next) => next] });
    expect(() => addRoutes(new Server(), routes)).toThrow(/interceptors/);
  });

  it("serves addRoutes without a guard's caller only by throwing", async () => {
    const address = await serveGrpc([], (server) => addRoutes(server, probeRoutes(probeState())));
    await expect(
      createClient(ProbeService, createGrpcTransport({ baseUrl: `http://${address}` })).unary({}),
    ).rejects.toThrow(/internal/);
  });
});

describe.each(routeServers)("one implementation on $name", ({ serve }) => {
  const clientOf = async (implementation) =>
    createClient(
      ProbeService,
      await serve(gateWith({ optional: true }), [ProbeService], (router) =>
        router.service(ProbeService, implementation),
      ),
    );

  it("passes headers and trailers both ways", async () => {
    const client = await clientOf({
      unary(_request, { requestHeader, responseHeader, responseTrailer }) {
        responseHeader.set("x-head", requestHeader.get("x-in"));
        responseTrailer.set("x-tail-bin", requestHeader.get("x-in-bin"));
        return {};
      },
    });
    const [onHeader, onTrailer] = [vi.fn(), vi.fn()];
    await client.unary({}, { headers: { "x-in": "a", "x-in-bin": "AAEC" }, onHeader, onTrailer });
    expect([onHeader.mock.calls[0][0].get("x-head"), onTrailer.mock.calls[0][0].get("x-tail-bin")]).toEqual([
      "a",
      "AAEC",
    ]);
  });

  it("keeps a ConnectError's code, metadata and details, and hides any other error", async () => {
    const client = await clientOf({
      unary({ action }) {
        const metadata = { "x-why": "because", "sallyport-handled": "false" };
        throw action
          ? new ConnectError("no such order", Code.NotFound, metadata, [{ desc: EchoSchema, value: { subject: "x" } }])
          : new Error("hunter2");
      },
    });
    const error = await client.unary({ action: "known" }).catch((thrown) => thrown);
    expect([
      error.code,
      error.rawMessage,
      error.metadata.get("x-why"),
      error.metadata.has("sallyport-handled"),
    ]).toEqual([Code.NotFound, "no such order", "because", false]);
    expect(error.findDetails(EchoSchema)).toMatchObject([{ subject: "x" }]);
    await expect(client.unary({})).rejects.toMatchObject({ code: Code.Internal, rawMessage: "internal error" });
    await expect(client.serverStream({})[Symbol.asyncIterator]().next()).rejects.toMatchObject({
      code: Code.Unimplemented,
    });
  });

  it("gives the handler its deadline, and aborts its signal there", async () => {
    const seen = latch();
    const client = await clientOf({
      async unary(_request, { signal, timeoutMs }) {
        const left = timeoutMs();
        await once(signal, "abort");
        seen.open(left);
        signal.throwIfAborted();
      },
    });
    await expect(client.unary({}, { timeoutMs: 1000 })).rejects.toThrow();
    expect(await seen.opened).toBeLessThanOrEqual(1000);
  });

  it("holds a producer back while the client does not read, and closes it on cancellation", async () => {
    let produced = 0;
    const closed = latch();
    const client = await clientOf({
      async *serverStream() {
        try {
          while (produced < 5000)
            yield { padding: new Uint8Array(65_536).fill(produced++).map((_, i) => (i * 2654435761) >>> 13) };
        } finally {
          closed.open();
        }
      },
    });
    const controller = new AbortController();
    const stream = client.serverStream({}, { signal: controller.signal })[Symbol.asyncIterator]();
    await stream.next();
    for (let before = -1; before !== produced; await sleep(300)) before = produced;
    expect(produced).toBeLessThan(5000);
    controller.abort();
    await closed.opened;
  });

  it("answers a client stream that the handler leaves early", async () => {
    const client = await clientOf({
      async clientStream(requests) {
        for await (const { action } of requests) return { subject: action };
      },
    });
    const requests = (async function* () {
      yield* [{ action: "first" }, { action: "second" }];
    })();
    expect((await client.clientStream(requests)).subject).toBe("first");
  });
});
