import { randomBytes } from "node:crypto";
import { generateKey } from "sallyport";
import { expect, it, onTestFinished, vi } from "vitest";
import { latch, manualClock, outcome, seconds, sign, testGate, testJwt, verdict } from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";

const [first, second] = [generateKey(), generateKey()];
const tokenOf = ({ privateKey, publicJwk }, claims) =>
  sign({ exp: seconds() + 900_000, ...claims }, { privateKey, kid: publicJwk.kid });
const MINUTE = 60_000;

/** A key server whose answer the test can change, and a gate that reads it by a manual clock. */
async function setUp(answer = {}, options = () => ({})) {
  const server = { fetches: 0, status: 200, headers: {}, body: { keys: [first.publicJwk] }, ...answer };
  const url = await serveHttp(async (request, response) => {
    server.fetches++;
    await server.wait;
    const body = request.url.endsWith("openid-configuration") ? server.discovery : server.body;
    response.writeHead(server.status, server.headers).end(typeof body === "string" ? body : JSON.stringify(body));
  });
  const clock = manualClock();
  const authenticator = testJwt({ keys: `${url}/jwks`, clock, ...options(url) });
  return { server, clock, url, gate: testGate({ authenticators: [authenticator], cache: { ttl: "30d" } }) };
}

it("fetches once for many first calls, and not before it is needed", async () => {
  const { server, gate } = await setUp();
  expect(server.fetches).toBe(0);
  const verdicts = await Promise.all(Array.from({ length: 20 }, (_, jti) => verdict(gate, tokenOf(first, { jti }))));
  expect([new Set(verdicts), server.fetches]).toEqual([new Set(["ok"]), 1]);
});

it("reads a map from key id to PEM", async () => {
  const { gate } = await setUp({
    body: { [first.publicJwk.kid]: first.publicKey, broken: "junk", other: second.publicKey },
  });
  expect(await verdict(gate, tokenOf(first))).toBe("ok");
  expect(await verdict(gate, tokenOf(second))).toBe("KEY_UNKNOWN");
});

it("copes with keys without alg or kid, duplicates, encryption keys, secrets and junk", async () => {
  const [third, hidden, leaked, secret] = [generateKey(), generateKey(), generateKey(), randomBytes(32)];
  const keys = [
    null,
    { kty: "new" },
    { ...first.publicJwk, alg: undefined, kid: undefined },
    { ...second.publicJwk, kid: "same" },
    { ...second.publicJwk, kid: "same" },
    { ...third.publicJwk, kid: "same" },
    { ...hidden.publicJwk, use: "enc" },
    leaked.privateJwk,
    { kty: "oct", k: secret.toString("base64url") },
  ];
  const { gate } = await setUp({ body: { keys } });
  expect(await verdict(gate, tokenOf(first))).toBe("ok");
  for (const { privateKey } of [second, third]) {
    expect(await verdict(gate, sign({}, { privateKey, kid: "same" }))).toBe("ok");
    expect(await verdict(gate, sign({}, { privateKey }))).toBe("ok");
  }
  expect(await verdict(gate, tokenOf(hidden))).toBe("SIGNATURE_INVALID");
  expect(await verdict(gate, tokenOf(leaked))).toBe("SIGNATURE_INVALID");
  expect(await verdict(gate, sign({}, { alg: "HS256", privateKey: secret }))).toBe("ALGORITHM_MISMATCH");
});

it("looks again for an unknown key, at most once per cooldown", async () => {
  const { server, gate, clock } = await setUp();
  await gate.ready();
  for (let kid = 0; kid < 10; kid++) expect(await verdict(gate, sign({}, { kid: `${kid}` }))).toBe("KEY_UNKNOWN");
  expect(server.fetches).toBe(2);
  server.body = { keys: [first.publicJwk, second.publicJwk] };
  clock.advance(4999);
  expect(await verdict(gate, tokenOf(second))).not.toBe("ok");
  clock.advance(1);
  expect([await verdict(gate, tokenOf(second)), server.fetches]).toEqual(["ok", 3]);
});

it("finds a new key under an old id, and calls a wrong signature so even in an outage", async () => {
  const { server, gate, clock } = await setUp();
  const { kid } = first.publicJwk;
  await gate.ready();
  server.body = { keys: [{ ...second.publicJwk, kid }] };
  expect(await verdict(gate, sign({}, { privateKey: second.privateKey, kid }))).toBe("ok");
  expect([await verdict(gate, tokenOf(first)), server.fetches]).toEqual(["SIGNATURE_INVALID", 2]);
  server.status = 500;
  clock.advance(5000);
  expect([await verdict(gate, tokenOf(first)), server.fetches]).toEqual(["SIGNATURE_INVALID", 3]);
});

it("fetches only once for an unknown key on the very first call", async () => {
  const { server, gate } = await setUp();
  expect([await verdict(gate, tokenOf(second)), server.fetches]).toEqual(["KEY_UNKNOWN", 1]);
});

it("does not hold known keys up while it looks for an unknown one", async () => {
  const { server, gate } = await setUp();
  await gate.ready();
  const release = latch();
  Object.assign(server, { wait: release.opened, body: { keys: [first.publicJwk, second.publicJwk] } });
  const unknown = verdict(gate, tokenOf(second));
  await expect.poll(() => server.fetches).toBe(2);
  expect(await verdict(gate, tokenOf(first))).toBe("ok");
  release.open();
  expect(await unknown).toBe("ok");
});

it.each([
  [{ "cache-control": "public, max-age=120" }, 2 * MINUTE],
  [{ "cache-control": "max-age=120", age: "60" }, MINUTE],
  [{ "cache-control": "no-store" }, MINUTE],
  [{ "cache-control": "no-cache" }, MINUTE],
  [{ "cache-control": "max-age=0" }, MINUTE],
  [{ "cache-control": "max-age=9999999" }, 1440 * MINUTE],
  [{}, 10 * MINUTE],
  [{ "cache-control": "no-cache" }, 20 * MINUTE, "20m"],
  [{ "cache-control": "max-age=3600" }, 5000, "5s"],
])("with %j, a cached caller falls with its key after %d ms", async (headers, lifetime, maxAge) => {
  const { server, gate, clock } = await setUp({ headers }, () => ({ remoteKeys: { maxAge } }));
  const token = await tokenOf(first);
  expect(await verdict(gate, token)).toBe("ok");
  server.body = { keys: [second.publicJwk] };
  clock.advance(lifetime * 0.8);
  expect([await verdict(gate, token), server.fetches]).toEqual(["ok", 1]);
  clock.advance(lifetime * 0.2);
  await expect.poll(() => verdict(gate, token), { interval: 5 }).toBe("KEY_UNKNOWN");
});

it("keeps no call with a known key waiting for a routine refresh", async () => {
  const { server, gate, clock } = await setUp({}, () => ({ remoteKeys: { timeout: "1h" } }));
  const [cached, fresh] = [await tokenOf(first), await tokenOf(first, { jti: "new" })];
  await verdict(gate, cached);
  Object.assign(server, { wait: latch().opened });
  clock.advance(30 * MINUTE);
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  onTestFinished(() => vi.useRealTimers());
  expect([await verdict(gate, cached), await verdict(gate, fresh)]).toEqual(["ok", "ok"]);
  vi.useRealTimers();
  await expect.poll(() => server.fetches).toBe(2);
});

it("waits for the keys after an idle time past maxStale, and does not use the old ones", async () => {
  const { server, gate, clock } = await setUp();
  const token = await tokenOf(first);
  await verdict(gate, token);
  server.body = { keys: [second.publicJwk] };
  clock.advance(70 * MINUTE);
  expect(await verdict(gate, token)).toBe("KEY_UNKNOWN");
});

it("asks for the media type that Kubernetes insists on", async () => {
  const url = await serveHttp(({ headers }, response) => {
    const isAsked = headers.accept.split(", ").includes("application/jwk-set+json");
    response.writeHead(isAsked ? 200 : 406).end(JSON.stringify({ keys: [first.publicJwk] }));
  });
  expect(await verdict(testGate({ authenticators: [testJwt({ keys: url })] }), tokenOf(first))).toBe("ok");
});

it("drops a cached caller as soon as any fetch shows that its key is gone", async () => {
  const { server, gate } = await setUp();
  const token = await tokenOf(first);
  await verdict(gate, token);
  server.body = { keys: [second.publicJwk] };
  expect([await verdict(gate, tokenOf(second)), await verdict(gate, token)]).toEqual(["ok", "KEY_UNKNOWN"]);
});

it("serves the last good keys through an outage for an hour, then is unavailable, then recovers", async () => {
  const { server, gate, clock } = await setUp();
  const token = await tokenOf(first);
  await verdict(gate, token);
  server.status = 500;
  clock.advance(70 * MINUTE - 1);
  expect(await verdict(gate, token)).toBe("ok");
  expect(await verdict(gate, tokenOf(second))).toBe("KEYS_UNAVAILABLE");
  clock.advance(1);
  expect(await verdict(gate, token)).toBe("KEYS_UNAVAILABLE");
  server.status = 200;
  clock.advance(MINUTE);
  expect(await verdict(gate, token)).toBe("ok");
});

it("backs off after failures", async () => {
  const { server, gate, clock } = await setUp({ status: 503 });
  const token = await tokenOf(first);
  for (let step = 0; step < 32; step++) {
    expect(await verdict(gate, token)).toBe("KEYS_UNAVAILABLE");
    clock.advance(250);
  }
  // At 0, 0.5, 1.5, 3.5 and 7.5 seconds.
  expect(server.fetches).toBe(5);
});

it("never backs off for more than 30 seconds", async () => {
  const { server, gate, clock } = await setUp({ status: 503 });
  const token = await tokenOf(first);
  for (const step of [...Array(10).fill(30_000), 29_999]) {
    clock.advance(step);
    await verdict(gate, token);
  }
  expect(server.fetches).toBe(10);
});

const padded = (size) => JSON.stringify({ keys: [first.publicJwk] }).padEnd(size);

it.each([
  ["a document of exactly the size cap", { body: padded(512 * 1024) }, "ok"],
  ["a larger document", { body: padded(512 * 1024 + 1) }, "KEYS_UNAVAILABLE"],
  ["an HTML page", { body: "<html>" }, "KEYS_UNAVAILABLE"],
  ["an error in JSON", { body: { error: "down" } }, "KEYS_UNAVAILABLE"],
  ["a redirect", { status: 302, headers: { location: "/jwks" } }, "KEYS_UNAVAILABLE"],
])("on %s: %s", async (_name, answer, expected) => {
  const { gate, server } = await setUp(answer);
  expect([await verdict(gate, tokenOf(first)), server.fetches]).toEqual([expected, 1]);
});

it("gives up on a server, or an injected fetch, that never answers", async () => {
  const never = new Promise(() => {});
  for (const fetch of [undefined, () => never]) {
    const { gate } = await setUp({ wait: never }, () => ({ fetch, remoteKeys: { timeout: "50ms" } }));
    expect(await verdict(gate, tokenOf(first))).toBe("KEYS_UNAVAILABLE");
    expect(await outcome(gate.ready())).toBe("KEYS_UNAVAILABLE");
  }
});

it.each([
  ["its own issuer", (url) => ({ issuer: url, jwks_uri: `${url}/jwks` }), "ok"],
  ["another issuer", (url) => ({ issuer: `${url}/x`, jwks_uri: `${url}/jwks` }), "KEYS_UNAVAILABLE"],
  ["no key URL", (url) => ({ issuer: url }), "KEYS_UNAVAILABLE"],
])("discovery of a document with %s", async (_name, document, expected) => {
  const { gate, server, url } = await setUp({}, (issuer) => ({ issuer, keys: undefined }));
  server.discovery = document(url);
  expect(await verdict(gate, tokenOf(first, { iss: url }))).toBe(expected);
});

it("does not follow an https issuer's discovery to plain http", async () => {
  const asked = [];
  const fetch = async (url) =>
    asked.push(url) && Response.json({ issuer: "https://issuer.test", jwks_uri: "http://127.0.0.1/jwks" });
  const gate = testGate({ authenticators: [testJwt({ keys: undefined, fetch })] });
  expect(await verdict(gate, tokenOf(first))).toBe("KEYS_UNAVAILABLE");
  expect(asked).toEqual(["https://issuer.test/.well-known/openid-configuration"]);
});
