// 20,000 users through the whole life of their tokens, on a simulated clock.
import { setImmediate as nextTurn } from "node:timers/promises";
import { createVerifier } from "fast-jwt";
import { generateKey } from "sallyport";
import { callWith, decider } from "./decide.js";
import { audience, issuer, METHOD, mintTokens, ourGate } from "./fixture.js";
import { printTable, ratios, spread } from "./report.js";

const [USERS, TOKEN_LIFE, CALL_INTERVAL] = [20_000, 900_000, 30_000];
const PASSES = TOKEN_LIFE / CALL_INTERVAL;
const [SLICE, IN_FLIGHT] = [4000, 32];
const FAST = "fast-jwt, cache of 20,000";

/** The process's CPU time for these steps, in microseconds. The thread pool, where jose verifies, counts too. */
async function cpuFor(items, step) {
  // The gate hears from Redis here, as it would between calls.
  await nextTurn();
  const before = process.cpuUsage();
  let next = 0;
  async function client() {
    while (next < items.length) {
      const outcome = step(items[next++]);
      if (outcome instanceof Promise ? await outcome : outcome) throw new Error("a good token was refused");
    }
  }
  await Promise.all(Array.from({ length: IN_FLIGHT }, client));
  const { user, system } = process.cpuUsage(before);
  return user + system;
}

/** Gives each contender's CPU time for each pass over the users. */
async function oneLife(keys, tokens, redisUrl) {
  const calls = tokens.map((token) => callWith(token, METHOD));
  const gates = [await ourGate({ keys, redisUrl, enrich: undefined }), await ourGate({ keys, redisUrl })];
  const verify = createVerifier({
    key: keys,
    algorithms: ["RS256"],
    allowedIss: issuer,
    allowedAud: audience,
    cache: USERS,
  });
  const contenders = [
    [FAST, tokens, (token) => !verify(token)],
    ["sallyport", calls, decider(gates[0].gate, [METHOD])],
    ["sallyport, with an enricher", calls, decider(gates[1].gate, [METHOD])],
  ];
  const cpu = Object.fromEntries(contenders.map(([name]) => [name, Array(PASSES).fill(0)]));
  const [realNow, start] = [Date.now, Date.now()];
  for (let pass = 0; pass < PASSES; pass++) {
    Date.now = () => start + pass * CALL_INTERVAL;
    // Someone logs out between any two calls of a user, so each call has to look at the revocations.
    await gates[0].gate.revoke({ issuer, tokenId: `logout-${pass}` });
    for (let from = 0; from < USERS; from += SLICE) {
      for (const [name, items, step] of contenders)
        cpu[name][pass] += await cpuFor(items.slice(from, from + SLICE), step);
    }
  }
  Date.now = realNow;
  for (const { close } of gates) await close();
  return cpu;
}

export async function rotation({ rounds, redisUrl }) {
  const key = generateKey("RS256");
  const tokens = await mintTokens(USERS, "RS256", key.privateKey);
  const lives = [];
  while (lives.length < Math.ceil(rounds / 3)) lives.push(await oneLife(key.publicKey, tokens, redisUrl));
  const perCall = (name, from, to) =>
    lives.map((life) => life[name].slice(from, to).reduce((sum, cpu) => sum + cpu) / (to - from) / USERS);
  const columns = (name, ...passes) => [
    spread(perCall(name, ...passes), 1),
    spread(ratios(perCall(name, ...passes), perCall(FAST, ...passes)), 2),
  ];
  printTable(
    "20,000 users, each calling every 30 s for 15 minutes: CPU a decision",
    ["", "All calls, µs", "Against fast-jwt", "Without each token's first, µs", "Against fast-jwt", "The first, µs"],
    Object.keys(lives[0]).map((name) => [
      name,
      ...columns(name, 0, PASSES),
      ...columns(name, 1, PASSES),
      spread(perCall(name, 0, 1), 0),
    ]),
  );
}
