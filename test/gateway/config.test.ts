import { readFileSync } from "node:fs";
import Ajv from "ajv";
import * as library from "sallyport";
import { oidcLogin } from "sallyport/oidc";
import { serve } from "sallyport/server";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { parse } from "yaml";
import { sallyport, savedForms } from "../cli/sallyport.js";
import { isGrpcTooOldForCertificates } from "../support/grpc-version.js";
import { key, testGate } from "../support/issuer.js";
import { blockOf } from "../support/manual.js";
import { base, configFolder, upstreamAt } from "./config.js";

const check = (config, ...more) => sallyport(["gateway", "--check", "--config", configFolder().write(config), ...more]);
const schema = JSON.parse(readFileSync("gateway.schema.json", "utf8"));
const validate = new Ajv().compile(schema);
const manual = blockOf("gateway", "Start", "yaml");
const SECRET = "hunter2-and-more";
const listener = { forwardAuth: { proxy: "caddy", port: 0, audience: "reports" } };

it("checks the manual's file, lists who may call what, and warns of what a proxy cannot be asked", async () => {
  const whole = manual + blockOf("gateway", "As a proxy's auth service", "yaml");
  const { exit, out } = await check(whole);
  expect([
    exit,
    validate(parse(whole)),
    validate(parse(readFileSync("examples/gateway/sallyport.yaml", "utf8"))),
  ]).toEqual([0, true, true]);
  expect(out).toMatch(
    /^\/shop.v1.OrderService\/GetOrder +permission orders:read, request.tenant_id = caller.tenant_id$/m,
  );
  expect(out).toMatch(/^GET \/reports\/:id +permission reports:read$/m);
  expect(out).toMatch(/^Warning: forwardAuth denies these methods.*GetOrder, .*CancelOrder$/m);
  expect((await check(whole, "--json")).json.routes).toContainEqual(
    expect.objectContaining({ name: "/shop.v1.OrderService/Ping", who: "anyone" }),
  );
});

it("warns of a route without its verb, and marks every rule of a gate in shadow", async () => {
  const { out } = await check({ ...listener, shadow: true, rules: { "/admin/*": { anyRole: "admin" } } });
  expect(out).toMatch(/^Warning: an HTTP route starts with its verb.*: \/admin\/\*$/m);
  expect(out).toMatch(/role admin \[shadow: NOT ENFORCED\]/);
});

it.each([...savedForms, ["with CR alone", (text) => text.replaceAll("\n", "\r")]])(
  "reads a file %s",
  async (_name, save) => {
    expect(await check(save(manual))).toMatchObject({ exit: 0, err: "" });
  },
);

it("takes every sort of authenticator, store and login, and connects to none for a check", async () => {
  const keys = key.publicKey;
  const guid = "11111111-1111-1111-1111-111111111111";
  const login = { issuer: "https://id.test", clientId: "shop", baseUrl: "https://shop.test" };
  const config = {
    ...listener,
    authenticators: [
      {
        jwt: {
          issuer: "a",
          audience: "a",
          keys: [{ secret: "s".repeat(32) }],
          claims: { roles: { allOf: [["a", "b"], "c"] }, email: null },
          require: [{ claim: "ok", oneOf: [true, 1] }],
        },
      },
      { auth0: { domain: "a.test", audience: "a", keys } },
      { cognito: { issuer: "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_a", clientId: 7, keys } },
      { entra: { tenants: [guid], clientId: guid, keys } },
      { firebase: { projectId: "shop-a", keys } },
      { firebaseSessionCookies: { projectId: "shop-a", keys, from: { cookie: "session" } } },
      { keycloak: { issuer: "https://k.test/realms/a", clientId: "a", keys } },
      { okta: { issuer: "https://o.test/oauth2/a", audience: "a", keys } },
      { spiffe: { trustDomain: "a.test", audience: "a", keys } },
      {
        introspection: {
          issuer: "https://i.test",
          clientId: "a",
          clientSecret: SECRET,
          audience: "a",
          from: { header: "x-opaque" },
        },
      },
      { apiKeys: { prefix: "shop" } },
      ...(!isGrpcTooOldForCertificates
        ? [{ clientCertificates: { names: { "a.test": { roles: ["a"], masks: { orders: 5 } } } } }]
        : []),
      {
        signedGrants: {
          keyRing: JSON.stringify({ Keys: [library.generateGrantKey("a").verificationKey] }),
          singleUse: true,
          from: { header: "x-grant" },
        },
      },
      { trustedServices: { audience: "a", services: { jobs: { keys, self: { roles: ["a"] } } } } },
      { dangerouslyAcceptFixedTokens: { tokens: { word: { authorization: {} } }, from: { header: "x-word" } } },
    ],
    rules: { "GET /a": { mask: { resource: "orders", bits: [1] } } },
    masks: {},
    accounts: true,
    sessions: { issuer: "https://shop.test", audience: "shop", keys: { file: "gateway.pem" }, cookies: true },
    login: [
      { ...login, user: { subjectPrefix: "" } },
      { ...login, issuer: "https://staff.test", path: "/staff", user: { subjectPrefix: "staff:" } },
    ],
    store: { redisCluster: ["redis://127.0.0.1:1"], postgres: "postgres://127.0.0.1:1/a", namespace: "a" },
    audit: { sinks: ["log", "redis", "postgres"], keepFor: "30d" },
    cors: { origins: "*" },
  };
  expect(await check(config)).toMatchObject({ exit: 0, err: "" });
  expect([validate({ ...base, ...config }), validate({ ...base, store: { reddis: "a" } })]).toEqual([true, false]);
});

describe("the keys", () => {
  const NEEDS_CODE =
    /^(fetch|clock|accepts|store|audit|logger|loadClaims|sessions|enrich|checks|ambient|gate|routes|http|middleware|layers|components|statuses|translate|signals)$/;
  const resolved = (shape) => (shape.$ref ? schema.definitions[shape.$ref.split("/").at(-1)] : shape);
  const authenticators = Object.entries(schema.properties.authenticators.items.properties).map(([name, shape]) => [
    name,
    { ...library, apiKeys: library.createApiKeys }[name],
    shape,
  ]);

  it.each([
    ...authenticators,
    ["gate", library.createGate, schema],
    ["sessions", library.createSessions, schema.properties.sessions],
    ["login", (options) => oidcLogin(testGate(), options), schema.definitions.login],
    ["server", serve, schema.properties.server],
  ])("of %s are all of its options that need no code", async (_name, create, shape) => {
    const { message } = await Promise.resolve({ unheard: 1 })
      .then(create)
      .catch((error) => error);
    const options = message.split("expected ")[1].split(", ");
    expect(options.filter((option) => !NEEDS_CODE.test(option) && !(option in resolved(shape).properties))).toEqual([]);
  });
});

describe("a mistake", () => {
  const head =
    "identity: { name: gateway, keys: { file: gateway.pem } }\nforwardAuth: { proxy: caddy, port: 0, audience: a }\n";
  const jwt = "authenticators:\n  - jwt:\n      issuer: https://id.test\n      audience: a\n";
  const variable = (name) => `$\x7b${name}}`;
  const laughs = Array.from({ length: 9 }, (_, n) => `    l${n + 1}: &l${n + 1} [${Array(9).fill(`*l${n}`)}]\n`).join(
    "",
  );

  it.each([
    [
      "an unknown key",
      `${jwt}      audiance: a\n`,
      /:7: authenticators\[0\].jwt.audiance: unknown key; expected .*audience/,
    ],
    ["a secret for a key", `${SECRET}: a\n`, /:3: \(key\): unknown key/],
    [
      "a value that the library refuses",
      `${jwt}      remoteKeys:\n        maxBytes: 9\n        timeout: ${SECRET}\n`,
      /:9: authenticators\[0\].jwt.remoteKeys.timeout: .*must be a duration/,
    ],
    ["a bad key", `${jwt}      keys: ${variable("SECRET")}\n`, /:7: authenticators\[0\].jwt.keys: /],
    [
      "a secret for a path",
      `${jwt}      keys: { file: ${SECRET} }\n`,
      /:7: authenticators\[0\].jwt.keys: cannot read the file: no such file/,
    ],
    ["a device for a file", `${jwt}      keys: { file: /dev/zero }\n`, /:7: .*not a regular file/],
    [
      "a variable that is not set",
      `store:\n  redis: ${variable("UNSET")}\n`,
      /:4: store.redis: the variable UNSET is not set/,
    ],
    ["a variable in braces", `store: { redis: ${variable("SECRET")} }\n`, /:3: it is not valid YAML: .*in quotes/],
    [
      "a variable with a default",
      `store:\n  redis: ${variable("A:-b")}\n`,
      /:4: store.redis: a variable is written as/,
    ],
    [
      "a variable that the library quotes",
      `trustedOrigins:\n  - ${variable("SECRET")}\n`,
      /:3: trustedOrigins: .*"\[secret\]" is not an origin/,
    ],
    ["a bad URL", `store:\n  postgres: "http://a:${SECRET}@b"\n`, /:4: store.postgres: postgres must be a URL/],
    ["a stray store option", "store:\n  postgres: postgres://a/b\n  namespace: a\n", /:5: store.namespace: /],
    ["a driver's unknown option", "store:\n  redis: { url: a }\n", /:4: store.redis.url: unknown key/],
    ["a Redis without a host", "store:\n  redis: { port: 1 }\n", /:4: store.redis: .*needs host/],
    ["an empty URL", 'store:\n  redis: ""\n', /:4: store.redis: .*must be a URL/],
    ["a bare percent sign", `store:\n  redis: redis://:${SECRET}%@a\n`, /:4: store.redis: .*percent-encoded/],
    ["a variable for a key", `roles:\n  ${variable("SECRET")}: {}\n`, /:4: .*only in a value/],
    ["a merge key", "roles:\n  a: &a {}\n  b: { <<: *a }\n", /:5: .*merge keys/],
    ["a path for a key's content", `${jwt}      keys: idp.pem\n`, /:7: .*write \{ file: PATH \}/],
    ["a log that cannot be written", "log:\n  destination: none/a.log\n", /:4: log.destination: .*no such file/],
    ["one port twice", "extAuthz: { port: 8080, audience: a }\n", /:3: extAuthz.*same port as httpPort/],
    [
      "API keys without a store",
      "authenticators:\n  - apiKeys: {}\n",
      /:4: authenticators\[0\].apiKeys: it needs the key store/,
    ],
    [
      "reflection without a rule",
      "server: { reflection: true }\n",
      /:3: server.reflection: it must be false, or a map/,
    ],
    ["text for a switch", "shadow: no\n", /:3: shadow: it must be true or false/],
    [
      "an empty clause",
      "rules:\n  GET /a:\n    authenticated: true\n    permissions:\n",
      /:6: rules.GET \/a.permissions: it has no value/,
    ],
    [
      "a contradictory rule",
      "rules:\n  GET /a: { public: true }\n  GET /a/b: { public: true, anyRole: a }\n",
      /:5: rules.GET \/a\/b.*contradicts/,
    ],
    ["an unknown parent", "roles:\n  a: {}\n  b:\n    inherits: [c]\n", /:6: roles.b.inherits: .*not a role/],
    ["a key twice", "shadow: false\nshadow: true\n", /:4: it is not valid YAML: duplicate key/],
    ["a second document", "---\nshadow: true\n", /:3: it is not valid YAML: multiple docs/],
    ["a tag", `tenantHeader: !${SECRET} a\n`, /:3: it is not valid YAML: tag/],
    ["a secret that looks like an alias", `tenantHeader: *${SECRET}\n`, /:3: tenantHeader: no anchor has that name/],
    [
      "a fixed token's entry",
      `authenticators:\n  - dangerouslyAcceptFixedTokens:\n      tokens:\n        ${SECRET}: 1\n`,
      /:6: .*tokens.\(key\): it must be a map/,
    ],
    [
      "two authenticators in one item",
      "authenticators:\n  - apiKeys: {}\n    clientCertificates: {}\n",
      /:4: authenticators\[0\]: .*exactly one key/,
    ],
    ["aliases that multiply", `log:\n  fields:\n    l0: &l0 a\n${laughs}`, /over 100000 values/],
    ["an alias of itself", "log:\n  fields: &a { a: *a }\n", /32 levels/],
    ["deep nesting", `log: ${"[".repeat(20_000)}\n`, /sallyport.yaml/],
    ["a size over the limit", `# ${"a".repeat(1 << 20)}\n`, /larger than 1 MiB/],
    ["a port", "server:\n  host: localhost\n  httpPort: 70000\n", /:5: server.httpPort: /],
    [
      "a login without a user",
      "sessions: { issuer: a, audience: a, keys: { file: gateway.pem }, cookies: true }\nlogin: { issuer: 'https://id.test', clientId: a, baseUrl: 'https://a.test' }\n",
      /:4: login: user is required/,
    ],
    [
      "a method without a rule",
      "upstreams:\n  - { descriptors: probe.binpb, services: [test.v1.ProbeService], address: 'a:1', audience: a }\n",
      /:3: upstreams: .*ProbeService\/Unary: it has no rule/,
    ],
    [
      "a misspelt service",
      "upstreams:\n  - descriptors: orders.binpb\n    services: [shop.v1.Orders]\n    address: a:1\n    audience: a\n",
      /:5: upstreams\[0\].services: .*they have shop.v1.OrderService/,
    ],
  ])("such as %s is shown by file, line and key, with no secret", async (_name, text, expected) => {
    vi.stubEnv("SECRET", SECRET);
    onTestFinished(() => vi.unstubAllEnvs());
    const { exit, err, out } = await check(head + text);
    expect([exit, out, err]).toEqual([2, "", expect.stringMatching(expected)]);
    expect(err).toMatch(/^sallyport: \S+sallyport.yaml:/);
    expect(err).not.toContain(SECRET);
  });

  it("is a file with nothing to serve, or an identity that cannot be published", async () => {
    expect((await check({})).err).toContain("it needs upstreams, forwardAuth or extAuthz");
    expect((await check({ ...listener, identity: { name: "a", keys: { secret: "s".repeat(32) } } })).err).toContain(
      "keys must be a private key",
    );
  });
});

it("reads a variable as text and never as YAML, and keeps an id as it was written", async () => {
  vi.stubEnv("ROLE", "a, b: [$\x7bc}]");
  vi.stubEnv("PORT", "0");
  onTestFinished(() => vi.unstubAllEnvs());
  const rules = 'rules:\n  GET /a: { anyRole: ["$\x7bROLE}", 007, 12345678901234567890, "$$\x7bd}"] }\n';
  const { json } = await check(`${manual.replace("8080", '"$\x7bPORT}"')}${rules}`, "--json");
  expect(json.routes.find(({ name }) => name === "GET /a").rule.anyRole).toEqual([
    "a, b: [$\x7bc}]",
    "007",
    "12345678901234567890",
    "$\x7bd}",
  ]);
  expect(
    (await check({ rules: { "/test.v1.*": { public: true } }, upstreams: [upstreamAt("unix:/run/a.sock")] })).exit,
  ).toBe(0);
});
