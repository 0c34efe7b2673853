// Ten times the methods, roles, revocations or live tokens, one at a time.
import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { Redis } from "ioredis";
import { redisStore } from "sallyport/redis";
import { interleave, printTable, ratios, spread } from "./report.js";

const BASE = { methods: 100, roles: 100, revocations: 100_000, tokens: 10_000 };

/** Nine in ten name a session, and the others a subject, which also needs a cutoff. */
async function fill(redisUrl, count) {
  const client = new Redis(redisUrl);
  const { revocations } = redisStore(client, { namespace: `revocations-${count}`, timeout: "30s" });
  const one = (_, n) => ({
    key: randomBytes(16).toString("base64url"),
    cutoff: n % 10 ? undefined : Date.now(),
    ttl: 3_600_000,
  });
  for (let done = 0; done < count; done += 1000) await revocations.revoke(Array.from({ length: 1000 }, one));
  client.disconnect();
}

async function startGate(size, redisUrl) {
  const child = fork(new URL("sized-gate.js", import.meta.url), [JSON.stringify({ redisUrl, ...size })], {
    execArgv: ["--expose-gc"],
  });
  const answer = () => once(child, "message").then(([message]) => message);
  return { size, child, ask: (command) => child.send(command) && answer(), ...(await answer()) };
}

export async function scale({ rounds, redisUrl }) {
  for (const count of [BASE.revocations, BASE.revocations * 10]) await fill(redisUrl, count);
  const gates = {};
  for (const name of ["base", ...Object.keys(BASE)]) {
    const size = { ...BASE, ...(name in BASE && { [name]: BASE[name] * 10 }) };
    gates[name] = await startGate(size, redisUrl);
  }
  const runs = Object.fromEntries(Object.entries(gates).map(([name, { ask }]) => [name, () => ask("time")]));
  await interleave(1, runs);
  const times = await interleave(rounds, runs);
  const flood = await gates.base.ask("flood");
  for (const { child } of Object.values(gates)) child.kill();

  const megabytes = (bytes) => (bytes / 1e6).toFixed(1);
  printTable(
    "Size",
    [
      "Methods",
      "Roles",
      "Revocations",
      "Tokens",
      "Warm decision, µs",
      "Gate, MB",
      "Bytes a caller",
      "Start-up, s",
      "Longest block, ms",
    ],
    Object.entries(gates).map(([name, gate]) => [
      ...Object.values(gate.size).map((count) => count.toLocaleString("en")),
      spread(times[name], 2),
      megabytes(gate.gateBytes),
      (gate.cacheBytes / gate.size.tokens).toFixed(0),
      gate.loadSeconds.toFixed(1),
      gate.longestBlock.toFixed(0),
    ]),
  );
  console.log(
    `\n100,000 bad tokens grew the heap by ${megabytes(flood.growth)} MB, and evicted ${flood.evicted} callers.`,
  );
}

/** One subject's change, from its announcement in the process, with `cachedRoles` as full as the gate's cache. */
export async function changes({ rounds }) {
  const gates = [];
  for (const tokens of [1000, 10_000, 100_000]) gates.push(await startGate({ ...BASE, revocations: 0, tokens }));
  const runs = Object.fromEntries(gates.map(({ ask }, index) => [index, () => ask("invalidate")]));
  await interleave(1, runs);
  const times = await interleave(rounds, runs);
  for (const { child } of gates) child.kill();
  printTable(
    "One invalidation",
    ["Cached callers", "µs", "Against 1,000"],
    gates.map(({ size }, index) => [
      size.tokens.toLocaleString("en"),
      spread(times[index], 1),
      spread(ratios(times[index], times[0]), 2),
    ]),
  );
}
