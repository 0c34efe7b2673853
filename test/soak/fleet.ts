// The node processes, and the links that carry their traffic to the store.
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, Http2SessionManager } from "@connectrpc/connect-node";
import { build } from "esbuild";
import { AuthService, generateKey } from "sallyport";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { freePort } from "../support/redis.js";
import { NODES, REMOTE } from "./history.js";

const host = "127.0.0.1";

/** Relays to servers. While it is cut it holds all bytes back, as a network that drops packets does. */
async function startLink(servers, defer) {
  const sockets = new Set();
  let isCut = false;
  const relay = (from, to) => {
    sockets.add(from.setNoDelay());
    from.on("data", (bytes) => to.write(bytes)).on("error", () => {});
    from.on("close", () => sockets.delete(from) && to.destroy());
    if (isCut) from.pause();
  };
  const natMap = {};
  for (const target of servers) {
    const server = createServer((near) => {
      const far = connect(target.port, host);
      relay(near, far);
      relay(far, near);
    });
    await once(server.listen(0, host), "listening");
    defer(() => server.close());
    natMap[`${host}:${target.port}`] = { host, port: server.address().port };
  }
  const setCut = (value) => {
    isCut = value;
    for (const socket of sockets) isCut ? socket.pause() : socket.resume();
  };
  defer(() => {
    for (const socket of sockets) socket.destroy();
  });
  return { natMap, cut: () => setCut(true), mend: () => setCut(false) };
}

/** One file starts several times faster than the sources, which keeps a restart short on a busy machine. */
async function bundleNode(defer) {
  const folder = mkdtempSync(join(tmpdir(), "sallyport-soak-"));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  process.once("exit", remove);
  defer(remove);
  const outfile = join(folder, "node.mjs");
  await build({
    entryPoints: [fileURLToPath(new URL("node.ts", import.meta.url))],
    outfile,
    bundle: true,
    platform: "node",
    format: "esm",
    banner: { js: 'const require = process.getBuiltinModule("node:module").createRequire(import.meta.url);' },
  });
  return outfile;
}

async function startNode(index, program, settings, { backend, crashes, defer }) {
  const link = index === REMOTE || backend.isAlwaysLinked ? await startLink(backend.servers, defer) : undefined;
  const ports = { grpc: await freePort(), connect: await freePort() };
  const clientsOn = (createTransport, port) => {
    const baseUrl = `http://${host}:${port}`;
    const sessionManager = new Http2SessionManager(baseUrl);
    defer(() => sessionManager.abort());
    const transport = createTransport({ baseUrl, httpVersion: "2", sessionManager });
    return { auth: createClient(AuthService, transport), probe: createClient(ProbeService, transport) };
  };
  let child;
  const ask = async (message) => {
    child.send(message);
    return (await once(child, "message", { signal: AbortSignal.timeout(60_000) }))[0];
  };
  const node = {
    link,
    grpc: clientsOn(createGrpcTransport, ports.grpc),
    connect: clientsOn(createConnectTransport, ports.connect),
    async start() {
      // Bytecode that is dropped as it ages would hide growth of the same size.
      const started = fork(program, { execArgv: ["--expose-gc", "--no-flush-bytecode"] });
      started.on(
        "exit",
        (code, signal) => started.killed || crashes.push(`node ${index} exited with ${code ?? signal}`),
      );
      child = started;
      await ask({ ...settings, ports, natMap: link?.natMap });
    },
    async kill() {
      if (child.exitCode === null && child.signalCode === null && child.kill("SIGKILL")) await once(child, "exit");
    },
    sample: async () => ({ node: index, ...(await ask("sample")) }),
  };
  defer(() => child && node.kill());
  await node.start();
  return node;
}

export async function startFleet({ store, outsideIssuer, sabotage, ...context }) {
  const program = await bundleNode(context.defer);
  const settings = { ...context.backend.settings, store, key: generateKey().privateKey, outsideIssuer, sabotage };
  const nodes = [];
  for (const index of NODES) nodes.push(await startNode(index, program, settings, context));
  return nodes;
}
