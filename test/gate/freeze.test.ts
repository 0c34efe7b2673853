// Lambda and Cloud Run stop a process between requests.
import { setTimeout as sleep } from "node:timers/promises";
import { memoryStore } from "sallyport";
import { expect, it } from "vitest";
import { issuer, recordingLogger, sign, testGate, verdict } from "../support/issuer.js";
import { backends, describeStores } from "../support/stores.js";

const freeze = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

describeStores((open) => {
  it("serves each call after a freeze", async () => {
    const [[store], token] = [await open(), await sign()];
    const gate = testGate({ store, maxRevocationLag: "400ms" });
    await gate.ready();
    await expect.poll(() => verdict(gate, token)).toBe("ok");
    // The process runs only while it has a call, so short freezes add up.
    for (const ms of [500, 90, 90, 90, 90, 90, 90]) {
      freeze(ms);
      expect(await verdict(gate, token)).toBe("ok");
    }
  });
}, backends.slice(1));

/** A gate whose store says only what the test has it say, after a freeze. */
async function followed() {
  const [memory, logger, token] = [memoryStore(), recordingLogger(), await sign({ jti: "1" })];
  let follower;
  const follow = (given) => {
    follower = given;
    return memory.revocations.follow({ ...given, current() {} }, 100);
  };
  const gate = testGate({
    logger,
    store: { ...memory, revocations: { ...memory.revocations, follow } },
    maxRevocationLag: "400ms",
  });
  follower.current(performance.now());
  expect(await verdict(gate, token)).toBe("ok");
  freeze(500);
  return { gate, follower, token, logger };
}

it("decides a waiting call by what was revoked during the freeze", async () => {
  const { gate, follower, token } = await followed();
  const waiting = verdict(gate, token);
  await sleep(10);
  await gate.revoke({ issuer, tokenId: "1" });
  follower.current(performance.now());
  expect(await waiting).toBe("TOKEN_REVOKED");
});

it("refuses after a freeze if the store stays away, and logs all but the failure that the freeze caused", async () => {
  const { gate, follower, token, logger } = await followed();
  follower.failed(new Error("no answer"));
  follower.failed(new Error("connection refused"));
  expect(await verdict(gate, token)).toBe("REVOCATIONS_UNAVAILABLE");
  expect(logger.lines.filter(({ level }) => level === "warn")).toMatchObject([{ cause: "connection refused" }]);
});

it("refuses at once after a wait in vain, and waits again once it has been current", async () => {
  const { gate, follower, token } = await followed();
  await verdict(gate, token);
  const unheld = verdict(gate, token);
  await sleep(10);
  follower.current(performance.now());
  expect(await unheld).toBe("REVOCATIONS_UNAVAILABLE");
  freeze(500);
  const held = verdict(gate, token);
  await sleep(10);
  follower.current(performance.now());
  expect(await held).toBe("ok");
});
