// A gate of one size, in a process of its own so that its heap can be weighed.
import { randomBytes } from "node:crypto";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { cachedRoles } from "sallyport";
import { callWith, decider, timeWarm, warmUp } from "./decide.js";
import { issuer, mintTokens, ourGate } from "./fixture.js";

const { redisUrl, methods, roles, revocations, tokens } = JSON.parse(process.argv[2]);
const secret = randomBytes(32);
const range = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const paths = range(methods, (n) => `/bench.Service/Method${n}`);
const minted = await mintTokens(tokens, "HS256", secret, (n) => ({ roles: [`role${n % roles}`] }));
// In an order that has nothing to do with where their entries lie in memory.
const calls = range(tokens, (n) => callWith(minted[(n * 7919) % tokens], paths[n % methods]));

async function heap() {
  await sleep(50);
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

const empty = await heap();
const delay = monitorEventLoopDelay({ resolution: 1 });
delay.enable();
const started = performance.now();
const { gate } = await ourGate({
  keys: { secret },
  redisUrl,
  namespace: `revocations-${revocations}`,
  // A tree in which each role has two heirs, and everyone inherits what the rules ask for.
  roles: Object.fromEntries(
    range(roles, (n) => [
      `role${n}`,
      n ? { inherits: [`role${(n - 1) >> 1}`], permissions: [`area${n}:*`] } : { permissions: ["orders:read"] },
    ]),
  ),
  rules: Object.fromEntries(paths.map((path) => [path, { permissions: ["orders:read"] }])),
  ...(!redisUrl && { enrich: cachedRoles(() => ["member"], { ttl: "1h" }) }),
  cache: { ttl: "1h" },
  maxRevocationLag: "1m",
});
const loadSeconds = (performance.now() - started) / 1000;
delay.disable();
const loaded = await heap();
const decide = decider(gate, paths);
await warmUp(
  decide,
  [...calls].sort((a, b) => (a.header("authorization").slice(-9) < b.header("authorization").slice(-9) ? -1 : 1)),
);
const filled = await heap();

let batches = 0;
const commands = {
  /** A logout every 10,000 calls makes each caller look at the revocations again. */
  async time() {
    await gate.revoke({ issuer, tokenId: "someone else's" });
    const from = (batches++ * 10_000) % tokens;
    return timeWarm(calls.slice(from, from + 10_000), 10_000, decide);
  },
  async invalidate() {
    const started = performance.now();
    for (let n = 0; n < 200; n++) await gate.invalidate(`user-${(batches++ * 7919) % tokens}`);
    const each = ((performance.now() - started) * 1000) / 200;
    // So that the cache is full and fresh for the next.
    await warmUp(
      decide,
      range(200, (n) => calls[(batches - 1 - n) % tokens]),
    );
    return each;
  },
  async flood() {
    const [before, { cacheHits }] = [await heap(), gate.stats()];
    for (let n = 0; n < 100_000; n++) {
      const forged =
        n % 2
          ? `${minted[n % tokens].slice(0, -43)}${randomBytes(32).toString("base64url")}`
          : randomBytes(600).toString("base64url");
      if (!(await decide(callWith(forged, paths[0])))) throw new Error("a forged token was let in");
    }
    const growth = (await heap()) - before;
    await warmUp(decide, calls);
    return { growth, evicted: tokens - (gate.stats().cacheHits - cacheHits) };
  },
};
process.on("message", async (name) => process.send(await commands[name]())).on("disconnect", () => process.exit());
process.send({ gateBytes: loaded - empty, cacheBytes: filled - loaded, loadSeconds, longestBlock: delay.max / 1e6 });
