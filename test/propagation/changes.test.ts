// What a change does to the streams that one service opens at another.
import { setTimeout as sleep } from "node:timers/promises";
import { createAccounts, createServiceIdentity, generateKey, memoryStore, trustedServices } from "sallyport";
import { describe, expect, it, vi } from "vitest";
import { authenticate, issuer, manualClock, outcome, sign, testGate, testJwt } from "../support/issuer.js";
import { openStream, twoSweeps } from "../support/open-streams.js";
import { describeStores } from "../support/stores.js";
import { rpcTransports } from "../support/transports.js";

const { privateKey, publicKey } = generateKey();
const ada = { issuer, subject: "ada" };
const signFor = (sub) => sign({ sub, email: `${sub}@example.com`, email_verified: true });

/** A view of a store that hears of invalidations only when it is told to. */
function lagging(store) {
  const missed = [];
  const follow = (follower, interval) =>
    store.revocations.follow(
      { ...follower, invalidated: (...change) => missed.push(() => follower.invalidated(...change)) },
      interval,
    );
  const catchUp = () => missed.splice(0).map((tell) => tell());
  return { ...store, revocations: { ...store.revocations, follow }, catchUp };
}

describe.each(rpcTransports.filter(({ name }) => ["grpc-js handlers", "Connect, HTTP/2"].includes(name)))(
  "$name",
  ({ start }) => {
    async function twoServices({ frontStore = (store) => store, enrich } = {}) {
      const [store, clock] = [memoryStore(), manualClock()];
      const seen = frontStore(store);
      const accounts = createAccounts({ store });
      const identity = createServiceIdentity({ name: "front", keys: privateKey, clock });
      let latest;
      const front = await start({
        rule: { authenticated: true },
        enrich: enrich ?? createAccounts({ store: seen }).enricher,
        store: seen,
        inside: (caller) => (latest = caller),
      });
      const services = { front: { keys: publicKey, forUsers: true, self: { roles: ["auditor"] } } };
      const back = await start({
        rule: { anyRole: "auditor" },
        authenticators: [trustedServices({ audience: "back", services, clock, clockTolerance: "0s" })],
        maxRevocationLag: "100ms",
        store,
      });
      const openAs = (caller) => openStream(back.client, identity.tokenFor("back", caller));
      /** Opens a stream at the front, and one at the back for its caller. */
      async function relay(subject) {
        await openStream(front.client, signFor(subject));
        return Object.assign(await openAs(latest), { caller: latest });
      }
      return { store, seen, clock, accounts, front, back, openAs, relay };
    }

    it.each([{ subject: "ada" }, { email: "ada@example.com" }])(
      "ends only the streams that a change to %j is about",
      async (name) => {
        const { accounts, relay, openAs } = await twoServices();
        for (const one of [name, { subject: "bob" }]) await accounts.put({ issuer, ...one, roles: ["auditor"] });
        const streams = [await relay("ada"), await relay("bob"), await openAs("self")];
        const states = () => Promise.all(streams.map((stream) => stream.ping()));
        await accounts.put({ issuer: "https://another.test", ...name });
        expect(await states()).toEqual(["open", "open", "open"]);
        await accounts.delete({ issuer, ...name });
        expect(await states()).toEqual(["CALLER_CHANGED", "open", "open"]);
      },
    );

    it("ends a stream with its token, if that was signed before the front heard of a change", async () => {
      const { accounts, seen, clock, relay, openAs } = await twoServices({ frontStore: lagging });
      await accounts.put({ ...ada, roles: ["auditor"] });
      const { caller } = await relay("ada");
      await accounts.delete(ada);
      const reopened = await openAs(caller);
      seen.catchUp();
      expect(reopened.state).toBe("open");
      clock.advance(60_000);
      await expect.poll(() => reopened.state).toBe("CALLER_CHANGED");
      // The handler still holds the caller from before the change.
      expect([caller.authorization.roles, (await openAs(caller)).state]).toEqual([["auditor"], "ROLE_MISSING"]);
    });

    it("keeps a stream past a token that was signed well after the last change", async () => {
      const { accounts, clock, relay } = await twoServices();
      await accounts.put({ ...ada, roles: ["auditor"] });
      // A token's time is in whole seconds.
      clock.advance(1000 - (clock() % 1000));
      await sleep(150);
      const stream = await relay("ada");
      clock.advance(60_000);
      await twoSweeps();
      expect(await stream.ping()).toBe("open");
    });

    it("ends a stream within two lives of a token when a change may have lost its name", async () => {
      const { store, clock, relay, openAs } = await twoServices({
        enrich: () => ({ authorization: { roles: ["auditor"] } }),
      });
      const streams = [await relay("ada"), await openAs("self")];
      await store.revocations.invalidate(undefined);
      streams.push(await relay("bob"));
      await twoSweeps();
      expect(streams.map(({ state }) => state)).toEqual(["open", "open", "open"]);
      clock.advance(120_000);
      await expect.poll(() => streams.map(({ state }) => state)).toEqual(["CALLER_CHANGED", "open", "CALLER_CHANGED"]);
    });

    it("ends, after a change for everyone, only the streams whose user the front finds changed", async () => {
      const roles = { ada: ["auditor"], bob: ["auditor"] };
      const enrich = ({ identity }) => ({ authorization: { roles: roles[identity.subject] } });
      const { front, clock, relay, openAs } = await twoServices({ enrich });
      const streams = [await relay("ada"), await relay("bob"), await openAs("self")];
      roles.ada = [];
      await front.gate.invalidate();
      clock.advance(180_000);
      await expect.poll(() => streams[0].state).toBe("CALLER_CHANGED");
      await twoSweeps();
      expect(await Promise.all(streams.map((stream) => stream.ping()))).toEqual(["CALLER_CHANGED", "open", "open"]);
    });
  },
);

describeStores((open) => {
  it("keeps a stream past its token on a node that has just started", async () => {
    const [[store], clock] = [await open(), manualClock()];
    const services = { front: { keys: publicKey, forUsers: true } };
    const authenticators = [trustedServices({ audience: "back", services, clock })];
    const { gate, client } = await rpcTransports[0].start({ rule: { authenticated: true }, authenticators, store });
    await gate.ready();
    const identity = createServiceIdentity({ name: "front", keys: privateKey, clock });
    const stream = await openStream(client, identity.tokenFor("back", await authenticate(testGate(), await sign())));
    await twoSweeps();
    clock.advance(180_000);
    await twoSweeps();
    expect(await stream.ping()).toBe("open");
  });
});

describe("a caller that a handler has kept", () => {
  const identity = createServiceIdentity({ name: "front", keys: privateKey });
  const services = { front: { keys: publicKey, forUsers: true } };
  const passedOn = async (caller) =>
    authenticate(
      testGate({ authenticators: [trustedServices({ audience: "back", services })] }),
      await identity.tokenFor("back", caller),
    );

  it("is not looked up again for its age, or for another's change", async () => {
    const [clock, enrich] = [manualClock(), vi.fn()];
    const gate = testGate({ authenticators: [testJwt({ clock })], enrich });
    const caller = await authenticate(gate, await sign());
    clock.advance(120_000);
    await gate.invalidate("bob");
    await passedOn(caller);
    expect(enrich).toHaveBeenCalledOnce();
  });

  it("is passed on in the tenant that it has been given, if it had none", async () => {
    const identity = {};
    const gate = testGate({ enrich: () => ({ identity }) });
    const caller = await authenticate(gate, await sign());
    identity.tenantId = "acme";
    await gate.invalidate("ada");
    expect((await passedOn(caller)).identity.tenantId).toBe("acme");
  });

  it("stays in the tenant that it acted in, for as long as it belongs there", async () => {
    let answer = { identity: { tenantId: "acme" }, tenants: { acme: { roles: ["admin"] } } };
    const gate = testGate({ enrich: () => answer });
    const caller = await authenticate(gate, await sign());
    answer = {
      identity: { tenantId: "globex" },
      tenants: { acme: { roles: ["guest"] }, globex: { roles: ["admin"] } },
    };
    await gate.invalidate("ada");
    expect(await passedOn(caller)).toMatchObject({
      identity: { tenantId: "acme" },
      authorization: { roles: ["guest"] },
    });
    answer = { identity: { tenantId: "globex" } };
    await gate.invalidate("ada");
    expect(await outcome(passedOn(caller))).toBe("TENANT_DENIED");
  });
});
