// Each scenario: a rule, gate options, what the client sends, and the one answer that every transport must give.
import {
  AuthError,
  cachedRoles,
  claimMasks,
  createServiceIdentity,
  generateGrantKey,
  generateKey,
  issueGrant,
  signedGrants,
  trustedServices,
  verifyGrant,
} from "sallyport";
import { bearer, issuer, seconds, sign, testJwt } from "../support/issuer.js";

const ok = (subject = "ada", more = {}) => ({ code: "ok", echo: { subject, ambient: subject, ...more } });
const unauthenticated = (reason) => ({ code: "unauthenticated", reason });
const denied = (reason) => ({ code: "permission_denied", reason });

const anyone = { authenticated: true };
const roles = {
  viewer: { permissions: ["orders:read"] },
  editor: { inherits: ["viewer"], permissions: ["orders:write"] },
  owner: { permissions: ["orders:*"] },
};
const stranger = generateKey("ES256");
const later = (value) => new Promise((resolve) => setTimeout(resolve, 5, value));
const throwing = () => {
  throw new Error("db password is hunter2");
};
const withSelectors = { authenticators: [testJwt({ claims: { selectors: "selectors", masks: "masks" } })] };
const byTenant = { match: { field: "tenant_id", caller: "tenant_id" } };
const fleetPermit = {
  permit: { operation: "update", permits: [{ role: "driver", operations: ["update"], selectors: ["fleet"] }] },
};
const publicPermit = { permit: { operation: "read", permits: [{ role: "public", operations: ["read"] }] } };
const groups = { groups: { claims: ["iam"], adminGroup: "root" } };
const iam = [{ c: "acme", t: "org", p: { shop: { order: ["ru1"] } }, g: [{ c: "sales", t: "team" }] }];
const readOrders = { product: "shop", object: "order", permission: "r" };
const tenants = {
  tenantHeader: "x-tenant",
  enrich: () => ({ tenants: { globex: { roles: ["editor"] }, initech: {} } }),
};
const staffAdmin = { issuers: [issuer], anyRole: ["admin"] };
const partnerAdmin = { iss: "https://partner.test", roles: ["admin"] };
const withPartner = (ceiling) => ({ authenticators: [testJwt(), testJwt({ issuer: partnerAdmin.iss, ceiling })] });
const inGlobex = { "x-tenant": "globex" };
const rolesByTenant = {
  ...tenants,
  enrich: [cachedRoles(({ identity }) => [identity.tenantId === "acme" ? "admin" : "viewer"]), tenants.enrich],
};

const [downloads, uploads] = ["downloads", "uploads"].map(generateGrantKey);
const keyRing = { Keys: [downloads.verificationKey, uploads.verificationKey] };
const grantOf = ({ signingKey }) => issueGrant(signingKey, Buffer.from("seed"), new Date("2120-01-01"));
const byGrant = { rule: { grant: "downloads" }, gate: { authenticators: [signedGrants({ keyRing })] } };
const services = { orders: { keys: stranger.publicKey }, jobs: { keys: stranger.publicKey } };
const byService = {
  rule: { services: ["orders"] },
  gate: { authenticators: [trustedServices({ audience: "billing", services })] },
};
const calling = (name) => async () =>
  bearer(await createServiceIdentity({ name, keys: stranger.privateKey }).tokenFor("billing", "self"));

/** `claims` are signed and sent as a Bearer token. `headers` may be a function, which is awaited. */
export const scenarios = [
  ["public, no credential", { rule: { public: true } }, ok("")],
  ["public ignores a good credential", { rule: { public: true }, claims: {} }, ok("")],
  ["public ignores a bad credential", { rule: { public: true }, headers: bearer("junk") }, ok("")],
  ["optional, no credential", { rule: { optional: true } }, ok("")],
  ["optional, a good credential", { rule: { optional: true }, claims: {} }, ok()],
  [
    "optional, a bad credential",
    { rule: { optional: true }, headers: bearer("junk") },
    unauthenticated("TOKEN_MALFORMED"),
  ],
  [
    "optional, another scheme",
    { rule: { optional: true }, headers: { authorization: "Token YTpi" } },
    unauthenticated("TOKEN_MALFORMED"),
  ],
  ["optional, a proxy's Basic", { rule: { optional: true }, headers: { authorization: "Basic YTpi" } }, ok("")],
  [
    "a proxy's Basic alone",
    { rule: anyone, headers: { authorization: "Basic YTpi" } },
    unauthenticated("CREDENTIAL_MISSING"),
  ],
  ["no credential", { rule: anyone }, unauthenticated("CREDENTIAL_MISSING")],
  [
    "the scheme in another case",
    { rule: anyone, headers: async () => ({ authorization: `bEARER ${await sign()}` }) },
    ok(),
  ],
  [
    "two tokens",
    { rule: anyone, headers: async () => ({ authorization: `Bearer ${await sign()}, Bearer x` }) },
    unauthenticated("CREDENTIAL_AMBIGUOUS"),
  ],
  ["an expired token", { rule: anyone, claims: { exp: seconds() - 60 } }, unauthenticated("TOKEN_EXPIRED")],
  ["another audience", { rule: anyone, claims: { aud: "billing" } }, unauthenticated("AUDIENCE_MISMATCH")],
  ["another issuer", { rule: anyone, claims: { iss: "https://other.test" } }, unauthenticated("ISSUER_MISMATCH")],
  [
    "another key",
    { rule: anyone, headers: async () => bearer(await sign({}, { privateKey: stranger.privateKey })) },
    unauthenticated("SIGNATURE_INVALID"),
  ],
  [
    "a token over the limit",
    { rule: anyone, gate: { maxTokenBytes: 500 }, claims: { pad: "x".repeat(500) } },
    unauthenticated("TOKEN_TOO_LARGE"),
  ],
  [
    "headers that pose as a caller",
    { rule: { optional: true }, headers: { "sallyport-caller": "root", "x-subject": "root" } },
    ok(""),
  ],
  [
    "a cookie",
    {
      rule: anyone,
      gate: { authenticators: [testJwt({ from: { cookie: "s" } })] },
      headers: async () => ({ cookie: `a=b; s=${await sign()}` }),
    },
    ok(),
  ],
  [
    "a header of the user's choice",
    {
      rule: anyone,
      gate: { authenticators: [testJwt({ from: { header: "X-Auth", prefix: "Token" } })] },
      headers: async () => ({ "x-auth": `token ${await sign()}` }),
    },
    ok(),
  ],
  [
    "a user's own authenticator",
    {
      rule: anyone,
      gate: {
        authenticators: [
          { name: "words", verify: (word) => later(word === "please" ? { identity: { subject: "eve" } } : undefined) },
        ],
      },
      headers: bearer("please"),
    },
    ok("eve"),
  ],
  [
    "keys that cannot be fetched",
    { rule: anyone, gate: { authenticators: [testJwt({ keys: "https://keys.test/", fetch: throwing })] }, claims: {} },
    { code: "unavailable", reason: "KEYS_UNAVAILABLE" },
  ],
  [
    "a rate limit in user code",
    {
      rule: anyone,
      gate: { enrich: () => Promise.reject(new AuthError("RATE_LIMITED", { retryAfterSeconds: 3 })) },
      claims: {},
    },
    { code: "resource_exhausted", reason: "RATE_LIMITED" },
  ],

  [
    "slow enrichment",
    {
      rule: { anyRole: ["editor"] },
      gate: { enrich: () => later({ authorization: { roles: ["editor"] } }) },
      claims: {},
    },
    ok(),
  ],
  [
    "an enricher that throws",
    { rule: anyone, gate: { enrich: throwing }, claims: {} },
    { code: "internal", reason: "ENRICHMENT_FAILED" },
  ],
  [
    "an enricher that hangs",
    {
      rule: anyone,
      gate: {
        authenticators: [{ name: "any", verify: () => ({ identity: { subject: "a" } }) }],
        timeout: "10ms",
        enrich: () => new Promise(() => {}),
      },
      claims: {},
    },
    { code: "unavailable", reason: "CALLBACK_TIMEOUT" },
  ],
  [
    "a selected tenant, with its roles",
    { rule: { anyRole: ["editor"] }, gate: tenants, claims: { tenant_id: "acme" }, headers: { "x-tenant": "globex" } },
    ok("ada", { tenantId: "globex" }),
  ],
  [
    "another tenant's roles",
    { rule: { anyRole: ["editor"] }, gate: tenants, claims: { tenant_id: "acme" }, headers: { "x-tenant": "initech" } },
    denied("ROLE_MISSING"),
  ],
  [
    "a foreign tenant",
    { rule: anyone, gate: tenants, claims: { tenant_id: "acme" }, headers: { "x-tenant": "constructor" } },
    denied("TENANT_DENIED"),
  ],

  [
    "permissions, inherited",
    { rule: { permissions: ["orders:read", "orders:write"] }, gate: { roles }, claims: { roles: ["editor"] } },
    ok(),
  ],
  [
    "permissions, by wildcard",
    { rule: { permissions: ["orders:refund:all"] }, gate: { roles }, claims: { roles: ["owner"] } },
    ok(),
  ],
  [
    "permissions, one lacking",
    { rule: { permissions: ["orders:read", "orders:write"] }, gate: { roles }, claims: { roles: ["viewer"] } },
    denied("PERMISSION_MISSING"),
  ],
  [
    "permissions, a wildcard of another area",
    { rule: { permissions: ["ordersx:read"] }, gate: { roles }, claims: { roles: ["owner"] } },
    denied("PERMISSION_MISSING"),
  ],
  ["any_permission", { rule: { anyPermission: ["a", "b"] }, claims: { permissions: ["b"] } }, ok()],
  [
    "any_permission, none held",
    { rule: { anyPermission: ["a", "b"] }, claims: { permissions: ["c"] } },
    denied("PERMISSION_MISSING"),
  ],
  ["any_role, inherited", { rule: { anyRole: ["viewer", "x"] }, gate: { roles }, claims: { roles: ["editor"] } }, ok()],
  [
    "any_role, only a parent held",
    { rule: { anyRole: ["editor"] }, gate: { roles }, claims: { roles: ["viewer", "__proto__"] } },
    denied("ROLE_MISSING"),
  ],
  ["scopes", { rule: { scopes: ["a", "b"] }, claims: { scope: "b a c" } }, ok()],
  [
    "scopes, one lacking",
    { rule: { scopes: ["a", "b"] }, claims: { scope: "a", permissions: ["b"] } },
    denied("SCOPE_MISSING"),
  ],

  ["match", { rule: byTenant, claims: { tenant_id: "acme" }, message: { tenantId: "acme" } }, ok()],
  [
    "match, another tenant",
    { rule: byTenant, claims: { tenant_id: "acme" }, message: { tenantId: "globex" } },
    denied("FIELD_MISMATCH"),
  ],
  ["match, both empty", { rule: byTenant, claims: {}, message: {} }, denied("FIELD_MISMATCH")],
  [
    "match, a selector",
    {
      rule: { match: [{ field: "fleet_id", caller: "selectors.__proto__" }] },
      gate: withSelectors,
      claims: { selectors: { ["__proto__"]: "f|1" } },
      message: { fleetId: "f|1" },
    },
    ok(),
  ],
  [
    "match, nested and repeated",
    {
      rpcOnly: true,
      rule: { match: { field: "orders.owner_id", caller: "subject" } },
      claims: {},
      message: { orders: [{ ownerId: "ada" }, { ownerId: "ada" }] },
    },
    ok(),
  ],
  [
    "match, one of many foreign",
    {
      rpcOnly: true,
      rule: { match: { field: "orders.owner_id", caller: "subject" } },
      claims: {},
      message: { orders: [{ ownerId: "ada" }, {}] },
    },
    denied("FIELD_MISMATCH"),
  ],
  [
    "match, an empty list",
    { rpcOnly: true, rule: { match: { field: "tags", caller: "subject" } }, claims: {}, message: {} },
    denied("FIELD_MISMATCH"),
  ],
  [
    "match, a 64-bit field",
    {
      rpcOnly: true,
      rule: { match: { field: "account", caller: "subject" } },
      claims: { sub: "9007199254740993" },
      message: { account: 9007199254740993n },
    },
    ok("9007199254740993"),
  ],
  [
    "match, a number left at zero",
    { rpcOnly: true, rule: { match: { field: "account", caller: "subject" } }, claims: { sub: "0" }, message: {} },
    denied("FIELD_MISMATCH"),
  ],
  [
    "match, a oneof",
    {
      rpcOnly: true,
      rule: { match: { field: "user_id", caller: "subject" } },
      claims: {},
      message: { target: { case: "userId", value: "ada" } },
    },
    ok(),
  ],
  [
    "match, the oneof's other case",
    {
      rpcOnly: true,
      rule: { match: { field: "user_id", caller: "subject" } },
      claims: {},
      message: { target: { case: "teamId", value: "ada" } },
    },
    denied("FIELD_MISMATCH"),
  ],
  [
    "match, a wrapper",
    {
      rpcOnly: true,
      rule: { match: { field: "wrapped.value", caller: "subject" } },
      claims: {},
      message: { wrapped: "ada" },
    },
    ok(),
  ],
  [
    "check",
    {
      rule: { check: "mine" },
      gate: { checks: { mine: (caller, m) => later((m.fleetId ?? m.fleet_id) === caller.identity.subject) } },
      claims: {},
      message: { fleetId: "ada" },
    },
    ok(),
  ],
  [
    "check, merely truthy",
    { rule: { check: "vague" }, gate: { checks: { vague: () => later("yes") } }, claims: {} },
    denied("CHECK_FAILED"),
  ],
  [
    "check, throwing",
    { rule: { check: "broken" }, gate: { checks: { broken: throwing } }, claims: {} },
    { code: "internal", reason: "CALLBACK_FAILED" },
  ],

  [
    "mask, bits 0 and 62",
    {
      rule: { mask: { resource: "orders", bits: [0, 62] } },
      gate: { ...withSelectors, masks: claimMasks() },
      claims: { masks: { orders: "4611686018427387905" } },
    },
    ok(),
  ],
  [
    "mask, bit 0 lacking beside bit 62",
    {
      rule: { mask: { resource: "orders", bits: [0, 62] } },
      gate: { masks: claimMasks("m") },
      claims: { m: "4611686018427387904" },
    },
    denied("MASK_MISSING"),
  ],
  [
    "mask, a resource from the request",
    {
      rule: { mask: { resourceField: "fleet_id", bits: [1] } },
      gate: { masks: (_, resource) => later(resource === "f1" ? 2n : 0n) },
      claims: {},
      message: { fleetId: "f1" },
    },
    ok(),
  ],
  [
    "mask, an unsafe number",
    { rule: { mask: { resource: "orders", bits: [62] } }, gate: { masks: claimMasks("m") }, claims: { m: 2 ** 62 } },
    denied("PROVIDER_FAILED"),
  ],
  [
    "mask, a provider whose store is down",
    {
      rule: { mask: { resource: "orders", bits: [0] } },
      gate: { masks: () => Promise.reject(new AuthError("STORE_UNAVAILABLE")) },
      claims: {},
    },
    { code: "unavailable", reason: "STORE_UNAVAILABLE" },
  ],
  [
    "mask, a provider that throws",
    { rule: { mask: { resource: "orders", bits: [0] } }, gate: { masks: throwing }, claims: {} },
    denied("PROVIDER_FAILED"),
  ],
  [
    "permit, with its selector",
    {
      rule: fleetPermit,
      gate: withSelectors,
      claims: { roles: ["driver"], selectors: { fleet_id: "f1" } },
      message: { fleetId: "f1" },
    },
    ok(),
  ],
  [
    "permit, another fleet",
    {
      rule: fleetPermit,
      gate: withSelectors,
      claims: { roles: ["driver"], selectors: { fleet_id: "f1" } },
      message: { fleetId: "f2" },
    },
    denied("PERMIT_MISSING"),
  ],
  [
    "permit, a selector bound to another field",
    {
      rule: { permit: { ...fleetPermit.permit, fields: [{ selector: "fleet", field: "tenant_id" }] } },
      gate: withSelectors,
      claims: { roles: ["driver"], selectors: { fleet_id: "f1" } },
      message: { tenantId: "f1" },
    },
    ok(),
  ],
  ["permit, admin", { rule: fleetPermit, claims: { roles: ["admin"] } }, ok()],
  ["permit, anonymous", { rule: fleetPermit }, unauthenticated("CREDENTIAL_MISSING")],
  ["permit, public", { rule: publicPermit }, ok("")],
  [
    "permit, public in admin-only mode",
    { rule: publicPermit, gate: { adminOnly: true }, claims: { roles: ["driver"] } },
    denied("PERMIT_MISSING"),
  ],
  [
    "permit, anonymous in admin-only mode",
    { rule: publicPermit, gate: { adminOnly: true } },
    unauthenticated("CREDENTIAL_MISSING"),
  ],
  [
    "group",
    {
      rule: { group: { ...readOrders, field: "tenant_id" } },
      gate: groups,
      claims: { iam },
      message: { tenantId: "acme" },
    },
    ok(),
  ],
  [
    "group, only one of two",
    { rule: { group: { ...readOrders, groups: ["acme", "sales"] } }, gate: groups, claims: { iam } },
    denied("GROUP_MISSING"),
  ],
  ["group, none at all", { rule: { group: readOrders }, gate: groups, claims: {} }, denied("GROUP_MISSING")],
  [
    "group, the admin group",
    {
      rule: { group: { ...readOrders, groups: ["x"] } },
      gate: groups,
      claims: { iam: [{ c: "root", t: "org", p: { iam: { grp: ["crud1"] } } }] },
    },
    ok(),
  ],
  [
    "group, a malformed claim",
    { rule: anyone, gate: groups, claims: { iam: [{ c: "acme" }] } },
    unauthenticated("CLAIM_INVALID"),
  ],

  ["grant", { ...byGrant, headers: bearer(grantOf(downloads)) }, ok(verifyGrant(keyRing, grantOf(downloads)).id)],
  ["grant, of another type", { ...byGrant, headers: bearer(grantOf(uploads)) }, denied("GRANT_MISSING")],
  ["services", { ...byService, headers: calling("orders") }, ok("orders", { actors: ["orders"] })],
  ["services, another one", { ...byService, headers: calling("jobs") }, denied("SERVICE_NOT_ALLOWED")],

  [
    "services, named only in a provider's act",
    {
      ...byService,
      gate: { authenticators: [...byService.gate.authenticators, testJwt()] },
      claims: { act: { sub: "orders" } },
    },
    denied("SERVICE_NOT_ALLOWED"),
  ],
  ["issuers", { rule: staffAdmin, gate: withPartner(), claims: { roles: ["admin"] } }, ok()],
  [
    "issuers, another one",
    { rule: staffAdmin, gate: withPartner(), claims: partnerAdmin },
    denied("ISSUER_NOT_ALLOWED"),
  ],
  ["issuers, no credential", { rule: { issuers: [issuer] } }, unauthenticated("CREDENTIAL_MISSING")],
  [
    "a role above its issuer's ceiling",
    { rule: { anyRole: ["admin"] }, gate: withPartner({ roles: ["viewer"] }), claims: partnerAdmin },
    denied("ROLE_MISSING"),
  ],

  [
    "looked-up roles, in the home tenant",
    { rule: { anyRole: ["admin"] }, gate: rolesByTenant, claims: { tenant_id: "acme" } },
    ok(),
  ],
  [
    "looked-up roles stay out of a selected tenant",
    { rule: { anyRole: ["admin"] }, gate: rolesByTenant, claims: { tenant_id: "acme" }, headers: inGlobex },
    denied("ROLE_MISSING"),
  ],
  [
    "looked-up roles, of a selected tenant",
    { rule: { anyRole: ["viewer"] }, gate: rolesByTenant, claims: { tenant_id: "acme" }, headers: inGlobex },
    ok(),
  ],

  ["shadow, a denial", { rule: { anyRole: ["x"], ...byTenant, shadow: true }, claims: {} }, ok()],
  [
    "shadow, no credential",
    { rule: { anyRole: ["x"] }, gate: { shadow: true } },
    unauthenticated("CREDENTIAL_MISSING"),
  ],
  [
    "shadow, a foreign tenant",
    { rule: anyone, gate: { ...tenants, shadow: true }, claims: {}, headers: { "x-tenant": "x" } },
    denied("TENANT_DENIED"),
  ],
];
