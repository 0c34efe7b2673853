import { setTimeout as sleep } from "node:timers/promises";
import { cachedMasks } from "sallyport";
import { expect, it, vi } from "vitest";
import { authenticate, bearer, latch, sign, testGate, verdict } from "../support/issuer.js";
import { openStream, twoSweeps } from "../support/open-streams.js";
import { rpcTransports } from "../support/transports.js";

const words = [{ name: "words", verify: (subject) => ({ identity: { subject } }) }];
const range = (count) => Array.from({ length: count }, (_, n) => `user-${n}`);
const [grpcJs] = rpcTransports;

/** A database that counts how many ask it at once. */
function database() {
  const db = {
    busy: 0,
    peak: 0,
    asked: 0,
    wait: () => {},
    async read(value) {
      db.asked++;
      db.peak = Math.max(db.peak, ++db.busy);
      await db.wait();
      db.busy--;
      return value;
    },
  };
  return db;
}

it("looks streams' callers up a few at a time, and ends only those that the rule now refuses", async () => {
  const db = database();
  let dismissed;
  const enrich = ({ identity }) =>
    db.read({ authorization: { roles: identity.subject === dismissed ? [] : ["staff"] } });
  const { gate, client } = await grpcJs.start({
    rule: { anyRole: "staff" },
    authenticators: words,
    enrich,
    timeout: "1m",
  });
  const streams = await Promise.all(range(80).map((user) => openStream(client, user)));
  Object.assign(db, { peak: 0, asked: 0, wait: () => sleep(10) });
  dismissed = "user-79";
  for (let n = 0; n < 10; n++) await gate.invalidate();
  await expect.poll(() => streams.at(-1).state, { timeout: 5000 }).toBe("ROLE_MISSING");
  await twoSweeps();
  expect([db.peak, db.asked, gate.stats().openStreams]).toEqual([16, 80, 79]);
});

it.each([
  ["an enricher", (read) => ({ enrich: () => read((roles) => ({ authorization: { roles } })) })],
  [
    "an authenticator",
    (read) => ({
      authenticators: [
        { name: "table", verify: (subject) => read((roles) => ({ identity: { subject }, authorization: { roles } })) },
      ],
    }),
  ],
  [
    "a mask provider",
    (read) => ({
      rule: { mask: { resource: "r", bits: [0] } },
      masks: cachedMasks(() => read((roles) => BigInt(roles.length))),
    }),
  ],
])("lets 32 calls at a time through to %s, each with the new data", async (_part, options) => {
  const db = database();
  let roles = ["staff"];
  const { gate, call } = await grpcJs.start({
    rule: { anyRole: "staff" },
    authenticators: words,
    timeout: "1m",
    ...options((shape) => db.read(shape(roles))),
  });
  const codes = async () =>
    new Set(await Promise.all(range(100).map(async (user) => (await call("unary", { headers: bearer(user) })).code)));
  expect(await codes()).toEqual(new Set(["ok"]));
  const answer = latch();
  Object.assign(db, { asked: 0, wait: () => answer.opened });
  roles = [];
  await gate.invalidate();
  const pending = codes();
  await expect.poll(() => db.asked).toBeGreaterThanOrEqual(32);
  await sleep(200);
  expect(db.asked).toBe(32);
  answer.open();
  expect([await pending, db.asked]).toEqual([new Set(["permission_denied"]), 100]);
});

it("lets more through for each second that calls wait on a database which answers", async () => {
  const db = database();
  const gate = testGate({ authenticators: words, enrich: () => db.read(), timeout: "1m" });
  const verdicts = async () => new Set(await Promise.all(range(200).map((user) => verdict(gate, user))));
  await verdicts();
  Object.assign(db, { peak: 0, wait: () => sleep(db.peak > 32 ? 1 : 600) });
  await gate.invalidate();
  expect(await verdicts()).toEqual(new Set(["ok"]));
  expect(db.peak).toBeGreaterThan(32);
});

it("gives all calls of one credential one turn", async () => {
  const stuck = latch();
  const enrich = vi.fn();
  const gate = testGate({ authenticators: words, enrich, timeout: "1m" });
  for (const user of ["busy", "other"]) await verdict(gate, user);
  enrich.mockImplementationOnce(() => stuck.opened);
  await gate.invalidate();
  const held = Promise.all(range(50).map(() => verdict(gate, "busy")));
  expect(await verdict(gate, "other")).toBe("ok");
  stuck.open();
  expect([new Set(await held), enrich.mock.calls.length]).toEqual([new Set(["ok"]), 4]);
});

it("refuses a call that gets no turn within the timeout, and serves it afterwards", async () => {
  const db = database();
  const gate = testGate({ authenticators: words, enrich: () => db.read(), timeout: "100ms" });
  const verdicts = () => Promise.all(range(200).map((user) => verdict(gate, user)));
  await verdicts();
  Object.assign(db, { asked: 0, wait: () => latch().opened });
  await gate.invalidate();
  expect(new Set(await verdicts())).toEqual(new Set(["CALLBACK_TIMEOUT"]));
  expect(db.asked).toBeLessThan(200);
  db.wait = () => {};
  await expect.poll(async () => new Set(await verdicts())).toEqual(new Set(["ok"]));
});

it("starves no call and ends no stream, however often it comes", async () => {
  let isChanging = false;
  const enrich = () => (isChanging ? sleep(5).then(() => gate.invalidate()) : undefined);
  const { gate, client } = await grpcJs.start({ rule: { authenticated: true }, enrich });
  const stream = await openStream(client, sign());
  isChanging = true;
  await gate.invalidate();
  await twoSweeps();
  expect([await stream.ping(), await verdict(gate, sign({ sub: "bob" }))]).toEqual(["open", "ok"]);
});

it("keeps new calls' turns from streams that are sending", async () => {
  const [db, answer] = [database(), latch()];
  const enrich = ({ identity }) => (identity.subject === "unary" ? undefined : db.read());
  const { gate, client } = await grpcJs.start({
    rule: { authenticated: true },
    authenticators: words,
    enrich,
    timeout: "1m",
  });
  const streams = await Promise.all(range(50).map((user) => openStream(client, user)));
  await verdict(gate, "unary");
  db.wait = () => answer.opened;
  await gate.invalidate();
  const pings = Promise.all(streams.map((stream) => stream.ping()));
  await twoSweeps();
  expect([await verdict(gate, "unary"), db.busy <= 32]).toEqual(["ok", true]);
  answer.open();
  expect(new Set(await pings)).toEqual(new Set(["open"]));
});

it("holds a stream's next message until its caller has been looked up", async () => {
  let roles = ["staff"];
  const { gate, client, state } = await grpcJs.start({
    rule: { anyRole: "staff" },
    enrich: async () => ({ authorization: { roles } }),
  });
  const stream = await openStream(client, sign());
  roles = [];
  await gate.invalidate();
  expect([await stream.ping(), state.messages]).toEqual(["ROLE_MISSING", 1]);
});

it("lets an enricher call through the same gate", async () => {
  const enrich = async ({ identity }) => void (identity.subject === "machine" || (await authenticate(gate, "machine")));
  const gate = testGate({ authenticators: words, enrich, timeout: "10m" });
  const verdicts = async () => new Set(await Promise.all(range(200).map((user) => verdict(gate, user))));
  await verdicts();
  await gate.invalidate();
  expect(await verdicts()).toEqual(new Set(["ok"]));
});

it("does not let lookups that hang keep their turns", async () => {
  const enrich = vi.fn();
  const gate = testGate({ authenticators: words, enrich, timeout: "4s" });
  for (const user of [...range(32), "last"]) await verdict(gate, user);
  const stuck = latch();
  enrich.mockImplementation(({ identity }) => (identity.subject === "last" ? undefined : stuck.opened));
  await gate.invalidate();
  const held = Promise.all(range(32).map((user) => verdict(gate, user)));
  expect(await verdict(gate, "last")).toBe("ok");
  stuck.open();
  expect(new Set(await held)).toEqual(new Set(["ok"]));
});

it("does not ask a database that fails for more at once", async () => {
  const db = database();
  let isDown = false;
  const enrich = () => db.read().then(() => (isDown ? Promise.reject(new Error("down")) : undefined));
  const gate = testGate({ authenticators: words, enrich, timeout: "1m" });
  const verdicts = async () => new Set(await Promise.all(range(130).map((user) => verdict(gate, user))));
  await verdicts();
  isDown = true;
  Object.assign(db, { peak: 0, wait: () => sleep(400) });
  await gate.invalidate();
  expect([await verdicts(), db.peak]).toEqual([new Set(["ENRICHMENT_FAILED"]), 32]);
});

it("does not keep a stream that a role change refuses waiting for its turn", async () => {
  const [db, answer] = [database(), latch()];
  const enrich = ({ identity: { subject } }) =>
    subject === "temp" ? { authorization: { roles: ["temp"] } } : db.read({ authorization: { roles: ["staff"] } });
  const roles = { staff: { permissions: ["watch"] }, temp: { permissions: ["watch"] } };
  const { gate, client } = await grpcJs.start({
    rule: { permissions: "watch" },
    roles,
    authenticators: words,
    enrich,
    timeout: "1m",
  });
  await Promise.all(range(30).map((user) => openStream(client, user)));
  const temp = await openStream(client, "temp");
  db.wait = () => answer.opened;
  await gate.invalidate();
  gate.roles.set("temp", {});
  await expect.poll(() => temp.state).toBe("PERMISSION_MISSING");
  expect(db.busy).toBe(16);
  answer.open();
});
