import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { credentials, Metadata, makeGenericClientConstructor } from "@grpc/grpc-js";
import { generateKey, jwt } from "sallyport";
import { serviceDefinition } from "sallyport/grpc";
import { cors } from "sallyport/http";
import { requestIds, route, serve } from "sallyport/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { ProbeService, RuledService } from "../gen/test/v1/probe_pb.js";
import { createAuthority, hasOpenssl, selfSigned } from "../support/certificates.js";
import { isGrpcTooOldForCertificates } from "../support/grpc-version.js";
import { audience, issuer, signedIn, testGate } from "../support/issuer.js";
import { listen, rawRequest, serveHttp } from "../support/sockets.js";
import { refusalOf } from "../support/transports.js";
import { capturedLogger, collect, FREE_PORTS, failureOf, protocols, rawSocket, served } from "./served.js";

const start = (options) => serve({ gate: testGate(), logger: capturedLogger(), ...FREE_PORTS, ...options });

async function* two() {
  yield* [{}, {}];
}

describe.each(protocols)("$name", ({ clientOf, duplex }) => {
  it("serves every kind of method behind the gate", async () => {
    const server = await served({ rule: { authenticated: true } });
    const client = clientOf(server);
    const options = { headers: await signedIn() };
    const ada = { subject: "ada", ambient: "ada" };
    expect(await client.unary({}, options)).toMatchObject(ada);
    expect(await client.clientStream(two(), options)).toMatchObject(ada);
    expect(await collect(client.serverStream({}, options))).toMatchObject([ada, ada]);
    if (duplex) expect(await collect(client.bidi(two(), options))).toMatchObject([ada, ada]);
    expect(refusalOf(await failureOf(client.unary({})))).toEqual({
      code: "unauthenticated",
      reason: "CREDENTIAL_MISSING",
    });
  });

  it("takes rules from proto options, and says when a method is not implemented", async () => {
    const client = clientOf(
      await served({ routes: (r) => r.service(RuledService, { open: () => ({}) }) }),
      RuledService,
    );
    await client.open({});
    expect(refusalOf(await failureOf(client.defaulted({}))).code).toBe("unauthenticated");
    const headers = await signedIn({ roles: ["staff"] });
    expect(refusalOf(await failureOf(client.defaulted({}, { headers }))).code).toBe("unimplemented");
  });
});

describe("serve", () => {
  it("binds to loopback, returns its addresses and answers a grpc-js client on both ports", async () => {
    const server = await served();
    expect(server.httpUrl).toBe(`http://127.0.0.1:${server.httpPort}`);
    expect(server.grpcAddress).toBe(`127.0.0.1:${server.grpcPort}`);
    const Client = makeGenericClientConstructor(serviceDefinition(ProbeService), "Probe");
    const metadata = Metadata.fromHttp2Headers(await signedIn());
    for (const port of [server.grpcPort, server.httpPort]) {
      const client = new Client(`127.0.0.1:${port}`, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
      onTestFinished(() => client.close());
      const answer = await new Promise((resolve) =>
        client.unary({}, metadata, (error, echo) => resolve(error ?? echo)),
      );
      expect(answer).toMatchObject({ subject: "ada" });
    }
  });

  it("opens no gRPC port when told not to, and runs the routes function once", async () => {
    let runs = 0;
    expect(await served({ grpcPort: false })).toMatchObject({ grpcPort: undefined, grpcAddress: undefined });
    await served({ routes: () => runs++ });
    expect(runs).toBe(1);
  });

  it("denies a path without a rule, and has no handler for a rule alone", async () => {
    const { httpUrl } = await served({ gateOptions: { rules: { "GET /ruled": { public: true } } } });
    expect((await fetch(`${httpUrl}/other`)).headers.get("sallyport-reason")).toBe("NO_RULE");
    expect(await (await fetch(`${httpUrl}/ruled`)).json()).toEqual({ code: "not_found", message: "no such route" });
  });

  it("runs middleware in order before the gate, for RPCs too", async () => {
    const origin = "https://app.test";
    const page = (request, response, next) => (request.url === "/" ? response.end("home") : setImmediate(next));
    const { httpUrl } = await served({
      rule: { authenticated: true },
      middleware: [cors({ origins: [origin] }), page],
    });
    expect(await (await fetch(httpUrl)).text()).toBe("home");
    const headers = { origin, "content-type": "application/json" };
    const refused = await fetch(`${httpUrl}/test.v1.ProbeService/Unary`, { method: "POST", headers, body: "{}" });
    expect([refused.status, refused.headers.get("access-control-allow-origin")]).toEqual([401, origin]);
  });

  it.each([
    ["throws", () => JSON.parse("secret")],
    ["rejects", () => Promise.reject(new Error("secret"))],
    ["passes an error on", (_request, _response, next) => next(new Error("secret"))],
  ])("answers 500 when middleware %s", async (_name, broken) => {
    const later = (_request, _response, next) => setImmediate(next);
    const { httpUrl, logger } = await served({ middleware: [later, broken] });
    const response = await fetch(`${httpUrl}/health`);
    expect([response.status, await response.json()]).toEqual([500, { code: "internal", message: "internal error" }]);
    expect(logger.saying("handler failed")[0].error.message).toContain("secret");
  });

  it("tells the protocols apart when their first bytes come one by one", async () => {
    const { httpPort } = await served();
    const trickle = async (text) => {
      const connection = await rawSocket(httpPort);
      for (const byte of text) await sleep(1, connection.socket.write(byte));
      return connection;
    };
    const http1 = await trickle("PUT /health HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n");
    expect(await http1.closed).toMatch(/^HTTP\/1.1 403/);
    const http2 = await trickle("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    const SETTINGS = 4;
    await expect.poll(() => http2.received().charCodeAt(3)).toBe(SETTINGS);
  });

  it("answers 400 to an RPC whose host cannot be read", async () => {
    const { httpUrl } = await served();
    const { status } = await rawRequest(httpUrl, "/test.v1.ProbeService/Unary", { headers: { host: "a b" } });
    expect(status).toBe(400);
  });
});

describe("components", () => {
  function parts(failing = "") {
    const steps = [];
    const step = (name) => async () => {
      await sleep(1);
      steps.push(name);
      if (name === failing) throw new Error("no route to postgres://app:hunter2@db/shop");
    };
    const components = ["a", "b", "c"].map((name) => ({
      name,
      init: step(`init ${name}`),
      start: step(`start ${name}`),
      stop: step(`stop ${name}`),
    }));
    return { steps, components };
  }
  const UP = "init a,init b,init c,start a,start b,start c";

  it("start in order and stop in reverse, once", async () => {
    const { steps, components } = parts();
    const server = await start({ components });
    expect(steps.join()).toBe(UP);
    await Promise.all([server.stop(), server.stop()]);
    expect(steps.join()).toBe(`${UP},stop c,stop b,stop a`);
  });

  it.each([
    ["init b", "init a,init b,stop a"],
    ["start b", "init a,init b,init c,start a,start b,stop c,stop b,stop a"],
  ])("are rolled back when %s fails", async (failing, expected) => {
    const { steps, components } = parts(failing);
    const { message } = await failureOf(start({ components }));
    expect(message).toBe(
      `cannot start: ${failing.replace(" ", " of ")} failed: no route to postgres://[redacted]@db/shop`,
    );
    expect(steps.join()).toBe(expected);
  });

  it("all stop although one fails and one hangs", async () => {
    const { steps, components } = parts("stop b");
    const server = await start({
      components: [...components, { name: "stuck", stop: () => new Promise(() => {}) }],
      stopTimeout: "500ms",
    });
    await expect(server.stop()).rejects.toThrow("cannot stop stuck, b");
    expect(steps.join()).toBe(`${UP},stop c,stop b,stop a`);
  });

  it.each([
    ["httpPort", "HTTP"],
    ["grpcPort", "gRPC"],
  ])("are rolled back when %s is in use", async (option, name) => {
    const port = Number(new URL(await listen(createServer())).port);
    const { steps, components } = parts();
    await expect(start({ components, [option]: port })).rejects.toThrow(
      `cannot start: the ${name} port ${port} on 127.0.0.1 is in use`,
    );
    expect(steps.join()).toBe(`${UP},stop c,stop b,stop a`);
  });

  it("are rolled back when the issuer publishes no usable key", async () => {
    const url = await serveHttp((_request, response) => response.end('{"keys":[]}'));
    const gate = testGate({ authenticators: [jwt({ issuer, audience, keys: new URL(url) })] });
    const { steps, components } = parts();
    await expect(start({ gate, components })).rejects.toThrow(/^cannot start: the gate is not ready: .*keys/);
    expect(steps.at(-1)).toBe("stop a");
  });
});

describe("start-up", () => {
  const open = { rule: { public: true } };
  it.each([
    [{ prot: 1 }, "unknown option prot"],
    [{ gate: {} }, "gate must be"],
    [{ httpPort: 65_536 }, "httpPort must be a port"],
    [{ grpcPort: "1" }, "grpcPort must be a port"],
    [{ host: "" }, "host must be"],
    [{ drainTimeout: 10 }, "drainTimeout must be a duration"],
    [{ maxHeaderBytes: 16_384 }, "maxHeaderBytes must be a whole number of at least 17408"],
    [{ layers: [requestIds()] }, "layers must include recovery()"],
    [{ layers: [requestIds] }, "layers[0] must be a layer"],
    [{ middleware: [1] }, "middleware[0] must be a function"],
    [{ components: [{ name: "a", stop: 1 }] }, "components[0].stop"],
    [{ components: [{ name: "store", check() {} }] }, "checks.store: that name is taken"],
    [{ health: { ttl: "1s" } }, "unknown option ttl"],
    [{ http: [route("GET /health", open, () => {})] }, "health must be false"],
    [{ http: [route("GET /a", {}, () => {})] }, "GET /a: it has no rule"],
    [{ routes: (r) => r.service(ProbeService, {}) }, "/test.v1.ProbeService/Unary: it has no rule"],
    [{ routes: (r) => r.service(RuledService, {}).service(RuledService, {}) }, "has two handlers"],
  ])("refuses %j", async (options, message) => {
    const error = await failureOf(start(options));
    expect(error).toBeInstanceOf(TypeError);
    expect(error.message).toContain(message);
  });
});

describe.runIf(hasOpenssl)("TLS", () => {
  const authority = hasOpenssl && createAuthority();
  const tls = hasOpenssl && { ...authority.server(), clientCa: authority.cert };
  const ca = authority.cert;
  const byCertificate = {
    name: "certificate",
    from: { certificate: true },
    verify: () => ({ identity: { subject: "certified" } }),
  };
  const gateOptions = { authenticators: [byCertificate] };
  const certified = { tls, gateOptions, grpcPort: isGrpcTooOldForCertificates ? false : 0 };
  const usable = protocols.filter(({ transport }) => transport !== "grpc" || !isGrpcTooOldForCertificates);

  it("opens the gRPC port to a gate that reads certificates only on grpc-js 1.14.5 or later", async () => {
    const started = served({ tls, gateOptions });
    if (isGrpcTooOldForCertificates) await expect(started).rejects.toThrow("1.14.5");
    else expect((await started).grpcPort).toBeGreaterThan(0);
  });

  it("serves gRPC over TLS to a gate that reads no certificates, on any grpc-js", async () => {
    const client = protocols[0].clientOf(await served({ tls }), ProbeService, { ca, ...selfSigned() });
    expect((await client.unary({})).subject).toBe("");
  });

  it.each([
    ["UTF-16", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
    ["bare CR line ends", (text) => text.replaceAll("\n", "\r")],
  ])("reads files that were saved with %s", async (_form, save) => {
    const saved = Object.fromEntries(["cert", "key", "clientCa"].map((name) => [name, save(`${tls[name]}`)]));
    const client = usable[0].clientOf(await served({ ...certified, tls: saved }), ProbeService, {
      ca,
      ...authority.issue(),
    });
    expect((await client.unary({})).subject).toBe("certified");
  });

  describe.each(usable)("$name", ({ clientOf }) => {
    const subjectWith = async (server, pair) =>
      (await clientOf(server, ProbeService, { ca, ...pair }).unary({})).subject;

    it("gives the gate a client's certificate only if the authority signed it", async () => {
      const server = await served(certified);
      expect(server.httpUrl).toMatch(/^https:/);
      expect(await subjectWith(server, authority.issue())).toBe("certified");
      expect(await subjectWith(server, {})).toBe("");
      expect(await subjectWith(server, selfSigned())).toBe("");
    });

    it("can require a certificate", async () => {
      const server = await served({ ...certified, tls: { ...tls, requireClientCertificate: true } });
      await failureOf(subjectWith(server, {}));
      await failureOf(subjectWith(server, selfSigned()));
      expect(server.state.started).toBe(0);
      expect(await subjectWith(server, authority.issue())).toBe("certified");
    });
  });

  it("drops a client that starts no handshake", async () => {
    const server = await served({ tls, headerTimeout: "50ms" });
    for (const port of [server.httpPort, server.grpcPort]) expect(await (await rawSocket(port)).closed).toBe("");
  });

  it.each([
    [{ key: "key.pem" }, "tls.key must be a private key in PEM"],
    [{ key: generateKey("ES256").privateKey }, "tls.key is not the key of tls.cert"],
    [{ key: generateKey("RS256").privateKey }, "tls.key is not the key of tls.cert"],
    [{ cert: "cert.pem" }, "tls.cert must be a certificate in PEM"],
    [{ clientCa: "" }, "tls.clientCa must be certificates in PEM"],
    [{ clientCa: undefined, requireClientCertificate: true }, "needs tls.clientCa"],
  ])("refuses unusable keys, case %#", async (change, message) => {
    await expect(start({ tls: { ...tls, ...change } })).rejects.toThrow(message);
  });
});
