import { memoryStore } from "sallyport";
import { expect, it } from "vitest";
import { runModel } from "./run.js";

// `npm run mutate` expects these very histories to catch its faults, so run it after a change to the seed or the steps.
const seed = 1;

it(`gives the model's answers in memory, from seed ${seed}`, { timeout: 300_000 }, async () => {
  const seen = await runModel({ open: () => Array(2).fill(memoryStore()), seed, runs: 30, shrinkFor: 10_000 });

  // Histories in which nothing happens would pass too.
  const expected = {
    login: ["ok", "LOGIN_FAILED", "RATE_LIMITED"],
    "raced login": ["ok", "LOGIN_FAILED"],
    refresh: ["ok", "AUDIENCE_MISMATCH", "TOKEN_REVOKED"],
    replay: ["ok", "TOKEN_REVOKED"],
    call: ["ok", "TOKEN_REVOKED", "TOKEN_EXPIRED", "KEY_UNKNOWN", "DELEGATION_REFUSED", "TENANT_DENIED"],
    stream: ["ok", "TOKEN_REVOKED", "TOKEN_EXPIRED", "PERMISSION_MISSING"],
  };
  const answers = Object.entries(expected).flatMap(([what, outcomes]) => outcomes.map((one) => `${what} ${one}`));
  expect(answers.filter((answer) => !seen.has(answer))).toEqual([]);
});
