// The shop's rules, on servers whose code other generators wrote.
import "reflect-metadata";
import { once } from "node:events";
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { ServerCredentials } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { Controller, Get, Logger, Module } from "@nestjs/common";
import { GrpcMethod } from "@nestjs/microservices";
import { interval, map } from "rxjs";
import { currentCaller } from "sallyport";
import { grpcInterceptor } from "sallyport/grpc";
import { describe, expect, it, onTestFinished } from "vitest";
import { OrderService } from "../../examples/shop/gen/shop/v1/shop_pb.js";
import { roles } from "../../examples/shop/roles.js";
import { collect, failureOf } from "../server/served.js";
import { shopFiles } from "../support/frameworks.js";
import { descriptorSet, tsProto } from "../support/generators.js";
import { issuer, recordingLogger, signedIn, testGate } from "../support/issuer.js";
import { importExample } from "../support/manual.js";
import { listen, serveGrpc } from "../support/sockets.js";
import { refusalOf } from "../support/transports.js";

const shop = tsProto("shop/v1/shop", "outputServices=grpc-js,outputServices=generic-definitions,outputSchema=true");
const modules = { ...shopFiles, "./ts-proto/shop/v1/shop.js": shop };
const clientOf = (port) => createClient(OrderService, createGrpcTransport({ baseUrl: `http://127.0.0.1:${port}` }));
const as = async (...held) => ({ headers: await signedIn({ tenant_id: "acme", roles: held }) });
const reasonOf = async (call) => refusalOf(await failureOf(call)).reason;

const getOrder = async (order) => ({ order: { ...order, item: `for ${currentCaller().identity.subject}` } });
const cancelOrder = (gate) => gate.require(currentCaller(), { scopes: ["refund"] });

async function onTsProto(gate) {
  const { server } = await importExample("frameworks", "ts-proto", { gate }, modules);
  onTestFinished(() => server.forceShutdown());
  return promisify(server.bindAsync).call(server, "127.0.0.1:0", ServerCredentials.createInsecure());
}

async function onNiceGrpc(gate) {
  const { server } = await importExample("frameworks", "nice-grpc", { gate }, modules);
  server.add(shop.OrderServiceDefinition, {
    ping: async () => ({}),
    getOrder,
    cancelOrder: () => cancelOrder(gate),
    async *watchOrders() {
      yield { tick: 1 };
      await new Promise(() => {});
    },
  });
  onTestFinished(() => server.forceShutdown());
  return server.listen("127.0.0.1:0");
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** One controller for both of Nest's sides. */
async function startNest(gate) {
  class Orders {
    getOrder(order) {
      return getOrder(order);
    }
    cancelOrder() {
      return cancelOrder(gate);
    }
    watchOrders() {
      return interval(10).pipe(map((tick) => ({ tick })));
    }
    refund() {
      return cancelOrder(gate);
    }
  }
  const decorate = (name, decorator) =>
    decorator(Orders.prototype, name, Object.getOwnPropertyDescriptor(Orders.prototype, name));
  for (const name of ["getOrder", "cancelOrder", "watchOrders"]) decorate(name, GrpcMethod("OrderService"));
  decorate("refund", Get("refund"));
  Controller()(Orders);
  class AppModule {}
  Module({ controllers: [Orders] })(AppModule);
  Logger.overrideLogger(false);
  const { createApp } = await importExample("frameworks", "NestJS", { gate, AppModule }, modules);
  const port = await freePort();
  const app = await createApp(`127.0.0.1:${port}`);
  onTestFinished(() => app.close());
  await app.startAllMicroservices();
  return { port, url: await listen((await app.init()).getHttpServer()) };
}

const WITH_EVERY_METHOD = { "nice-grpc": onNiceGrpc, NestJS: async (gate) => (await startNest(gate)).port };

it.each(Object.entries({ "ts-proto": onTsProto, ...WITH_EVERY_METHOD }))(
  "%s applies the proto's rule",
  async (_name, serve) => {
    const logger = recordingLogger();
    const client = clientOf(await serve(testGate({ roles, logger })));
    expect(logger.lines).toEqual([]);
    expect((await client.getOrder({ tenantId: "acme" }, await as("user"))).order.item).toBe("for ada");
    expect(await reasonOf(client.getOrder({ tenantId: "globex" }, await as("user")))).toBe("FIELD_MISMATCH");
    expect(await reasonOf(client.getOrder({ tenantId: "acme" }, await as()))).toBe("PERMISSION_MISSING");
  },
);

describe.each(Object.entries(WITH_EVERY_METHOD))("%s", (_name, serve) => {
  it("sends a handler's gate.require as the gate's own refusal", async () => {
    const client = clientOf(await serve(testGate({ roles })));
    const refused = await failureOf(client.cancelOrder({ tenantId: "acme" }, await as("user")));
    expect(refusalOf(refused)).toEqual({ code: "permission_denied", reason: "SCOPE_MISSING" });
    expect(refused.details).toMatchObject([{ type: "google.rpc.ErrorInfo" }]);
  });

  it("applies default_rule, and ends a stream at a revocation", async () => {
    const gate = testGate({ roles });
    const client = clientOf(await serve(gate));
    expect(await reasonOf(collect(client.watchOrders({})))).toBe("CREDENTIAL_MISSING");
    const ended = reasonOf(collect(client.watchOrders({}, await as())));
    await expect.poll(() => gate.stats().openStreams).toBe(1);
    await gate.revoke({ issuer, subject: "ada" });
    expect(await ended).toBe("TOKEN_REVOKED");
  });
});

it("guards Nest's HTTP side with the same gate", async () => {
  const { url } = await startNest(testGate({ roles, rules: { "GET /refund": { authenticated: true } } }));
  expect((await fetch(`${url}/refund`)).status).toBe(401);
  const refused = await fetch(`${url}/refund`, await as());
  expect([refused.status, (await refused.json()).reason]).toEqual([403, "SCOPE_MISSING"]);
});

describe("where rules come from", () => {
  const loaded = loadSync("shop/v1/shop.proto", { includeDirs: ["examples/shop/proto", "proto"] })[
    "shop.v1.OrderService"
  ];
  const set = descriptorSet("binpb", "examples/shop/proto");
  const older = Buffer.from(set.toString("latin1").replaceAll("orders:read", "orders:list"), "latin1");
  const WATCH = "/shop.v1.OrderService/WatchOrders";
  const intercept = (service, descriptors, rules = {}) => {
    const logger = recordingLogger();
    const gate = testGate({ roles, rules, logger });
    grpcInterceptor(gate, { services: [service], descriptors });
    return { gate, warnings: logger.lines.map(({ message }) => message) };
  };

  async function expectShopRules(gate) {
    const caller = await gate.authenticate(new Headers((await as("user")).headers));
    const allows = async (who, path, message) => (await gate.explain(who, path, message)).allowed;
    const get = (tenantId) => allows(caller, "/shop.v1.OrderService/GetOrder", { tenantId, id: "" });
    expect([
      await get("acme"),
      await get("globex"),
      await allows(undefined, WATCH),
      await allows(caller, WATCH),
    ]).toEqual([true, false, false, true]);
  }

  it.each([
    ["ts-proto and a JSON descriptor set", shop.OrderServiceService, descriptorSet("json", "examples/shop/proto")],
    ["ts-proto's client and its protoMetadata", shop.OrderServiceClient, shop.protoMetadata],
    ["a generic definition and a list", shop.OrderServiceDefinition, [descriptorSet("binpb", "test/proto"), set]],
    ["proto-loader and a descriptor set", loaded, set],
  ])("%s give every rule, with no warning", async (_name, service, descriptors) => {
    const { gate, warnings } = intercept(service, descriptors);
    expect(warnings).toEqual([]);
    await expectShopRules(gate);
  });

  it("reads a method's rule from a generic definition alone, and says what it cannot see", async () => {
    const { gate, warnings } = intercept(shop.OrderServiceDefinition, undefined, { [WATCH]: { authenticated: true } });
    await expectShopRules(gate);
    expect(warnings).toEqual([
      expect.stringMatching(/oneofs.*descriptors/),
      expect.stringMatching(/cannot be seen.*descriptors/),
    ]);
  });

  it.each([
    ["ts-proto", shop.OrderServiceService, "/shop.v1.OrderService/*"],
    ["proto-loader", loaded, WATCH],
  ])("warns once when a rule in code may stand in for one that %s hides", (_name, service, key) => {
    expect(intercept(service, undefined, { [key]: { authenticated: true } }).warnings).toEqual([
      expect.stringMatching(/^shop.v1.OrderService goes by rules in code.*buf build.*descriptors$/),
    ]);
  });

  it("names the fix, and no other generator, for a definition without rules", () => {
    expect(() => intercept(shop.OrderServiceService)).toThrow(/GetOrder: it has no rule.*buf build.*descriptors/);
    expect(() => intercept(shop.OrderServiceService)).not.toThrow("proto-loader");
  });

  it.each([
    ["a glob beside the proto's rules", set, { "/shop.v1.OrderService/*": { public: true } }, "it has two rules"],
    ["another service's set", descriptorSet("binpb", "test/proto"), {}, "descriptors lack /shop.v1.OrderService/Ping"],
    ["an empty list", [], {}, "descriptors lack"],
    ["a path", "descriptors.binpb", {}, "must be a descriptor set's bytes"],
    ["a set that is cut short", set.subarray(0, 999), {}, "cannot read the descriptor set"],
    ["a set from before a rule changed", older, {}, "differ on the rule of /shop.v1.OrderService/GetOrder"],
    ["such a set beside the new one", [older, set], {}, "two of the descriptors differ"],
  ])("refuses %s", (_name, descriptors, rules, message) => {
    for (const service of [shop.OrderServiceDefinition, loaded])
      expect(() => intercept(service, descriptors, rules)).toThrow(message);
  });

  /** A module with one more file, other.proto. */
  function workspaceWith(declarations, name = "other") {
    const workspace = mkdtempSync(join(tmpdir(), "sallyport-protos-"));
    onTestFinished(() => rmSync(workspace, { recursive: true }));
    cpSync("proto", workspace, { recursive: true });
    const head = `syntax = "proto3"; package ${name}; import "sallyport/v1/rule.proto";`;
    writeFileSync(join(workspace, "other.proto"), `${head} ${declarations}`);
    return workspace;
  }
  const WITH_SCHEMA = "outputServices=grpc-js,outputSchema=true";

  it("refuses protoMetadata in which another package's option is named rule too", () => {
    const workspace = workspaceWith(`import "google/protobuf/descriptor.proto";
      extend google.protobuf.MethodOptions { sallyport.v1.Rule rule = 50001; }
      message Empty {}
      service Other { rpc Get(Empty) returns (Empty) { option (other.rule) = {public: true}; } }`);
    const { OtherService, protoMetadata } = tsProto("other", WITH_SCHEMA, workspace);
    expect(() => intercept(OtherService, protoMetadata)).toThrow("cannot tell other.rule from a rule");
  });

  it.each([
    ["a prefix on its types", () => tsProto("shop/v1/shop", `${WITH_SCHEMA},typePrefix=P`).protoMetadata],
    ["no options", () => ({ ...shop.protoMetadata, options: {} })],
    ["nothing in it", () => ({ fileDescriptor: {} })],
  ])("refuses protoMetadata with %s, which a glob would otherwise cover for", (_name, metadata) => {
    const rules = { "/shop.v1.OrderService/*": { authenticated: true } };
    expect(() => intercept(shop.OrderServiceService, metadata(), rules)).toThrow(
      /^cannot read protoMetadata: .*Pass a descriptor set$/,
    );
  });

  it("reads a field beside a value of every kind, from either source", async () => {
    const scalars = "double float int32 int64 uint32 uint64 sint32 sint64 fixed32 fixed64 sfixed32 sfixed64".split(" ");
    const workspace = workspaceWith(`import "google/protobuf/struct.proto";
      enum Kind { NONE = 0; SOME = 1; }
      message Order {
        string tenant_id = 1; google.protobuf.Struct more = 2; Kind kind = 3; repeated Kind kinds = 4; bool flag = 5;
        ${scalars.map((type, n) => `${type} a${n} = ${10 + n}; repeated ${type} b${n} = ${30 + n};`).join(" ")}
      }
      service Other { rpc Get(Order) returns (Order) {
        option (sallyport.v1.rule) = {match: {field: "tenant_id", caller: "tenant_id"}};
      } }`);
    const { Order, OtherService, protoMetadata } = tsProto("other", WITH_SCHEMA, workspace);
    const numbers = Object.assign({}, ...scalars.map((_type, n) => ({ [`a${n}`]: 7, [`b${n}`]: [7, 8] })));
    const order = Order.create({ tenantId: "acme", more: { a: [1] }, kind: 1, kinds: [1], flag: true, ...numbers });
    for (const descriptors of [protoMetadata, descriptorSet("binpb", workspace)]) {
      const { gate } = intercept(OtherService, descriptors);
      const caller = await gate.authenticate(new Headers((await as()).headers));
      expect((await gate.explain(caller, "/other.Other/Get", order)).allowed).toBe(true);
    }
  });

  it("refuses a set that keeps a rule which the definition has lost", () => {
    const { methods } = shop.OrderServiceDefinition;
    const newer = { ...shop.OrderServiceDefinition, methods: { ...methods, ping: { ...methods.ping, options: {} } } };
    expect(() => intercept(newer, set)).toThrow("differ on the rule of /shop.v1.OrderService/Ping");
  });

  it("serves gRPC's health service without descriptors of its own, and without a warning", () => {
    const { methods } = shop.OrderServiceDefinition;
    const health = { fullName: "grpc.health.v1.Health", methods: { check: { ...methods.watchOrders, name: "Check" } } };
    expect(intercept(health, set, { "/grpc.health.v1.Health/*": { public: true } }).warnings).toEqual([]);
  });

  it("sees the rule in a team's own copy of that service", () => {
    const workspace = workspaceWith(
      `message Empty {} service Health { rpc Check(Empty) returns (Empty) { option (sallyport.v1.rule) = {any_role: "admin"}; } }`,
      "grpc.health.v1",
    );
    const { HealthService } = tsProto("other", "outputServices=grpc-js", workspace);
    const rules = { "/*": { authenticated: true } };
    expect(() => intercept(HealthService, descriptorSet("binpb", workspace), rules)).toThrow("it has two rules");
  });

  it("denies a service that has rules in the descriptors and is not listed, whatever a glob says", async () => {
    const logger = recordingLogger();
    const gate = testGate({ rules: { "/*": { authenticated: true } }, logger });
    const address = await serveGrpc([grpcInterceptor(gate, { services: [], descriptors: set })], (server) =>
      server.addService(loaded, { getOrder: (_call, reply) => reply(null, {}) }),
    );
    expect(await reasonOf(clientOf(address.split(":")[1]).getOrder({}, await as()))).toBe("NO_RULE");
    expect(logger.lines[0].message).toMatch(/^shop.v1.OrderService is denied.*services$/);
  });
});
