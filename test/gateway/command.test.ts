// `sallyport gateway`, in a process of its own.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { decodeJwt } from "jose";
import { AuthService, createSessions } from "sallyport";
import { postgresStore } from "sallyport/postgres";
import { redisStore } from "sallyport/redis";
import { describe, expect, it, onTestFinished } from "vitest";
import { OrderService } from "../../examples/shop/gen/shop/v1/shop_pb.js";
import { programForTests } from "../../scripts/programs.js";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { newBrowser } from "../oidc/browser.js";
import { clientId, clientSecret, startProvider } from "../oidc/provider.js";
import { bearer, key, signedIn } from "../support/issuer.js";
import { blockOf } from "../support/manual.js";
import { hasPostgres, startPostgres } from "../support/postgres.js";
import { freePort, hasRedis, startRedis } from "../support/redis.js";
import { run } from "../support/shop.js";
import { rawRequest, serveHttp } from "../support/sockets.js";
import { refusalOf } from "../support/transports.js";
import { configFolder, probeSet, upstreamAt } from "./config.js";
import { doors, startUpstream } from "./upstream.js";

const python = programForTests("python");
const GATEWAY = ["--import", "tsx", "src/cli/main.ts", "gateway", "--config"];

function start(program, args, env) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ["pipe", "pipe", "inherit"] });
  const [lines, exited] = [[], once(child, "exit")];
  createInterface(child.stdout).on("line", (line) => lines.push(line));
  onTestFinished(() => child.kill("SIGKILL"));
  return { child, lines, exited };
}

async function startGateway(config, { dir, path, write } = configFolder()) {
  write(config);
  const { child, lines, exited } = start(process.execPath, [...GATEWAY, path]);
  const log = () => lines.map((line) => JSON.parse(line));
  await expect.poll(() => log().some(({ http }) => http), { timeout: 30_000 }).toBe(true);
  const { http: httpUrl, grpc: grpcAddress } = log().find(({ http }) => http);
  const reloads = () => log().filter(({ msg }) => /^(reloaded|cannot reload)/.test(msg));
  async function reload(next) {
    const before = reloads().length;
    if (next) write(next);
    child.kill("SIGHUP");
    await expect.poll(() => reloads().length).toBe(before + 1);
    return reloads().at(-1);
  }
  return { dir, child, exited, log, reload, httpUrl, grpcAddress };
}

const verdict = (promise) =>
  promise.then(
    () => "ok",
    (error) => refusalOf(error).reason ?? refusalOf(error).code,
  );

/** A stream that answers each message, and says how it fares. */
async function openStream(client, headers) {
  const requests = (async function* () {
    for (;;) yield await new Promise((resolve) => setTimeout(resolve, 20, { tenantId: "acme" }));
  })();
  const stream = { state: "open", answers: 0 };
  const read = async () => {
    for await (const _ of client.bidi(requests, { headers })) stream.answers++;
  };
  verdict(read()).then((state) => Object.assign(stream, { state }));
  await expect.poll(() => stream.answers).toBeGreaterThan(0);
  return stream;
}

const echoing = (subject) => ({
  unary: (_call, reply) => reply(null, { subject }),
  bidi: (call) => call.on("data", () => call.write({ subject })),
});

describe("SIGHUP", { timeout: 90_000 }, () => {
  it.each([doors[0], doors[3]])(
    "applies new rules and roles to open streams on $name, and drops no call",
    async (door) => {
      const upstreams = [upstreamAt(await startUpstream(echoing("first")))];
      const config = (rule, permissions = ["read"]) => ({
        upstreams,
        roles: { viewer: { permissions }, editor: { permissions: ["read", "write"] } },
        rules: { "/test.v1.ProbeService/*": { authenticated: true }, "/test.v1.ProbeService/Bidi": rule },
      });
      const gateway = await startGateway(config({ optional: true }));
      const client = createClient(ProbeService, door.open(gateway));
      const [viewer, editor, guest] = await Promise.all(
        ["viewer", "editor", "guest"].map((role) => signedIn({ roles: [role], tenant_id: "acme" })),
      );
      const streams = await Promise.all([{}, guest, viewer, editor].map((headers) => openStream(client, headers)));
      const states = expect.poll(() => streams.map(({ state }) => state).join(" "));
      const load = { verdicts: new Set(), isOn: true };
      const loops = [1, 2, 3].map(async () => {
        while (load.isOn) load.verdicts.add(await verdict(client.unary({}, { headers: viewer })));
      });

      await gateway.reload(config({ permissions: ["read"] }));
      await states.toBe("RULE_CHANGED PERMISSION_MISSING open open");
      await gateway.reload(config({ permissions: ["read"] }, []));
      await states.toBe("RULE_CHANGED PERMISSION_MISSING PERMISSION_MISSING open");
      const failed = await gateway.reload(config({ match: { field: "nope", caller: "subject" } }, ["read"]));
      expect(failed).toMatchObject({
        level: "error",
        msg: expect.stringContaining("last good"),
        cause: expect.stringMatching(/yaml:\d+: rules.*nope/),
      });
      const unstartable = { ...config({ public: true }), authenticators: [{ jwt: { issuer: "nonsense" } }] };
      expect((await gateway.reload(unstartable)).cause).toContain("audience is required");
      expect((await gateway.reload("rules: [")).cause).toContain("not valid YAML");
      expect(
        await verdict(
          client
            .bidi(
              (async function* () {
                yield {};
              })(),
              { headers: viewer },
            )
            [Symbol.asyncIterator]()
            .next(),
        ),
      ).toBe("PERMISSION_MISSING");
      const { answers } = streams[3];
      await expect.poll(() => streams[3].answers).toBeGreaterThan(answers);
      await gateway.reload(config({ match: { field: "tenant_id", caller: "tenant_id" } }));
      await states.toBe("RULE_CHANGED PERMISSION_MISSING PERMISSION_MISSING RULE_CHANGED");
      streams.splice(0, 4, await openStream(client, editor));
      await gateway.reload(config({ match: { field: "tenant_id", caller: "subject" } }));
      await states.toBe("FIELD_MISMATCH");
      load.isOn = false;
      await Promise.all(loops);
      expect([...load.verdicts]).toEqual(["ok"]);
    },
  );

  it("takes new descriptors and addresses, and says what needs a restart", async () => {
    const [first, second] = [await startUpstream(echoing("first")), await startUpstream(echoing("second"))];
    const rules = { "/test.v1.ProbeService/*": { optional: true } };
    const shop = upstreamAt(first, { descriptors: "orders.binpb", services: ["shop.v1.OrderService"] });
    const gateway = await startGateway({ upstreams: [shop] });
    const clients = doors.map((door) => createClient(ProbeService, door.open(gateway)));
    const all = () =>
      Promise.all(
        clients.map((client) =>
          client.unary({}).then(
            ({ subject }) => subject,
            (error) => refusalOf(error).code,
          ),
        ),
      );
    expect(await all()).toEqual(Array(4).fill("unimplemented"));

    writeFileSync(join(gateway.dir, "orders.binpb"), probeSet);
    await gateway.reload({ rules, upstreams: [{ ...shop, services: ["test.v1.ProbeService"] }] });
    expect(await all()).toEqual(Array(4).fill("first"));
    const health = {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: '{"service":"test.v1.ProbeService"}',
    };
    expect(await (await fetch(`${gateway.httpUrl}/grpc.health.v1.Health/Check`, health)).json()).toEqual({
      status: "SERVING",
    });
    const stream = await openStream(clients[0]);
    await gateway.reload({ rules, upstreams: [upstreamAt(second)], tenantHeader: "x-tenant" });
    expect([await all(), stream.state]).toEqual([Array(4).fill("second"), "open"]);
    expect(gateway.log().map(({ msg }) => msg)).toContain("ignoring changes to tenantHeader, which need a restart");
    await gateway.reload({ upstreams: [upstreamAt(second, { services: ["test.v1.RuledService"] })] });
    await expect.poll(() => stream.state).toBe("NO_RULE");
    expect(await all()).toEqual(Array(4).fill("unimplemented"));
  });
});

describe.each([
  { name: "redis", available: hasRedis, start: startRedis, open: (server) => redisStore(server.client()) },
  { name: "postgres", available: hasPostgres, start: startPostgres, open: (server) => postgresStore(server.pool()) },
])("replicas on $name", { timeout: 90_000 }, ({ name, available, start, open }) => {
  it.skipIf(!available)(
    "end a stream on one at a logout on the other, keep an audit trail, and stop in order",
    async () => {
      const server = await start();
      onTestFinished(() => server.stop());
      const sessions = { issuer: "shop", audience: "shop", keys: key.privateKey };
      const config = {
        sessions,
        store: { [name]: server.url },
        audit: { sinks: ["log", name] },
        rules: { "/test.v1.ProbeService/*": { authenticated: true } },
        upstreams: [upstreamAt(await startUpstream(echoing("")))],
        extAuthz: { port: 0, audience: "a" },
      };
      const [one, two] = await Promise.all([startGateway(config), startGateway(config)]);
      const headers = bearer(
        (await createSessions({ ...sessions, store: open(server) }).issue({ subject: "ada" })).accessToken,
      );
      const stream = await openStream(createClient(ProbeService, doors[0].open(one)), headers);
      await createClient(AuthService, doors[3].open(two)).logout({}, { headers });
      await expect.poll(() => stream.state).toBe("TOKEN_REVOKED");
      expect(await (await fetch(`${one.httpUrl}/health`)).json()).toMatchObject({ status: "UP" });
      two.child.kill("SIGTERM");
      expect(await two.exited).toEqual([0, null]);
      await expect.poll(() => two.log().some(({ audit }) => audit?.type === "AUDIT_EVENT_TYPE_LOGOUT")).toBe(true);
    },
  );
});

it.skipIf(!python)(
  "guards a Python server, which verifies our token with the manual's code",
  { timeout: 90_000 },
  async () => {
    const upstream = start(python, ["test/gateway/upstream.py", blockOf("gateway", "The upstream's part", "python")], {
      no_proxy: "127.0.0.1",
    });
    await expect.poll(() => upstream.lines.length).toBe(1);
    const address = `127.0.0.1:${upstream.lines[0]}`;
    const sessions = { issuer: "shop", audience: "shop", keys: key.privateKey };
    const gateway = await startGateway({
      sessions,
      upstreams: [upstreamAt(address, { descriptors: "orders.binpb", services: ["shop.v1.OrderService"] })],
    });
    upstream.child.stdin.write(`${gateway.httpUrl}\n`);
    await expect.poll(() => upstream.lines).toContain("ready");

    const headers = bearer(
      (await createSessions(sessions).issue({ subject: "ada", tenantId: "north", permissions: ["orders:read"] }))
        .accessToken,
    );
    for (const door of doors) {
      const client = createClient(OrderService, door.open(gateway));
      expect((await client.getOrder({ tenantId: "north" }, { headers })).order.item).toBe("ada in north");
      expect(await verdict(client.getOrder({ tenantId: "south" }, { headers }))).toBe("FIELD_MISMATCH");
    }
    // grpcio would fail every call on the connection over headers that it finds too large.
    const client = createClient(OrderService, doors[0].open(gateway));
    const sizes = Array.from({ length: 12 }, (_, step) => 5800 + step * 200);
    const texts = sizes.map((size) =>
      client.getOrder({ tenantId: "north" }, { headers: { ...headers, "x-own": "a".repeat(size) } }).then(
        () => "ok",
        ({ rawMessage }) => rawMessage,
      ),
    );
    expect(new Set(await Promise.all(texts))).toEqual(new Set(["ok", "the headers are too large"]));
    const direct = createClient(OrderService, createGrpcTransport({ baseUrl: `http://${address}` }));
    expect(await verdict(direct.getOrder({}, { headers }))).toBe("unauthenticated");

    const stream = createClient(OrderService, doors[2].open(gateway)).watchOrders({}, { headers });
    const readOn = async () => {
      for await (const { tick } of stream)
        if (tick) await verdict(createClient(AuthService, doors[0].open(gateway)).logout({}, { headers }));
    };
    expect(await verdict(readOn())).toBe("TOKEN_REVOKED");
    await expect.poll(() => upstream.lines).toContain("cancelled");
  },
);

it("signs a browser in through a provider for a proxy that asks, and renews its session", {
  timeout: 90_000,
}, async () => {
  const [provider, port] = [await startProvider(), await freePort()];
  // A proxy, as far as this needs one.
  const baseUrl = await serveHttp(async ({ method, url, headers }, response) => {
    const isOwn = url.startsWith("/auth/");
    const question = { ...headers, "x-forwarded-method": method, "x-forwarded-uri": url };
    const answer = await (isOwn
      ? rawRequest(gateway.httpUrl, url, { headers })
      : rawRequest(`http://127.0.0.1:${port}`, "/", { headers: question }));
    if (isOwn || answer.status !== 200) response.writeHead(answer.status, answer.headers).end(answer.text);
    else
      response.end(
        JSON.stringify([
          decodeJwt(answer.headers.authorization.slice(7)).authorization.roles,
          decodeJwt(answer.headers.authorization.slice(7)).sub,
          answer.headers.cookie,
        ]),
      );
  });
  provider.register(baseUrl);
  const user = { roles: ["viewer"], subjectPrefix: "id:", require: [{ claim: "email", oneOf: ["ada@example.com"] }] };
  const gateway = await startGateway({
    sessions: { issuer: "shop", audience: "shop", keys: key.privateKey, cookies: true },
    login: { issuer: provider.issuer, clientId, clientSecret, baseUrl, user },
    rules: { "GET /reports/:id": { authenticated: true } },
    forwardAuth: { proxy: "caddy", port, audience: "reports" },
  });
  const browser = newBrowser();
  const page = { url: `${baseUrl}/reports/1`, text: '[["viewer"],"id:ada",""]' };
  expect(await browser.go(page.url)).toMatchObject(page);
  expect((await newBrowser().go(page.url, { as: "bob" })).status).toBe(401);
  browser.forget(baseUrl, /access/);
  provider.isDown = true;
  expect(await browser.go(page.url)).toMatchObject(page);
});

it("says in one line that a port is taken, and exits", { timeout: 60_000 }, async () => {
  const port = Number(new URL(await serveHttp(() => {})).port);
  const path = configFolder().write({ forwardAuth: { proxy: "nginx", port, audience: "a" } });
  expect(await run(process.execPath, [...GATEWAY, path])).toMatchObject({
    status: 3,
    stderr: expect.stringMatching(/^sallyport: cannot start.*is in use.*\n$/),
  });
});

it.skipIf(!hasRedis)("does not start without the second of two stores", { timeout: 60_000 }, async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const store = { redis: redis.url, postgres: { host: "127.0.0.1", port: await freePort(), password: 1234 } };
  const path = configFolder().write({ store, extAuthz: { port: 0, audience: "a" } });
  expect(await run(process.execPath, [...GATEWAY, path])).toMatchObject({
    status: 3,
    stderr: expect.stringContaining("ECONNREFUSED"),
  });
});

it("runs the example, whose lines work when pasted", { timeout: 60_000 }, async () => {
  const { lines } = start(process.execPath, ["--import", "tsx", "examples/gateway/main.ts"], {
    SERVER_PORT: "0",
    GRPC_PORT: "0",
  });
  await expect.poll(() => lines, { timeout: 30_000 }).toContain("Ctrl-C stops it.");
  const { stdout } = await run("sh", ["-e", "-c", lines.filter((line) => line.startsWith("  curl")).join("\n")]);
  expect(
    stdout
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line).message ?? JSON.parse(line).order.item),
  ).toEqual([
    "A lantern for ada",
    "this call needs a credential",
    "the request names something that is not the caller's",
    "the caller lacks a permission",
  ]);
});
