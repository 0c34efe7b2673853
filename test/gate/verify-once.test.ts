import { createSessions, generateKey, keycloak, memoryStore } from "sallyport";
import { beforeEach, describe, expect, it, vi } from "vitest";
import {
  audience,
  authenticate,
  issuer,
  key,
  manualClock,
  seconds,
  sign,
  testGate,
  testJwt,
  verdict,
} from "../support/issuer.js";

let signatures;
beforeEach(() => {
  signatures = vi.spyOn(crypto.subtle, "verify");
  return () => signatures.mockRestore();
});

const anHour = (claims) => sign({ exp: seconds() + 3600, ...claims });

it.each([
  ["jwt", async (clock) => [testJwt({ clock }), await anHour()]],
  [
    "a preset",
    async (clock) => [
      keycloak({ issuer, clientId: audience, keys: key.publicKey, clock }),
      await anHour({ typ: "Bearer" }),
    ],
  ],
  [
    "sessions",
    async (clock) => {
      const sessions = createSessions({ issuer, audience, keys: key.privateKey, store: memoryStore(), clock });
      return [sessions.authenticator, (await sessions.issue({ subject: "ada" })).accessToken];
    },
  ],
])("checks a signature of %s once, and enriches again after the ttl and after a change", async (_name, make) => {
  const clock = manualClock();
  const [authenticator, token] = await make(clock);
  const enrich = vi.fn();
  const gate = testGate({ authenticators: [authenticator], enrich });
  for (const step of [() => {}, () => clock.advance(60_000), () => gate.invalidate("ada"), () => gate.invalidate()]) {
    await step();
    expect(await verdict(gate, token)).toBe("ok");
  }
  expect([signatures.mock.calls.length, enrich.mock.calls.length]).toEqual([1, 4]);
  clock.advance(3_606_000);
  expect(await verdict(gate, token)).toBe("TOKEN_EXPIRED");
});

it("verifies again if the user sets cacheFor", async () => {
  const [gate, token] = [testGate({ authenticators: [{ ...testJwt(), cacheFor: "0s" }] }), await sign()];
  expect([await verdict(gate, token), await verdict(gate, token), signatures.mock.calls.length]).toEqual([
    "ok",
    "ok",
    2,
  ]);
});

it("asks the user's own claim functions again, without the signature", async () => {
  const clock = manualClock();
  const table = { roles: ["admin"], isActive: true };
  const claims = { roles: { firstOf: [(claims) => claims.groups.reverse() && table.roles] } };
  const gate = testGate({
    authenticators: [testJwt({ clock, claims, require: [{ claim: () => table.isActive, oneOf: [true] }] })],
  });
  const token = await anHour({ groups: ["a", "b"] });
  await authenticate(gate, token);
  table.roles = ["viewer"];
  await gate.invalidate("ada");
  expect((await authenticate(gate, token)).authorization.roles).toEqual(["viewer"]);
  table.isActive = false;
  clock.advance(60_000);
  expect([await verdict(gate, token), signatures.mock.calls.length]).toEqual(["CLAIM_INVALID", 1]);
});

it("keeps a token through new fetches of its key, until that is withdrawn or cannot be had", async () => {
  const clock = manualClock();
  let answer = () => Response.json({ keys: [key.publicJwk] });
  const remoteKeys = { maxAge: "1m", maxStale: "1m" };
  const start = () =>
    testGate({ authenticators: [testJwt({ clock, keys: `${issuer}/keys`, fetch: async () => answer(), remoteKeys })] });
  const [gate, other, token] = [start(), start(), await anHour()];
  for (const wait of [0, 61_000, 200_000]) {
    clock.advance(wait);
    expect([await verdict(gate, token), await verdict(other, token)]).toEqual(["ok", "ok"]);
  }
  expect(signatures).toHaveBeenCalledTimes(2);
  clock.advance(200_000);
  answer = () => Response.json({ keys: [{ ...generateKey("ES256").publicJwk }] });
  expect(await verdict(gate, token)).toBe("SIGNATURE_INVALID");
  answer = () => new Response("", { status: 500 });
  expect(await verdict(other, token)).toBe("KEYS_UNAVAILABLE");
});

it("shares what is equal between two callers, and nothing else", async () => {
  const gate = testGate();
  const held = [
    { roles: ["a", "b"] },
    { roles: ["a", "b"] },
    { roles: ["a"], permissions: ["b"] },
    { roles: ['a","b'] },
  ];
  const callers = [];
  for (const claims of held) callers.push(await authenticate(gate, await sign(claims)));
  expect(callers).toMatchObject(held.map((claims) => ({ claims, authorization: claims })));
  expect(callers[0].authorization).toBe(callers[1].authorization);
});

describe("a cache with more users than room", () => {
  const words = (options) => [{ name: "words", verify: (subject) => ({ identity: { subject } }), ...options }];
  async function hitRate(gate, users) {
    const before = gate.stats().cacheHits;
    for (const user of users) await verdict(gate, user);
    return (gate.stats().cacheHits - before) / users.length;
  }
  const users = (prefix, count) => Array.from({ length: count }, (_, n) => `${prefix}${n}`);

  it.each([
    [240, 0.65],
    [400, 0.35],
  ])("still serves many of %d in rotation", async (count, least) => {
    const gate = testGate({ authenticators: words(), cache: { max: 200 } });
    for (let pass = 0; pass < 5; pass++) await hitRate(gate, users("u", count));
    expect(await hitRate(gate, users("u", count))).toBeGreaterThan(least);
    expect(gate.stats().cachedCallers).toBe(200);
  });

  it("verifies new regulars once, though it is full of callers who have gone", async () => {
    const gate = testGate({ authenticators: words(), cache: { max: 200 } });
    await hitRate(gate, users("gone", 200));
    for (let group = 0; group < 15; group++) {
      const regulars = users(`${group}-`, 20);
      expect([await hitRate(gate, regulars), await hitRate(gate, regulars)]).toEqual([0, 1]);
    }
  });

  it("drops what has run out as others come, wherever it lies", async () => {
    const clock = manualClock();
    const gate = testGate({ authenticators: [testJwt({ clock }), ...words({ clock })] });
    await verdict(gate, anHour());
    await hitRate(gate, users("gone", 100));
    clock.advance(60_000);
    await hitRate(gate, users("new", 100));
    expect(gate.stats().cachedCallers).toBe(101);
  });
});
