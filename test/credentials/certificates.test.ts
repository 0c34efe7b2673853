import { X509Certificate } from "node:crypto";
import { createSecureServer } from "node:http2";
import { Agent, createServer, get } from "node:https";
import { createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { ServerCredentials } from "@grpc/grpc-js";
import { CallerKind, clientCertificates } from "sallyport";
import { connectionValues, protect } from "sallyport/connect";
import { addRoutes, grpcInterceptor } from "sallyport/grpc";
import { callerOf, httpMiddleware } from "sallyport/http";
import { beforeAll, describe, expect, it } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { createAuthority, hasOpenssl, selfSigned } from "../support/certificates.js";
import { isGrpcTooOldForCertificates } from "../support/grpc-version.js";
import { bearer, manualClock, recordingLogger, sign, testGate, testJwt } from "../support/issuer.js";
import { echo, probeRoutes, probeState } from "../support/probe.js";
import { listen, serveGrpc } from "../support/sockets.js";
import { refusalOf } from "../support/transports.js";

const BILLING = "spiffe://example.com/ns/shop/sa/billing";
const WORKER = "spiffe://example.com/worker";
const accepted = { trustDomain: "example.com", names: { [BILLING]: { roles: ["billing"] }, "Reports.internal": {} } };

let authority;
let tls;
let billing;

// Each client is a function that gives the caller's subject, "" for an anonymous call, or the reason for a refusal.
const rpcClient = (createTransport, options) => (pair) => {
  const nodeOptions = { ca: authority.cert, servername: "localhost", ...pair };
  const client = createClient(ProbeService, createTransport({ ...options, nodeOptions }));
  return (headers) =>
    client.unary({}, { headers }).then(
      ({ subject }) => subject,
      (error) => refusalOf(error).reason ?? Promise.reject(error),
    );
};

/** Its agent makes a connection for each request, and resumes the TLS session of the one before. */
const httpsClient = (url) => (pair) => {
  const agent = new Agent({ ca: authority.cert, ...pair });
  return (headers) =>
    new Promise((resolve, reject) =>
      get(`${url}/probe`, { agent, headers }, async (response) => {
        const body = JSON.parse(Buffer.concat(await response.toArray()).toString());
        resolve(response.headers["sallyport-reason"] ?? body.subject);
      }).on("error", reject),
    );
};

/** grpc-js offers no credentials that ask for a certificate and let a bad one in, short of a subclass. */
class LenientCredentials extends ServerCredentials {
  constructor() {
    super({ requestCert: true, rejectUnauthorized: false }, { ca: tls.ca, cert: tls.cert, key: tls.key });
  }
}

const onConnect = (httpVersion, create, adapterOptions) => async (gate, state) => {
  const adapter = connectNodeAdapter({ routes: protect(gate, probeRoutes(state)), ...adapterOptions });
  return rpcClient(createConnectTransport, { baseUrl: await listen(create(tls, adapter), "https"), httpVersion });
};
const onGrpc = (credentials) => async (gate, state) => {
  const interceptors = [grpcInterceptor(gate, { services: [ProbeService] })];
  const address = await serveGrpc(interceptors, (server) => addRoutes(server, probeRoutes(state)), credentials());
  return rpcClient(createGrpcTransport, { baseUrl: `https://${address}` });
};
async function onHttps(gate, state) {
  const guard = httpMiddleware(gate);
  const server = createServer(tls, (request, response) =>
    guard(request, response, () => {
      state.inside(callerOf(request));
      response.end(JSON.stringify(echo(callerOf(request))));
    }),
  );
  return httpsClient(await listen(server, "https"));
}

async function start(serve, { rule = { authenticated: true }, logger = recordingLogger(), ...options } = {}) {
  const authenticators = [clientCertificates({ ...accepted, ...options }), testJwt()];
  const gate = testGate({ authenticators, logger, rules: { "/test.v1.ProbeService/*": rule, "GET /probe": rule } });
  const callers = [];
  const state = probeState((caller) => callers.push(caller));
  return { gate, callers, as: await serve(gate, state) };
}

describe.skipIf(!hasOpenssl)("over TLS", () => {
  beforeAll(() => {
    authority = createAuthority();
    tls = { ...authority.server(), ca: authority.cert, requestCert: true, rejectUnauthorized: false };
    billing = authority.issue({ uris: [BILLING] });
  });

  describe.each([
    ...(isGrpcTooOldForCertificates ? [] : [["grpc-js", onGrpc(() => new LenientCredentials())]]),
    ["Connect, HTTP/2", onConnect("2", createSecureServer, { contextValues: connectionValues })],
    ["Connect, HTTP/1.1", onConnect("1.1", createServer, { contextValues: connectionValues })],
    ["node:https", onHttps],
  ])("%s", (_, serve) => {
    it("makes the verified peer the caller", async () => {
      const { as, callers } = await start(serve, { rule: { anyRole: ["billing"] } });
      const send = as(billing);
      expect([await send(), await send()]).toEqual([BILLING, BILLING]);
      expect(callers[0].identity).toMatchObject({ issuer: "spiffe://example.com", kind: CallerKind.SERVICE });
      expect(callers[0].expiresAt.getTime()).toBe(Date.parse(new X509Certificate(billing.cert).validTo));
      expect(await as(authority.issue({ uris: [WORKER] }))()).toBe("ROLE_MISSING");
    });

    it("takes an unverified certificate for no credential, though the server lets it connect", async () => {
      const { as } = await start(serve);
      const impostors = [selfSigned({ uris: [BILLING] }), createAuthority().issue({ uris: [BILLING] }), {}];
      for (const send of impostors.map(as)) {
        expect([await send(), await send()]).toEqual(["CREDENTIAL_MISSING", "CREDENTIAL_MISSING"]);
      }
    });

    it("does not let a stranger's verified certificate in as anonymous", async () => {
      const { as } = await start(serve, { rule: { optional: true } });
      expect(await as(authority.issue({ dns: ["other.internal"] }))()).toBe("CERTIFICATE_INVALID");
      expect(await as({})()).toBe("");
    });

    it("gives way to a token, and does not stand in for a bad one", async () => {
      const send = (await start(serve)).as(billing);
      expect(await send(bearer(await sign()))).toBe("ada");
      expect(await send(bearer(await sign({ exp: 1 })))).toBe("TOKEN_EXPIRED");
    });

    it("refuses a certificate that expires after the handshake", async () => {
      const clock = manualClock();
      const send = (await start(serve, { clock })).as(billing);
      expect(await send()).toBe(BILLING);
      clock.advance(86_400_000);
      expect(await send()).toBe("TOKEN_EXPIRED");
    });
  });

  it("works with the usual credentials of grpc-js, or does not start on one before 1.14.5", async () => {
    const pair = { cert_chain: Buffer.from(tls.cert), private_key: Buffer.from(tls.key) };
    const started = start(onGrpc(() => ServerCredentials.createSsl(Buffer.from(tls.ca), [pair], true)));
    if (isGrpcTooOldForCertificates) await expect(started).rejects.toThrow("1.14.5");
    else expect(await (await started).as(billing)()).toBe(BILLING);
  });

  it("sees no certificate on Connect without connectionValues, and says so", async () => {
    const logger = recordingLogger();
    const { as } = await start(onConnect("2", createSecureServer), { logger });
    expect(await as(billing)()).toBe("CREDENTIAL_MISSING");
    expect(logger.lines[0].message).toContain("connectionValues");
  });

  it("takes no certificate from a header", async () => {
    const der = new X509Certificate(billing.cert).raw.toString("base64");
    const { as } = await start(onHttps);
    expect(await as(billing)()).toBe(BILLING);
    expect(await as({})(bearer(der))).toBe("TOKEN_MALFORMED");
  });

  it.each([
    [{ dns: ["other.internal", "REPORTS.internal"] }, "reports.internal"],
    [{ dns: ["reports.internal"], uris: [WORKER] }, WORKER],
    [{ dns: ["reports.internal"], uris: ["spiffe://other.test/a"] }, "reports.internal"],
    [{ dns: ['a"b, c', "reports.internal"], ips: ["127.0.0.1"] }, "reports.internal"],
    [{ commonName: "reports.internal" }, "CERTIFICATE_INVALID"],
    [{ dns: ["*.internal"] }, "CERTIFICATE_INVALID"],
    [{ dns: ["a, DNS:reports.internal, DNS:b"] }, "CERTIFICATE_INVALID"],
    [{ dns: [`a", URI:${BILLING}, DNS:"b`] }, "CERTIFICATE_INVALID"],
    [{ dns: [BILLING] }, "CERTIFICATE_INVALID"],
    [{ uris: ["reports.internal"] }, "CERTIFICATE_INVALID"],
    [{ uris: [WORKER, BILLING] }, "CERTIFICATE_INVALID"],
    [{ uris: [WORKER, "https://example.com/a,b"] }, "CERTIFICATE_INVALID"],
    [{ uris: ["spiffe://example.com"] }, "CERTIFICATE_INVALID"],
    [{ uris: ["spiffe://example.com.test/a"] }, "CERTIFICATE_INVALID"],
    [{ uris: ["spiffe://example.com@other.test/a"] }, "CERTIFICATE_INVALID"],
  ])("reads the names %j", async (names, expected) => {
    expect(await (await start(onHttps)).as(authority.issue(names))()).toBe(expected);
  });

  it("accepts only the listed names without a trust domain", async () => {
    const { as, callers } = await start(onHttps, { trustDomain: undefined });
    expect(await as(authority.issue({ uris: [WORKER] }))()).toBe("CERTIFICATE_INVALID");
    expect(await as(authority.issue({ dns: ["other.internal"] }))()).toBe("CERTIFICATE_INVALID");
    await as(authority.issue({ dns: ["reports.internal"] }))();
    await as(billing)();
    expect(callers.map(({ identity }) => identity.issuer)).toEqual(["dns", "spiffe://example.com"]);
  });

  it("refuses an authority's certificate", async () => {
    const signing = authority.issue({ uris: [BILLING], isAuthority: true });
    expect(await (await start(onHttps)).as(signing)()).toBe("CERTIFICATE_INVALID");
  });

  it("revokes one certificate by its serial number, or all of a subject's so far", async () => {
    const { as, gate } = await start(onHttps);
    const renewed = authority.issue({ uris: [BILLING] });
    const issuer = "spiffe://example.com";
    await gate.revoke({ issuer, tokenId: new X509Certificate(billing.cert).serialNumber });
    expect([await as(billing)(), await as(renewed)()]).toEqual(["TOKEN_REVOKED", BILLING]);
    await gate.revoke({ issuer, subject: BILLING });
    expect(await as(renewed)()).toBe("TOKEN_REVOKED");
    await expect.poll(() => as(authority.issue({ uris: [BILLING] }))(), { interval: 400 }).toBe(BILLING);
  });
});

it.each([
  [{}, "trustDomain or names is required"],
  [{ names: {} }, "trustDomain or names is required"],
  [{ trustDomain: "*" }, "clientCertificates: trustDomain"],
  [{ names: ["a.internal"] }, "clientCertificates: names"],
  [{ names: { "*.internal": {} } }, "without wildcards"],
  [{ names: { "spiffe://example.com/*": {} } }, "without wildcards"],
  [{ names: { "a.internal": {}, "A.internal": {} } }, "listed twice"],
  [{ names: { "a.internal": { role: "a" } } }, "unknown option role"],
  [{ names: { "a.internal": false } }, 'names["a.internal"]'],
  [{ trustDomain: "example.com", from: { header: "x-cert" } }, "unknown option from"],
])("refuses the options %j", (options, message) => expect(() => clientCertificates(options)).toThrow(message));
