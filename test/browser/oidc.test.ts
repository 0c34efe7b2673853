// Chromium, a real provider on another site, and two nodes on Redis behind one address.
import { createServer, request as forward } from "node:http";
import { build } from "esbuild";
import { createSessions } from "sallyport";
import { authRoutes } from "sallyport/connect";
import { guardUpgrade } from "sallyport/http";
import { oidcLogin } from "sallyport/oidc";
import { redisStore } from "sallyport/redis";
import { rawRoute, serve } from "sallyport/server";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { WebSocketServer } from "ws";
import { clientId, clientSecret, startProvider } from "../oidc/provider.js";
import { pages, user } from "../oidc/site.js";
import { hasChromium, useChromium } from "../support/chromium.js";
import { key, recordingLogger, testGate } from "../support/issuer.js";
import { hasRedis, startRedis } from "../support/redis.js";
import { listen, serveHttp } from "../support/sockets.js";

describe.skipIf(!hasChromium || !hasRedis)("a sign-in through a provider", { timeout: 60_000 }, () => {
  const newProfile = useChromium();
  let redis;
  let client;
  beforeAll(async () => {
    redis = await startRedis();
    const options = { entryPoints: ["src/client/index.ts"], bundle: true, globalName: "sallyport", write: false };
    client = (await build(options)).outputFiles[0].text;
  });
  afterAll(() => redis?.stop());

  async function startNode(baseUrl, issuer, cookies) {
    const store = redisStore(redis.client(), { namespace: `port-${new URL(baseUrl).port}` });
    const sessions = createSessions({
      issuer: "https://shop.test",
      audience: "shop",
      keys: key.privateKey,
      cookies,
      store,
    });
    const gate = testGate({
      authenticators: [sessions.authenticator],
      rules: { "GET /socket": { authenticated: true } },
      trustedOrigins: [baseUrl],
    });
    const server = await serve({
      ...{ gate, httpPort: 0, grpcPort: false, signals: false, drainTimeout: "0s", logger: recordingLogger() },
      middleware: [oidcLogin(gate, { sessions, issuer, clientId, clientSecret, baseUrl, user })],
      routes: authRoutes(gate, { sessions }),
      http: [
        rawRoute("GET /", { rule: { optional: true } }, pages),
        rawRoute("GET /pages/:name", { rule: { authenticated: true } }, pages),
        rawRoute("GET /events", { rule: { authenticated: true } }, pages),
      ],
    });
    onTestFinished(() => server.stop());
    return { gate, sessions, url: server.httpUrl };
  }

  /** The first node starts sign-ins and hears the back channel. The second gets callbacks, streams and sockets. */
  async function startFleet(cookies = true) {
    const nodes = [];
    const url = await serveHttp((request, response) => {
      const { method, headers } = request;
      const node = nodes[/^\/(auth\/callback|events)/.test(request.url) ? 1 : 0];
      const onward = forward(node.url + request.url, { method, headers, agent: false }, (answer) => {
        answer.on("error", () => response.destroy()).pipe(response.writeHead(answer.statusCode, answer.headers));
      });
      request.pipe(onward.on("error", () => response.destroy()));
    });
    const provider = await startProvider();
    nodes.push(await startNode(url, provider.issuer, cookies), await startNode(url, provider.issuer, cookies));
    provider.register(url, { backChannel: nodes[0].url });
    const sockets = new WebSocketServer({ noServer: true });
    const accept = guardUpgrade(nodes[1].gate, (...handshake) => sockets.handleUpgrade(...handshake, () => {}));
    const socketUrl = `${await listen(createServer().on("upgrade", accept), "ws")}/socket`;
    return { url, socketUrl, provider, sessions: nodes[0].sessions, profile: await newProfile() };
  }

  async function open(profile, url) {
    const page = await profile.newPage();
    await page.goto(url);
    return page;
  }
  const pick = (page, name) => page.getByRole("link", { name }).click();
  const textOf = (page) => expect.poll(() => page.locator("body").textContent());

  it("opens a stream and a socket on one node, which a logout at the provider ends through the other", async () => {
    const { url, socketUrl, provider, profile } = await startFleet();
    const page = await open(profile, `${url}/pages/orders`);
    await pick(page, "ada");
    await textOf(page).toBe("ada at /pages/orders");
    await page.evaluate((socketUrl) => {
      const log = (event) => () => globalThis.events.push(event);
      globalThis.events = [];
      Object.assign(new EventSource("/events"), { onmessage: log("message"), onerror: log("stream ended") });
      Object.assign(new WebSocket(socketUrl), { onopen: log("socket open"), onclose: log("socket closed") });
    }, socketUrl);
    const events = expect.poll(() => page.evaluate(() => [...new Set(globalThis.events)].sort()));
    await events.toEqual(["message", "socket open"]);

    const atProvider = await open(profile, `${provider.issuer}/session/end`);
    await atProvider.getByRole("button").click();
    await events.toEqual(["message", "socket closed", "socket open", "stream ended"]);
    await page.reload();
    await textOf(page).toBe("ada bob nobody");
  });

  it("survives several tabs, the Back button, a repeated callback and a lost access cookie", async () => {
    const { url, profile, sessions } = await startFleet();
    const callbacks = [];
    profile.on("request", (request) => request.url().includes("/callback") && callbacks.push(request.url()));
    const tabs = await Promise.all([0, 1, 2].map((tab) => open(profile, `${url}/pages/${tab}`)));
    for (const tab of [1, 2, 0]) {
      await pick(tabs[tab], "ada");
      await textOf(tabs[tab]).toBe(`ada at /pages/${tab}`);
    }
    const [page] = tabs;
    await page.goto(`${url}/pages/next`);
    await page.goto(callbacks[0]);
    await textOf(page).toBe("ada at /pages/1");
    await page.goBack();
    await textOf(page).toBe("ada at /pages/next");
    await profile.clearCookies({ name: "__Host-sallyport-access" });
    await page.reload();
    await textOf(page).toBe("ada at /pages/next");
    expect((await sessions.list("ada")).map(({ refreshCount }) => refreshCount).sort()).toEqual([0, 0, 1]);
  });

  it("makes no loop with Strict cookies, or for a user who declines", async () => {
    const { url, profile, sessions } = await startFleet({ sameSite: "strict" });
    const page = await open(profile, `${url}/pages/a?b=1;c`);
    await pick(page, "nobody");
    await textOf(page).toContain("the sign-in failed");
    await pick(page, "Try again");
    await pick(page, "ada");
    await textOf(page).toBe("ada at /pages/a?b=1;c");
    await page.goto(`${url}/auth/login`);
    await textOf(page).toBe("ada at /");
    expect(await sessions.list("ada")).toHaveLength(2);
    await page.evaluate(() => fetch("/auth/logout", { method: "POST", headers: { accept: "application/json" } }));
    expect(await sessions.list("ada")).toEqual([]);
  });

  it("is started and ended by sallyport/client, which tells the other tabs", async () => {
    const { url, profile } = await startFleet();
    const script = `${client}; globalThis.session = sallyport.createClientSession({ baseUrl: location.origin, cookies: true })`;
    const [page, other] = [await open(profile, `${url}/?a=%26#b`), await open(profile, url)];
    await page.evaluate(`${script}; session.loginWithProvider()`);
    await pick(page, "ada");
    await page.waitForURL(`${url}/?a=%26#b`);
    expect(await other.evaluate(`${script}; session.refresh()`)).toBe("signed-in");

    await page.evaluate(`${script}; void session.logoutWithProvider()`);
    await expect.poll(() => other.evaluate("session.state")).toBe("signed-out");
    await page.getByRole("button").click();
    await textOf(page).toBe("nobody at /");
  });
});
