import { expect, it } from "vitest";
import { check } from "./check.js";
import { STORES, soak } from "./soak.js";

for (const [store, { available }] of Object.entries(STORES)) {
  // With no duration to fill, a run ends as soon as it has exercised enough.
  it.skipIf(!available)(`holds every property through a short run on ${store}`, { timeout: 360_000 }, async () => {
    const { violations } = check(await soak({ store, seed: 1, duration: 0 }));
    expect(violations.slice(0, 10)).toEqual([]);
  });
}
