import { createSessions } from "sallyport";
import { createClientSession } from "sallyport/client";
import { oidcLogin } from "sallyport/oidc";
import { expect, it } from "vitest";
import { issuer, key, recordingLogger, testGate } from "../support/issuer.js";
import { user } from "./site.js";

const provider = { issuer: "https://provider.test", clientId: "shop" };

function create(options, sessionOptions) {
  const sessions = createSessions({
    issuer: "https://shop.test",
    audience: "shop",
    keys: key.privateKey,
    cookies: true,
    ...sessionOptions,
  });
  const gate = testGate({ authenticators: [sessions.authenticator] });
  return oidcLogin(gate, { ...provider, sessions, baseUrl: "https://shop.test", user, ...options });
}

const elsewhere = createSessions({ issuer: "other", audience: "shop", keys: key.privateKey, cookies: true });

it.each(
  [
    [{ redirectUri: "/" }, "unknown option redirectUri"],
    [{ issuer: "http://provider.test" }, "issuer must be an https URL"],
    [{ issuer: "https://shop.test" }, "an issuer of their own"],
    [{ clientId: undefined }, "clientId must be"],
    [{ clientSecret: "" }, "clientSecret must be"],
    [{ authMethod: "client_secret_post" }, "with a clientSecret"],
    [{ sessions: undefined }, "sessions must be what createSessions returned"],
    [{ sessions: elsewhere }, "the gate lacks sessions.authenticator"],
    [{ user: undefined }, "user must be a function"],
    [{ baseUrl: undefined }, "baseUrl must be"],
    [{ baseUrl: "https://shop.test/app" }, "a prefix belongs in path"],
    [{ baseUrl: "http://shop.test" }, "cookies.dangerouslyAllowHttp"],
    [{ path: "/auth/" }, "path must look like"],
    [{ path: '/"><a' }, "path must look like"],
    [{ path: "/.." }, "path must look like"],
    [{ scopes: "email" }, "scopes must be a list"],
    [{ parameters: { state: "fixed" } }, "parameters.state is set by oidcLogin"],
    [{ parameters: { response_mode: "form_post" } }, "parameters.response_mode is set by oidcLogin"],
    [{ parameters: { max_age: "1h" } }, "max_age must be seconds"],
    [{ signInPage: "//other.test" }, "signInPage must be a path"],
    [{ signedOutPage: "https://other.test" }, "signedOutPage must be a path"],
    [{}, "in cookie mode", { cookies: false }],
    [{}, "leave cookies.refreshPath out", { cookies: { refreshPath: "/sallyport.v1.AuthService" } }],
    [{}, "not under cookies.domain", { cookies: { domain: "op.test" } }],
  ].map(([options, message, sessions]) => ({ options, message, sessions })),
)("refuses at start-up: $message", ({ options, message, sessions }) => {
  expect(() => create(options, sessions)).toThrow(TypeError);
  expect(() => create(options, sessions)).toThrow(message);
});

it("takes no option for a sign-in without sessions", () => {
  expect(() => oidcLogin(testGate(), { ...provider, user })).toThrow("user needs sessions");
});

it("warns of a back channel at a gate that takes no token of that provider", () => {
  const logger = recordingLogger();
  for (const options of [provider, { ...provider, issuer }]) oidcLogin(testGate({ logger }), options);
  expect(logger.lines).toMatchObject([{ issuer: provider.issuer, message: expect.stringContaining("does nothing") }]);
});

it("starts without a word to the provider", () => {
  const asked = [];
  const options = { fetch: (url) => asked.push(url), baseUrl: "http://app.shop.test/" };
  expect(create(options, { cookies: { domain: ".shop.test", dangerouslyAllowHttp: true } })).toBeTypeOf("function");
  expect(asked).toEqual([]);
});

it("has the client redirect only a page in cookie mode", async () => {
  const session = createClientSession({ baseUrl: "https://shop.test", cookies: true });
  expect(() => session.loginWithProvider()).toThrow("needs a page");
  await expect(session.logoutWithProvider()).rejects.toThrow("needs a page");
});
