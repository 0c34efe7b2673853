// The variables of services that come from Go, and names that are nearly ours.
import { setTimeout as sleep } from "node:timers/promises";
import { createWorkerPool, settingsFromEnv } from "sallyport/server";
import { expect, it } from "vitest";
import { recordingLogger } from "../support/issuer.js";

function read(env) {
  const logger = recordingLogger();
  return { ...settingsFromEnv(env, { logger }), warnings: logger.lines.map(({ message }) => message) };
}

it("reads the other names of a setting", () => {
  const env = {
    SERVER_WRITE_TIMEOUT: "15s",
    WORKER_BUFFER_SIZE: "7",
    WORKER_SHUTDOWN_TIMEOUT: "9s",
    WORKER_TASK_TIMEOUT: "0s",
  };
  expect(read(env)).toEqual({
    server: { writeTimeout: "15s" },
    worker: { queueSize: 7, drainTimeout: "9s", taskTimeout: "0s" },
    warnings: [],
  });
  expect(read({ WORKER_BUFFER_SIZE: "7", WORKER_QUEUE_SIZE: "7" }).worker).toEqual({ queueSize: 7 });
  expect(() => read({ WORKER_BUFFER_SIZE: "7", WORKER_QUEUE_SIZE: "8" })).toThrow("one setting");
  expect(() => read({ WORKER_BUFFER_SIZE: "many" })).toThrow("WORKER_BUFFER_SIZE must");
});

it("reads durations as Go writes them", () => {
  const { server, worker } = read({
    SERVER_WRITE_TIMEOUT: "0",
    SERVER_READ_TIMEOUT: "1h1m0.5s",
    WORKER_SHUTDOWN_TIMEOUT: "1m30s",
  });
  expect([server, worker]).toEqual([{ writeTimeout: "0s", readTimeout: "3660500ms" }, { drainTimeout: "90000ms" }]);
  for (const value of ["1m30", "1m 30s", "1..m3s", "30"])
    expect(() => read({ SERVER_READ_TIMEOUT: value })).toThrow("unit");
});

it("does not time a task out under a taskTimeout of 0s", async () => {
  const [logger, aborted] = [recordingLogger(), []];
  const pool = createWorkerPool({ logger, ...read({ WORKER_TASK_TIMEOUT: "0s" }).worker });
  pool.dispatch(({ signal }) => sleep(20).then(() => aborted.push(signal.aborted)));
  await pool.stop();
  expect([aborted, logger.lines]).toEqual([[false], []]);
});

it.each([
  ["SERVER_PROT", "SERVER_PORT"],
  ["SERVER_HTTP_PORT", "SERVER_PORT"],
  ["SERVER_READ_TIMOUT", "SERVER_READ_TIMEOUT"],
  ["SERVER_READ_HEADER_TIMEOUT", "SERVER_HEADER_TIMEOUT"],
  ["SERVER_SHUTDOWN_TIMEOUT", "SERVER_SHUTDOWN_DELAY"],
  ["WORKER_POOLSIZE", "WORKER_POOL_SIZE"],
  ["worker_pool_size", "WORKER_POOL_SIZE"],
])("warns of %s, names %s, and leaves the value out", (name, meant) => {
  const { server, worker, warnings } = read({ [name]: "s3cr3t" });
  expect([server, worker, warnings]).toEqual([{}, {}, [expect.stringMatching(`${name}: .*${meant}`)]]);
  expect(warnings[0]).not.toContain("s3cr3t");
});

it("says nothing of other programs' names", () => {
  const names = [
    "SERVER_NAME",
    "SERVER_ROOT",
    "SERVER_SOFTWARE",
    "SERVER_SERVICE_HOST",
    "SERVER_PORT_80_TCP",
    "WORKER_ID",
    "DB_PORT",
  ];
  expect(read(Object.fromEntries(names.map((name) => [name, "1"]))).warnings).toEqual([]);
});
