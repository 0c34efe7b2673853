import { createApiKeys, createAudit, memoryStore } from "sallyport";
import { expect, it, vi } from "vitest";
import { authenticate, issuer, outcome, sign, testGate, verdict } from "../support/issuer.js";
import { describeStores } from "../support/stores.js";

const owner = { issuer, subject: "ada" };
const idsOf = (keys) => keys.map(({ id }) => id).sort();

describeStores((open) => {
  it("lists and revokes one owner's keys in every tenant, on every node", async () => {
    const [here, there] = (await open()).map((store) => createApiKeys({ store }));
    const gate = testGate({ authenticators: [there.authenticator] });
    await gate.ready();
    const owned = [];
    for (let n = 0; n < 22; n++) owned.push(await here.create({ owner, tenantId: `t${n % 2}` }));
    const spared = await Promise.all(
      [undefined, { ...owner, issuer: "other" }, { issuer, subject: "bob" }].map((one) => here.create({ owner: one })),
    );
    await here.delete(owned.pop().apiKey.id);

    const first = await there.listByOwner(owner, { limit: 20 });
    const second = await there.listByOwner(owner, { cursor: first.cursor });
    expect([first.apiKeys.length, first.apiKeys[0].owner, second.cursor]).toMatchObject([20, owner, undefined]);
    expect(idsOf([...first.apiKeys, ...second.apiKeys])).toEqual(idsOf(owned.map(({ apiKey }) => apiKey)));

    const verdicts = async (keys) => new Set(await Promise.all(keys.map(({ key }) => verdict(gate, key))));
    expect(await verdicts(owned)).toEqual(new Set(["ok"]));
    expect(await here.revokeByOwner(owner)).toBe(21);
    await expect.poll(() => verdicts(owned)).toEqual(new Set(["API_KEY_REVOKED"]));
    expect(await verdicts(spared)).toEqual(new Set(["ok"]));
  });
});

it("takes a caller's identity as the owner, and names it in the audit trail", async () => {
  const events = [];
  const audit = createAudit({ sinks: [{ write: async (batch) => void events.push(...batch) }] });
  const keys = createApiKeys({ store: memoryStore(), audit });
  const { identity } = await authenticate(testGate(), await sign());
  await keys.create({ owner: identity });
  expect(await keys.revokeByOwner(identity)).toBe(1);
  await audit.flush();
  expect(events.map(({ details }) => details)).toEqual(Array(2).fill({ ownerIssuer: issuer, ownerSubject: "ada" }));
});

it.each(["ada", null, {}, { subject: "ada" }, { issuer, subject: "" }])("refuses the owner %j", async (bad) => {
  const keys = createApiKeys({ store: memoryStore() });
  for (const call of [(owner) => keys.create({ owner }), keys.listByOwner, keys.revokeByOwner]) {
    await expect(call(bad)).rejects.toThrow(/^owner\.(issuer|subject) must be/);
  }
});

it("revokes the other keys when one fails, and says that it failed", async () => {
  const store = memoryStore();
  const keys = createApiKeys({ store });
  const made = await Promise.all([1, 2, 3].map(() => keys.create({ owner })));
  vi.spyOn(store.records, "get").mockResolvedValueOnce("damaged");
  expect(await outcome(keys.revokeByOwner(owner))).toBe("STORE_UNAVAILABLE");
  const results = await Promise.all(made.map(({ key }) => outcome(keys.validate(key))));
  expect(results.sort()).toEqual(["API_KEY_REVOKED", "API_KEY_REVOKED", "ok"]);
});

it("passes over an entry of the index whose key was never written", async () => {
  const store = memoryStore();
  const keys = createApiKeys({ store });
  const { swap } = store.records;
  vi.spyOn(store.records, "swap").mockImplementationOnce(swap).mockResolvedValueOnce(false);
  expect(await outcome(keys.create({ owner }))).toBe("STORE_UNAVAILABLE");
  expect([(await keys.listByOwner(owner)).apiKeys, await keys.revokeByOwner(owner)]).toEqual([[], 0]);
});
