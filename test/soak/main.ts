// npm run soak -- [--store NAME] [--seed N] [--duration 90s] [--sabotage fail-open|leak|no-replicas] [--history FILE]
import { randomInt } from "node:crypto";
import { writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { parseCount, parseDuration } from "../../src/options/parse.js";
import { check, type Finding, heapGrowth } from "./check.js";
import { SABOTAGES, STORES, soak } from "./soak.js";

function readOptions() {
  const text = { type: "string" } as const;
  const { values } = parseArgs({ options: { store: text, seed: text, duration: text, sabotage: text, history: text } });
  const seed = parseCount("--seed", Number(values.seed ?? randomInt(1_000_000)), 0);
  const duration = parseDuration("--duration", values.duration ?? "90s", { max: 3_600_000 });
  if (values.sabotage !== undefined && !SABOTAGES.includes(values.sabotage)) {
    throw new TypeError(`--sabotage must be ${SABOTAGES.join(" or ")}`);
  }
  const stores = values.store === undefined ? Object.keys(STORES) : [values.store];
  for (const store of stores) {
    if (!Object.hasOwn(STORES, store)) throw new TypeError(`--store must be ${Object.keys(STORES).join(" or ")}`);
    if (!STORES[store].available) throw new Error(`the server for ${store} is not installed`);
  }
  if (values.history !== undefined && stores.length > 1) throw new TypeError("--history needs --store");
  return { ...values, stores, seed, duration };
}

/** Prints the first few findings of each property. */
function list(findings: Finding[]) {
  for (const property of new Set(findings.map((finding) => finding.property))) {
    const found = findings.filter((finding) => finding.property === property);
    console.log(`\nVIOLATIONS, ${property}: ${found.length}`);
    for (const { detail, call: c } of found.slice(0, 5)) {
      console.log(
        `  ${detail}${c ? `: ${c.kind} of ${c.session} at ${Math.round(c.start)} ms, node ${c.node}, ${c.transport}` : ""}`,
      );
    }
  }
}

/** Says whether the run passed. */
async function run(options) {
  console.log(
    `On ${options.store}, seed ${options.seed}${options.sabotage ? `, sabotaged with ${options.sabotage}` : ""}`,
  );
  const history = await soak({ ...options, log: console.log });
  if (options.history) writeFileSync(options.history, JSON.stringify(history));
  const { violations, coverage } = check(history);

  const slowest = history.calls.reduce((most, { start, end }) => Math.max(most, end - start), 0);
  console.log(`\n${history.calls.length} calls, the slowest in ${Math.round(slowest)} ms`);
  for (const [what, [seen]] of Object.entries(coverage)) console.log(`${String(seen).padStart(8)}  ${what}`);
  for (const { node, gained, allowed } of heapGrowth(history)) {
    console.log(
      `Node ${node} gained ${Math.round(gained / 1024)} KiB of heap; ${Math.round(allowed / 1024)} are allowed`,
    );
  }
  list(violations);
  console.log(violations.length > 0 ? "\nFAILED\n" : "\nPassed\n");
  return violations.length === 0;
}

async function main() {
  const { stores, ...options } = readOptions();
  const passes = [];
  for (const store of stores) passes.push(await run({ ...options, store }));
  return passes.includes(false) ? 1 : 0;
}

// Exiting runs the handlers that kill Redis, which a frozen server could not do for itself.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(2));
process.exitCode = await main().catch((error) => {
  console.error(`The run could not be made: ${error.message}`);
  return 2;
});
