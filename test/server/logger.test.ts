import { createPrivateKey } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setImmediate as tick } from "node:timers/promises";
import { Metadata } from "@grpc/grpc-js";
import fc from "fast-check";
import { httpMiddleware } from "sallyport/http";
import { createLogger, withLogFields } from "sallyport/server";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { key, sign, signedIn, testGate } from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";
import { capturedLogger } from "./served.js";

function written(fields, message = "m", options = {}) {
  let text = "";
  createLogger({ destination: { write: (line) => (text += line) }, ...options }).info(fields, message);
  return text;
}
const parsed = (...args) => JSON.parse(written(...args));

describe("createLogger", () => {
  it("writes JSON at or above its level, with static and child fields", () => {
    const logger = capturedLogger({ level: "warn", fields: { service: "shop", zone: "a" } });
    logger.info({}, "dropped");
    logger.child({ zone: "b" }).child({ job: 1 }).warn({ n: 2n }, "100%s kept");
    logger.error({}, "parent");
    const time = expect.stringMatching(/^\d{4}-.*Z$/);
    expect(logger.lines).toEqual([
      { level: "warn", time, service: "shop", zone: "b", job: 1, n: "2", msg: "100%s kept" },
      { level: "error", time, service: "shop", zone: "a", msg: "parent" },
    ]);
  });

  it("writes text in which a user's text cannot forge a line", () => {
    const text = written({ order: 7, "a\nb": "c\nd", name: "e\nf" }, "paid\nERROR: \u001b[2J", { format: "text" });
    expect(text).toMatch(/^\[\d{4}-.*\] INFO.*: paid\\u000aERROR: .*"order":7.*\n$/);
    expect(text.trimEnd()).not.toMatch(/\p{Cc}/u);
  });

  it("gives each line the time at which it was written", () => {
    const logger = capturedLogger();
    const clock = vi.spyOn(Date, "now");
    for (const now of [5, 5, 6, 4]) {
      clock.mockReturnValue(now);
      logger.info({}, "m");
    }
    clock.mockRestore();
    expect(logger.lines.map(({ time }) => Date.parse(time))).toEqual([5, 5, 6, 4]);
  });

  it("appends to a file", () => {
    const dir = mkdtempSync(join(tmpdir(), "sallyport-log-"));
    onTestFinished(() => rmSync(dir, { recursive: true }));
    for (const message of ["one", "two"]) createLogger({ destination: join(dir, "log") }).info({}, message);
    expect(readFileSync(join(dir, "log"), "utf8")).toMatch(/"one"}\n.*"two"}\n$/);
  });

  it("adds the request id, the subject and context fields behind a bare gate", async () => {
    const logger = capturedLogger();
    const guard = httpMiddleware(testGate({ rules: { "GET /": { authenticated: true } } }));
    const work = () => withLogFields({ step: 2 }, () => tick().then(() => logger.info({}, "inside")));
    const url = await serveHttp((request, response) =>
      guard(request, response, () => withLogFields({ order: 7, token: "t" }, work).then(() => response.end())),
    );
    await fetch(url, { headers: { ...(await signedIn()), "x-request-id": "r1" } });
    logger.info({}, "outside");
    expect(logger.lines[0]).toMatchObject({ requestId: "r1", subject: "ada", order: 7, step: 2, token: "[redacted]" });
    expect(Object.keys(logger.lines[1])).toEqual(["level", "time", "msg"]);
  });

  it.each(["err", "error"])("makes fields of the code and context of %s, and of nothing else on it", (name) => {
    const more = { code: "ORDER_LOCKED", context: { order: 7 }, command: { args: ["AUTH", "x"] } };
    const error = Object.assign(new RangeError("locked", { cause: new Error("busy") }), more);
    const stack = expect.stringContaining("logger.test.ts");
    expect(parsed({ [name]: error })[name]).toEqual({
      type: "RangeError",
      message: "locked",
      code: "ORDER_LOCKED",
      context: { order: 7 },
      stack,
      cause: { type: "Error", message: "busy", stack },
    });
  });

  it("keeps fields from replacing its own, whatever they are named", () => {
    const line = parsed(JSON.parse('{"level":"x","msg":"y","__proto__":1,"constructor":2,"a":{"__proto__":3}}'));
    expect(line).toMatchObject({ level: "info", msg: "m", _level: "x", _msg: "y", ___proto__: 1, _constructor: 2 });
    expect(Object.entries(line.a)).toEqual([["__proto__", 3]]);
  });

  it("cuts what is circular, unreadable, too deep, too many or too long", () => {
    const loop = {};
    loop.self = loop;
    const hostile = Object.defineProperty({}, "a", { enumerable: true, get: () => JSON.parse("") });
    expect(parsed({ loop, hostile })).toMatchObject({ loop: { self: "[circular]" }, hostile: "[unreadable]" });
    const nested = (depth) => (depth === 0 ? "end" : [nested(depth - 1)]);
    expect(written({ a: nested(16) })).toContain("end");
    expect(written({ a: nested(17) })).toContain("[cut]");
    expect(parsed({ a: Array(1999).fill(0) }).a.at(-1)).toBe(0);
    expect(parsed({ a: Array(2000).fill(0) }).a.at(-1)).toBe("[cut]");
    expect(parsed({ a: "x".repeat(16_385) }).a).toBe(`${"x".repeat(16_384)}…`);
  });

  it.each([[{ level: "loud" }], [{ format: "xml" }], [{ destination: {} }], [{ fields: [] }], [{ levle: "info" }]])(
    "refuses %j",
    (options) => expect(() => createLogger(options)).toThrow(Object.keys(options)[0]),
  );
});

describe("redaction", () => {
  const SECRET = "s3cr3tV4lu3s3cr3t";

  it.each([
    `Bearer ${SECRET}`,
    `sent basic auth as Basic ${SECRET}==`,
    `GET https://api.test/a?page=2&anything=${SECRET}#top failed`,
    `/ws?access_token=${SECRET}`,
    `redis://default:p@${SECRET}@cache:6379/0`,
    `host=db password=${SECRET} user=app`,
    `host=db password='a ${SECRET}'`,
    `{"refresh_token": "a\\"${SECRET}"}`,
    `Cookie: a=1; sid=${SECRET}`,
    `x-api-key: ${SECRET}`,
  ])("takes the secret out of %s, in a message, a field and an error", (text) => {
    const error = new AggregateError([new Error(text)], text, { cause: text });
    const line = written({ text, error, deep: [{ [text]: 1 }] }, text);
    expect(line).not.toContain(SECRET);
    expect(line).toContain("[redacted]");
  });

  it("knows tokens, API keys and private keys by their shape", async () => {
    const token = await sign();
    const object = createPrivateKey(key.privateKey);
    const fields = {
      a: `bad ${token}.`,
      b: `sp_v1_${"0".repeat(32)}_${"f".repeat(72)}`,
      c: key.privateKey.trim(),
      d: object,
      e: object.export({ format: "jwk" }),
      f: Buffer.from(token),
      g: "Basic dXNlcjpwYXNz",
    };
    expect(parsed(fields)).toMatchObject({
      a: "bad [redacted]",
      b: `sp_v1_${"0".repeat(32)}_[redacted]`,
      c: "[redacted]",
      d: "[redacted]",
      e: "[redacted]",
      f: `[${token.length} bytes]`,
      g: "Basic [redacted]",
    });
  });

  it("redacts by name at any depth, in any container", () => {
    const names = ["authorization", "Set-Cookie", "x-api-key", "refreshToken", "client_secret", "PASSWORD", "pin"];
    const containers = [
      (inner) => ({ inner }),
      (inner) => [0, inner],
      (inner) => new Set([inner]),
      (inner) => new Map([["inner", inner]]),
      (inner) => ({ toJSON: () => inner }),
      (inner) => Object.assign(new Error("e"), { context: inner }),
      (inner) => new Error("e", { cause: inner }),
    ];
    const holders = [
      (name) => ({ [name]: SECRET }),
      (name) => ["Host", "a", name, SECRET],
      (name) => new Headers({ [name]: SECRET }),
      (name) => new URL(`https://a.test/?${name}=${SECRET}`),
      (name) => new URLSearchParams({ [name]: SECRET }),
      (name) => Metadata.fromHttp2Headers({ [name]: SECRET }),
    ];
    const wraps = fc.array(fc.constantFrom(...containers), { maxLength: 20 });
    const property = fc.property(
      fc.constantFrom(...names),
      fc.constantFrom(...holders),
      wraps,
      (name, hold, chosen) => {
        const value = chosen.reduce((inner, wrap) => wrap(inner), hold(name));
        const options = { redact: ["PIN"], fields: { value } };
        expect(written({ own: value }, "m", options)).not.toContain(SECRET);
      },
    );
    fc.assert(property, { seed: 7, numRuns: 300 });
  });

  it.each(["transport", "method", "requestId", "subject", "status", "reason", "latencyMs"])(
    "searches the request log's field %s like any other, and hides it when told to",
    (name) => {
      expect(parsed({ [name]: `token=${SECRET}` })[name]).toBe("token=[redacted]");
      expect(parsed({ [name]: "plain" }, "m", { redact: [name] })[name]).toBe("[redacted]");
    },
  );

  it("gives a line with only the request log's fields those of its logger and its context too", () => {
    const own = { status: 200, subject: undefined };
    expect(parsed(own, "m", { fields: { subject: "job", status: 0 } })).toMatchObject({ subject: "job", status: 200 });
    expect(withLogFields({ subject: "task" }, () => parsed(own))).toMatchObject({ subject: "task", status: 200 });
    expect(withLogFields({ constructor: "kept" }, () => parsed(own))).toMatchObject({ _constructor: "kept" });
  });

  it("writes the value that it searched, whatever a getter gives next", () => {
    const values = ["plain", `token=${SECRET}`];
    const fields = Object.defineProperty({}, "method", { enumerable: true, get: () => values.shift() });
    expect(parsed(fields).method).toBe("plain");
  });

  it("leaves ordinary text and fields alone", () => {
    const fields = {
      tokenId: "t1",
      keyAge: 3,
      note: "Bearer token is missing. Why? Ask ada@example.com",
      url: "https://a.test/b",
    };
    expect(parsed(fields)).toMatchObject(fields);
  });
});
