// Whichever handler a router runs, the gate has applied that handler's rule, to the parameters that it gets.
import { Agent } from "node:http";
import { getRequestListener } from "@hono/node-server";
import KoaRouter from "@koa/router";
import express5 from "express";
import express4 from "express4";
import fc from "fast-check";
import Fastify from "fastify";
import { Hono } from "hono";
import { fastifyGate } from "sallyport/fastify";
import { guardFetch, httpMiddleware } from "sallyport/http";
import { httpRouter, route } from "sallyport/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { nestApp } from "../support/frameworks.js";
import { signedIn, testGate } from "../support/issuer.js";
import { importExample } from "../support/manual.js";
import { rawRequest, serveHttp } from "../support/sockets.js";

const one = (...values) => fc.constantFrom(...values);
const WORDS = ["v1", "admin", "a"];
const VERBS = ["HEAD", "GET", "POST", "*"];

const routes = fc
  .tuple(one("GET", ...VERBS), fc.array(one("v1", ...WORDS, ":"), { maxLength: 3 }), one(false, false, true))
  .map(([verb, steps, isOpenEnded]) => {
    const segments = [...steps.map((step, at) => (step === ":" ? `:p${at}` : step)), ...(isOpenEnded ? ["*"] : [])];
    return { verb, segments, key: `${verb} /${segments.join("/")}` };
  });

/** Express runs the first route that fits, so they are added in the gate's order: literal, parameter, `*`. */
const rank = ({ verb, segments }) =>
  `${segments.map((segment) => (segment === "*" ? 3 : segment.startsWith(":") ? 2 : 1)).join("")}0${VERBS.indexOf(verb)}`;

const REWRITES = {
  none: (url) => url,
  "add a prefix": (url) => (url.startsWith("/v1/") ? url : `/v1${url}`),
  "always add a prefix": (url) => `/v1${url}`,
  "drop a prefix": (url) => url.replace(/^\/(a|v1)\//, "/"),
  "swap a word": (url) => url.replace(/\/a(?=$|[/?])/, "/admin"),
  "lower the case": (url) => url.toLowerCase(),
};

/** Ways to write a path that some router or proxy takes for the same one, or for another. */
const SPELLINGS = [
  ...Array(8).fill((path) => path),
  ...Array(4).fill((path) => path.replace(/^\/v1(?=\/)/, "")),
  (path) => `${path}/`,
  (path) => `${path}?next=/admin`,
  (path) => `${path}#/a`,
  (path) => `${path};a`,
  (path) => `/a${path}`,
  (path) => `/a/..${path}`,
  (path) => `http://host${path}`,
  (path) => path.toUpperCase(),
  (path) => path.replace("a", "%61"),
  (path) => path.replace(/(?<=.)\//, "//"),
  (path) => path.replace(/(?<=.)\//, "%2F"),
  (path) => path.replace(/(?<=.)\//, "\\"),
  (path) => path.replace(/[^/]+$/, ""),
  (path) => path.replace(/[^/]+$/, "a".repeat(101)),
];

const sites = fc.record({
  routes: fc.uniqueArray(routes, { minLength: 3, maxLength: 10, selector: ({ key }) => key }),
  hasFallback: fc.boolean(),
  rewrite: one(...Object.keys(REWRITES)),
  mount: one("", "/v1", "/v1", "/:p0", "/v1/admin"),
  nesting: one("beside", "router", "app"),
  isStrict: fc.boolean(),
  isCaseSensitive: fc.boolean(),
  requests: fc.array(
    fc.record({
      aim: fc.nat(),
      method: one("GET", "GET", "HEAD", "POST"),
      filler: one(...WORDS, "B%20c"),
      spelling: fc.nat(SPELLINGS.length - 1),
    }),
    { minLength: 20, maxLength: 20 },
  ),
});

/** Puts `guard` under the site's mount, after its rewrite, and gives the routes below that mount to `add`. */
function mounted(express, site, guard, add) {
  const settings = (app) =>
    app.set("strict routing", site.isStrict).set("case sensitive routing", site.isCaseSensitive);
  const app = settings(express()).set("env", "test");
  app.use((request, _response, next) => {
    request.url = REWRITES[site.rewrite](request.url);
    next();
  });
  const options = { strict: site.isStrict, caseSensitive: site.isCaseSensitive };
  const inner = site.nesting === "app" ? settings(express()) : express.Router(options);
  app.use(site.mount || "/", site.nesting === "beside" ? guard : inner.use(guard));
  const prefix = site.mount.split("/").slice(1);
  for (const { key, verb, segments } of site.routes) {
    // A route outside the mount has no gate before it.
    if (!prefix.every((step, at) => (step === ":p0" ? (segments[at] ?? "*") !== "*" : step === segments[at]))) continue;
    const isInner = site.nesting !== "beside" && site.mount !== "/:p0";
    add?.(isInner ? inner : app, verb, `/${segments.slice(isInner ? prefix.length : 0).join("/")}`, key);
  }
  return app;
}

const onExpress = (express, rest) => (site, gate, ran) =>
  mounted(express, site, httpMiddleware(gate), (router, verb, path, key) =>
    router[verb === "*" ? "all" : verb.toLowerCase()](path.replace("*", rest), (request, response) => {
      ran(key, request.params);
      response.end();
    }),
  );

const ours = (site, gate, ran) =>
  httpRouter(
    gate,
    site.routes.map(({ key }) => route(key, {}, ({ params }) => void ran(key, params))),
  );

const pathOf = (segments, rest = "*") => `/${segments.join("/").replace("*", rest)}`;
const methodOf = (verb) => (verb === "*" ? "all" : verb.toLowerCase());

async function onFastify(site, gate, ran) {
  const routerOptions = { caseSensitive: site.isCaseSensitive, ignoreTrailingSlash: !site.isStrict };
  const app = Fastify({ routerOptions, exposeHeadRoutes: false, rewriteUrl: ({ url }) => REWRITES[site.rewrite](url) });
  await app.register(fastifyGate(gate));
  // Fastify takes one handler for each verb of a path, so each route gets the verbs that no earlier one has.
  const taken = new Set();
  for (const { key, verb, segments } of site.routes) {
    const url = pathOf(segments);
    const verbs = { "*": ["GET", "HEAD", "POST"], GET: ["GET", "HEAD"] }[verb] ?? [verb];
    for (const method of verbs.filter((one) => taken.size < taken.add(one + url).size)) {
      app.route({ method, url, handler: async ({ params }) => ran(key, params) && "" });
    }
  }
  await app.ready();
  return app.routing;
}

function onHono(site, gate, ran) {
  const app = new Hono({ strict: site.isStrict });
  for (const { key, verb, segments } of site.routes) {
    app.on(methodOf(verb), pathOf(segments), (c) => ran(key, c.req.param()) && c.text(""));
  }
  return getRequestListener(guardFetch(gate, app.fetch), { overrideGlobalObjects: false });
}

async function onKoa(site, gate, ran) {
  const { app } = await importExample("frameworks", "Koa", { gate });
  app.middleware.unshift((context, next) => {
    context.url = REWRITES[site.rewrite](context.url);
    return next();
  });
  const router = new KoaRouter({ strict: site.isStrict, sensitive: site.isCaseSensitive });
  for (const { key, verb, segments } of site.routes) {
    router[methodOf(verb)](pathOf(segments, "{*rest}"), ({ params }) => ran(key, params));
  }
  return app.use(router.routes()).callback();
}

async function onNest(site, gate, ran) {
  const routes = site.routes.map(({ key, verb, segments }) => ({
    verb: verb === "*" ? "ALL" : verb,
    path: pathOf(segments, "{*rest}"),
    handle: ({ params }) => void ran(key, params),
  }));
  return (await nestApp(gate, routes)).getHttpAdapter().getInstance();
}

const ROUTERS = {
  Fastify: onFastify,
  Hono: onHono,
  Koa: onKoa,
  NestJS: onNest,
  "Express 5": onExpress(express5, "{*rest}"),
  "Express 4": onExpress(express4, "*"),
  httpRouter(...parts) {
    const router = ours(...parts);
    return (request, response) => router(request, response, () => response.end());
  },
  "httpRouter in Express 5": (site, ...parts) => mounted(express5, site, ours(site, ...parts)),
  "httpRouter in Express 4": (site, ...parts) => mounted(express4, site, ours(site, ...parts)),
};

const withoutHead = (site) => ({
  ...site,
  hasFallback: true,
  routes: site.routes.filter(({ verb }) => verb !== "HEAD"),
});

const named = (params) => Object.fromEntries(Object.entries(params).filter(([name]) => /^p\d/.test(name)));

describe.each(Object.keys(ROUTERS))("%s", (name) => {
  it("runs a handler only under its own rule", async () => {
    let app;
    let handled = 0;
    const url = await serveHttp((request, response) => app(request, response));
    const agent = new Agent({ keepAlive: true });
    onTestFinished(() => agent.destroy());
    const headers = await signedIn();

    async function holds(drawn) {
      const fallback = { verb: "*", segments: ["*"], key: "* /*" };
      const all = [...drawn.routes.filter(({ key }) => key !== fallback.key), ...(drawn.hasFallback ? [fallback] : [])];
      // Hono never runs a handler for HEAD, and the manual says to write no rule for one.
      if (name === "Hono" && all.some(({ verb }) => verb === "HEAD")) return holds(withoutHead(drawn));
      const site = { ...drawn, routes: all.sort((a, b) => (rank(a) < rank(b) ? -1 : 1)) };
      let applied;
      let ran;
      const noting = (key) => (_caller, params) => {
        applied = [key, named(params)];
        return true;
      };
      const gate = testGate({
        rules: Object.fromEntries(all.map(({ key }) => [key, { check: key }])),
        checks: Object.fromEntries(all.map(({ key }) => [key, noting(key)])),
      });
      app = await ROUTERS[name](site, gate, (key, params) => (ran = [key, named(params)]));
      for (const { aim, method, filler, spelling } of site.requests) {
        const aimed = all[aim % all.length].segments.map((segment) => (/^[:*]/.test(segment) ? filler : segment));
        const path = SPELLINGS[spelling](`/${aimed.join("/")}`);
        [applied, ran] = [];
        await rawRequest(url, path, { method, headers, agent });
        if (!ran) continue;
        handled++;
        expect(applied, `${method} ${path}`).toEqual(ran);
      }
    }

    await fc.assert(fc.asyncProperty(sites, holds), { seed: 12, numRuns: 40 });
    expect(handled).toBeGreaterThan(100);
  });
});

describe.each([
  ["Express 5", express5],
  ["Express 4", express4],
])("%s", (_name, express) => {
  it("judges the rewritten path when the mount cuts off just what the rewrite added", async () => {
    const gate = testGate({ rules: { "GET /v1/admin/users": { anyRole: "admin" }, "GET /*": { public: true } } });
    const site = { rewrite: "add a prefix", mount: "/v1", nesting: "router" };
    const routes = [{ verb: "GET", segments: ["v1", "admin", "users"] }];
    const url = await serveHttp(onExpress(express)({ ...site, routes }, gate, () => {}));
    expect((await fetch(`${url}/admin/users`)).status).toBe(401);
    expect((await fetch(`${url}/admin/users`, { headers: await signedIn({ roles: ["admin"] }) })).status).toBe(200);
  });
});

it.each([
  ["/alias", "/admin", 403],
  ["/users/ada", "/users/bob", 403],
  ["/page", "/index.html", 200],
  ["/en/admin", "/admin", 403],
  ["/users/admin", "/admin", 200],
  ["/admin", "/", 401],
])("without baseUrl, answers %s that became %s with %d", async (sent, changed, status) => {
  const open = { public: true };
  const guard = httpMiddleware(
    testGate({ rules: { "GET /*": open, "GET /users/:id": open, "GET /admin": { anyRole: "admin" } } }),
  );
  const url = await serveHttp((request, response) =>
    guard(Object.assign(request, { originalUrl: request.url, url: changed }), response, () => response.end()),
  );
  expect((await fetch(url + sent)).status).toBe(status);
});
