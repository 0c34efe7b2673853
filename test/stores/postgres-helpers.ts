import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from "vitest";
import { hasPostgres, startPostgres } from "../support/postgres.js";

export const MINUTE = 60_000;

/** Runs one server for all the tests of a file. */
export function withPostgres(started) {
  let server;
  beforeAll(async () => {
    if (!hasPostgres) return;
    server = await startPostgres();
    await started(server);
  });
  beforeEach(({ skip }) => skip(!hasPostgres));
  afterAll(() => server?.stop());
}

export const causeOf = (promise) => promise.then(expect.unreachable, (error) => `${error.reason}: ${error.cause}`);
export const revoke = (store, ...keys) => store.revocations.revoke(keys.map((key) => ({ key, ttl: MINUTE })));
export const session = (changes) => ({
  key: "session",
  subjectKey: "subject",
  token: "first",
  record: "record",
  ttl: MINUTE,
  revocationTtl: MINUTE,
  ...changes,
});

/** Follows a store until the test ends. `caughtUp` waits for everything written so far. */
export async function follow(store) {
  const seen = { revoked: new Map(), subjects: [], resets: 0, failures: 0, asOf: -1 };
  const feed = store.revocations.follow(
    {
      revoked: (list) => list.map((revocation) => seen.revoked.set(revocation.key, revocation)),
      invalidated: (subject) => (subject === undefined ? seen.resets++ : seen.subjects.push(subject)),
      current: (asOf) => Object.assign(seen, { asOf }),
      failed: () => seen.failures++,
      held: () => seen.revoked.values(),
    },
    20,
  );
  onTestFinished(() => feed.stop());
  const caughtUp = (now = performance.now()) => expect.poll(() => seen.asOf).toBeGreaterThan(now);
  await caughtUp();
  return Object.assign(seen, { caughtUp, stop: feed.stop, resets: 0 });
}
