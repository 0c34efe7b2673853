// Real redis-server processes on loopback: standalone, Cluster and Sentinel.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Cluster, Redis } from "ioredis";
import { programForTests } from "../../scripts/programs.js";

const program = programForTests("redis");
export const hasRedis = program !== undefined;
const host = "127.0.0.1";

export async function freePort() {
  const server = createServer().listen(0, host);
  await once(server, "listening");
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Polls until `condition` is truthy, for at most 30 seconds. A rejection counts as "not yet". */
export async function until(condition) {
  for (let attempt = 0; attempt < 600; attempt++) {
    if (
      await Promise.resolve()
        .then(condition)
        .catch(() => false)
    )
      return;
    await sleep(50);
  }
  throw new Error(`still false after 30 seconds: ${condition}`);
}

const quiet = (client) => client.on("error", () => {});

/** Starts one server with extra lines of configuration. Without any, it forgets everything when it is killed. */
export async function startRedis(config = [], args = []) {
  const dir = mkdtempSync(join(tmpdir(), "sallyport-redis-"));
  const port = await freePort();
  const file = join(dir, "redis.conf");
  writeFileSync(
    file,
    [`port ${port}`, `bind ${host}`, `dir ${dir}`, ...(args.length ? [] : ['save ""']), ...config].join("\n"),
  );
  const clients = [];
  let child;
  const killOnExit = () => child.kill("SIGKILL");
  const server = {
    port,
    url: `redis://${host}:${port}`,
    /** A client that closes with the server. */
    client(options) {
      clients.push(quiet(new Redis({ host, port, retryStrategy: () => 50, ...options })));
      return clients.at(-1);
    },
    async start() {
      child = spawn(program, [file, ...args], { stdio: "ignore" });
      await until(() => server.admin.ping());
    },
    async kill() {
      if (child.exitCode === null && child.signalCode === null && child.kill("SIGKILL")) await once(child, "exit");
    },
    freeze: () => child.kill("SIGSTOP"),
    thaw: () => child.kill("SIGCONT"),
    async stop() {
      for (const client of clients) client.disconnect();
      await server.kill();
      process.off("exit", killOnExit);
      rmSync(dir, { recursive: true, force: true });
    },
  };
  process.setMaxListeners(50).on("exit", killOnExit);
  server.admin = server.client();
  await server.start();
  return server;
}

function group(nodes, connect) {
  const clients = [];
  return {
    nodes,
    client(options) {
      clients.push(quiet(connect(options)));
      return clients.at(-1);
    },
    async stop() {
      for (const client of clients) client.disconnect();
      await Promise.all(nodes.map((node) => node.stop()));
    },
  };
}

/** Masters that share the slots evenly. */
export async function startCluster(shards = 3, config = []) {
  const nodes = [];
  const busPorts = [];
  const firstSlot = (shard) => Math.floor((16384 * shard) / shards);
  for (let shard = 0; shard < shards; shard++) {
    busPorts.push(await freePort());
    const node = await startRedis(["cluster-enabled yes", `cluster-port ${busPorts.at(-1)}`, ...config]);
    await node.admin.call("CLUSTER", "ADDSLOTSRANGE", firstSlot(shard), firstSlot(shard + 1) - 1);
    await node.admin.call("CLUSTER", "SET-CONFIG-EPOCH", nodes.push(node));
  }
  for (const node of nodes.slice(1)) await node.admin.call("CLUSTER", "MEET", host, nodes[0].port, busPorts[0]);
  for (const node of nodes) await until(async () => (await node.admin.cluster("INFO")).includes("cluster_state:ok"));
  const seeds = [{ host, port: nodes[0].port }];
  return { ...group(nodes, (options) => new Cluster(seeds, options)), seeds };
}

/**
 * Moves a namespace's slot to the next shard by the steps of `redis-cli --cluster reshard`, one key at a time. `between`
 * is awaited before each key and after the last, with the number moved so far. Rejects if a key is on both shards.
 */
export async function moveSlot({ nodes }, { namespace = "sallyport", between = async (_moved) => {} } = {}) {
  const slot = await nodes[0].admin.cluster("KEYSLOT", `{${namespace}}`);
  const ownerSeenBy = async ({ admin }) =>
    (await admin.cluster("SLOTS")).find(([first, last]) => first <= slot && slot <= last)[2][2];
  const ids = await Promise.all(nodes.map(({ admin }) => admin.cluster("MYID")));
  const from = ids.indexOf(await ownerSeenBy(nodes[0]));
  const to = (from + 1) % nodes.length;
  const [source, target] = [nodes[from], nodes[to]];
  await target.admin.cluster("SETSLOT", slot, "IMPORTING", ids[from]);
  await source.admin.cluster("SETSLOT", slot, "MIGRATING", ids[to]);
  for (let moved = 0; ; moved++) {
    await between(moved);
    const [key] = await source.admin.cluster("GETKEYSINSLOT", slot, 1);
    if (key === undefined) break;
    await source.admin.call("MIGRATE", host, target.port, "", 0, 10_000, "KEYS", key);
  }
  for (const node of new Set([target, source, ...nodes])) await node.admin.cluster("SETSLOT", slot, "NODE", ids[to]);
  // A next move must start from an epoch that every shard has heard of, or the two moves' claims could tie.
  const epochOf = async ({ admin }) => /cluster_current_epoch:(\d+)/.exec(await admin.cluster("INFO"))[1];
  await until(async () => new Set(await Promise.all(nodes.map(epochOf))).size === 1);
}

/** A master, its replica and one Sentinel, which fails over within about two seconds. */
export async function startSentinel(config = []) {
  const master = await startRedis(["repl-diskless-sync-delay 0", ...config]);
  const replica = await startRedis(["repl-diskless-sync-delay 0", `replicaof ${host} ${master.port}`, ...config]);
  await until(async () => (await replica.admin.info("replication")).includes("master_link_status:up"));
  const watch = [
    `monitor main ${host} ${master.port} 1`,
    "down-after-milliseconds main 1000",
    "failover-timeout main 3000",
  ];
  const sentinel = await startRedis(
    watch.map((line) => `sentinel ${line}`),
    ["--sentinel"],
  );
  await until(async () => JSON.stringify(await sentinel.admin.call("SENTINEL", "REPLICAS", "main")).includes('"ok"'));
  const sentinels = [{ host, port: sentinel.port }];
  const connect = (options) => new Redis({ sentinels, name: "main", failoverDetector: true, ...options });
  return { ...group([master, replica, sentinel], connect), master, replica, sentinel, sentinels };
}
