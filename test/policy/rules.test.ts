import { fromBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import { loadPackageDefinition } from "@grpc/grpc-js";
import { protect } from "sallyport/connect";
import { RuleSchema } from "sallyport/gen/sallyport/v1/rule_pb.js";
import { grpcInterceptor } from "sallyport/grpc";
import { describe, expect, it } from "vitest";
import { BrokenService, ProbeService, RuledService } from "../gen/test/v1/probe_pb.js";
import { authenticate, outcome, recordingLogger, sign, signedIn, testGate } from "../support/issuer.js";
import { serveGrpc } from "../support/sockets.js";
import { loadProbe, refusalOf, routeServers, transports } from "../support/transports.js";

const answer = () => ({});
const ruledRoutes = (router) => router.service(RuledService, { open: answer, read: answer, defaulted: answer });
const result = (call) =>
  call.then(
    () => "ok",
    (error) => refusalOf(error).reason,
  );

async function expectProtoRules(transport) {
  const client = createClient(RuledService, transport);
  const reader = { headers: await signedIn({ tenant_id: "acme", permissions: ["orders:read", "orders:list"] }) };
  const own = { tenantId: "acme", order: { ownerId: "ada" } };
  expect(await result(client.open({}))).toBe("ok");
  expect(await result(client.read(own, reader))).toBe("ok");
  expect(await result(client.read({ ...own, order: {} }, reader))).toBe("FIELD_MISMATCH");
  expect(await result(client.read({ ...own, tenantId: "globex" }, reader))).toBe("FIELD_MISMATCH");
  for (const permission of ["orders:read", "orders:list"]) {
    expect(await result(client.read(own, { headers: await signedIn({ permissions: [permission] }) }))).toBe(
      "PERMISSION_MISSING",
    );
  }
  return { client, reader };
}

describe.each(routeServers)("$name", ({ serve }) => {
  it("applies a method's proto rule in place of its service's default", async () => {
    const { client, reader } = await expectProtoRules(await serve(testGate(), [RuledService], ruledRoutes));
    expect(await result(client.defaulted({}, reader))).toBe("ROLE_MISSING");
    expect(await result(client.defaulted({}, { headers: await signedIn({ roles: ["staff"] }) }))).toBe("ok");
  });
});

it.each([{}, { keepCase: true, defaults: true, longs: String, oneofs: true }])(
  "reads method rules through proto-loader with %j",
  async (options) => {
    const service = loadPackageDefinition(loadProbe(options)).test.v1.RuledService;
    expect(() => grpcInterceptor(testGate(), { services: [service] })).toThrow(/Defaulted: it has no rule/);
    const gate = testGate({ rules: { "/test.v1.RuledService/Defaulted": { authenticated: true } } });
    const reply = (_call, callback) => callback(null, {});
    const address = await serveGrpc([grpcInterceptor(gate, { services: [service] })], (server) =>
      server.addService(service.service, { open: reply, read: reply, defaulted: reply }),
    );
    await expectProtoRules(createGrpcTransport({ baseUrl: `http://${address}` }));
  },
);

it("denies a method of a service that the interceptor was not told of", async () => {
  const client = createClient(RuledService, await routeServers[0].serve(testGate(), [], ruledRoutes));
  expect(await result(client.open({}))).toBe("NO_RULE");
});

it.each([
  ["grpc-js", (gate) => grpcInterceptor(gate, { services: [BrokenService] })],
  ["proto-loader", (gate) => grpcInterceptor(gate, { services: [loadProbe()["test.v1.BrokenService"]] })],
  ["Connect", (gate) => connectNodeAdapter({ routes: protect(gate, (router) => router.service(BrokenService, {})) })],
])("lists every faulty rule at start-up on %s", (_name, start) => {
  const gate = testGate({
    rules: { "/test.v1.BrokenService/Twice": { public: true }, "/test.v1.BrokenService/Typo": { public: true } },
  });
  const problems = [
    /Missing: it has no rule/,
    /Empty: /,
    /Contradictory: public contradicts/,
    /Unanswered: .*"nobody"/,
    /NoSuchField: .*"order.nope"/,
    /Twice: it has two rules/,
    /Typo: .*no such method/,
  ];
  for (const problem of problems) expect(() => start(gate)).toThrow(problem);
});

it.each([
  [{}, /empty/],
  [{ public: false }, /empty/],
  [{ shadow: true }, /empty/],
  [{ authenticated: true, permissions: [] }, /permissions is empty/],
  [{ authenticated: true, anyRole: undefined }, /anyRole is empty/],
  [{ anyRole: [undefined] }, /any_role/],
  [{ anyRole: [""] }, /empty name/],
  [{ authenticated: true, permission: ["a"] }, /permission/],
  [{ public: "false" }, /public/],
  [{ public: true, authenticated: true }, /contradicts/],
  [{ optional: true, scopes: ["a"] }, /contradicts/],
  [{ match: { field: "other", caller: "subject" } }, /no parameter/],
  [{ match: { field: "id", caller: "email" } }, /match.caller/],
  [{ check: "constructor" }, /no function/],
  [{ mask: { resource: "a", bits: [0] } }, /masks option/],
  [{ group: { product: "a", object: "b", permission: "r" } }, /groups option/],
  [{ grant: "premium" }, /no authenticator/],
  [{ services: ["orders"] }, /trustedServices/],
  [{ permit: { operation: "READ" } }, /operation/],
  [{ permit: { operation: "read", permits: [{ role: "a", operations: ["write"] }] } }, /operation/],
])("refuses the rule %j", (rule, message) => {
  expect(() => testGate({ rules: { "GET /orders/:id": rule } })).toThrow(message);
});

it("takes mask bits up to 62, and up to 100 resources", async () => {
  const gate = testGate({ masks: () => 2n ** 63n - 1n });
  const caller = await authenticate(gate, await sign());
  await expect(gate.can(caller, { mask: { resource: "a", bits: [63] } })).rejects.toThrow(/0 to 62/);
  const ids = Array.from({ length: 101 }, (_, index) => `r${index}`);
  const rule = { mask: { resourceField: "ids", bits: [62] } };
  expect([await gate.can(caller, rule, { ids: ids.slice(1) }), await gate.can(caller, rule, { ids })]).toEqual([
    true,
    false,
  ]);
});

it.each(["padding", "order", "order.owner_id.x", "constructor"])("refuses to match the field %s", (field) => {
  const gate = testGate({ rules: { "/test.v1.ProbeService/*": { match: { field, caller: "subject" } } } });
  for (const service of [ProbeService, loadProbe()["test.v1.ProbeService"]]) {
    expect(() => grpcInterceptor(gate, { services: [service] })).toThrow(/no string or integer field/);
  }
});

describe("globs", () => {
  const open = { public: true };

  it("prefers an exact path to a glob, and a glob to a wider one", async () => {
    const gate = testGate({ rules: { "/*": open, "/test.*/*Stream": open, "/test.v1.ProbeService/Bidi": open } });
    const sourceOf = async (name) => (await gate.explain(undefined, `/test.v1.ProbeService/${name}`)).source;
    expect(await Promise.all(["Unary", "ClientStream", "Bidi"].map(sourceOf))).toEqual([
      'rules["/*"]',
      'rules["/test.*/*Stream"]',
      'rules["/test.v1.ProbeService/Bidi"]',
    ]);
  });

  it("refuses two that merely overlap, and one over a proto rule", () => {
    const overlapping = testGate({ rules: { "/test.v1.ProbeService/*": open, "/*/Bidi": open } });
    expect(() => grpcInterceptor(overlapping, { services: [ProbeService] })).toThrow(/Bidi: it has two rules/);
    expect(() => grpcInterceptor(testGate({ rules: { "/*": open } }), { services: [RuledService] })).toThrow(
      /Read: it has two rules/,
    );
  });

  it("does not read a dot as any character", async () => {
    expect((await testGate({ rules: { "/a.b/*": open } }).explain(undefined, "/aXb/M")).reason).toBe("NO_RULE");
  });
});

describe("in a handler", () => {
  it("answers can and require alike, whatever shadow says", async () => {
    const gate = testGate({ shadow: true });
    const caller = await authenticate(gate, await sign({ tenant_id: "acme" }));
    const rule = { match: { field: "order.tenant_id", caller: "tenant_id" } };
    expect(await gate.can(caller, rule, { order: { tenantId: "acme" } })).toBe(true);
    for (const message of [
      undefined,
      {},
      { order: { tenantId: "acme", tenant_id: "x" } },
      { order: { tenantId: { toString: () => "acme" } } },
    ]) {
      expect([await gate.can(caller, rule, message), await outcome(gate.require(caller, rule, message))]).toEqual([
        false,
        "FIELD_MISMATCH",
      ]);
    }
    expect([await gate.can(undefined, rule), await outcome(gate.require(undefined, rule))]).toEqual([
      false,
      "CREDENTIAL_MISSING",
    ]);
  });

  it("explains which rule applied, where it stands and why each clause failed", async () => {
    const gate = testGate({ rules: { "GET /users/:id": { match: { field: "id", caller: "subject" } } } });
    grpcInterceptor(gate, { services: [RuledService] });
    const caller = await authenticate(gate, await sign({ tenant_id: "acme", permissions: ["orders:read"] }));
    expect(
      await gate.explain(caller, "/test.v1.RuledService/Read", { tenantId: "acme", order: { ownerId: "eve" } }),
    ).toMatchObject({
      allowed: false,
      reason: "PERMISSION_MISSING",
      source: "test/v1/probe.proto: rule of RuledService.Read",
      rule: { permissions: ["orders:read", "orders:list"] },
      clauses: [
        { clause: "permissions", passed: false, why: "the caller lacks the permission orders:list" },
        { clause: "match", passed: false, why: expect.stringContaining("order.owner_id") },
      ],
    });
    expect((await gate.explain(caller, "/test.v1.RuledService/Defaulted")).source).toContain(
      "default_rule of RuledService",
    );
    expect(await gate.explain(caller, "GET /users/ada?x=1")).toMatchObject({
      allowed: true,
      source: 'rules["GET /users/:id"]',
    });
    expect((await gate.explain(undefined, "GET /users/ada")).reason).toBe("CREDENTIAL_MISSING");
    expect((await gate.explain(caller, "GET /other")).reason).toBe("NO_RULE");
  });
});

it.each(transports)("records a denial in shadow on $name", async ({ start, kinds }) => {
  const [logger, notes] = [recordingLogger(), []];
  const audit = { record: (note) => notes.push(note), flush() {} };
  const { call } = await start({ rule: { anyRole: "admin", shadow: true }, logger, audit });
  // Start-up warns that proto-loader may hide a default_rule.
  logger.lines.length = 0;
  expect((await call(kinds[0], { headers: await signedIn() })).code).toBe("ok");
  expect(logger.lines).toMatchObject([{ level: "warn", reason: "ROLE_MISSING", subject: "ada" }]);
  expect(notes).toMatchObject([{ type: "denial", outcome: "shadow", reason: "ROLE_MISSING" }]);
});

it("refuses a rule with a field of a later version, at any depth", () => {
  const unknown = [0xf8, 0x07, 1];
  for (const bytes of [
    [0x18, 1, ...unknown],
    [0x52, 9, 0x0a, 4, ...Buffer.from("read"), ...unknown],
  ]) {
    const rule = fromBinary(RuleSchema, Uint8Array.from(bytes));
    expect(() => testGate({ rules: { "GET /": rule } })).toThrow(/does not know/);
  }
});

it("says what is wrong with a method's path that lacks its slash or its package, and needs services listed", () => {
  expect(() => testGate({ rules: { "test.v1.ProbeService/*": { public: true } } })).toThrow(
    '"/package.Service/Method"',
  );
  const gate = testGate({ rules: { "/*": { authenticated: true }, "/ProbeService/Bidi": { anyRole: "admin" } } });
  expect(() => grpcInterceptor(gate, { services: [ProbeService] })).toThrow(
    /ProbeService\/Bidi: there is no such method/,
  );
  expect(() => grpcInterceptor(gate, { services: [undefined] })).toThrow("services[0]");
  expect(() => grpcInterceptor(gate)).toThrow(TypeError);
});
