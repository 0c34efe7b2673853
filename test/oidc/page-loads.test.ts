import { AuthError } from "sallyport";
import { expect, it } from "vitest";
import { bearer } from "../support/issuer.js";
import { FROM_SCRIPT } from "./browser.js";
import { signedIn, startSite } from "./site.js";

const silent = { "sec-fetch-dest": "", "sec-fetch-mode": "" };

it.each([
  ["a navigation", "/pages/a", {}, 303],
  ["one through a service worker", "/pages/a", { "sec-fetch-dest": "empty" }, 303],
  ["one of a browser that sends only Accept", "/pages/a", silent, 303],
  ["a page that needs a permission", "/admin", {}, 303],
  ["a script's call", "/pages/a", { ...FROM_SCRIPT, accept: "text/html" }, 401],
  ["an old script's call", "/pages/a", { ...silent, "x-requested-with": "XMLHttpRequest" }, 401],
  ["a program's call", "/pages/a", { ...silent, accept: "*/*" }, 401],
  ["a frame", "/pages/a", { "sec-fetch-dest": "iframe" }, 401],
  ["a prefetch", "/pages/a", { "sec-purpose": "prefetch" }, 401],
  ["a bad token of its own", "/pages/a", bearer("nonsense"), 401],
  ["a repeated cookie", "/pages/a", { cookie: "__Host-sallyport-access=a; __Host-sallyport-access=b" }, 401],
  ["a public page", "/public", {}, 200],
  ["a page for anyone", "/", {}, 200],
  ["a page without a rule", "/other", {}, 403],
  ["a path with two readings", "//pages/a", {}, 403],
])("answers %s for %s without a session", async (_name, path, headers, status) => {
  const { url, browser } = await startSite();
  expect((await browser.send(url + path, { headers })).status).toBe(status);
});

it("leaves a posted form, and a user without the permission, to the gate", async () => {
  const site = await startSite();
  expect((await site.browser.send(`${site.url}/pages/a`, { method: "POST" })).status).toBe(401);
  expect((await (await signedIn(site)).send(`${site.url}/admin`)).reason).toBe("PERMISSION_MISSING");
});

it("goes to the service's own sign-in page, or nowhere", async () => {
  const own = await startSite({ login: { signInPage: "/pages/sign-in?lang=en" } });
  const { url, status } = await own.browser.go(`${own.url}/pages/a?b=1`);
  expect(Object.fromEntries(new URL(url).searchParams)).toEqual({ lang: "en", return_to: `${own.url}/pages/a?b=1` });
  // That page's rule is wrong, which must not make a loop.
  expect(status).toBe(401);
  const none = await startSite({ login: { signInPage: false } });
  expect((await none.browser.send(`${none.url}/pages/a`)).status).toBe(401);
});

it.each([
  ["has gone", "/pages/a?b=1", ({ url }, browser) => browser.forget(url, /access/)],
  ["has expired", "/pages/a", ({ clock }) => clock.advance(16 * 60_000)],
  ["has gone from a page for anyone", "/", ({ url }, browser) => browser.forget(url, /access/)],
])("renews the session when the access cookie %s, in several tabs at once", async (_name, path, spoil) => {
  const site = await startSite({ login: { signInPage: false } });
  const browser = await signedIn(site);
  site.provider.isDown = true;
  spoil(site, browser);
  const first = await Promise.all([1, 2, 3].map(() => browser.send(site.url + path)));
  for (const { headers } of first) expect(headers).toMatchObject({ location: path, "cache-control": "no-store" });
  expect((await browser.send(site.url + path)).text).toBe(`ada at ${path}`);
  expect(await site.sessions.list("ada")).toMatchObject([{ refreshCount: 1 }]);
  expect(site.trail()).toContain("refresh success");
});

it("renews nothing for a script, which has the client for that", async () => {
  const site = await startSite();
  const browser = await signedIn(site);
  browser.forget(site.url, /access/);
  const { status, headers } = await browser.send(`${site.url}/pages/a`, { headers: FROM_SCRIPT });
  expect([status, headers["set-cookie"]]).toEqual([401, undefined]);
});

it("signs in again after a revocation, and shows a page for anyone without a user", async () => {
  const site = await startSite();
  const browser = await signedIn(site);
  await site.sessions.revokeAll("ada");
  expect((await browser.send(`${site.url}/pages/a`)).location).toContain(site.provider.issuer);
  expect((await browser.go(`${site.url}/`)).text).toBe("nobody at /");
  expect(Object.keys(browser.cookies(site.url))).toEqual([
    expect.stringContaining("login"),
    "__Host-sallyport-browser",
  ]);
});

it("keeps the cookies, and says unavailable, when a renewal cannot be decided", async () => {
  const failures = [new AuthError("STORE_UNAVAILABLE"), new AuthError("STORE_UNAVAILABLE")];
  const loadClaims = (_subject, { claims }) => (failures.length > 0 ? Promise.reject(failures.pop()) : claims);
  const site = await startSite({ sessions: { loadClaims } });
  const browser = await signedIn(site);
  browser.forget(site.url, /access/);
  for (const path of ["/pages/a", "/"]) {
    expect(await browser.send(site.url + path)).toMatchObject({ status: 503, reason: "STORE_UNAVAILABLE" });
  }
  expect((await browser.go(`${site.url}/pages/a`)).text).toBe("ada at /pages/a");
});

it("makes no loop of a session whose tokens the gate will never take", async () => {
  const { url, browser } = await startSite({ gate: { maxTokenBytes: 100 } });
  expect((await browser.go(`${url}/pages/a`)).reason).toBe("TOKEN_TOO_LARGE");
});

it("clears no cookie in a page's own answer, which may come after another tab's sign-in", async () => {
  const { url, browser } = await startSite();
  const { text, headers } = await browser.send(url, { headers: { cookie: "__Host-sallyport-refresh=dead" } });
  expect([text, headers["set-cookie"]]).toEqual(["nobody at /", undefined]);
});
