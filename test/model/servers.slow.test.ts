import { expect, it } from "vitest";
import { describeStores } from "../support/stores.js";
import { type Run, runModel } from "./run.js";
import { backends } from "./stores.js";

const seed = 1;

describeStores(
  (open: Run["open"]) => {
    it(`gives the model's answers, from seed ${seed}`, { timeout: 600_000 }, async () => {
      const seen = await runModel({ open, seed, runs: 10, shrinkFor: 60_000 });
      expect([...seen.keys()]).toEqual(expect.arrayContaining(["login ok", "refresh ok", "stream TOKEN_REVOKED"]));
    });
  },
  backends.filter(({ name }) => name !== "memory"),
);
