import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import Provider from "oidc-provider";
import { generateKey, requireCaller } from "sallyport";
import { callerOf } from "sallyport/http";
import { describe, expect, it, onTestFinished } from "vitest";
import { failureOf, protocols, served } from "../server/served.js";
import { httpStacks } from "../support/frameworks.js";
import { bearer, signedIn, testGate } from "../support/issuer.js";
import { importExample } from "../support/manual.js";
import { serveHttp } from "../support/sockets.js";

const REDIRECT = "http://127.0.0.1/callback";

/** A provider at which "ada" is signed in, and agrees to whatever is asked. */
function startProvider(issuer) {
  const provider = new Provider(issuer, {
    jwks: { keys: [generateKey("RS256").privateJwk] },
    scopes: ["openid", "orders:read"],
    features: {
      devInteractions: { enabled: false },
      registration: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_context, audience) => ({ audience, scope: "orders:read", accessTokenFormat: "jwt" }),
      },
    },
    findAccount: (_context, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
  });
  const callback = provider.callback();
  return async (request, response) => {
    if (!request.url.startsWith("/interaction/")) return callback(request, response);
    const { params } = await provider.interactionDetails(request, response);
    const grant = new provider.Grant({ accountId: "ada", clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    grant.addResourceScope(params.resource, params.scope);
    const result = { login: { accountId: "ada" }, consent: { grantId: await grant.save() } };
    await provider.interactionFinished(request, response, result);
  };
}

/** Follows redirects with cookies, as far as the client's callback, and gives the code. */
async function authorize(start) {
  const cookies = new Map();
  let url = new URL(start);
  while (!url.href.startsWith(REDIRECT)) {
    const response = await fetch(url, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    for (const cookie of response.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    if (!response.headers.has("location")) throw new Error(await response.text());
    url = new URL(response.headers.get("location"), url);
  }
  return url.searchParams.get("code");
}

it("leads the official client from a bare URL to a tool that sees its user", async () => {
  const handlers = {};
  const issuer = await serveHttp((request, response) => handlers.provider(request, response));
  const url = `${await serveHttp((request, response) => handlers.app(request, response))}/mcp`;
  const { app, gate } = await importExample("frameworks", "MCP servers", { issuer, url });
  onTestFinished(() => gate.close());
  Object.assign(handlers, { app, provider: startProvider(issuer) });

  const kept = {};
  const keep = (name) => (value) => void Object.assign(kept, { [name]: value });
  const authProvider = {
    redirectUrl: REDIRECT,
    clientMetadata: { redirect_uris: [REDIRECT], token_endpoint_auth_method: "none" },
    clientInformation: () => kept.client,
    saveClientInformation: keep("client"),
    tokens: () => kept.tokens,
    saveTokens: keep("tokens"),
    codeVerifier: () => kept.verifier,
    saveCodeVerifier: keep("verifier"),
    redirectToAuthorization: keep("authorization"),
  };
  const transport = () => new StreamableHTTPClientTransport(new URL(url), { authProvider });
  const first = transport();
  await expect(new Client({ name: "test", version: "1" }).connect(first)).rejects.toThrow(UnauthorizedError);
  expect(Object.fromEntries(kept.authorization.searchParams)).toMatchObject({ resource: url, scope: "orders:read" });
  await first.finishAuth(await authorize(kept.authorization));

  const client = new Client({ name: "test", version: "1" });
  onTestFinished(() => client.close());
  await client.connect(transport());
  expect((await client.callTool({ name: "whoami" })).content).toEqual([{ type: "text", text: "ada" }]);

  // An answer is no event stream, so the token's expiry cannot break it off.
  const headers = { ...bearer(kept.tokens.access_token), accept: "application/json, text/event-stream" };
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "ping" });
  const pong = await fetch(url, { method: "POST", headers: { ...headers, "content-type": "application/json" }, body });
  expect(await pong.json()).toMatchObject({ id: 1, result: {} });

  // The client's stream of notifications.
  await expect.poll(() => gate.stats().openStreams).toBe(1);
  await gate.revoke({ issuer, subject: "ada" });
  expect(gate.stats().openStreams).toBe(0);
});

const resource = { url: "https://api.example.com/mcp", authorizationServers: ["https://login.example.com"] };
const METADATA_PATH = "/.well-known/oauth-protected-resource/mcp";
const METADATA = `resource_metadata="https://api.example.com${METADATA_PATH}"`;
const challengeOf = async (url, headers = {}) => (await fetch(url, { headers })).headers.get("www-authenticate");

describe.each([
  ...Object.entries(httpStacks),
  ["serve()", async (gate) => (await served({ gate, routes: undefined })).httpUrl, true],
])("%s", (_name, serve, hasNoHandler = false) => {
  it("publishes the metadata to anyone, at its one path", async () => {
    const url = await serve(testGate({ resource }), () => {});
    const response = await fetch(`${url}${METADATA_PATH}?a=1`, { headers: bearer("stale") });
    expect(await response.json()).toEqual({
      resource: resource.url,
      authorization_servers: resource.authorizationServers,
      bearer_methods_supported: ["header"],
    });
    expect(response.headers.get("access-control-allow-origin")).toBe("*");
    expect((await fetch(url + METADATA_PATH, { method: "HEAD" })).status).toBe(200);
    expect((await fetch(url + METADATA_PATH, { method: "POST" })).status).toBe(403);
    expect((await fetch(`${url}/.well-known/oauth-protected-resource`)).status).toBe(403);
  });

  it("names the metadata and the rule's scopes in each challenge", async () => {
    const gate = testGate({ resource, rules: { "GET /events": { scopes: ["read", "list"] } } });
    const url = `${await serve(gate, () => {})}/events`;
    expect(await challengeOf(url)).toBe(`Bearer scope="read list", ${METADATA}`);
    expect(await challengeOf(url, bearer("stale"))).toMatch(
      /^Bearer error="invalid_token", .*scope="read list", resource_m/,
    );
    expect(await challengeOf(url, await signedIn({ scope: "read" }))).toBe(
      `Bearer error="insufficient_scope", scope="read list", ${METADATA}`,
    );
  });

  it.skipIf(hasNoHandler)("adds the scopes that a handler requires, and advises its anonymous caller too", async () => {
    const gate = testGate({
      resource,
      rules: { "GET /events": { scopes: ["read"] }, "GET /probe/*": { optional: true } },
    });
    const url = await serve(gate, async (request) =>
      gate.require(requireCaller(callerOf(request)), { scopes: ["write"] }),
    );
    expect(await challengeOf(`${url}/events`, await signedIn({ scope: "read" }))).toBe(
      `Bearer error="insufficient_scope", scope="read write", ${METADATA}`,
    );
    expect(await challengeOf(`${url}/probe/a/b`)).toBe(`Bearer ${METADATA}`);
  });
});

it.each(protocols)("challenges an RPC alike, without a scope that no header can carry: $name", async ({ clientOf }) => {
  const server = await served({ rule: { scopes: ["read", 'a"b', "é"] }, gateOptions: { resource } });
  const { metadata } = await failureOf(clientOf(server).unary({}));
  expect(metadata.get("www-authenticate")).toBe(`Bearer scope="read", ${METADATA}`);
});

it("names no scope without a resource, and puts a whole site's metadata at the root", async () => {
  const rules = { "GET /events": { scopes: ["read"] } };
  expect(await challengeOf(`${await httpStacks.Express(testGate({ rules }), () => {})}/events`)).toBe("Bearer");
  const url = await httpStacks.Express(
    testGate({ resource: { ...resource, url: "https://api.example.com" } }),
    () => {},
  );
  expect((await (await fetch(`${url}/.well-known/oauth-protected-resource`)).json()).resource).toBe(
    "https://api.example.com",
  );
});

it.each([
  { url: "api.example.com" },
  { url: "https://api.example.com/mcp#top" },
  { url: "https://ada:hunter2@api.example.com/" },
  { url: 'https://api.example.com/"' },
  { authorizationServers: [] },
  { authorizationServers: "https://login.example.com" },
  { authorizationServers: ["login"] },
  { scopes: ["read"] },
])("refuses the resource %j", (change) => {
  expect(() => testGate({ resource: { ...resource, ...change } })).toThrow(/^(each of )?resource(?!.*hunter2)/);
});
