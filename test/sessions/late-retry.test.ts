import { setTimeout as sleep } from "node:timers/promises";
import { expect, it } from "vitest";
import { outcome, verdict } from "../support/issuer.js";
import { sessionNode, testSessions } from "../support/sessions.js";
import { describeStores } from "../support/stores.js";

describeStores((open) => {
  /** A session whose first refresh was answered with `lost`, longer ago than its grace window. */
  async function afterLostAnswer(options) {
    const [one, other] = await open();
    const first = testSessions({ store: one, dangerouslyAllowLateRetry: true, refreshGrace: "20ms" });
    const { refreshToken: held } = await first.issue({ subject: "ada" });
    const lost = await first.refresh(held);
    await sleep(50);
    return { held, lost, first, ...(await sessionNode(other, { dangerouslyAllowLateRetry: true, ...options })) };
  }

  it("gives a late retry a new pair with today's claims, and the same to retries beside it", async () => {
    const { held, lost, sessions, gate } = await afterLostAnswer({ loadClaims: () => ({ roles: ["new"] }) });
    const pairs = [...(await Promise.all([1, 2, 3].map(() => sessions.refresh(held)))), await sessions.refresh(held)];
    const tokens = new Set(pairs.map(({ refreshToken }) => refreshToken));
    expect([tokens.size, tokens.has(lost.refreshToken)]).toEqual([1, false]);
    const caller = await gate.authenticate(new Headers({ authorization: `Bearer ${pairs[0].accessToken}` }));
    expect([caller.authorization.roles, await outcome(sessions.refresh(pairs[0].refreshToken))]).toEqual([
      ["new"],
      "ok",
    ]);
  });

  it("allows one after each lost answer", async () => {
    const { held, first, sessions } = await afterLostAnswer();
    await first.refresh(held);
    await sleep(50);
    expect(await outcome(sessions.refresh((await sessions.refresh(held)).refreshToken))).toBe("ok");
  });

  it("ends the session once the successor has been used", async () => {
    const { held, lost, sessions, gate } = await afterLostAnswer();
    const next = await sessions.refresh(lost.refreshToken);
    expect(await outcome(sessions.refresh(held))).toBe("TOKEN_REUSED");
    expect(await verdict(gate, next.accessToken)).toBe("TOKEN_REUSED");
  });

  it.each([0, 1])("ends the session when the answer was not lost after all, %i refreshes later", async (later) => {
    const { held, lost, sessions, gate } = await afterLostAnswer();
    const stolen = await sessions.refresh(held);
    if (later) await sessions.refresh(stolen.refreshToken);
    expect(await outcome(sessions.refresh(lost.refreshToken))).toBe("TOKEN_REUSED");
    expect(await verdict(gate, stolen.accessToken)).toBe("TOKEN_REUSED");
  });

  it.each([
    ["a node without the option", { dangerouslyAllowLateRetry: false }, "TOKEN_REUSED"],
    ["maxRefreshes", { maxRefreshes: 1 }, "SESSION_EXPIRED"],
    ["loadClaims", { loadClaims: () => null }, "TOKEN_REVOKED"],
  ])("is stopped by %s", async (_name, options, reason) => {
    const { held, sessions } = await afterLostAnswer(options);
    expect(await outcome(sessions.refresh(held))).toBe(reason);
  });

  it("does not outlive a logout", async () => {
    const { held, sessions } = await afterLostAnswer();
    await sessions.revoke(held);
    expect(await outcome(sessions.refresh(held))).toBe("TOKEN_REVOKED");
  });
});
