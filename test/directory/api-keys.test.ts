import { crc32 } from "node:zlib";
import { CallerKind, createApiKeys, createGate, memoryStore } from "sallyport";
import { describe, expect, it, vi } from "vitest";
import {
  authenticate,
  bearer,
  latch,
  manualClock,
  outcome,
  sign,
  testGate,
  testJwt,
  verdict,
} from "../support/issuer.js";
import { describeStores } from "../support/stores.js";
import { transports } from "../support/transports.js";

async function node(store, options, gateOptions) {
  const keys = createApiKeys({ store, ...options });
  const gate = testGate({ authenticators: [testJwt(), keys.authenticator], ...gateOptions });
  await gate.ready();
  return { keys, gate };
}

/** A key with the same id and a right checksum, but another secret. */
function withOtherSecret(key) {
  const body = key.slice(0, -72) + "0".repeat(64);
  return body + crc32(body).toString(16).padStart(8, "0");
}

describeStores((open) => {
  const twoNodes = async (options) => Promise.all((await open()).map((store) => node(store, options)));

  it("creates a key that another node accepts, and stores only its hash", async () => {
    const [first, second] = await open();
    const [here, there] = [await node(first), await node(second)];
    const { key, apiKey } = await here.keys.create({
      name: "ci\0'",
      tenantId: "acme",
      roles: ["r"],
      permissions: ["p"],
    });
    expect(key).toMatch(/^sp_v1_[0-9a-f]{32}_[0-9a-f]{72}$/);
    expect([await there.keys.get(apiKey.id), apiKey.expiresAt.seconds - apiKey.createdAt.seconds]).toEqual([
      apiKey,
      365n * 86_400n,
    ]);
    expect(await authenticate(there.gate, key)).toMatchObject({
      identity: { subject: apiKey.id, tenantId: "acme", kind: CallerKind.API_KEY },
      authorization: { roles: ["r"], permissions: ["p"] },
    });
    const stored = await first.records.get("api-keys-sp", apiKey.id);
    expect([stored.includes(apiKey.id), stored.includes(key.slice(-72, -8))]).toEqual([true, false]);
  });

  it("tells invalid, expired and revoked apart, but only to the key's holder", async () => {
    const clock = manualClock();
    const [{ keys, gate }] = await twoNodes({ clock });
    const [brief, revoked, lasting] = [
      await keys.create({ expiresIn: "30s" }),
      await keys.create(),
      await keys.create({ expiresIn: "never" }),
    ];
    for (const { key } of [brief, revoked]) expect(await verdict(gate, key)).toBe("ok");
    clock.advance(30_000);
    await keys.revoke(revoked.apiKey.id);
    const cases = [
      [brief.key, "API_KEY_EXPIRED"],
      [revoked.key, "API_KEY_REVOKED"],
      [withOtherSecret(revoked.key), "API_KEY_INVALID"],
      [`${lasting.key}0`, "API_KEY_INVALID"],
      [lasting.key, "ok"],
    ];
    for (const [key, reason] of cases)
      expect([await verdict(gate, key), await outcome(keys.validate(key))]).toEqual([reason, reason]);
  });

  it.each(["revoke", "delete"])("reaches another node's cache on %s", async (method) => {
    const [here, there] = await twoNodes();
    const { key, apiKey } = await here.keys.create();
    expect([await verdict(there.gate, key), await here.keys[method](apiKey.id)]).toEqual(["ok", true]);
    await expect.poll(() => verdict(there.gate, key)).toMatch(/^API_KEY_/);
    await there.gate.close();
    expect((await here.keys.get(apiKey.id))?.revokedAt).toEqual(method === "revoke" ? expect.anything() : undefined);
    expect([await here.keys[method]("0".repeat(32)), await here.keys[method]("*")]).toEqual([false, false]);
  });

  it("lists one tenant's keys, oldest first, by pages", async () => {
    const clock = manualClock();
    const [{ keys }] = await twoNodes({ clock });
    for (const [name, tenantId] of [
      ["1", "a"],
      ["x", "a:b"],
      ["2", "a"],
      ["y", undefined],
      ["3", "a"],
      ["4", "a"],
    ]) {
      clock.advance(1);
      await keys.create({ name, tenantId });
    }
    const first = await keys.list("a", { limit: 2 });
    const second = await keys.list("a", { limit: 2, cursor: first.cursor });
    const names = [first, second, await keys.list("")].map(({ apiKeys }) => apiKeys.map(({ name }) => name));
    expect([names, second.cursor]).toEqual([[["1", "2"], ["3", "4"], ["y"]], undefined]);
  });

  it("writes the last use behind the call, at most once a minute", async () => {
    const [[store], clock, release] = [await open(), manualClock(), latch()];
    const swap = vi.fn(store.records.swap);
    const { keys, gate } = await node({ ...store, records: { ...store.records, swap } }, { clock });
    const { key, apiKey } = await keys.create();
    swap.mockClear().mockImplementation((...args) => release.opened.then(() => store.records.swap(...args)));
    for (const _ of [1, 2, 3]) expect(await verdict(gate, key)).toBe("ok");
    release.open();
    await gate.close();
    expect([swap.mock.calls.length, (await keys.get(apiKey.id)).lastUsedAt]).toEqual([1, apiKey.createdAt]);
  });
});

describe.each(transports)("$name", ({ start, kinds }) => {
  it("reads a key from x-api-key or Bearer, and never lets a bad one fall through", async () => {
    const keys = createApiKeys({ store: memoryStore() });
    const { key, apiKey } = await keys.create();
    const { call } = await start({ rule: { optional: true }, authenticators: [testJwt(), keys.authenticator] });
    const send = (headers) => call(kinds[0], { headers });
    for (const headers of [{ "x-api-key": key }, bearer(key)])
      expect((await send(headers)).echoes[0].subject).toBe(apiKey.id);
    expect((await send({ "x-api-key": withOtherSecret(key) })).reason).toBe("API_KEY_INVALID");
    expect((await send({ "x-api-key": "junk", ...bearer(await sign()) })).reason).toBe("CREDENTIAL_AMBIGUOUS");
  });

  if (!kinds.includes("serverStream")) return;

  it("ends an open stream when its key is revoked", async () => {
    const keys = createApiKeys({ store: memoryStore() });
    const { key, apiKey } = await keys.create();
    const { call } = await start({ rule: { authenticated: true }, authenticators: [keys.authenticator] });
    const result = await call("serverStream", {
      headers: bearer(key),
      message: { action: "hold" },
      onEcho: () => keys.revoke(apiKey.id),
    });
    expect(result.reason).toBe("API_KEY_REVOKED");
  });
});

it("turns a mistyped key away without asking the store, and calls a damaged record an outage", async () => {
  const store = memoryStore();
  const get = vi.fn(async () => '{"version":2}');
  const keys = createApiKeys({ store: { ...store, records: { ...store.records, get } } });
  const { key } = await keys.create();
  expect([
    await outcome(keys.validate(key.replace(/_.(?=.{71}$)/, (s) => (s === "_0" ? "_1" : "_0")))),
    get.mock.calls,
  ]).toEqual(["API_KEY_INVALID", []]);
  expect(await outcome(keys.validate(key))).toBe("STORE_UNAVAILABLE");
});

it("gives at most 1,000 keys a page", async () => {
  const keys = createApiKeys({ store: memoryStore() });
  for (let n = 0; n < 1001; n++) await keys.create();
  expect((await keys.list("", { limit: 1001 })).apiKeys.length).toBe(1000);
});

it("reports creation, use and revocation to the gate's audit trail", async () => {
  const notes = [];
  const { keys, gate } = await node(memoryStore(), {}, { audit: { record: (note) => notes.push(note), flush() {} } });
  const { key, apiKey } = await keys.create({ tenantId: "acme" });
  await authenticate(gate, key);
  await keys.revoke(apiKey.id);
  const who = { subject: apiKey.id, tenantId: "acme" };
  expect(notes).toMatchObject(["api_key_created", "api_key_used", "api_key_revoked"].map((type) => ({ type, who })));
});

it("refuses a gate on another store", () => {
  expect(() =>
    createGate({ authenticators: [createApiKeys({ store: memoryStore() }).authenticator], store: memoryStore() }),
  ).toThrow(/same store/);
});

it("keeps a later release's fields when it notes a use, and honours a revocation of the key as a subject", async () => {
  const store = memoryStore();
  const { keys, gate } = await node(store);
  const { key, apiKey } = await keys.create();
  const read = () => store.records.get("api-keys-sp", apiKey.id);
  await store.records.swap("api-keys-sp", apiKey.id, await read(), {
    value: (await read()).replace("{", '{"later":1,'),
  });
  await gate.revoke({ issuer: (await authenticate(gate, key)).identity.issuer, subject: apiKey.id });
  await gate.close();
  expect(JSON.parse(await read())).toMatchObject({ later: 1, apiKey: { lastUsedAt: expect.any(String) } });
  expect(await outcome(keys.validate(key))).toBe("API_KEY_REVOKED");
});

it("refuses a key whose subject is revoked by a node with a slower clock", async () => {
  const { keys, gate } = await node(memoryStore(), { clock: () => Date.now() + 60_000 });
  const { key, apiKey } = await keys.create();
  await gate.revoke({ issuer: keys.authenticator.name, subject: apiKey.id });
  expect(await verdict(gate, key)).toBe("API_KEY_REVOKED");
});
