// What a client and the log learn of a request that fails.
import { Code, ConnectError } from "@connectrpc/connect";
import { AuthError } from "sallyport";
import { rawRoute, recovery, requestIds, requestLog, route, validate, withErrorFields } from "sallyport/server";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { ProbeService, RuledService } from "../gen/test/v1/probe_pb.js";
import { runExample } from "../support/manual.js";
import { capturedLogger, collect, failureOf, protocols, served } from "./served.js";

const open = { rule: { public: true } };
const throwing = (error) => () => {
  throw error;
};
async function answerOf(url, init) {
  const response = await fetch(url, init);
  return [response.status, await response.json()];
}

describe.each(protocols)("on $name", ({ clientOf, transport }) => {
  it.each([{}, { "* /*": { authenticated: true } }])(
    "an unknown RPC is unimplemented, with the rules %j",
    async (rules) => {
      const server = await served({ routes: (router) => router.service(RuledService, {}), gateOptions: { rules } });
      const client = clientOf(server, ProbeService);
      const failures = [
        await failureOf(client.unary({ padding: new Uint8Array(200_000) })),
        await failureOf(collect(client.serverStream({}))),
      ];
      expect(failures.map(({ code }) => code)).toEqual([Code.Unimplemented, Code.Unimplemented]);
      if (transport === "grpc") return;
      await expect
        .poll(() => server.logger.saying("request").map(({ status }) => status))
        .toEqual(["unimplemented", "unimplemented"]);
    },
  );

  it.each([
    [new ConnectError("for you", Code.DataLoss), true, "for you"],
    [new ConnectError("for you", Code.DataLoss), false, "internal error"],
    [Object.assign(new Error("a driver's"), { code: 13 }), true, "internal error"],
  ])("%s with keepMessages %s says %j, and is logged", async (error, keepMessages, message) => {
    const logger = capturedLogger();
    const server = await served({ inside: throwing(error), layers: [recovery(logger, { keepMessages })] });
    const client = clientOf(server);
    const failures = [await failureOf(client.unary({})), await failureOf(collect(client.serverStream({})))];
    expect([failures.map(({ rawMessage }) => rawMessage), logger.saying("handler failed").length]).toEqual([
      [message, message],
      2,
    ]);
  });

  it.each([
    [Code.Internal, "error"],
    [Code.Unavailable, "error"],
    [Code.NotFound, "info"],
    [Code.Unimplemented, "info"],
  ])("code %i is logged at %s", async (code, level) => {
    const server = await served({ inside: throwing(new ConnectError("no", code)) });
    await failureOf(clientOf(server).unary({}));
    await expect.poll(() => server.logger.saying("request")).toMatchObject([{ level }]);
  });

  it.each([
    ["makes an id", () => "req_1", {}, "req_1", 0],
    ["is not asked when the client sent one", () => "req_1", { "x-request-id": "theirs" }, "theirs", 0],
    ["replaces one that is not safe", () => "req_1", { "x-request-id": "a b" }, "req_1", 0],
    ["gives way to a UUID if its id is not safe", () => "a\nb", {}, expect.stringMatching(/^[\da-f-]{36}$/), 1],
    [
      "gives way to a UUID if it rejects",
      () => Promise.reject(new Error("no")),
      {},
      expect.stringMatching(/^[\da-f-]{36}$/),
      1,
    ],
    ["gives way to a UUID if it throws", throwing(new Error("no")), {}, expect.stringMatching(/^[\da-f-]{36}$/), 1],
  ])("the user's generator %s", async (_name, generate, headers, id, failures) => {
    const logger = capturedLogger();
    const server = await served({ layers: [requestIds({ generate }), requestLog(logger), recovery(logger)] });
    let echoed;
    await clientOf(server).unary({}, { headers, onHeader: (received) => (echoed = received.get("x-request-id")) });
    await expect.poll(() => logger.saying("request")).toMatchObject([{ requestId: echoed }]);
    expect([echoed, logger.saying("handler failed").length]).toEqual([id, failures]);
  });
});

it.each(protocols)(
  "an error from a further call on $name reaches every client with its code and message",
  async (further) => {
    const backend = further.clientOf(await served({ inside: throwing(new ConnectError("gone", Code.NotFound)) }));
    const server = await served({ inside: () => backend.unary({}) });
    for (const { clientOf } of protocols) {
      const { code, rawMessage } = await failureOf(clientOf(server).unary({}));
      expect([code, rawMessage]).toEqual([Code.NotFound, "gone"]);
    }
  },
);

it("takes plain JSON for an RPC where it names a service that is served", async () => {
  const init = { method: "POST", headers: { "content-type": "application/json" }, body: "{}" };
  expect(await answerOf(`${(await served()).httpUrl}/test.v1.ProbeService/Later`, init)).toMatchObject([
    404,
    { code: "unimplemented" },
  ]);
});

it("leaves a plain request, and a route whose path looks like an RPC's, to the gate", async () => {
  const { httpUrl } = await served({ http: [route("POST /v1/orders", { rule: { authenticated: true } }, () => ({}))] });
  const post = async (path, type) =>
    (await fetch(httpUrl + path, { method: "POST", headers: { "content-type": type } })).status;
  expect([await post("/v1/other", "application/json"), await post("/v1/orders", "application/proto")]).toEqual([
    403, 401,
  ]);
});

describe("an error's fields", () => {
  const locked = () => Object.assign(new Error("locked"), { code: "LOCKED" });

  it.each([
    [new ConnectError("too few", Code.NotFound), 404, { code: "not_found", message: "too few" }, "info"],
    [locked(), 423, { code: "LOCKED", message: "locked" }, "info"],
    [new Error("s3cr3t"), 500, { code: "internal", message: "internal error" }, "error"],
  ])("are in the body of %s", async (error, status, body, level) => {
    const fail = throwing(withErrorFields(error, { left: 2 }));
    const server = await served({
      statuses: { LOCKED: 423 },
      http: [route("GET /a", open, fail), rawRoute("GET /b", open, fail)],
    });
    for (const path of ["/a", "/b"])
      expect(await answerOf(server.httpUrl + path)).toEqual([status, { ...body, left: 2 }]);
    await expect.poll(() => server.logger.saying("request")).toMatchObject([{ level }, { level }]);
  });

  it("are in the body of what middleware throws, and are only those that were meant", async () => {
    const error = Object.assign(new ConnectError("no", Code.NotFound), { fields: "s3cr3t", body: "s3cr3t" });
    const { httpUrl } = await served({ middleware: [throwing(withErrorFields(error, { left: 2 }))] });
    expect(await answerOf(httpUrl)).toEqual([404, { code: "not_found", message: "no", left: 2 }]);
  });

  it("are refused if they could not be sent", () => {
    for (const fields of [{ code: "other" }, { message: "other" }, { big: 1n }, [], undefined])
      expect(() => withErrorFields(locked(), fields)).toThrow(TypeError);
    expect(() => withErrorFields(new AuthError("NO_RULE"), {})).toThrow(TypeError);
  });
});

describe("validate", () => {
  const recipe = () => runExample("http-routes", "Validating any value", { validate, z });

  it("gives a schema's output, or its failing fields", async () => {
    expect(await validate(z.coerce.number(), "7")).toEqual({ value: 7 });
    const { fields, omitted } = await validate(z.array(z.string()), Array(1002).fill(0));
    expect([fields.length, fields[1], omitted]).toEqual([
      1000,
      { field: "1", message: expect.stringContaining("string") },
      2,
    ]);
    await expect(validate({}, 1)).rejects.toThrow("Standard Schema");
  });

  it("speaks Spanish by the manual's recipe", async () => {
    const { fields, translate } = await recipe();
    expect(fields).toEqual([
      { field: "email", message: "No es un correo electrónico válido" },
      { field: "name", message: "Mínimo: 2 caracteres" },
    ]);
    const say = async (schema, value, languages = "es-MX,en;q=0.5") =>
      (await validate(schema, value, { translate, languages })).fields[0].message;
    expect(await say(z.number().lt(5), 5)).toBe("Máximo: menos de 5");
    expect(await say(z.enum(["a", "b"]), "c")).toBe("Debe ser uno de: a, b");
    expect(await say(z.string(), undefined)).toBe("Falta, o no es del tipo esperado");
    for (const languages of ["en, es;q=0.5", null])
      expect(await say(z.string(), 1, languages)).toContain("expected string");
  });

  it("does so in a route too", async () => {
    const { translate } = await recipe();
    const { httpUrl } = await served({
      translate,
      http: [route("GET /a", { ...open, query: z.object({ q: z.string() }) }, () => ({}))],
    });
    expect(await answerOf(`${httpUrl}/a`, { headers: { "accept-language": "es" } })).toMatchObject([
      400,
      {
        message: "La solicitud no es válida",
        fields: [{ in: "query", field: "q", message: "Falta, o no es del tipo esperado" }],
      },
    ]);
  });
});
