// A handler commits what it has read once its loop ends, so the loop must end only for an upload that is whole.
import { once } from "node:events";
import { ServerInterceptingCall } from "@grpc/grpc-js";
import { addRoutes, grpcInterceptor, serviceDefinition } from "sallyport/grpc";
import { createStack, recovery, requestLog } from "sallyport/server";
import { describe, expect, it } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { capturedLogger, rawSocket, served } from "../server/served.js";
import { issuer, latch, signedIn, testGate } from "../support/issuer.js";
import { framed, rawCall, serveGrpc } from "../support/sockets.js";
import { serveConnect } from "../support/transports.js";

const rule = { authenticated: true };

/** Reads an upload as a handler would. `ending` says whether the code after the loop ran. */
function reader(before) {
  const [first, ending] = [latch(), latch()];
  async function read(messages) {
    try {
      for await (const _ of messages) {
        first.open();
        await before?.();
      }
    } catch (error) {
      ending.open("threw");
      throw error;
    }
    ending.open("whole");
    return {};
  }
  return { read, first, ending };
}

const routesOf = (read) => (router) =>
  router.service(ProbeService, {
    clientStream: (messages) => read(messages),
    async *bidi(messages) {
      yield {};
      yield await read(messages);
    },
  });

const handlersOf = (read) => ({
  clientStream: async (call, reply) => reply(null, await read(call)),
  async bidi(call) {
    call.write({});
    await read(call.iterator({ destroyOnReturn: false }));
    call.end();
  },
});

const ownGate = () => testGate({ rules: { "/test.v1.ProbeService/*": rule } });

async function onGrpc(register, before = []) {
  const gate = ownGate();
  const address = await serveGrpc([...before, grpcInterceptor(gate, { services: [ProbeService] })], register);
  return { gate, url: `http://${address}` };
}

const addHandlers = (handlers) => (server) => server.addService(serviceDefinition(ProbeService), handlers);

const onPort =
  (port) =>
  async ({ read }) => {
    const server = await served({ rule, routes: routesOf(read), maxMessageBytes: 100 });
    return { ...server, url: `http://127.0.0.1:${server[port]}` };
  };

const servers = {
  "serve() on grpc-js": onPort("grpcPort"),
  "serve() on Connect": onPort("httpPort"),
  addRoutes: ({ read }) => onGrpc((server) => addRoutes(server, routesOf(read))),
  async protect({ read }) {
    const gate = ownGate();
    return { gate, url: await serveConnect(gate, routesOf(read)) };
  },
  async "grpc-js handlers in a stack"({ read }) {
    const logger = capturedLogger();
    const stack = createStack([requestLog(logger), recovery(logger)]);
    return { ...(await onGrpc(addHandlers(stack.handlers(handlersOf(read))), [stack.interceptor])), logger };
  },
  // Neither listens for `error`, and the run fails on one that is not handled.
  "grpc-js handlers that listen for events"({ first, ending }) {
    const listen = (call, finish) =>
      call
        .on("data", first.open)
        .on("end", () => finish(ending.open("whole")))
        .on("close", () => ending.open("threw"));
    return onGrpc(
      addHandlers({
        clientStream: (call, reply) => listen(call, () => reply(null, {})),
        bidi: (call) => listen(call, () => call.end()),
      }),
    );
  },
};

const cuts = {
  reset: (call) => call.reset(),
  "reset without an error code": (call) => call.stream.destroy(),
  disconnected: (call) => call.socket.destroy(),
  "lost to a TCP reset": (call) => call.socket.resetAndDestroy(),
  revoked: (_call, { gate }) => gate.revoke({ issuer, subject: "ada" }),
};

async function upload(server, method, headers) {
  const call = rawCall(server.url, `/test.v1.ProbeService/${method}`, { ...(await signedIn()), ...headers });
  call.stream.write(framed());
  return call;
}

async function expectNoFailure({ logger }) {
  if (!logger) return;
  await expect.poll(() => logger.saying("request").length, { interval: 5 }).toBe(1);
  await new Promise(setImmediate);
  expect(logger.saying("handler failed")).toEqual([]);
}

describe.each(Object.keys(servers))("%s", (name) => {
  describe.each(["ClientStream", "Bidi"])("%s", (method) => {
    it("ends the loop of a whole upload", async () => {
      const handler = reader();
      const call = await upload(await servers[name](handler), method);
      call.stream.end(framed());
      expect([await handler.ending.opened, await call.reason]).toEqual(["whole", "ok"]);
    });

    it.each(Object.keys(cuts))("throws in the loop of an upload that is %s", async (cut) => {
      const handler = reader();
      const server = await servers[name](handler);
      const call = await upload(server, method);
      await handler.first.opened;
      await cuts[cut](call, server);
      expect(await handler.ending.opened).toBe("threw");
      await expectNoFailure(server);
    });

    it("throws in the loop of an upload that times out", async () => {
      // On a slow machine a short deadline can pass before the handler starts.
      for (let ms = 100; ; ms *= 2) {
        const handler = reader();
        const server = await servers[name](handler);
        const { reason } = await upload(server, method, { "grpc-timeout": `${ms}m` });
        if (await Promise.race([handler.first.opened.then(() => false), reason])) continue;
        expect([await handler.ending.opened, await reason]).toEqual(["threw", "4"]);
        return expectNoFailure(server);
      }
    });
  });
});

describe.each(["serve() on grpc-js", "serve() on Connect"])("%s", (name) => {
  it.each(["reset", "disconnected"])("throws when an upload is %s while the handler is busy", async (cut) => {
    const handler = reader(() => expect.poll(() => server.gate.stats().openStreams, { interval: 5 }).toBe(0));
    const server = await servers[name](handler);
    const call = await upload(server, "ClientStream");
    await handler.first.opened;
    cuts[cut](call);
    expect(await handler.ending.opened).toBe("threw");
    await expectNoFailure(server);
  });

  it.each(["ClientStream", "Bidi"])("throws in a %s whose last message is too large", async (method) => {
    const handler = reader();
    const server = await servers[name](handler);
    const call = await upload(server, method);
    await handler.first.opened;
    call.stream.end(framed(Buffer.alloc(200)));
    expect([await handler.ending.opened, await call.reason]).toEqual(["threw", "8"]);
    await expectNoFailure(server);
  });
});

describe("serve() on grpc-js", () => {
  it("still logs what a handler throws of its own after a cut", async () => {
    const handler = reader();
    const read = (messages) => handler.read(messages).catch(() => Promise.reject(new Error("no rollback")));
    const server = await servers["serve() on grpc-js"]({ read });
    const call = await upload(server, "ClientStream");
    await handler.first.opened;
    call.reset();
    await expect
      .poll(() => server.logger.saying("handler failed"))
      .toMatchObject([{ error: { message: "no rollback" } }]);
  });

  it("does not end the loop after a message that is too large, while the client is behind with reading", async () => {
    const handler = reader();
    async function* bidi(messages) {
      yield { padding: new Uint8Array(1_000_000) };
      yield await handler.read(messages);
    }
    const routes = (router) => router.service(ProbeService, { bidi });
    const { grpcAddress } = await served({ rule, routes, maxMessageBytes: 100 });
    const { stream, reason } = await upload({ url: `http://${grpcAddress}` }, "Bidi");
    stream.pause();
    await handler.first.opened;
    await new Promise((resolve) => stream.end(framed(Buffer.alloc(200)), resolve));
    // Each answer to a ping shows that the server has had a further turn.
    for (let turn = 0; turn < 3; turn++) await new Promise((resolve) => stream.session.ping(resolve));
    stream.resume();
    expect([await handler.ending.opened, await reason]).toEqual(["threw", "8"]);
  });
});

it.each([
  ["alone", []],
  ["behind another interceptor", [(_method, call) => new ServerInterceptingCall(call)]],
])(
  "throws after a dropped message that the client has not heard of, with the interceptor %s",
  async (_name, before) => {
    const handler = reader();
    async function* bidi(messages) {
      yield { padding: new Uint8Array(1_000_000) };
      yield await handler.read(messages);
    }
    const server = await onGrpc((grpc) => addRoutes(grpc, (router) => router.service(ProbeService, { bidi })), before);
    const { stream } = await upload(server, "Bidi");
    stream.pause();
    await handler.first.opened;
    stream.end(framed(Buffer.alloc(4 * 1024 * 1024 + 1)));
    expect(await handler.ending.opened).toBe("threw");
  },
);

it("throws in the loop of an HTTP/1.1 upload whose connection is lost", async () => {
  const handler = reader();
  const server = await servers["serve() on Connect"](handler);
  const { socket } = await rawSocket(server.httpPort);
  const { authorization } = await signedIn();
  const head = ["POST /test.v1.ProbeService/ClientStream HTTP/1.1", "host: a", `authorization: ${authorization}`];
  socket.write([...head, "content-type: application/connect+proto", "content-length: 10", "", framed()].join("\r\n"));
  await handler.first.opened;
  await once(socket.destroy(), "close");
  expect(await handler.ending.opened).toBe("threw");
  await expectNoFailure(server);
});

// Connect's own protocol gives a unary message no length, and a prefix of a protobuf message can be a valid one.
it.each(["reset", "reset without an error code", "disconnected"])(
  "does not start a unary Connect handler on a body that is %s",
  async (cut) => {
    const server = await served({ rule });
    const headers = { ...(await signedIn()), "content-type": "application/proto" };
    const call = rawCall(server.httpUrl, "/test.v1.ProbeService/Unary", headers);
    call.stream.write(Buffer.from([0x0a, 1, 0x61]));
    await expect.poll(() => server.gate.stats().cachedCallers, { interval: 5 }).toBe(1);
    await new Promise((resolve) => call.stream.session.ping(resolve));
    cuts[cut](call);
    await expectNoFailure(server);
    await fetch(`${server.httpUrl}/health`);
    expect(server.state.started).toBe(0);
  },
);
