import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { hasPostgres } from "../support/postgres.js";
import { hasRedis } from "../support/redis.js";
import { check, unserved } from "./check.js";
import { recordingClient } from "./client.js";
import { commonFaults, schedule } from "./faults.js";
import { startFleet } from "./fleet.js";
import { BOUNDS, type History } from "./history.js";
import { startKeyServer } from "./key-server.js";
import { postgresBackend } from "./postgres.js";
import { seeded } from "./random.js";
import { clusterBackend, sentinelBackend } from "./redis.js";
import { PLACES, user } from "./users.js";

export const STORES = {
  sentinel: { start: sentinelBackend, available: hasRedis },
  cluster: { start: clusterBackend, available: hasRedis },
  postgres: { start: postgresBackend, available: hasPostgres },
};
export const SABOTAGES = ["fail-open", "leak", "no-replicas"];

const USERS = 30;
const OVERTIME = 120_000;
/** A round of faults and its calm take about this long. */
const ROUND = 5000;

/** Runs rounds of faults under load for about `duration` ms, and gives the history. All that it starts, it stops. */
export async function soak({ store, seed, duration, sabotage = undefined, log = (_line) => {} }): Promise<History> {
  const cleanups = [];
  try {
    return await run({ store, seed, duration, sabotage, log, defer: (cleanup) => cleanups.unshift(cleanup) });
  } finally {
    for (const cleanup of cleanups) await cleanup();
  }
}

async function run({ store, seed, duration, sabotage, log, defer }) {
  const history: History = { seed, store, calls: [], faults: [], calms: [], samples: [], crashes: [] };
  const backend = await STORES[store].start({ defer, sabotage });
  const keyServer = await startKeyServer(defer);
  const nodes = await startFleet({
    store,
    backend,
    outsideIssuer: keyServer.url,
    sabotage,
    crashes: history.crashes,
    defer,
  });

  const began = performance.now();
  const now = () => performance.now() - began;
  const stopping = new AbortController();
  // The last resort against a step that waits for a service which never returns.
  const overdue = setTimeout(() => stopping.abort(), duration + 2 * OVERTIME);
  setMaxListeners(0, stopping.signal);
  const world = { client: recordingClient(nodes, history.calls, now), keyServer, signal: stopping.signal };
  const person = (name) => user(name, seeded(seed, name), world);
  const witness = person("witness");
  const context = { nodes, keyServer, witness, random: seeded(seed, "faults"), now };
  const faults = { ...backend.faults, ...commonFaults(context) };

  async function strike(kind, beside) {
    const start = now();
    const details = await faults[kind](beside);
    history.faults.push({ kind, start, ...details, end: now() });
  }

  /** Lasts until every node has served everything again, or has had all the time that it may take. */
  async function calm() {
    const start = now();
    const recent = history.calls.length;
    const isBack = () => unserved(history.calls.slice(recent), start, now()).length === 0;
    do {
      await Promise.all([...PLACES.map((place) => witness.tour(place)), sleep(250)]);
    } while (!isBack() && now() < start + BOUNDS.recovery);
    history.calms.push({ start, end: now() });
    return now() - start;
  }

  async function sample() {
    const samples = await Promise.all(nodes.map((node) => node.sample()));
    history.samples.push(...samples.map((one) => ({ ...one, at: now() })));
    return samples;
  }

  await calm();
  const load = Promise.all(Array.from({ length: USERS }, (_, index) => person(`user${index}`).live()));
  const stopLoad = () => {
    clearTimeout(overdue);
    stopping.abort();
    return load;
  };
  defer(stopLoad);
  await sleep(1500);
  await sample();

  // A short run, or one on a slow machine, goes on for a while if it has not yet exercised enough.
  function needsMore() {
    const failed = check(history).violations.map(({ property }) => property);
    return now() < duration + OVERTIME && failed.includes("coverage") && !failed.includes("revocation");
  }
  for (const [kind, other] of schedule(seeded(seed, "schedule"), store, Object.keys(faults))) {
    if (stopping.signal.aborted || (now() + ROUND > duration && !needsMore())) break;
    const start = now();
    // Both must be over before a failure of either is thrown, or the other could start a process after the clean-up.
    const results = await Promise.allSettled([strike(kind, other), strike(other, kind)]);
    for (const result of results) if (result.status === "rejected") throw result.reason;
    const recovery = await calm();
    log(
      `${(start / 1000).toFixed(1).padStart(6)} s  ${kind} and ${other}; all served ${Math.round(recovery)} ms later`,
    );
    await sample();
    await sleep(500);
  }

  await stopLoad();
  // Nodes hear of the last closed streams a moment after their clients.
  for (let attempt = 0; attempt < 25 && (await sample()).some(({ openStreams }) => openStreams > 0); attempt++) {
    await sleep(200);
  }
  return history;
}
