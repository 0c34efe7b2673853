// Redis under a fleet, and the faults that strike it.
import { setTimeout as sleep } from "node:timers/promises";
import { moveSlot, startCluster, startSentinel, until } from "../support/redis.js";
import { HOLD } from "./history.js";

const CONFIG = ["appendonly yes", "appendfsync always", "maxmemory-policy noeviction"];

export async function sentinelBackend({ defer }) {
  const redis = await startSentinel(CONFIG);
  defer(() => redis.stop());
  let { master, replica } = redis;
  const sentinel = (...args) => redis.sentinel.admin.call("SENTINEL", ...args);
  const patience = (ms) => sentinel("SET", "main", "down-after-milliseconds", ms);
  // Sentinel waits out every fault but the failovers, so that the history knows of each one.
  await patience(600_000);

  const replicated = () =>
    until(async () => {
      const info = await replica.admin.info();
      return ["master_link_status:up", "aof_enabled:1", "aof_rewrite_in_progress:0", "aof_rewrite_scheduled:0"].every(
        (line) => info.includes(line),
      );
    });
  await replicated();

  /** `strike` stops the master. */
  async function failOver(strike, revive) {
    await strike();
    await patience(1000);
    await until(async () => Number((await sentinel("GET-MASTER-ADDR-BY-NAME", "main"))[1]) === replica.port);
    await patience(600_000);
    [master, replica] = [replica, master];
    await revive(replica);
    // Sentinel would do this too, but only after eight seconds.
    await replica.admin.replicaof("127.0.0.1", master.port);
    await replicated();
  }

  async function freeze(server) {
    server.freeze();
    // A signal takes a moment to arrive.
    await sleep(50);
  }

  const faults = {
    async "redis kill"() {
      await master.kill();
      await sleep(HOLD);
      await master.start();
      await replicated();
    },
    async "redis freeze"() {
      await freeze(master);
      await sleep(HOLD);
      master.thaw();
    },
    "failover of a dead master": () =>
      failOver(
        () => master.kill(),
        (old) => old.start(),
      ),
    // The old master wakes up believing that it still is one, with commands waiting on its sockets.
    "failover of a frozen master": () =>
      failOver(
        () => freeze(master),
        async (old) => {
          await sleep(HOLD);
          old.thaw();
          await sleep(500);
        },
      ),
    "failover that loses writes": () =>
      failOver(
        async () => {
          await freeze(replica);
          await master.admin.client("KILL", "TYPE", "replica");
          await sleep(700);
          await master.kill();
          replica.thaw();
        },
        (old) => old.start(),
      ),
  };
  return { faults, servers: [master, replica], settings: { sentinels: redis.sentinels } };
}

export async function clusterBackend({ defer }) {
  const cluster = await startCluster(3, CONFIG);
  defer(() => cluster.stop());
  const faults = {
    "reshard at full speed": () => moveSlot(cluster),
    // The store's keys stay split between two shards for longer than a node may go without news.
    "reshard that stalls": () => moveSlot(cluster, { between: (moved) => (moved === 10 ? sleep(HOLD) : undefined) }),
  };
  return { faults, servers: cluster.nodes, settings: { seeds: cluster.seeds } };
}
