// The manual's examples as they are written, and oidcLogin in the frameworks that it names.
import { connect } from "node:http2";
import { Code, createClient } from "@connectrpc/connect";
import express from "express";
import fastify from "fastify";
import { AuthService, createSessions } from "sallyport";
import { authRoutes } from "sallyport/connect";
import { fastifyGate } from "sallyport/fastify";
import { httpMiddleware } from "sallyport/http";
import { oidcLogin } from "sallyport/oidc";
import { serve } from "sallyport/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { key, recordingLogger, testGate } from "../support/issuer.js";
import { blockOf, importExample } from "../support/manual.js";
import { freePort } from "../support/redis.js";
import { serveHttp } from "../support/sockets.js";
import { routeServers } from "../support/transports.js";
import { newBrowser } from "./browser.js";
import { clientId, clientSecret, startProvider } from "./provider.js";
import { pages, postLogoutToken, rules, user, verdictFor } from "./site.js";

function parts(options) {
  const sessions = createSessions({
    issuer: "https://shop.test",
    audience: "shop",
    keys: key.privateKey,
    cookies: true,
    ...options,
  });
  return { sessions, gate: testGate({ authenticators: [sessions.authenticator], rules }) };
}

const onExpress = (mount) => async (gate, login) => mount(express(), login).use(httpMiddleware(gate), pages);

it.each([
  ["Express", onExpress((app, login) => app.use(login))],
  ["Express, behind its form parser", onExpress((app, login) => app.use(express.urlencoded(), login))],
  ["Express, behind its raw parser", onExpress((app, login) => app.use(express.raw({ type: "*/*" }), login))],
  ["Express, mounted twice", onExpress((app, login) => app.use("/auth", login).use("/pages", login))],
  [
    "Fastify",
    async (gate, login) => {
      const app = fastify().addHook("onRequest", (request, reply, next) => login(request.raw, reply.raw, next));
      await app.register(fastifyGate(gate));
      await app.get("/pages/:name", (request, reply) => pages(request.raw, reply.hijack().raw)).ready();
      return app.routing;
    },
  ],
])("signs in, renews and hears the back channel in %s", async (_name, build) => {
  const provider = await startProvider();
  const url = await serveHttp((request, response) => app(request, response));
  const { gate, sessions } = parts();
  const app = await build(
    gate,
    oidcLogin(gate, { sessions, issuer: provider.issuer, clientId, clientSecret, baseUrl: url, user }),
  );
  provider.register(url);
  const browser = newBrowser();
  expect((await browser.go(`${url}/pages/a`)).text).toBe("ada at /pages/a");
  browser.forget(url, /access/);
  expect((await browser.go(`${url}/pages/b`)).text).toBe("ada at /pages/b");
  expect(await postLogoutToken({ url }, provider.logoutToken({ sub: "ada" }))).toBe("200");
  expect(await verdictFor(browser, { url })).toBe("TOKEN_REVOKED");
});

it("is set up in the manual's ten lines, and sets its cookies over HTTP/2", async () => {
  expect(blockOf("provider-login", "Set-up").trim().split("\n").length).toBeLessThanOrEqual(10);
  const [provider, httpPort] = [await startProvider(), await freePort()];
  const baseUrl = `http://127.0.0.1:${httpPort}`;
  provider.register(baseUrl);
  async function serveHere(options) {
    const server = await serve({ ...options, httpPort, grpcPort: false, signals: false, logger: recordingLogger() });
    onTestFinished(() => server.stop());
  }
  const given = { issuer: provider.issuer, clientId, clientSecret, baseUrl, keys: key.privateKey, http: [] };
  await importExample("provider-login", "Set-up", given, { "sallyport/server": { serve: serveHere } });

  const browser = newBrowser();
  const { pathname, search } = new URL((await browser.go(`${baseUrl}/auth/login`, { until: "/auth/callback" })).url);
  const cookieOf = (pairs) => pairs.map((pair) => pair.split(";")[0]).join("; ");
  const session = connect(baseUrl);
  const stream = session.request({
    ":path": pathname + search,
    cookie: cookieOf(browser.seen[0].headers["set-cookie"]),
  });
  const headers = await new Promise((resolve) => stream.on("response", resolve).resume());
  session.close();
  const me = await fetch(`${baseUrl}/sallyport.v1.AuthService/WhoAmI`, {
    method: "POST",
    headers: { "content-type": "application/json", cookie: cookieOf(headers["set-cookie"]) },
    body: "{}",
  });
  expect([headers["set-cookie"].length, (await me.json()).identity.subject]).toEqual([3, "ada"]);
});

describe("any other sign-in", () => {
  it("turns a pair into the session's cookies", async () => {
    const { gate, sessions } = parts();
    const links = new Map([["once", { subject: "ada" }]]);
    const redeem = async (token) => [links.get(token), links.delete(token)][0];
    const { signInByLink } = await importExample("browsers", "Other ways to sign in", { sessions, redeem });
    const url = await serveHttp(express().post("/link/:token", signInByLink).use(httpMiddleware(gate), pages));
    const browser = newBrowser();
    expect((await browser.go(`${url}/link/once`, { method: "POST" })).text).toBe("ada at /");
    expect(Object.keys(browser.cookies(url))).toEqual(["__Host-sallyport-access", "__Host-sallyport-refresh"]);
    expect((await newBrowser().go(`${url}/link/once`, { method: "POST" })).status).toBe(401);
  });

  it("makes no cookies that a browser would drop, or of something else", async () => {
    const { sessions } = parts();
    const [large, foreign] = [
      await sessions.issue({ subject: "a".repeat(5000) }),
      await parts({ issuer: "other" }).sessions.issue({ subject: "ada" }),
    ];
    expect(() => sessions.cookiesFor(large)).toThrow("the decision failed");
    for (const pair of [undefined, {}, foreign, Promise.resolve(large)])
      expect(() => sessions.cookiesFor(pair)).toThrow("takes a pair");
    expect(() => parts({ cookies: false }).sessions.cookiesFor(foreign)).toThrow("cookie mode");
  });

  it.each(routeServers)("has AuthService without Login on $name", async ({ serve }) => {
    const { gate, sessions } = parts();
    expect(() => authRoutes(gate, { sessions, limits: {} })).toThrow("limits needs login");
    const client = createClient(AuthService, await serve(gate, [AuthService], authRoutes(gate, { sessions })));
    await expect(client.login({ username: "ada" })).rejects.toMatchObject({ code: Code.Unimplemented });
    const { refreshToken } = await sessions.issue({ subject: "ada" });
    await client.logout({ refreshToken: (await client.refresh({ refreshToken })).tokens.refreshToken });
    expect(await sessions.list("ada")).toEqual([]);
  });
});
