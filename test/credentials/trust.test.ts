// A credential asserts only what its issuer is trusted for.
import {
  claimMasks,
  createAudit,
  createServiceIdentity,
  generateKey,
  introspection,
  keycloak,
  memberIds,
  memoryStore,
  trustedServices,
} from "sallyport";
import { describe, expect, it } from "vitest";
import {
  audience,
  authenticate,
  bearer,
  issuer,
  key,
  manualClock,
  outcome,
  seconds,
  sign,
  testGate,
  testJwt,
  verdict,
} from "../support/issuer.js";
import { rpcTransports } from "../support/transports.js";

const iam = [{ c: "root", t: "org", p: { shop: { order: ["crud1"] } } }];
const grabs = { roles: ["admin", "viewer"], permissions: ["*"], scope: "a b", perms: 255, iam, member: "m-1" };
const readers = { masks: claimMasks("perms"), groups: { claims: ["iam"], adminGroup: "root" } };

/** What a gate believes of `grabs`. */
async function believed(authenticator, token) {
  const gate = testGate({ authenticators: [authenticator], ...readers });
  const caller = await authenticate(gate, await token);
  const { roles, permissions, scopes } = caller.authorization;
  const has = (bit) => gate.can(caller, { mask: { resource: "orders", bits: [bit] } });
  const group = await gate.can(caller, { group: { product: "a", object: "b", permission: "d", groups: ["acme"] } });
  const members = memberIds(caller, ["member"]);
  return { roles, permissions, scopes, bits: [await has(0), await has(3)], group, members };
}

const nothing = { roles: [], permissions: [], scopes: [], bits: [false, false], group: false, members: [] };

function introspecting(claims, options) {
  const fetch = async () => Response.json({ active: true, token_type: "Bearer", sub: "ada", aud: audience, ...claims });
  const client = { clientId: "id", clientSecret: "hush", endpoint: `${issuer}/introspect`, fetch };
  return introspection({ issuer, audience, ...client, ...options });
}

describe.each([
  ["jwt", (ceiling) => testJwt({ ceiling }), () => sign(grabs)],
  [
    "a preset",
    (ceiling) => keycloak({ issuer, clientId: audience, keys: key.publicKey, ceiling }),
    () => sign({ ...grabs, typ: "Bearer", realm_access: { roles: grabs.roles } }),
  ],
  ["introspection", (ceiling) => introspecting(grabs, { ceiling }), () => "opaque"],
])("the ceiling of %s", (_name, create, token) => {
  it("is absent by default", async () => {
    const all = { roles: grabs.roles, permissions: ["*"], scopes: ["a", "b"], bits: [true, true], group: true };
    expect(await believed(create(undefined), token())).toEqual({ ...all, members: ["m-1"] });
  });

  it("drops whatever it does not list, from raw claims too", async () => {
    expect(await believed(create({}), token())).toEqual(nothing);
    const lists = { roles: ["viewer"], permissions: ["orders:*"], scopes: ["b"] };
    const kept = await believed(create({ ...lists, masks: { orders: 1 }, groups: true }), token());
    expect(kept).toEqual({ ...lists, bits: [true, false], group: true, members: ["m-1"] });
  });

  it("is checked at construction", () => {
    expect(() => create({ role: ["viewer"] })).toThrow(/ceiling: unknown option role/);
    expect(() => create(null)).toThrow(/ceiling must be an object/);
  });
});

it.each([
  ["its claims", (verified) => ({ ...verified, claims: structuredClone(verified.claims) })],
  ["the rest", ({ identity, authorization, claims }) => ({ identity, authorization, claims: { ...claims } })],
])("keeps a ceiling under an authenticator that wraps another and rebuilds %s", async (_name, rebuild) => {
  const inner = testJwt({ ceiling: {} });
  const verify = (...args) => inner.verify(...args).then(rebuild);
  expect(await believed({ name: "wrapper", verify }, sign(grabs))).toEqual(nothing);
});

it("leaves what the gate's own enrichers add above the ceiling", async () => {
  const enrich = () => ({ authorization: { roles: ["ours"] } });
  const gate = testGate({ authenticators: [testJwt({ ceiling: {} })], enrich });
  expect((await authenticate(gate, await sign(grabs))).authorization.roles).toEqual(["ours"]);
});

const serviceKey = generateKey();
const trusting = (service, options) =>
  trustedServices({
    audience,
    services: {
      front: { keys: serviceKey.publicKey, forUsers: true },
      jobs: { keys: serviceKey.publicKey, ...service },
    },
    ...options,
  });
const identityOf = (name, clock) => createServiceIdentity({ name, keys: serviceKey.privateKey, clock });
const user = async (claims) => authenticate(testGate(), await sign(claims));

describe("a service token's further claims", () => {
  const forged = (claims) =>
    sign(
      { ver: 1, iss: "jobs", sub: "jobs", act: { sub: "jobs" }, exp: seconds() + 60, ...grabs, ...claims },
      { privateKey: serviceKey.privateKey, typ: "sallyport-service+jwt" },
    );
  const forAda = { sub: "ada", identity: { subject: "ada", issuer }, credential: {} };

  it.each([
    ["calls as itself", {}, {}],
    ["calls as itself, though it may speak for users", { forUsers: true }, {}],
    ["speaks under a ceiling", { forUsers: true, ceiling: {} }, { ...forAda, authorization: { roles: ["admin"] } }],
  ])("give nothing to a service that %s", async (_name, service, claims) => {
    expect(await believed(trusting(service), forged(claims))).toEqual(nothing);
    const caller = await authenticate(testGate({ authenticators: [trusting(service)] }), await forged(claims));
    expect(Object.keys(caller.claims).filter((name) => name in grabs || name === "authorization")).toEqual([]);
  });

  it("are not read as a mask, even those of the format", async () => {
    const gate = testGate({ authenticators: [trusting()], masks: claimMasks("act") });
    const caller = await authenticate(gate, await forged({ act: { sub: "jobs", orders: 1 } }));
    expect(await gate.can(caller, { mask: { resource: "orders", bits: [0] } })).toBe(false);
  });
});

describe("revoking a service", () => {
  const revoke = (gate, subject) => gate.revoke({ issuer: "sallyport:services", subject });

  it("refuses what it signed for users, and what others made of that, but not its later tokens", async () => {
    const clock = manualClock();
    const gate = testGate({ authenticators: [trusting({ forUsers: true }, { clock })] });
    const direct = await identityOf("front").tokenFor(audience, await user());
    const passedOn = await identityOf("jobs").tokenFor(audience, await authenticate(gate, direct));
    const unrelated = await identityOf("jobs").tokenFor(audience, await user());
    await revoke(gate, "front");
    clock.advance(Date.now() - clock() + 2000);
    const later = identityOf("front", clock).tokenFor(audience, await user());
    expect(await Promise.all([direct, passedOn, unrelated, later].map((token) => verdict(gate, token)))).toEqual([
      "DELEGATION_REFUSED",
      "DELEGATION_REFUSED",
      "ok",
      "ok",
    ]);
  });

  it.each(rpcTransports)("ends its users' streams on $name", async ({ start }) => {
    const options = { rule: { authenticated: true }, authenticators: [trusting()], store: memoryStore() };
    const { call, gate, state } = await start(options);
    const headers = bearer(await identityOf("front").tokenFor(audience, await user()));
    const pending = call("serverStream", { headers, message: { action: "hold" } });
    await expect.poll(() => state.started).toBe(1);
    await revoke(gate, "front");
    expect((await pending).reason).toBe("DELEGATION_REFUSED");
  });
});

describe("a provider's act", () => {
  const act = { sub: "front", act: { client_id: "console" } };

  it("reaches the audit trail at every hop, apart from the services", async () => {
    const events = [];
    const audit = createAudit({ sinks: [{ write: async (batch) => void events.push(...batch) }] });
    const authenticators = [testJwt(), trusting({ forUsers: true })];
    const { call, gate } = await rpcTransports[0].start({ rule: { services: ["front"] }, authenticators, audit });
    const token = await sign({ act });
    const passedOn = await identityOf("jobs").tokenFor(audience, await authenticate(gate, token));
    for (const one of [token, passedOn]) {
      expect((await call("unary", { headers: bearer(one) })).reason).toBe("SERVICE_NOT_ALLOWED");
    }
    await audit.flush();
    expect(events.map(({ actor }) => actor)).toMatchObject([
      { subject: "ada", services: [], claimedActors: ["front", "console"] },
      { subject: "ada", services: ["jobs"], claimedActors: ["front", "console"] },
    ]);
  });

  it.each([["front"], [["front"]], [null], [{ sub: {} }]])("does not refuse a token when it is %j", async (odd) => {
    const token = identityOf("front").tokenFor(audience, await user({ act: odd }));
    expect(await verdict(testGate({ authenticators: [trusting()] }), token)).toBe("ok");
  });
});

describe("an exp in milliseconds", () => {
  const refusal = { reason: "CLAIM_INVALID", cause: expect.stringContaining("milliseconds") };

  it.each([
    { exp: 1e12 },
    { exp: Date.now() - 86_400_000 },
    { exp: Date.now() + 60_000, iat: Date.now(), nbf: Date.now() },
  ])("is refused with its cause: %#", async (claims) => {
    await expect(authenticate(testGate(), await sign(claims))).rejects.toMatchObject(refusal);
    const gate = testGate({ authenticators: [introspecting(claims)] });
    await expect(authenticate(gate, "opaque")).rejects.toMatchObject(refusal);
  });

  it("begins at 10^12", async () => {
    expect(await outcome(user({ exp: 1e12 - 1 }))).toBe("ok");
  });
});
