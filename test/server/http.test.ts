import { connect } from "node:http2";
import { Code, ConnectError } from "@connectrpc/connect";
import express from "express";
import { AuthError } from "sallyport";
import { authorizationRoute } from "sallyport/http";
import { httpRouter, rawRoute, route, routeGroup } from "sallyport/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { z } from "zod";
import { recordingLogger, signedIn, testGate } from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";
import { served } from "./served.js";

const open = { rule: { public: true } };
const JSON_TYPE = { "content-type": "application/json" };

async function start(routes, options = {}, gateOptions = {}) {
  const logger = recordingLogger();
  const router = httpRouter(testGate({ logger, ...gateOptions }), routes, options);
  const url = await serveHttp((request, response) => router(request, response, () => response.end('"next"')));
  const call = async (target, body, headers = {}) => {
    const [method, path] = target.split(" ");
    const response = await fetch(url + path, { method, body, headers: { ...JSON_TYPE, ...headers } });
    const text = await response.text();
    return [response.status, text && JSON.parse(text)];
  };
  return { call, logger, url };
}

const Order = z.object({ email: z.email(), items: z.array(z.object({ quantity: z.number().min(1) })) });
const createOrder = route(
  "POST /orders",
  { ...open, body: Order, query: z.object({ dry: z.stringbool().optional() }), status: 201 },
  async ({ body, query }) => ({ count: body.items.length, dry: query.dry }),
);

describe("route", () => {
  it("makes JSON handlers with a body, without one, and answering 204", async () => {
    const { call } = await start([
      createOrder,
      route("GET /orders/:id", { rule: { authenticated: true } }, async ({ params, query, caller }) => ({
        ...params,
        query: Object.entries(query),
        subject: caller.identity.subject,
      })),
      route("DELETE /orders/:id", { ...open, params: z.object({ id: z.coerce.number() }) }, async () => {}),
    ]);
    const order = JSON.stringify({ email: "ada@example.com", items: [{ quantity: 2 }] });
    expect(await call("POST /orders?dry=true", order)).toEqual([201, { count: 1, dry: true }]);
    expect(await call("GET /orders/a%20b?t=1&t=2&__proto__=x", undefined, await signedIn())).toEqual([
      200,
      {
        id: "a b",
        subject: "ada",
        query: [
          ["t", ["1", "2"]],
          ["__proto__", "x"],
        ],
      },
    ]);
    expect((await call("GET /orders/7"))[0]).toBe(401);
    expect(await call("DELETE /orders/7")).toEqual([204, ""]);
    expect((await call("DELETE /orders/x"))[1].fields).toMatchObject([{ in: "params", field: "id" }]);
  });

  it("finds the gate's rule for a route that a narrower one overlaps", async () => {
    const rules = { "GET /*": { public: true }, "GET /:id": { authenticated: true } };
    const { call } = await start([route("GET /*", {}, () => "rest")], {}, { rules });
    expect(await call("GET /a/b")).toEqual([200, "rest"]);
  });

  it("does not repeat a long key for each failing field below it", async () => {
    const body = z.record(z.string(), z.array(z.number()));
    const { call } = await start([route("POST /", { ...open, body }, () => {})]);
    const [status, answer] = await call("POST /", JSON.stringify({ ["k".repeat(100_000)]: Array(200).fill("x") }));
    expect([status, answer.fields.length, answer.omitted]).toEqual([400, 11, 189]);
  });

  it("reports every failing field", async () => {
    const { call } = await start([createOrder]);
    const message = expect.any(String);
    expect(await call("POST /orders?dry=maybe", '{"email":"x","items":[{"quantity":1},{"quantity":0}]}')).toEqual([
      400,
      {
        code: "invalid_argument",
        message: "the request is not valid",
        fields: [
          { in: "query", field: "dry", message },
          { in: "body", field: "email", message },
          { in: "body", field: "items.1.quantity", message },
        ],
      },
    ]);
  });

  it("lists 1000 fields and counts the rest", async () => {
    const { call } = await start([route("POST /a", { ...open, body: z.array(z.string()) }, () => {})]);
    const [, body] = await call("POST /a", JSON.stringify(Array(1001).fill(0)));
    expect([body.fields.length, body.omitted]).toEqual([1000, 1]);
  });

  it("takes any Standard Schema, such as one that is asynchronous and has path objects", async () => {
    const validate = async () => ({ issues: [{ message: "taken", path: [{ key: "user" }, "name"] }] });
    const { call } = await start([
      route("POST /a", { ...open, body: { "~standard": { version: 1, validate } } }, () => {}),
    ]);
    expect((await call("POST /a", "{}"))[1].fields).toEqual([{ in: "body", field: "user.name", message: "taken" }]);
  });

  it("translates messages into the client's language", async () => {
    const messages = {
      en: { invalid_format: "Enter an email address", invalid_argument: "Check the form" },
      es: { invalid_format: "Escribe un correo electrónico", invalid_argument: "Revisa el formulario" },
    };
    const translate = ({ code, issue }, languages) =>
      messages[languages.find((tag) => Object.hasOwn(messages, tag))]?.[issue?.code ?? code];
    const { call } = await start([createOrder], { translate });
    const said = async (language) => {
      const [, body] = await call("POST /orders", '{"email":"x","items":[]}', { "accept-language": language });
      return [body.message, body.fields[0].message];
    };
    expect(await said("en;q=0.5, fr, es-MX;q=0.9")).toEqual(["Revisa el formulario", "Escribe un correo electrónico"]);
    expect(await said("es;q=0, EN-gb")).toEqual(["Check the form", "Enter an email address"]);
    expect(await said("fr")).toEqual(["the request is not valid", "Invalid email address"]);
  });

  it.each([
    ["{", {}, 400, "the body is not valid JSON"],
    [Buffer.from([0x22, 0xff, 0x22]), {}, 400, "the body is not valid JSON"],
    ["", {}, 400, "the request is not valid"],
    ["{}", { "content-type": "text/plain" }, 415, "the body must be uncompressed application/json"],
    ["{}", { "content-encoding": "gzip" }, 415, "the body must be uncompressed application/json"],
  ])("refuses a body that it cannot read, case %#", async (body, headers, status, message) => {
    const { call } = await start([createOrder]);
    expect(await call("POST /orders", body, headers)).toMatchObject([status, { code: "invalid_argument", message }]);
  });

  it("does not take the part of a body that was reset for the whole", async () => {
    const bodies = [];
    const http = [route("POST /a", { ...open, body: z.number() }, ({ body }) => bodies.push(body))];
    const { httpUrl, logger } = await served({ http });
    const session = connect(httpUrl);
    onTestFinished(() => session.destroy());
    const stream = session.request({ ":method": "POST", ":path": "/a", ...JSON_TYPE }).on("error", () => {});
    stream.write("12", () => setTimeout(() => stream.destroy(new Error("gone")), 50));
    await expect.poll(() => logger.saying("request")).toMatchObject([{ status: 499 }]);
    expect(bodies).toEqual([]);
  });

  it.each([
    [() => route("GET /a", { rules: {} }, () => {}), "route GET /a: unknown option rules"],
    [() => route("GET /a", { body: {} }, () => {}), "body must be a Standard Schema"],
    [() => route("GET /a", { status: 404 }, () => {}), "status must be from 200 to 299"],
    [() => route("GET /a", {}), "handler must be a function"],
    [() => routeGroup("admin/", {}, []), "prefix must look like"],
    [() => httpRouter(testGate(), [() => {}]), "must be a list of what route"],
    [() => httpRouter(testGate(), [], { statuses: { A: 200 } }), "statuses.A must be from 400 to 599"],
  ])("refuses bad options, case %#", (build, message) => {
    expect(build).toThrow(message);
  });
});

describe("errors", () => {
  const failing = (error, options) => start([route("GET /a", open, () => Promise.reject(error))], options);
  const coded = (code) => Object.assign(new Error("text"), { code });

  it.each([
    [Code.InvalidArgument, 400, "invalid_argument"],
    [Code.Unauthenticated, 401, "unauthenticated"],
    [Code.PermissionDenied, 403, "permission_denied"],
    [Code.NotFound, 404, "not_found"],
    [Code.AlreadyExists, 409, "already_exists"],
    [Code.ResourceExhausted, 429, "resource_exhausted"],
    [Code.Unimplemented, 501, "unimplemented"],
    [Code.Unavailable, 503, "unavailable"],
    [Code.DeadlineExceeded, 504, "deadline_exceeded"],
  ])("maps code %i to %i", async (number, status, code) => {
    const { call, logger } = await failing(new ConnectError("text", number));
    expect(await call("GET /a")).toEqual([status, { code, message: "text" }]);
    expect(logger.lines).toEqual([]);
  });

  it("takes codes of your own, and changes to the table", async () => {
    const statuses = { ORDER_LOCKED: 423, not_found: 410 };
    const answerTo = async (error) => (await failing(error, { statuses })).call("GET /a");
    expect(await answerTo(coded("ORDER_LOCKED"))).toEqual([423, { code: "ORDER_LOCKED", message: "text" }]);
    expect((await answerTo(new ConnectError("text", Code.NotFound)))[0]).toBe(410);
    expect(await answerTo(new AuthError("ROLE_MISSING"))).toMatchObject([403, { reason: "ROLE_MISSING" }]);
  });

  it.each([[coded("ECONNREFUSED")], [coded("constructor")], [new ConnectError("text", Code.Internal)], ["text"]])(
    "logs any other throw and sends none of it, case %#",
    async (error) => {
      const { call, logger } = await failing(error);
      expect(await call("GET /a")).toEqual([500, { code: "internal", message: "internal error" }]);
      expect(logger.lines).toMatchObject([{ level: "error", error: { message: expect.stringContaining("text") } }]);
    },
  );

  it("reports a failure once under serve, also of a result that is no JSON", async () => {
    const { httpUrl, logger } = await served({ http: [route("GET /a", open, () => 1n)] });
    expect((await fetch(`${httpUrl}/a`)).status).toBe(500);
    expect(logger.saying("handler failed")).toMatchObject([{ method: "GET /a", error: { type: "TypeError" } }]);
  });
});

describe("rules", () => {
  const secret = () => "secret";

  it("come from the route, its group, or the gate", async () => {
    const own = { rule: { match: { field: "tenant", caller: "tenant_id" } } };
    const { call } = await start(
      [
        routeGroup("/tenants/:tenant", own, [
          route("GET /", {}, ({ params }) => params.tenant),
          routeGroup("/help", {}, [route("GET /private", {}, secret), route("GET /public", open, () => "hello")]),
        ]),
        rawRoute("GET /authorization", {}, authorizationRoute),
      ],
      {},
      { rules: { "GET /authorization": { optional: true } } },
    );
    const acme = await signedIn({ tenant_id: "acme", roles: ["staff"] });
    expect(await call("GET /tenants/acme", undefined, acme)).toEqual([200, "acme"]);
    expect((await call("GET /tenants/other/help/private", undefined, acme))[1].reason).toBe("FIELD_MISMATCH");
    expect(await call("GET /tenants/other/help/public")).toEqual([200, "hello"]);
    expect(await call("GET /authorization", undefined, acme)).toEqual([200, { roles: ["staff"] }]);
  });

  it.each([
    [[route("GET /a", {}, secret), route("GET /b", {}, secret)], /GET \/a: it has no rule\n.*GET \/b: it has no rule/],
    [[route("GET /files/a", {}, secret)], /it has no rule/],
    [[route("GET /files/*", open, secret)], /is the same route/],
    [[route("GET /a", open, secret), route("GET /a", open, secret)], /two handlers/],
    [[route("GET /:a", open, secret), route("GET /:b", open, secret)], /is the same route/],
    [[route("/a", open, secret)], /a route must look like/],
    [[routeGroup("/a", open, [route("GET /b", { rule: undefined }, secret)])], /a rule must be an object/],
  ])("stop start-up when missing or clashing, case %#", (routes, message) => {
    expect(() => httpRouter(testGate({ rules: { "GET /files/*": { public: true } } }), routes)).toThrow(message);
  });

  it("never let a handler run under another route's rule", async () => {
    const routes = [route("GET /orders/:id", { rule: { authenticated: true } }, secret)];
    const { call } = await start(routes, {}, { rules: { "GET /orders/help": { public: true } } });
    expect(await call("GET /orders/help")).toEqual([200, "next"]);
    expect((await call("GET /orders/HELP"))[1].reason).toBe("PATH_AMBIGUOUS");
  });

  it("hold under Express, with a mount, a body parser and a rewritten path", async () => {
    const routes = [
      route("POST /api/double", { ...open, body: z.array(z.number()) }, ({ body }) => body[0] * 2),
      route("GET /api/secret", { rule: { authenticated: true } }, secret),
    ];
    const router = httpRouter(testGate({ rules: { "GET /api/open": { public: true } } }), routes);
    const rewrite = (request, _response, next) => {
      request.url = request.url.replace("secret", "open");
      next();
    };
    const url = await serveHttp(express().use(express.json(), rewrite).use("/api", router));
    expect(await (await fetch(`${url}/api/double`, { method: "POST", headers: JSON_TYPE, body: "[2]" })).json()).toBe(
      4,
    );
    expect((await fetch(`${url}/api/secret`)).status).toBe(404);
  });
});
