// What proxies, preview deployments and generated clients do to a request.
import express from "express";
import { createApiKeys, createSessions, memoryStore } from "sallyport";
import { cors, httpMiddleware } from "sallyport/http";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import {
  audience,
  bearer,
  issuer,
  key,
  outcome,
  recordingLogger,
  sign,
  signedIn,
  testGate,
  testJwt,
} from "../support/issuer.js";
import { account, startSessionServer } from "../support/session-server.js";
import { serveHttp } from "../support/sockets.js";

const logIn = (url, headers) =>
  fetch(`${url}/sallyport.v1.AuthService/Login`, {
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify(account("ada")),
  });
const warningsIn = ({ lines }) => lines.filter(({ level }) => level === "warn").map(({ message }) => message);

describe("X-Forwarded-For", () => {
  async function seen(forwarded, trustedProxies = ["127.0.0.1", "10.0.0.0/8", "fd00::/8"]) {
    const logger = recordingLogger();
    const { url, sessions } = await startSessionServer({ trustedProxies, logger });
    for (let n = 0; n < 2; n++) await logIn(url, { "x-forwarded-for": forwarded });
    return [(await sessions.list("ada"))[0].address, warningsIn(logger)];
  }

  it.each([
    ["198.51.100.7:50123", "198.51.100.7"],
    ["[2001:db8::7]:443", "2001:db8::7"],
    ["[2001:db8::7]", "2001:db8::7"],
    ["2001:db8::7:443", "2001:db8::7:443"],
    ["[::ffff:198.51.100.7]:1", "198.51.100.7"],
    ["192.0.2.1, 198.51.100.7:1, 10.0.0.2:2,[fd00::1]:3", "198.51.100.7"],
  ])("%s is from %s", async (forwarded, address) => expect(await seen(forwarded)).toEqual([address, []]));

  it.each([
    ["192.0.2.1, unknown", undefined, "IP address"],
    ["192.0.2.1:1", [], "trustedProxies"],
    ["192.0.2.1:1", ["10.0.0.1"], "trustedProxies"],
  ])("%s under %j is ignored, with one warning", async (forwarded, trusted, advice) => {
    expect(await seen(forwarded, trusted)).toEqual(["127.0.0.1", [expect.stringContaining(advice)]]);
  });
});

it("warns once of a scheme that it ignores, without its value", async () => {
  const logger = recordingLogger();
  const gate = testGate({
    logger,
    authenticators: [testJwt({ from: [{ header: "authorization", prefix: "Bearer" }, { cookie: "s" }] })],
  });
  for (const authorization of ["Basic s3cr3t", "Basic s3cr3t", "s3cr3t too"])
    await gate.authenticate(new Headers({ authorization, cookie: `s=${await sign()}` }));
  expect(warningsIn(logger)).toEqual([expect.stringContaining('"basic"'), expect.stringContaining("a scheme")]);
  expect(JSON.stringify(logger.lines)).not.toContain("s3cr3t");
});

it.each([undefined, { header: "x-api-key" }])(
  "takes one key in two headers, when keys are read from %j",
  async (from) => {
    const store = memoryStore();
    const apiKeys = createApiKeys({ store, prefix: "shop", from });
    const gate = testGate({ store, authenticators: [testJwt(), apiKeys.authenticator] });
    const create = async () => (await apiKeys.create({ name: "export", tenantId: "acme" })).key;
    const [one, other] = [await create(), await create()];
    const send = (second) => outcome(gate.authenticate(new Headers({ ...bearer(one), "x-api-key": second })));
    expect([await send(one), await send(other)]).toEqual(["ok", "CREDENTIAL_AMBIGUOUS"]);
  },
);

describe("an origin pattern", () => {
  const origins = ["https://*.preview.app.test", "http://*.localhost:3000"];

  it.each([
    ["https://pr-7.preview.app.test", true],
    ["http://shop.localhost:3000", true],
    ["https://preview.app.test", false],
    ["https://.preview.app.test", false],
    ["https://a.b.preview.app.test", false],
    ["https://*.preview.app.test", false],
    ["http://pr-7.preview.app.test", false],
    ["https://pr-7.preview.app.test:8443", false],
    ["https://pr-7.preview.app.test.evil.test", false],
    ["https://pr-7xpreview.app.test", false],
    ["https://evil.test/.preview.app.test", false],
  ])("says of %s in CORS and in trustedOrigins alike: %s", async (origin, isAllowed) => {
    const { url } = await startSessionServer({
      cookies: true,
      trustedOrigins: origins,
      front: cors({ origins, credentials: true }),
    });
    const { status, headers } = await logIn(url, { origin, "sec-fetch-site": "cross-site" });
    expect([status, headers.get("access-control-allow-origin")]).toEqual(isAllowed ? [200, origin] : [403, null]);
  });

  it.each([
    "https://*",
    "https://*.com",
    "https://pr-*.app.test",
    "https://a.*.app.test",
    "https://*.*.app.test",
    "*.app.test",
    "https://*.App.test",
    "https://*.app.test:443",
    "https://*.app.test/",
  ])("cannot be %s", (pattern) => {
    expect(() => cors({ origins: [pattern] })).toThrow("first label");
    expect(() => testGate({ trustedOrigins: [pattern] })).toThrow("first label");
  });
});

describe("encoded slashes", () => {
  async function ask(path, allowEncodedSlashes = true) {
    const rules = {
      "GET /packages/:name": { authenticated: true },
      "GET /packages/:name/:version": { anyRole: ["admin"] },
      "GET /own/:name": { match: [{ field: "name", caller: "subject" }] },
      "GET /old/:name": { public: true },
      "GET /files/*": { public: true },
    };
    const app = express().use((request, _response, next) => {
      request.url = request.url.replace(/^\/old\/(.*)/, "/packages/$1/1");
      next();
    });
    app.use(httpMiddleware(testGate({ rules, allowEncodedSlashes })));
    app.get("/:kind/:name", ({ params }, response) => response.end(params.name));
    const response = await fetch((await serveHttp(app)) + path, { headers: await signedIn({ sub: "team/ada" }) });
    return response.headers.get("sallyport-reason") ?? response.text();
  }

  it("are refused by default", async () => expect(await ask("/packages/a%2Fb", false)).toBe("PATH_AMBIGUOUS"));

  it.each([
    ["/packages/%40shop%2Fcart", "@shop/cart"],
    ["/packages/https%3A%2F%2Fapp.test%2f", "https://app.test/"],
    ["/packages/%2Fetc%2Fpasswd", "PATH_AMBIGUOUS"],
    ["/own/team%2Fada", "team/ada"],
    ["/own/team%2Fbob", "FIELD_MISMATCH"],
    ["/packages/a%2Fb/1", "ROLE_MISSING"],
    ["/old/a%2Fb", "ROLE_MISSING"],
    ["/packages%2Fa", "PATH_AMBIGUOUS"],
    ["/files/a%2Fb", "PATH_AMBIGUOUS"],
    ["/packages/..%2Fadmin", "PATH_AMBIGUOUS"],
    ["/packages/a%2F.", "PATH_AMBIGUOUS"],
    ["/packages/a%252Fb", "PATH_AMBIGUOUS"],
    ["/packages/a%5Cb", "PATH_AMBIGUOUS"],
  ])("by the option, %s gives %s", async (path, expected) => expect(await ask(path)).toBe(expected));
});

describe("cookies without Secure", () => {
  const create = (more) =>
    createSessions({ issuer, audience, keys: key.privateKey, cookies: { dangerouslyAllowHttp: true, ...more } });

  it("have names that a browser takes, sign in, and are warned of", async () => {
    const logger = recordingLogger();
    const { url } = await startSessionServer({ cookies: { dangerouslyAllowHttp: true }, logger });
    const cookies = (await logIn(url, { origin: url })).headers.getSetCookie();
    expect(cookies).toEqual([
      expect.stringMatching(/^sallyport-access=.*HttpOnly/),
      expect.stringMatching(/^sallyport-refresh=.*HttpOnly/),
    ]);
    expect(cookies.join()).not.toContain("Secure");
    expect((await fetch(`${url}/echo`, { headers: { cookie: cookies[0].split(";")[0] } })).status).toBe(200);
    expect(warningsIn(logger)).toEqual([expect.stringContaining("not Secure")]);
  });

  it("are refused where a browser would drop them, and in production", () => {
    for (const more of [{ sameSite: "none" }, { accessName: "__Host-a" }, { refreshName: "__secure-r" }])
      expect(() => create(more)).toThrow("browsers drop");
    vi.stubEnv("NODE_ENV", "production");
    onTestFinished(() => vi.unstubAllEnvs());
    expect(create).toThrow("production");
  });
});
