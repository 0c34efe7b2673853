// The example's page. With SCREENSHOT=docs/shop.png, the first test renews the picture in the manual.
import { describe, expect, it } from "vitest";
import { hasChromium, useChromium } from "../support/chromium.js";
import { useExample } from "../support/shop.js";
import { serveHttp } from "../support/sockets.js";

describe.skipIf(!hasChromium)("the shop's page", { timeout: 60_000 }, () => {
  const shop = useExample();
  const newProfile = useChromium();

  /** `problems` collects uncaught errors and breaches of the content security policy. */
  async function open(profile, problems = []) {
    const page = await profile.newPage();
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && problems.push(message.text()));
    await page.goto(shop.url);
    return page;
  }

  const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
  const textOf = (page, id) => expect.poll(() => page.locator(`#${id}`).textContent());

  async function signIn(page, account) {
    await page.getByLabel("Demo account").selectOption(account);
    await press(page, "Sign in");
    await textOf(page, "who").toBe(`Signed in as ${account}, of tenant north`);
  }

  /** The result and the answer that the page shows for a call. */
  async function call(page, name) {
    const rows = page.locator("#calls tr");
    const before = await rows.count();
    await press(page, name);
    await expect.poll(() => rows.count()).toBe(before + 1);
    return (await rows.first().locator("td").allTextContents()).slice(2).join(" ");
  }

  it("signs in, shows why calls are refused, and ends its stream when a second tab signs out", async () => {
    const profile = await newProfile({ viewport: { width: 1000, height: 600 } });
    const problems = [];
    const page = await open(profile, problems);
    await signIn(page, "readonly");
    expect(await page.evaluate(() => document.cookie)).toBe("");
    expect(await call(page, "Read an order")).toBe("allowed Lantern, open");
    expect(await call(page, "Read another tenant's")).toMatch(/^refused FIELD_MISMATCH: \w/);
    expect(await call(page, "Cancel an order")).toMatch(/^refused PERMISSION_MISSING: \w/);
    await press(page, "Watch orders");
    await textOf(page, "stream").toMatch(/^3 open orders, update (?!1$)/);
    if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });

    const second = await open(profile, problems);
    await textOf(second, "who").toContain("Signed in as readonly");
    await press(second, "Sign out");
    await textOf(page, "stream").toMatch(/^Ended\. TOKEN_REVOKED/);
    for (const tab of [page, second]) await textOf(tab, "who").toBe("Signed out");
    expect(await call(page, "See the report")).toMatch(/^refused CREDENTIAL_MISSING/);
    expect([await profile.cookies(), problems]).toEqual([[], []]);
  });

  it("signs in with a provider, and signs out at either end", async () => {
    const profile = await newProfile();
    const problems = [];
    const page = await open(profile, problems);
    async function signInAs(account) {
      await press(page, "Sign in with a provider");
      await press(page, account);
      await textOf(page, "who").toBe(`Signed in as ${account}, of tenant north`);
    }
    await signInAs("premium");
    await press(page, "Sign out");
    await press(page, "Sign out here");
    await textOf(page, "who").toBe("Signed out");

    await signInAs("user");
    await press(page, "Watch orders");
    await textOf(page, "stream").toContain("open orders");
    const atProvider = await profile.newPage();
    await atProvider.goto(/http\S+session\/end/.exec(shop.output())[0]);
    await press(atProvider, "Sign out here");
    await textOf(page, "stream").toMatch(/^Ended\. TOKEN_REVOKED/);
    await textOf(page, "who").toBe("Signed out: TOKEN_REVOKED");
    expect(problems).toEqual([]);
  });

  it("refreshes by itself once the access cookie has gone", async () => {
    const profile = await newProfile();
    const page = await open(profile);
    await signIn(page, "premium");
    await profile.clearCookies({ name: "__Host-sallyport-access" });
    expect(await call(page, "See the report")).toBe("allowed 3 open orders");
  });

  it("runs no script but its own", async () => {
    const page = await open(await newProfile());
    await expect(page.addScriptTag({ content: "document.title = 'changed'" })).rejects.toThrow();
    expect(await page.title()).toBe("sallyport shop");
  });

  it("refuses what a page of another origin sends with the user's cookies", async () => {
    const profile = await newProfile();
    const page = await open(profile);
    await signIn(page, "admin");
    expect(await call(page, "Cancel an order")).toBe("allowed Lantern, cancelled");

    // Another port is the same site, so SameSite lets the cookies through, and only the gate is in the way.
    const form = `<form method="post" action="${shop.url}/orders/reopen"><button>Send</button></form>`;
    const other = await serveHttp((_request, response) => response.setHeader("content-type", "text/html").end(form));
    const forger = await profile.newPage();
    await forger.goto(other);
    await forger.evaluate(async (url) => {
      const options = { method: "POST", credentials: "include" };
      const json = { ...options, headers: { "content-type": "application/json" }, body: "{}" };
      await fetch(`${url}/orders/reopen`, { ...options, mode: "no-cors" }).catch(() => {});
      await fetch(`${url}/sallyport.v1.AuthService/Logout`, json).catch(() => {});
    }, shop.url);
    const [response] = await Promise.all([
      forger.waitForResponse((one) => one.request().isNavigationRequest()),
      press(forger, "Send"),
    ]);
    expect((await response.request().allHeaders()).cookie).toContain("__Host-sallyport-access=");
    expect([response.status(), response.headers()["sallyport-reason"]]).toEqual([403, "CSRF_REJECTED"]);

    expect(await call(page, "Read an order")).toBe("allowed Lantern, cancelled");
    expect(await call(page, "Reopen all orders")).toBe("allowed 3 open orders");
  });
});
