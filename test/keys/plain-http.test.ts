// Issuers on a private network. Each `fetch` here is a stand-in, so no name is resolved.
import { createSessions, introspection, keycloak, trustedServices } from "sallyport";
import { expect, it } from "vitest";
import { audience, key, recordingLogger, sign, testGate, testJwt, verdict } from "../support/issuer.js";
import { runExample } from "../support/manual.js";

const inner = "http://keycloak:8080/realms/shop";
const serving = (issuer) => async (url) =>
  Response.json(
    url.endsWith("openid-configuration")
      ? { issuer, jwks_uri: `${inner}/certs`, introspection_endpoint: `${inner}/introspect` }
      : { keys: [key.publicJwk], active: true, token_type: "Bearer", sub: "ada", aud: audience },
  );
const client = { audience, clientId: audience, clientSecret: "secret" };

it.each([
  ["keys", "https://sso.test", (more) => testJwt({ keys: `${inner}/certs`, ...more })],
  ["discovery", inner, (more) => testJwt({ keys: undefined, ...more })],
  ["a preset", inner, (more) => keycloak({ clientId: audience, ...more })],
  ["an introspection endpoint", "https://sso.test", (more) => introspection({ ...client, endpoint: inner, ...more })],
  ["a discovered introspection endpoint", inner, (more) => introspection({ ...client, ...more })],
])("plain http for %s needs the option that its error names", async (_name, issuer, create) => {
  expect(() => create({ issuer })).toThrow("dangerouslyAllowHttp");
  const logger = recordingLogger();
  const gate = testGate({
    logger,
    authenticators: [create({ issuer, fetch: serving(issuer), dangerouslyAllowHttp: true })],
  });
  expect(await verdict(gate, sign({ iss: issuer, typ: "Bearer" }))).toBe("ok");
  expect(logger.lines).toMatchObject([{ level: "warn", message: expect.stringContaining("dangerouslyAllowHttp") }]);
});

it("accepts a realm's tokens under both of its names, by the manual's example for Compose", async () => {
  const scope = { keycloak: (options) => keycloak({ ...options, fetch: serving() }) };
  const { authenticator } = await runExample("providers", "Keycloak in Compose or a cluster", scope);
  const gate = testGate({ authenticators: [authenticator] });
  const from = (host) =>
    verdict(gate, sign({ iss: `http://${host}:8080/realms/example`, aud: "orders-api", typ: "Bearer" }));
  expect([await from("localhost"), await from("keycloak"), await from("other")]).toEqual([
    "ok",
    "ok",
    "ISSUER_MISMATCH",
  ]);
});

it("names the option when discovery leads to plain http", async () => {
  const [issuer, logger] = ["https://sso.test", recordingLogger()];
  const gate = testGate({ logger, authenticators: [testJwt({ issuer, keys: undefined, fetch: serving(issuer) })] });
  expect(await verdict(gate, sign({ iss: issuer }))).toBe("KEYS_UNAVAILABLE");
  expect(logger.lines[0].cause).toContain("dangerouslyAllowHttp");
});

it("takes the option for a trusted service, and lets sessions publish an inner URL", () => {
  const create = (more) =>
    trustedServices({ audience, services: { billing: { keys: "http://billing/jwks", ...more } } });
  expect(create).toThrow("dangerouslyAllowHttp");
  expect(create({ dangerouslyAllowHttp: true }).provides.services).toEqual(["billing"]);
  const sessions = createSessions({ issuer: "http://auth:8080", audience, keys: key.privateKey });
  expect(sessions.discovery().jwks_uri).toBe("http://auth:8080/.well-known/jwks.json");
});

it("counts names under localhost as loopback, and none that only look so", () => {
  expect(() => testJwt({ keys: "http://auth.shop.localhost:8080/keys" })).not.toThrow();
  for (const host of ["localhost.test", "notlocalhost", "127.0.0.1.test"])
    expect(() => testJwt({ keys: `http://${host}/keys` })).toThrow("dangerouslyAllowHttp");
  expect(() => testJwt({ keys: "ftp://auth/keys", dangerouslyAllowHttp: true })).toThrow("https");
});
