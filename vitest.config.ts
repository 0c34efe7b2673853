import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { resolve } from "node:path";
import { defineConfig } from "vitest/config";

// Tests import the package by its name, and get the source.
const { paths } = JSON.parse(readFileSync("tsconfig.json", "utf8")).compilerOptions;
const alias = Object.entries<string[]>(paths).map(([name, [target = ""]]) => ({
  find: new RegExp(`^${name.replace("*", "(.*)")}$`),
  replacement: resolve(target.replace("*", "$1")),
}));

// These need a browser or Python, start whole processes, or sit out outages and timeouts.
const SLOW = [
  "test/**/*.slow.test.ts",
  "test/{browser,example,interop,package}/*.test.ts",
  "test/gateway/{command,proxies}.test.ts",
  "test/{propagation/chain,sessions/redis,server/limits,server/shutdown}.test.ts",
  "test/stores/{postgres,postgres-failover,postgres-standby,redis-cluster,redis-eviction}.test.ts",
];

export default defineConfig({
  resolve: { alias },
  test: {
    projects: [
      { extends: true, test: { name: "quick", include: ["test/**/*.test.ts"], exclude: SLOW } },
      { extends: true, test: { name: "slow", include: SLOW } },
    ],
    // Many suites wait on sockets and other processes, so even two cores have room for a second worker.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    testTimeout: 30_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 15_000 } },
  },
});
