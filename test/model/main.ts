// npm run model -- [--store memory|redis|postgresql] [--seed N] [--runs N]
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { runModel } from "./run.js";
import { backends } from "./stores.js";

function count(name: string, text: string, least: number): number {
  if (/^\d{1,9}$/.test(text) && Number(text) >= least) return Number(text);
  throw new TypeError(`--${name} must be a whole number from ${least} to 999999999`);
}

async function main(): Promise<void> {
  const text = { type: "string" } as const;
  const { values } = parseArgs({ options: { store: text, seed: text, runs: text } });
  const seed = count("seed", values.seed ?? `${randomInt(1_000_000)}`, 0);
  const runs = count("runs", values.runs ?? "500", 1);
  const chosen = backends.filter(({ name }) => name.toLowerCase() === (values.store ?? name).toLowerCase());
  if (chosen.length === 0) throw new TypeError(`--store must be one of ${backends.map(({ name }) => name).join(", ")}`);

  for (const { name, available, start } of chosen) {
    if (!available) throw new Error(`the ${name} server is not installed`);
    console.log(`${name}: ${runs} histories from seed ${seed}`);
    const backend = await start();
    try {
      const seen = await runModel({ open: () => backend.open(), seed, runs, shrinkFor: 120_000 });
      for (const [answer, times] of [...seen].sort()) console.log(`${String(times).padStart(10)}  ${answer}`);
    } finally {
      await backend.stop();
    }
  }
  console.log("Passed");
}

// Exiting runs the handlers that stop the servers.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(2));
await main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
