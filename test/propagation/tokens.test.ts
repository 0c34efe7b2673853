import { decodeJwt, decodeProtectedHeader } from "jose";
import { CallerKind, createServiceIdentity, generateKey, memoryStore, trustedServices } from "sallyport";
import { describe, expect, it } from "vitest";
import {
  authenticate,
  bearer,
  issuer,
  manualClock,
  outcome,
  seconds,
  sign,
  testGate,
  testJwt,
  verdict,
} from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";
import { transports } from "../support/transports.js";

const keys = { orders: generateKey(), jobs: generateKey("EdDSA") };
const identityOf = (name, options) => createServiceIdentity({ name, keys: keys[name].privateKey, ...options });
const orders = identityOf("orders");
const trusting = (service, options) =>
  trustedServices({
    audience: "billing",
    services: {
      orders: { keys: keys.orders.publicKey, forUsers: true, ...service },
      jobs: { keys: keys.jobs.publicKey, self: { roles: ["batch"] } },
    },
    ...options,
  });
const billing = (service, options, gateOptions) =>
  testGate({ authenticators: [trusting(service, options)], ...gateOptions });

const held = {
  roles: ["viewer", "admin"],
  permissions: ["orders:*", "reports:read", "users:read"],
  scopes: ["a", "b"],
  selectors: { fleet_id: "f", ["__proto__"]: "x" },
  masks: { orders: 2n ** 62n + 3n },
  groups: [{ group: "acme", product: "p", object: "o", permissions: "r" }],
  grants: [{ id: "AA==", accessType: "premium" }],
};
const enrich = () => ({ authorization: held, identity: { metadata: { a: "b" } }, tenants: { globex: {} } });
const user = async (claims, options) =>
  authenticate(testGate({ enrich, ...options }), await sign({ tenant_id: "acme", ...claims }));

it("carries the identity, the authorization and the actor", async () => {
  const caller = await user({ email: "a@example.com" });
  const token = await orders.tokenFor("billing", caller);
  const { iat, exp, act } = decodeJwt(token);
  expect([decodeProtectedHeader(token).typ, exp - iat, act]).toEqual(["sallyport-service+jwt", 60, { sub: "orders" }]);
  const arrived = await authenticate(billing(), token);
  expect(arrived.identity).toEqual({ ...caller.identity, actors: ["orders"], tenants: [] });
  expect([arrived.authorization, arrived.expiresAt]).toEqual([caller.authorization, caller.expiresAt]);
  expect(Object.keys(arrived.authorization.selectors)).toContain("__proto__");
});

it("is refused at another service, as an access token, and under another service's key", async () => {
  const caller = await user();
  expect(await verdict(billing(), orders.tokenFor("shipping", caller))).toBe("AUDIENCE_MISMATCH");
  const asAccess = testJwt({ issuer: "orders", audience: "billing", keys: keys.orders.publicKey });
  expect(await verdict(testGate({ authenticators: [asAccess] }), orders.tokenFor("billing", caller))).toBe(
    "TOKEN_TYPE_MISMATCH",
  );
  expect(
    await verdict(billing(), sign({ iss: "orders", aud: "billing" }, { privateKey: keys.orders.privateKey })),
  ).toBe("TOKEN_TYPE_MISMATCH");
  expect(
    await verdict(billing(), identityOf("orders", { keys: generateKey().privateKey }).tokenFor("billing", caller)),
  ).toBe("SIGNATURE_INVALID");
  expect(await verdict(billing(), identityOf("jobs", { name: "orders" }).tokenFor("billing", caller))).toBe(
    "ALGORITHM_MISMATCH",
  );
  expect(await verdict(billing(), identityOf("jobs", { name: "constructor" }).tokenFor("billing", "self"))).toBe(
    "ISSUER_MISMATCH",
  );
});

it.each([
  [{}, "ok"],
  [{ ver: 2 }, "CLAIM_INVALID"],
  [{ act: { sub: "jobs" } }, "CLAIM_INVALID"],
  [{ act: undefined }, "CLAIM_INVALID"],
  [{ sub: "root" }, "CLAIM_INVALID"],
  [{ iat: 1 }, "CLAIM_INVALID"],
  [{ iat: undefined }, "CLAIM_INVALID"],
  [{ credential: undefined }, "CLAIM_INVALID"],
  [{ credential: { exp_ms: "soon" } }, "CLAIM_INVALID"],
  [{ credential: { exp_ms: 1 } }, "TOKEN_EXPIRED"],
  [{ authorization: { masks: { a: "-1" } } }, "CLAIM_INVALID"],
  [{ identity: undefined }, "CLAIM_INVALID"],
])("a token written by hand with %j gives %s", async (change, expected) => {
  const iat = seconds();
  const claims = {
    ver: 1,
    iss: "orders",
    aud: "billing",
    iat,
    exp: iat + 300,
    act: { sub: "orders" },
    identity: { issuer, subject: "ada" },
    credential: {},
  };
  expect(
    await verdict(
      billing(),
      sign({ ...claims, ...change }, { privateKey: keys.orders.privateKey, typ: "sallyport-service+jwt" }),
    ),
  ).toBe(expected);
});

it("reuses a token until near its expiry, and never outlives the credential", async () => {
  const clock = manualClock();
  const identity = identityOf("orders", { clock });
  const caller = await user({ exp: seconds() + 100 });
  const mint = () => identity.tokenFor("billing", caller);
  const [first, twin] = await Promise.all([mint(), mint()]);
  clock.advance(43_000);
  expect([twin, await mint()]).toEqual([first, first]);
  clock.advance(3000);
  const last = await mint();
  expect(decodeJwt(last).exp * 1000).toBe(caller.expiresAt.getTime());
  clock.advance(50_000);
  expect(await mint()).toBe(last);
  clock.advance(10_000);
  expect(await outcome(mint())).toBe("TOKEN_EXPIRED");
});

it.each([{ tokenId: "t" }, { sessionId: "s" }, { subject: "ada" }])(
  "is refused downstream once %j is revoked",
  async (target) => {
    const store = memoryStore();
    const gate = billing({}, {}, { store });
    const caller = await user({ jti: "t", sid: "s" });
    const token = await orders.tokenFor("billing", caller);
    expect(await verdict(gate, token)).toBe("ok");
    await testGate({ store }).revoke({ issuer, ...target });
    const later = identityOf("orders", { clock: () => Date.now() + 2000 }).tokenFor("billing", caller);
    expect([await verdict(gate, token), await verdict(gate, later)]).toEqual(["TOKEN_REVOKED", "TOKEN_REVOKED"]);
  },
);

it("calls as itself only when told to, and then holds what the receiver gives it", async () => {
  expect(await outcome(orders.tokenFor("billing"))).toBe("CALLER_MISSING");
  for (const principal of [null, "ada", { ...(await user()) }])
    await expect(orders.tokenFor("billing", principal)).rejects.toThrow(TypeError);
  const jobs = identityOf("jobs");
  expect(await authenticate(billing(), await jobs.tokenFor("billing", "self"))).toMatchObject({
    identity: { issuer: "sallyport:services", subject: "jobs", kind: CallerKind.SERVICE, actors: ["jobs"] },
    authorization: { roles: ["batch"] },
  });
  expect(await verdict(billing(), jobs.tokenFor("billing", await user()))).toBe("DELEGATION_REFUSED");
});

describe("limits", () => {
  const limit = {
    roles: ["viewer", "other"],
    permissions: ["orders:read", "reports:*"],
    scopes: ["b"],
    selectors: ["fleet_id"],
    masks: { orders: 6 },
  };
  const limited = {
    roles: ["viewer"],
    permissions: ["reports:read", "orders:read"],
    scopes: ["b"],
    selectors: { fleet_id: "f" },
    masks: { orders: 2n },
    groups: [],
    grants: [],
    groupAdmin: false,
  };
  const arrives = async (gate, token) => {
    const { $typeName: _, ...authorization } = (await authenticate(gate, await token)).authorization;
    return authorization;
  };

  it("cuts an authorization down to a hop's narrowing, which no enricher gives back", async () => {
    const caller = await user();
    await orders.tokenFor("billing", caller);
    const token = orders.tokenFor("billing", caller, { narrow: limit });
    expect(await arrives(billing({}, {}, { enrich }), token)).toEqual(limited);
    expect((await arrives(billing({}, { enrichUsers: true }, { enrich }), token)).roles).toContain("admin");
  });

  it("cuts it down to the receiver's ceiling", async () => {
    const token = orders.tokenFor("billing", await user());
    expect(await arrives(billing({ ceiling: limit }), token)).toEqual(limited);
    expect(await arrives(billing({ ceiling: { groups: true, grants: ["premium"] } }), token)).toMatchObject({
      roles: [],
      groups: held.groups,
      grants: held.grants,
    });
  });

  it.each([
    [{ issuers: ["other"] }, "DELEGATION_REFUSED"],
    [{ tenants: ["globex"] }, "DELEGATION_REFUSED"],
    [{ issuers: [issuer], tenants: ["acme"] }, "ok"],
  ])("with %j gives %s", async (service, expected) =>
    expect(await verdict(billing(service), orders.tokenFor("billing", await user()))).toBe(expected),
  );

  it("refuses a tenant limit that enrichers could get round", () => {
    expect(() => trusting({ tenants: ["acme"] }, { enrichUsers: true })).toThrow(/enrichUsers/);
  });

  it("takes a chain of five services, and not of six", async () => {
    const gate = billing();
    let caller = await user();
    for (let hop = 0; hop < 5; hop++) caller = await authenticate(gate, await orders.tokenFor("billing", caller));
    expect([caller.identity.actors.length, await verdict(gate, orders.tokenFor("billing", caller))]).toEqual([
      5,
      "CHAIN_TOO_LONG",
    ]);
  });
});

it("fetches a service's keys from its JWKS URL", async () => {
  const url = await serveHttp((_request, response) => response.end(JSON.stringify(orders.jwks())));
  expect(await verdict(billing({ keys: url }), orders.tokenFor("billing", "self"))).toBe("ok");
});

describe.each(transports)("$name", ({ start, kinds }) => {
  it("limits a method to certain services", async () => {
    const { call } = await start({ rule: { services: ["orders"] }, authenticators: [testJwt(), trusting()] });
    const viaJobs = await authenticate(billing(), await identityOf("jobs").tokenFor("billing", "self"));
    const tokens = [
      orders.tokenFor("billing", viaJobs),
      identityOf("jobs").tokenFor("billing", "self"),
      sign({ sub: "orders", act: { sub: "orders" } }),
    ];
    for (const kind of kinds) {
      const results = await Promise.all(tokens.map(async (token) => call(kind, { headers: bearer(await token) })));
      expect(results.map(({ reason, echoes }) => reason ?? echoes[0].actors)).toEqual([
        ["orders", "jobs"],
        "SERVICE_NOT_ALLOWED",
        "SERVICE_NOT_ALLOWED",
      ]);
    }
  });

  if (!kinds.includes("serverStream")) return;

  it("has a stream opened anew when its user is invalidated", async () => {
    const { call, gate } = await start({ rule: { anyRole: "admin" }, authenticators: [trusting()] });
    const headers = bearer(await orders.tokenFor("billing", await user()));
    const result = await call("serverStream", {
      headers,
      message: { action: "hold" },
      onEcho: () => gate.invalidate("ada"),
    });
    expect(result).toMatchObject({ code: "unavailable", reason: "CALLER_CHANGED" });
  });

  it("keeps a stream past its hop token, until the original credential ends", async () => {
    const clock = manualClock();
    const { call, gate } = await start({
      rule: { authenticated: true },
      authenticators: [trusting({}, { clock })],
      cache: { ttl: "1h" },
    });
    const headers = bearer(await orders.tokenFor("billing", await user()));
    const stream = call("serverStream", { headers, message: { action: "hold" } });
    await expect.poll(() => gate.stats().openStreams).toBe(1);
    clock.advance(120_000);
    await new Promise((resolve) => setTimeout(resolve, 250));
    expect([(await call("unary", { headers })).reason, gate.stats().openStreams]).toEqual(["TOKEN_EXPIRED", 1]);
    clock.advance(200_000);
    expect((await stream).reason).toBe("TOKEN_EXPIRED");
  });
});
