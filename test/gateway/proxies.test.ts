// Real proxies, each with its snippet from the manual.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import { decodeJwt } from "jose";
import { createSessions } from "sallyport";
import { forwardAuth } from "sallyport/gateway";
import { serviceDefinition } from "sallyport/grpc";
import { describe, expect, it, onTestFinished } from "vitest";
import { OrderService } from "../../examples/shop/gen/shop/v1/shop_pb.js";
import { findProgram, programForTests } from "../../scripts/programs.js";
import { folder } from "../cli/sallyport.js";
import { key, recordingLogger, signedIn, testGate, testJwt } from "../support/issuer.js";
import { blockOf } from "../support/manual.js";
import { freePort, until } from "../support/redis.js";
import { rawRequest, serveGrpc, serveHttp } from "../support/sockets.js";
import { identity } from "./upstream.js";

/** Each gives the arguments of its program. nginx 1.22 needs a port of its own for HTTP/2 without TLS. */
const proxies = [
  {
    proxy: "nginx",
    program: programForTests("nginx"),
    snippet: blockOf("gateway", "nginx", "nginx"),
    configure(write, snippet, [http, grpc], dir) {
      const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
        (name) => `${name}_temp_path ${dir}/${name};`,
      );
      const server = `server { listen 127.0.0.1:${http}; listen 127.0.0.1:${grpc} http2; ${snippet} }`;
      const all = `daemon off; master_process off; pid ${dir}/pid; events {} http { access_log off; ${paths.join("")} ${server} }`;
      return ["-e", "stderr", "-c", write("nginx.conf", all)];
    },
  },
  {
    proxy: "caddy",
    program: programForTests("caddy"),
    snippet: blockOf("gateway", "Caddy", "caddyfile"),
    configure(write, snippet, [http, grpc]) {
      const all = `{\nadmin off\nservers {\nprotocols h1 h2c\n}\n}\n:${http}, :${grpc} {\nbind 127.0.0.1\n${snippet}}\n`;
      return ["run", "--adapter", "caddyfile", "--config", write("Caddyfile", all)];
    },
  },
  {
    proxy: "traefik",
    program: findProgram("traefik"),
    snippet: blockOf("gateway", "Traefik", "yaml"),
    configure: (write, snippet, ports) => [
      ...ports.map((port) => `--entrypoints.p${port}.address=127.0.0.1:${port}`),
      `--providers.file.filename=${write("dynamic.yml", snippet)}`,
      ...["--global.checknewversion=false", "--global.sendanonymoususage=false"],
    ],
  },
];

for (const { proxy, program, snippet, configure } of proxies) {
  describe.skipIf(!program)(proxy, () => {
    async function start() {
      const seen = [];
      const web = await serveHttp((request, response) => response.end(seen.push(request.headers) && request.url));
      const orders = await serveGrpc([], (server) =>
        server.addService(serviceDefinition(OrderService), {
          watchOrders: (call) => seen.push(call.metadata.getMap()) && call.end(),
          ping: (call, reply) => reply(null, seen.push(call.metadata.getMap()) && {}),
        }),
      );
      const sessions = createSessions({ issuer: "shop", audience: "shop", keys: key.privateKey, cookies: true });
      const [logger, notes] = [recordingLogger(), []];
      const gate = testGate({
        authenticators: [testJwt(), sessions.authenticator],
        rules: {
          "* /*": { public: true },
          "* /admin/*": { permissions: ["admin"] },
          "* /auth/*": { permissions: ["admin"] },
          "* /own/:id": { match: { field: "id", caller: "subject" } },
        },
        audit: { record: (note) => notes.push(note), flush: async () => {} },
        logger,
      });
      const listener = forwardAuth(gate, {
        proxy,
        port: 0,
        identity,
        audience: "reports",
        services: [OrderService],
        signInPage: "/auth/login",
      });
      await listener.start();
      onTestFinished(() => listener.stop());

      const [dir, ports] = [folder(), [await freePort(), await freePort()]];
      chmodSync(dir, 0o755);
      const write = (name, text) => writeFileSync(join(dir, name), text) ?? join(dir, name);
      const addresses = { 9091: listener.address, 3000: new URL(web).host, 8080: new URL(web).host, 9000: orders };
      const filled = snippet.replace(/127\.0\.0\.1:(\d+)/g, (_, port) => addresses[port]);
      const env = { ...process.env, HOME: dir, XDG_CONFIG_HOME: dir, XDG_DATA_HOME: dir };
      const child = spawn(program, configure(write, filled, ports, dir), { env, stdio: "ignore" });
      const exited = once(child, "exit");
      onTestFinished(() => child.kill("SIGKILL") && exited);
      const get = (path, headers, more) => rawRequest(`http://127.0.0.1:${ports[0]}`, path, { headers, ...more });
      await until(async () => (await get("/")).status === 200);
      const client = new Client(`127.0.0.1:${ports[1]}`, credentials.createInsecure());
      onTestFinished(() => client.close());
      function call(name, headers = {}) {
        const { path, requestSerialize, responseDeserialize } = serviceDefinition(OrderService)[name];
        const stream = client.makeServerStreamRequest(
          path,
          requestSerialize,
          responseDeserialize,
          {},
          Metadata.fromHttp2Headers(headers),
        );
        return new Promise((resolve) =>
          stream
            .on("error", () => {})
            .on("status", resolve)
            .resume(),
        );
      }
      return { get, call, seen, gate, sessions, listener, logger, notes };
    }

    it("hands the upstream our token, and none of the client's credentials", async () => {
      const { get, call, seen, sessions } = await start();
      const { accessToken, refreshToken } = await sessions.issue({ subject: "ada" });
      const cookie = `__Host-sallyport-access=${accessToken}; __Host-sallyport-refresh=${refreshToken}`;
      expect((await get("/own/ada?a=1", { cookie: `${cookie}; theme=dark` })).text).toBe("/own/ada?a=1");
      expect(seen.at(-1).cookie).toBe("theme=dark");
      expect((await call("watchOrders", await signedIn())).code).toBe(0);
      for (const { authorization } of seen.slice(-2))
        expect(decodeJwt(authorization.slice(7))).toMatchObject({ iss: "gateway", aud: "reports", sub: "ada" });

      // The gateway's own routes get the request as it is.
      expect([(await get("/auth/login", { cookie, host: "shop.test" })).status, seen.pop()]).toMatchObject([
        200,
        { cookie, host: "shop.test" },
      ]);
      await get("/open", { ...(await signedIn()), cookie });
      await call("ping", { ...(await signedIn()), cookie });
      expect(seen.slice(-2).flatMap(({ authorization = "", cookie = "" }) => [authorization, cookie])).toEqual([
        "",
        "",
        "",
        "",
      ]);
    });

    it("gives a gRPC client the refusal's own code, reason and details", async () => {
      const { call, gate, listener, logger } = await start();
      const reader = await signedIn({ permissions: ["orders:read"], tenant_id: "north" });
      const results = [await call("watchOrders"), await call("cancelOrder", reader), await call("getOrder", reader)];
      await gate.close();
      results.push(await call("watchOrders", reader));
      expect(results.map(({ code, metadata }) => [code, ...metadata.get("sallyport-reason")])).toEqual([
        [16, "CREDENTIAL_MISSING"],
        [7, "PERMISSION_MISSING"],
        [7, "FIELD_MISMATCH"],
        [14, "GATE_CLOSED"],
      ]);
      expect([results[0].details, `${results[0].metadata.get("grpc-status-details-bin")}`]).toEqual([
        "this call needs a credential",
        expect.stringContaining("CREDENTIAL_MISSING"),
      ]);
      expect(logger.lines[0].methods).toEqual(["/shop.v1.OrderService/GetOrder", "/shop.v1.OrderService/CancelOrder"]);
      await listener.stop();
      expect((await call("ping")).code).not.toBe(0);
    });

    it("refuses plain requests, sends a page load to sign in, and believes no header of the client's", async () => {
      const { get, seen, sessions, notes, gate } = await start();
      const before = seen.length;
      const verdict = async (...request) => {
        const { status, headers } = await get(...request);
        return `${status} ${headers.location ?? headers["sallyport-reason"]}`;
      };
      const lies = {
        "x-original-uri": "/",
        "x-forwarded-uri": "/",
        "x-original-method": "GET",
        "x-forwarded-method": "GET",
        "x-forwarded-for": "192.0.2.1",
      };
      expect(await verdict("/admin/a", lies)).toBe("401 CREDENTIAL_MISSING");
      expect(notes.at(-1).call.address).toBe("127.0.0.1");
      expect(await verdict("/own/bob", await signedIn())).toBe("403 FIELD_MISMATCH");
      expect(await verdict("/admin/a?b=<c>", { accept: "text/html" })).toBe(
        "303 /auth/login?return_to=%2Fadmin%2Fa%3Fb%3D%3Cc%3E&renew=1",
      );
      const cookie = `__Host-sallyport-access=${(await sessions.issue({ subject: "ada" })).accessToken}`;
      const foreign = { ...lies, cookie, origin: "https://other.test" };
      expect(await verdict("/own/ada", foreign, { method: "POST", body: "a" })).toBe("403 CSRF_REJECTED");
      const handshake = {
        connection: "upgrade",
        upgrade: "websocket",
        "sec-websocket-version": "13",
        "sec-websocket-key": "a".repeat(22),
      };
      expect(await verdict("/own/ada", { ...foreign, ...handshake })).toBe("403 CSRF_REJECTED");
      for (const path of [
        "/open/../admin/a",
        "//admin/a",
        "/ADMIN/a",
        "/open/%2e%2e/admin/a",
        "/shop.v1.%4frderService/WatchOrders",
        "/api/shop.v1.OrderService/WatchOrders",
      ]) {
        expect([path, await verdict(path)]).toEqual([path, expect.stringMatching(/PATH_AMBIGUOUS|CREDENTIAL_MISSING/)]);
      }
      await gate.close();
      expect([await verdict("/admin/a", await signedIn()), seen.length]).toEqual(["503 GATE_CLOSED", before]);
    });
  });
}
