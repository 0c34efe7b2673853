import { setTimeout as sleep } from "node:timers/promises";
import { createAudit } from "sallyport";
import { createWorkerPool, serve } from "sallyport/server";
import { expect, it, onTestFinished, vi } from "vitest";
import { issuer, latch, recordingLogger, testGate, testJwt } from "../support/issuer.js";
import { FREE_PORTS } from "./served.js";

/** A gate whose trail is written, slowly, through a database that takes nothing once it has stopped. */
function audited(gateOptions) {
  const [logger, stored] = [recordingLogger(), []];
  let isOpen = true;
  async function write(events) {
    await sleep(20);
    if (!isOpen) throw new Error("the database is closed");
    stored.push(...events.map(({ subject }) => subject));
  }
  const gate = testGate({ audit: createAudit({ logger, sinks: [{ write }] }), ...gateOptions });
  return {
    stored,
    database: { name: "database", init() {}, stop: () => (isOpen = false) },
    revoke: (subject) => gate.revoke({ issuer, subject }),
    start: (components) => serve({ gate, logger, components, ...FREE_PORTS }),
  };
}

it("stores the events of a draining task before the database stops", async () => {
  const { start, database, revoke, stored } = audited();
  const [workers, draining] = [createWorkerPool({ logger: recordingLogger() }), latch()];
  const server = await start([database, { name: "workers", stop: () => draining.open() ?? workers.stop() }]);
  await revoke("early");
  workers.dispatch(() => draining.opened.then(() => revoke("late")));
  await server.stop();
  expect(stored).toEqual(["early", "late"]);
});

it("stores what a task records as it is aborted, in the last component to stop", async () => {
  const { start, revoke, stored } = audited();
  const workers = createWorkerPool({ logger: recordingLogger(), drainTimeout: "10ms" });
  const server = await start([workers]);
  workers.dispatch(({ signal }) => sleep(600_000, undefined, { signal }).finally(() => revoke("aborted")));
  await server.stop();
  expect(stored).toEqual(["aborted"]);
});

it("stores the events of a component that fails to stop", async () => {
  const { start, database, revoke, stored } = audited();
  const stop = () => revoke("last").then(() => Promise.reject(new Error("stuck")));
  const server = await start([database, { name: "consumer", stop }]);
  await expect(server.stop()).rejects.toThrow("cannot stop consumer");
  expect(stored).toEqual(["last"]);
});

it("stores the events of components that stop after a failed start", async () => {
  const { start, database, revoke, stored } = audited();
  const broken = { name: "broken", start: () => Promise.reject(new Error("no")) };
  await expect(start([database, { name: "consumer", stop: () => revoke("last") }, broken])).rejects.toThrow("broken");
  expect(stored).toEqual(["last"]);
});

it("stores the trail though the gate fails to close", async () => {
  const flush = vi.fn().mockRejectedValueOnce(new Error("stuck"));
  const { start, database, revoke, stored } = audited({ authenticators: [{ ...testJwt(), flush }] });
  const server = await start([database]);
  await revoke("early");
  await expect(server.stop()).rejects.toThrow("cannot stop gate");
  expect(stored).toEqual(["early"]);
});

it("does not wait again for a flush that hangs", async () => {
  const hung = latch();
  const flush = vi.fn(() => hung.opened).mockResolvedValueOnce();
  const gate = testGate({ audit: { record() {}, flush } });
  const components = [{ name: "a" }, { name: "b" }];
  const server = await serve({ gate, logger: recordingLogger(), components, stopTimeout: "50ms", ...FREE_PORTS });
  await expect(server.stop()).rejects.toThrow("cannot stop audit;");
  hung.open();
  expect(flush).toHaveBeenCalledTimes(2);
});

it("does not exit on a signal under another server that is still stopping", async () => {
  const [exited, release, order] = [latch(), latch(), []];
  const exit = vi.spyOn(process, "exit").mockImplementation(() => exited.open(order.push("exit")));
  onTestFinished(() => exit.mockRestore());
  const start = (options) => serve({ gate: testGate(), logger: recordingLogger(), ...FREE_PORTS, ...options });
  const slow = await start({
    components: [{ name: "slow", stop: () => release.opened.then(() => order.push("slow")) }],
  });
  const quick = await start({ signals: true });
  slow.stop();
  process.listeners("SIGTERM").at(-1)();
  await quick.stop();
  await new Promise(setImmediate);
  release.open();
  await exited.opened;
  expect(order).toEqual(["slow", "exit"]);
});
