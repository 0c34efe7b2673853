// A service whose pages are behind oidcLogin and a gate.
import { createSessions, memoryStore } from "sallyport";
import { callerOf, httpMiddleware } from "sallyport/http";
import { oidcLogin } from "sallyport/oidc";
import { key, manualClock, recordingLogger, testGate } from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";
import { FORM, FROM_SCRIPT, newBrowser } from "./browser.js";
import { clientId, clientSecret, startProvider } from "./provider.js";

export const rules = {
  "GET /": { optional: true },
  "GET /public": { public: true },
  "GET /pages/*": { authenticated: true },
  "POST /pages/*": { authenticated: true },
  "GET /events": { authenticated: true },
  "GET /admin": { permissions: ["admin"] },
};

export function pages(request, response) {
  if (request.url === "/events") return response.setHeader("content-type", "text/event-stream").write("data: 1\n\n");
  response.end(`${callerOf(request)?.identity.subject ?? "nobody"} at ${request.url}`);
}

export const user = (claims) => ({ subject: claims.sub, email: claims.email, roles: ["viewer"] });

/** One node. `login`, `sessions` and `gate` add to the options of each, and `front` wraps the whole listener. */
export async function startNode(
  provider,
  { baseUrl, store = memoryStore(), authenticators = [], front, ...more } = {},
) {
  let listener;
  const url = await serveHttp((request, response) => listener(request, response));
  const [logger, clock, notes] = [recordingLogger(), manualClock(), []];
  const sessions = createSessions({
    ...{ issuer: "https://shop.test", audience: "shop", keys: key.privateKey, cookies: true, store, clock },
    ...more.sessions,
  });
  const audit = { record: (note) => notes.push(note), flush: async () => {} };
  const gate = testGate({
    authenticators: [sessions.authenticator, ...authenticators],
    rules,
    logger,
    audit,
    ...more.gate,
  });
  await gate.ready();
  const options = {
    sessions,
    issuer: provider.issuer,
    clientId,
    clientSecret,
    baseUrl: baseUrl ?? url,
    user,
    ...more.login,
  };
  const chain = [oidcLogin(gate, options), httpMiddleware(gate), pages];
  const run = (request, response, index = 0) =>
    chain[index](request, response, () => run(request, response, index + 1));
  listener = front?.(run) ?? run;
  /** The audit trail, a line for each event. */
  const trail = () => notes.map(({ type, outcome, reason }) => `${type} ${reason ?? outcome}`);
  return { url, gate, sessions, store, options, chain, logger, clock, notes, trail };
}

/** A provider, a node and a browser. */
export async function startSite({ register, ...options } = {}) {
  const provider = await startProvider();
  const node = await startNode(provider, options);
  provider.register(options.baseUrl ?? node.url, { backChannel: node.url, ...register });
  return { ...node, provider, browser: newBrowser() };
}

export async function signedIn({ url }, as = "ada") {
  const browser = newBrowser();
  const { text } = await browser.go(`${url}/auth/login`, { as });
  if (!text.endsWith(" at /") || text.startsWith("nobody")) throw new Error(`not signed in: ${text}`);
  return browser;
}

/** What a script's call gets: "ok", or the reason. */
export async function verdictFor(browser, { url }) {
  return (await browser.send(`${url}/pages/a`, { headers: FROM_SCRIPT })).reason ?? "ok";
}

export async function postLogoutToken({ url }, token) {
  const body = new URLSearchParams({ logout_token: await token });
  const { status, headers } = await fetch(`${url}/auth/backchannel-logout`, { method: "POST", headers: FORM, body });
  return headers.get("sallyport-reason") ? `${status} ${headers.get("sallyport-reason")}` : `${status}`;
}

/** A `fetch` whose answers from the token endpoint `change` rewrites. */
export const tampering = (change) => async (url, init) => {
  const response = await fetch(url, init);
  if (!url.endsWith("/token")) return response;
  const changed = await change(await response.json(), init);
  return changed instanceof Response ? changed : Response.json(changed);
};
