import { randomUUID } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import { timestampNow } from "@bufbuild/protobuf/wkt";
import { AuditEventSchema, AuditEventType, AuditOutcome } from "sallyport";
import { postgresAuditSink, postgresStore } from "sallyport/postgres";
import { afterEach, expect, it, onTestFinished } from "vitest";
import { outcome } from "../support/issuer.js";
import { freshSchema } from "../support/postgres.js";
import { causeOf, follow, revoke, session, withPostgres } from "./postgres-helpers.js";

let server;
withPostgres((started) => {
  server = started;
});

const WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
const waiting = async () => (await server.sql(`SELECT ${WAITING}`)).length;
const cancelWaits = () => server.sql(`SELECT pg_cancel_backend(pid) ${WAITING}`);

async function setStandbyNames(names) {
  await server.sql(`ALTER SYSTEM SET synchronous_standby_names = '${names}'`);
  await server.sql("SELECT pg_reload_conf()");
}

/** The setting takes hold a moment after the reload, so this writes until a commit waits. */
async function requireStandby() {
  await setStandbyNames("*");
  let cancelled = [];
  while (cancelled.length === 0) {
    let isDone = false;
    const writing = server.sql("SELECT pg_logical_emit_message(true, 'test', '')").finally(() => {
      isDone = true;
    });
    while (!isDone && cancelled.length === 0) cancelled = await cancelWaits();
    await writing;
  }
}

afterEach(async () => {
  await setStandbyNames("");
  await expect.poll(waiting).toBe(0);
});

async function open(timeout, poolOptions = {}) {
  const [pool, schema] = [server.pool({ max: 3, ...poolOptions }), freshSchema()];
  onTestFinished(() => pool.end());
  const build = (options) => ({ store: postgresStore(pool, options), sink: postgresAuditSink(pool, options) });
  const patient = build({ schema, timeout: "10s" });
  await Promise.all([
    patient.store.sessions.create(session(), 1),
    patient.store.revocations.mark(),
    patient.sink.query(),
  ]);
  return { ...build({ schema, timeout }), patient };
}

const login = () =>
  create(AuditEventSchema, {
    version: 1,
    id: randomUUID(),
    time: timestampNow(),
    type: AuditEventType.LOGIN,
    outcome: AuditOutcome.SUCCESS,
  });
const attempt = ({ limits }) => limits.consume(randomUUID(), { attempts: 1, windowSeconds: 60 });
const used = { token: "first", successor: "successor", grace: 60_000 };

it("holds no more connections than the pool has while the standby is away, and serves when it is back", async () => {
  const { store, sink, patient } = await open("500ms", { query_timeout: 1 });
  await requireStandby();
  const causes = [];
  for (let round = 0; round < 5 || !causes.some((cause) => cause.includes("refused")); round++) {
    const writes = [attempt(store), attempt(store), sink.write([login()]), revoke(store, "key")];
    causes.push(...(await Promise.all(writes.map(causeOf))));
  }
  expect(await waiting()).toBeLessThanOrEqual(3);
  expect(causes).toContainEqual(expect.stringMatching("no answer.*may be waiting for a synchronous standby"));

  for (const write of [() => revoke(patient.store, "key"), () => patient.sink.write([login()])]) {
    expect(await causeOf(write())).toMatch("writes are refused while an earlier commit waits");
  }
  expect((await follow(patient.store)).revoked.size).toBe(0);
  expect(await patient.store.sessions.list("subject")).toEqual(["record"]);

  const standby = await server.startStandby();
  onTestFinished(() => standby.stop());
  await expect.poll(() => outcome(revoke(patient.store, "key"))).toBe("ok");
  await patient.sink.write([login()]);
});

it("reports no success for a commit whose wait was cancelled, nor for a call that finds its writes", async () => {
  const { store, sink } = await open("10s", { options: "-c client_min_messages=error" });
  const event = login();
  await requireStandby();
  const calls = [
    () => store.records.swap("a", "b", undefined, { value: "v" }),
    () => store.sessions.create(session({ key: "other" }), 1),
    () => store.sessions.rotate(session({ token: "second" }), used),
    () => sink.write([event]),
  ];
  const reads = [() => store.sessions.read("session", "first"), () => store.revocations.has("key")];
  for (const call of [...calls, ...calls, () => revoke(store, "key"), ...reads]) {
    const [cause] = await Promise.all([causeOf(call()), expect.poll(cancelWaits, { interval: 10 }).toHaveLength(1)]);
    expect(cause).toMatch("wait for a synchronous standby was cancelled");
  }
});

it.each(["off", "local"])("waits for the standby under synchronous_commit = %s", async (level) => {
  const { store } = await open("300ms", { options: `-c synchronous_commit=${level}` });
  await requireStandby();
  while ((await waiting()) === 0) expect(await outcome(revoke(store, "key"))).toBe("STORE_UNAVAILABLE");
});
