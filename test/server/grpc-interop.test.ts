// The cases of gRPC's interoperability suite that need neither Google's credentials nor control of compression, on the
// probe service and with grpc-js as the client.
import { once } from "node:events";
import { Code, ConnectError } from "@connectrpc/connect";
import { Client, credentials, Metadata, makeGenericClientConstructor, status } from "@grpc/grpc-js";
import { serviceDefinition } from "sallyport/grpc";
import { recovery } from "sallyport/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { ProbeService, RuledService } from "../gen/test/v1/probe_pb.js";
import { capturedLogger, served } from "./served.js";

const ProbeClient = makeGenericClientConstructor(serviceDefinition(ProbeService), "Probe");
const bytes = (size) => new Uint8Array(size);
const [SENT, WANTED] = [
  [27_182, 8, 1828, 45_904],
  [31_415, 9, 2653, 58_979],
];

/** `account` is the size of the answer, and `action` the message of an UNKNOWN to fail with. */
function answer({ account, action }, { requestHeader, responseHeader, responseTrailer }) {
  for (const [name, to] of [
    ["x-echo", responseHeader],
    ["x-echo-bin", responseTrailer],
  ])
    if (requestHeader.has(name)) to.set(name, requestHeader.get(name));
  if (action) throw new ConnectError(action, Code.Unknown);
  return { padding: bytes(Number(account)) };
}

const routes = (router) => {
  router.service(RuledService, {});
  router.service(ProbeService, {
    unary: answer,
    async clientStream(requests) {
      let size = 0;
      for await (const { padding } of requests) size += padding.length;
      return { subject: `${size}` };
    },
    async *serverStream({ tags }) {
      for (const size of tags) yield { padding: bytes(Number(size)) };
    },
    async *bidi(requests, context) {
      for await (const request of requests) yield answer(request, context);
    },
  });
};

describe.each(["grpcPort", "httpPort"])("on the %s", (port) => {
  async function connect() {
    const server = await served({ routes, layers: [recovery(capturedLogger(), { keepMessages: true })] });
    const client = new ProbeClient(`127.0.0.1:${server[port]}`, credentials.createInsecure(), {
      "grpc.enable_http_proxy": 0,
    });
    onTestFinished(() => client.close());
    return client;
  }

  /** Makes a call of any kind, and gives all that came back. `drive` gets the call once it has begun. */
  async function run(method, { request, metadata = new Metadata(), options = {} } = {}, drive = () => {}) {
    const [client, messages] = [await connect(), []];
    const { responseStream } = ProbeClient.service[method];
    const keep = (message) => message && messages.push(message);
    const args = [request ?? [], metadata, options, responseStream ? [] : (_error, message) => keep(message)].flat();
    const call = client[method](...args).on("error", () => {});
    let headers;
    call.on("metadata", (received) => (headers = received));
    const ended = new Promise((resolve) => call.on("status", resolve));
    if (responseStream) call.on("data", keep);
    await drive(call);
    const { code, details, metadata: trailers } = await ended;
    if (code === status.OK && responseStream && !call.readableEnded) await once(call, "end");
    return { code, details, headers, trailers, messages, sizes: messages.map(({ padding }) => padding.length) };
  }

  it.each([
    ["empty_unary", 0, 0],
    ["large_unary", 271_828, 314_159],
  ])("%s", async (_name, sent, wanted) => {
    const request = { padding: bytes(sent), account: BigInt(wanted) };
    expect(await run("unary", { request })).toMatchObject({ code: status.OK, sizes: [wanted] });
  });

  it("client_streaming", async () => {
    const { messages } = await run("clientStream", {}, (call) => {
      for (const size of SENT) call.write({ padding: bytes(size) });
      call.end();
    });
    expect(messages).toMatchObject([{ subject: "74922" }]);
  });

  it("server_streaming", async () => {
    expect(await run("serverStream", { request: { tags: WANTED.map(String) } })).toMatchObject({
      code: 0,
      sizes: WANTED,
    });
  });

  it.each([
    ["ping_pong", WANTED],
    ["empty_stream", []],
  ])("%s", async (_name, sizes) => {
    const result = await run("bidi", {}, async (call) => {
      for (const [index, size] of sizes.entries()) {
        call.write({ padding: bytes(SENT[index]), account: BigInt(size) });
        await once(call, "data");
      }
      call.end();
    });
    expect(result).toMatchObject({ code: status.OK, sizes });
  });

  const both = async (request, metadata) => [
    await run("unary", { request, metadata }),
    await run("bidi", { metadata }, (call) => call.end(request)),
  ];

  it("custom_metadata", async () => {
    const metadata = new Metadata();
    metadata.set("x-echo", "first");
    metadata.set("x-echo-bin", Buffer.alloc(3, 0xab));
    for (const { headers, trailers } of await both({ account: 1n }, metadata))
      expect([headers.get("x-echo"), trailers.get("x-echo-bin")]).toEqual([["first"], [Buffer.alloc(3, 0xab)]]);
  });

  it.each([
    ["status_code_and_message", "meant for the client"],
    ["special_status_message", "\t\nwhite space\r\n☂ and 🚪\t\n"],
  ])("%s", async (_name, action) => {
    for (const result of await both({ action }))
      expect(result).toMatchObject({ code: status.UNKNOWN, details: action });
  });

  it.each([
    ["unimplemented_method", "/test.v1.RuledService/Open"],
    ["unimplemented_method, that the server has not heard of", "/test.v1.ProbeService/Later"],
    ["unimplemented_service", "/test.v1.Other/Call"],
  ])("%s", async (_name, path) => {
    const [client, same] = [await connect(), (message) => message];
    const error = await new Promise((resolve) =>
      Client.prototype.makeUnaryRequest.call(client, path, same, same, Buffer.alloc(0), resolve),
    );
    expect(error.code).toBe(status.UNIMPLEMENTED);
  });

  it("cancel_after_begin", async () => {
    expect((await run("clientStream", {}, (call) => call.cancel())).code).toBe(status.CANCELLED);
  });

  it("cancel_after_first_response", async () => {
    const result = await run("bidi", {}, async (call) => {
      call.write({ account: 9n });
      await once(call, "data");
      call.cancel();
    });
    expect(result).toMatchObject({ code: status.CANCELLED, sizes: [9] });
  });

  it("timeout_on_sleeping_server", async () => {
    const { code } = await run("bidi", { options: { deadline: Date.now() + 200 } }, (call) => call.write({}));
    expect(code).toBe(status.DEADLINE_EXCEEDED);
  });
});
