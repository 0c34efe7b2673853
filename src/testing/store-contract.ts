import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Store, type StoredSession, storeKey } from "../model/store.js";
import { RevocationTable } from "../stores/revocation-table.js";

/** One behaviour that every store must have. `run` rejects if the store lacks it. */
export interface ContractCase {
  readonly name: string;
  /** `peer` is a second object over the same database, as another node would have. It defaults to `store`. */
  run(store: Store, peer?: Store): Promise<void>;
}

const MINUTE = 60_000;
const fresh = () => storeKey(randomUUID());

function session(changes: Partial<StoredSession> = {}): StoredSession {
  const keys = { key: fresh(), subjectKey: fresh(), token: fresh() };
  return { ...keys, record: '{"é":"\\u0000\'"}', ttl: MINUTE, revocationTtl: MINUTE, ...changes };
}

async function eventually(what: string, condition: () => unknown): Promise<void> {
  for (let attempt = 0; attempt < 500 && !(await condition()); attempt++) await sleep(20);
  assert.ok(await condition(), what);
}

/** Runs `test` with a follower that is up to date. */
async function following(
  store: Store,
  test: (seen: { table: RevocationTable; subjects: unknown[]; asOf: number }) => Promise<void>,
): Promise<void> {
  const seen = { table: new RevocationTable(), subjects: [] as unknown[], asOf: -1 };
  const feed = store.revocations.follow(
    {
      revoked: (revocations) => void revocations.map((revocation) => seen.table.add(revocation)),
      invalidated: (subject) => void seen.subjects.push(subject),
      current(asOf) {
        seen.asOf = asOf;
      },
      failed() {},
      held: () => seen.table.entries(),
    },
    50,
  );
  try {
    await eventually("the follower becomes current", () => seen.asOf >= 0);
    seen.subjects.length = 0;
    await test(seen);
  } finally {
    feed.stop();
  }
}

const CASES: Record<string, (store: Store, peer: Store) => Promise<void>> = {
  async "a new follower has every revocation before it is current"(store, peer) {
    const keys = Array.from({ length: 2500 }, fresh);
    await store.revocations.revoke(keys.map((key) => ({ key, ttl: MINUTE })));
    await following(peer, async ({ table }) => assert.ok(keys.every((key) => table.cutoff(key) === Infinity)));
  },
  "a follower hears of its own store's changes at once": (store) =>
    following(store, async ({ table, subjects }) => {
      const key = fresh();
      await store.revocations.revoke([{ key, cutoff: 1_700_000_000_001, ttl: MINUTE }]);
      assert.equal(table.cutoff(key), 1_700_000_000_001);
      await store.revocations.invalidate("ada");
      assert.ok(subjects.includes("ada"));
    }),
  "a follower that says it is current has every earlier change of other nodes": (store, peer) =>
    following(peer, async (seen) => {
      const keys = Array.from({ length: 30 }, fresh);
      await Promise.all(keys.map((key) => store.revocations.revoke([{ key, ttl: MINUTE }])));
      await store.revocations.invalidate('"\0\ud800 é');
      await store.revocations.invalidate(undefined);
      const done = performance.now();
      await eventually("the follower stays current", () => seen.asOf >= done);
      assert.ok(keys.every((key) => seen.table.cutoff(key) === Infinity));
      assert.ok(seen.subjects.includes('"\0\ud800 é') && seen.subjects.includes(undefined));
    }),
  async "a revocation expires, and its lifetime and cutoff only grow"(store, peer) {
    const [brief, long] = [fresh(), fresh()];
    await store.revocations.revoke([{ key: long, cutoff: 2000, ttl: MINUTE }]);
    await store.revocations.revoke([
      { key: long, cutoff: 1000, ttl: 1 },
      { key: brief, ttl: 50 },
    ]);
    await eventually("the brief one expires", async () => !(await peer.revocations.has(brief)));
    assert.equal(await peer.revocations.has(long), true);
    await following(peer, async ({ table }) => assert.equal(table.cutoff(long), 2000));
  },
  async "a mark, if the store has them, counts a key's later revocations whatever their cutoffs"(store, peer) {
    const [key, other] = [fresh(), fresh()];
    await peer.revocations.revoke([{ key, cutoff: 9000, ttl: MINUTE }]);
    const countSince = await store.revocations.mark?.();
    if (!countSince) return;
    await peer.revocations.revoke([{ key: other, ttl: MINUTE }]);
    await peer.revocations.invalidate(key);
    assert.equal(await countSince(key), 0);
    await peer.revocations.revoke([{ key, cutoff: 1000, ttl: 1 }]);
    await store.revocations.revoke([{ key, cutoff: 9000, ttl: MINUTE }]);
    assert.deepEqual([await countSince(key), await countSince(other)], [2, 1]);
  },
  async "a session is read, listed and expires"(store, peer) {
    const kept = session();
    const brief = session({ subjectKey: kept.subjectKey, record: "brief", ttl: 50 });
    assert.equal(await store.sessions.create(kept, 1234), 0);
    await store.sessions.create(brief, 1234);
    const { record, startedAt, current, successor } = (await peer.sessions.read(kept.key, kept.token)) ?? {};
    assert.deepEqual([record, startedAt, current, successor], [kept.record, 1234, true, undefined]);
    assert.equal((await peer.sessions.read(kept.key, fresh()))?.current, false);
    await eventually("the brief one expires", async () => !(await peer.sessions.read(brief.key, brief.token)));
    assert.deepEqual(await peer.sessions.list(kept.subjectKey), [kept.record]);
  },
  async "one of many racing rotations wins, and may be sent again"(store, peer) {
    const first = session();
    await store.sessions.create(first, 1);
    const rivals = Array.from({ length: 20 }, (_, index) => ({ ...first, token: fresh(), record: `${index}` }));
    const rotate = (next: StoredSession, index: number) =>
      (index % 2 ? store : peer).sessions.rotate(next, { token: first.token, successor: next.record, grace: MINUTE });
    const results = await Promise.all(rivals.map(rotate));
    assert.equal(results.filter(Boolean).length, 1);
    assert.deepEqual(await Promise.all(rivals.map(rotate)), results);
    await store.sessions.create(first, 2);
    const winner = `${results.indexOf(true)}`;
    const { record, startedAt, current, successor } = (await peer.sessions.read(first.key, first.token)) ?? {};
    assert.deepEqual([record, startedAt, current, successor], [winner, 1, false, winner]);
  },
  async "each used token keeps its own successor, for its grace window"(store) {
    const first = session();
    const [second, third, fourth] = [1, 2, 3].map(() => ({ ...first, token: fresh() })) as [
      StoredSession,
      StoredSession,
      StoredSession,
    ];
    await store.sessions.create(first, 1);
    await store.sessions.rotate(second, { token: first.token, successor: "two", grace: MINUTE });
    await store.sessions.rotate(third, { token: second.token, successor: "three", grace: 50 });
    assert.equal(await store.sessions.rotate(fourth, { token: third.token, successor: "four", grace: 0 }), true);
    const successorOf = async ({ token }: StoredSession) => (await store.sessions.read(first.key, token))?.successor;
    await eventually("the brief window passes", async () => !(await successorOf(second)));
    assert.deepEqual([await successorOf(first), await successorOf(third)], ["two", undefined]);
  },
  async "revoking a session ends it for good, for as long as it asked"(store, peer) {
    const ended = session();
    await store.sessions.create(ended, 1);
    await peer.revocations.revoke([{ key: ended.key, ttl: 1 }]);
    await store.sessions.create(ended, 1);
    const used = { token: ended.token, successor: "x", grace: MINUTE };
    assert.equal(await store.sessions.rotate({ ...ended, token: fresh() }, used), false);
    assert.equal(await store.sessions.read(ended.key, ended.token), undefined);
    assert.deepEqual(await store.sessions.list(ended.subjectKey), []);
    const ttlOf = (table: RevocationTable) => [...table.entries()].find(({ key }) => key === ended.key)?.ttl ?? 0;
    await following(store, async ({ table }) => assert.ok(ttlOf(table) > MINUTE / 2));
  },
  "revoking a subject ends its sessions, and a later one starts after the cutoff": (store) =>
    following(store, async ({ table }) => {
      const subjectKey = fresh();
      const [earlier, foreign, later] = [session({ subjectKey }), session(), session({ subjectKey })];
      // The calls are not awaited one by one: a store must keep their order.
      const revocation = { key: subjectKey, cutoff: 5000, ttl: MINUTE };
      await Promise.all([
        store.sessions.create(earlier, 9000),
        store.revocations.revoke([revocation]),
        store.sessions.create(foreign, 1),
      ]);
      assert.equal(await store.sessions.create(later, 4000), 5000);
      assert.deepEqual(
        [earlier, foreign, later].map(({ key }) => table.cutoff(key)),
        [Infinity, undefined, undefined],
      );
      assert.equal(await store.sessions.read(earlier.key, earlier.token), undefined);
      assert.equal((await store.sessions.read(later.key, later.token))?.startedAt, 5001);
    }),
  async "a record is swapped only from the expected value"({ records }, peer) {
    const id = fresh();
    const rivals = Array.from({ length: 10 }, (_, index) => ({ value: `'é${index}` }));
    const results = await Promise.all(
      rivals.map((next, i) => (i % 2 ? records : peer.records).swap("a", id, undefined, next)),
    );
    const winner = rivals.filter((_, index) => results[index]);
    assert.equal(winner.length, 1);
    assert.equal(await records.swap("a", id, undefined, winner[0]), true);
    assert.equal(await records.swap("a", id, "other", undefined), false);
    assert.equal(await records.swap("a", id, winner[0]?.value, { value: "next" }), true);
    assert.deepEqual([await peer.records.get("a", id), await peer.records.get("b", id)], ["next", undefined]);
    assert.equal(await records.swap("a", id, "next", undefined), true);
    assert.equal(await records.swap("a", id, "next", { value: "back" }), false);
    assert.equal(await records.get("a", id), undefined);
  },
  async "an expired record is as good as absent"({ records }) {
    const id = fresh();
    await records.swap("a", id, undefined, { value: "brief", ttl: 50 });
    await eventually("it expires", async () => (await records.get("a", id)) === undefined);
    assert.equal(await records.swap("a", id, undefined, { value: "again", ttl: MINUTE }), true);
  },
  async "a group is listed in byte order, by pages"({ records }) {
    const [collection, group] = [fresh(), fresh()];
    for (const id of ["b", "_", "B", "gone", "-", "0"])
      await records.swap(collection, id, undefined, { value: id, group });
    await records.swap(collection, "foreign", undefined, { value: "x", group: fresh() });
    await records.swap(collection, "gone", "gone", undefined);
    await records.swap(collection, "b", "b", { value: "changed", group });
    const values = async (after?: string) =>
      (await records.list(collection, group, { after, limit: 3 })).map(({ id, value }) => `${id}=${value}`);
    assert.deepEqual(
      [await values(), await values("B")],
      [
        ["-=-", "0=0", "B=B"],
        ["_=_", "b=changed"],
      ],
    );
  },
  async "attempts are counted across nodes, and can be taken back"(store, peer) {
    const [key, limit] = [fresh(), { attempts: 3, windowSeconds: 600 }];
    const waits = await Promise.all([store, peer, store, peer, store].map(({ limits }) => limits.consume(key, limit)));
    assert.equal(waits.filter((wait) => wait === 0).length, 3);
    assert.ok(Math.max(...waits) > 500_000 && Math.max(...waits) <= 601_000);
    for (let n = 0; n < 3; n++) await store.limits.refund(key, limit);
    assert.equal(await peer.limits.consume(key, limit), 0);
    assert.notEqual(await peer.limits.consume(key, limit), 0);
  },
  "the health check passes": (store) => assert.doesNotReject(store.check()),
};

/** The cases that every store must pass, for any test runner. They use random keys, so one database serves them all. */
export const storeContract: readonly ContractCase[] = Object.entries(CASES).map(
  ([name, test]): ContractCase => ({ name, run: (store, peer = store) => test(store, peer) }),
);
