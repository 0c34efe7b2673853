import { cachedRoles } from "sallyport";
import { expect, it, vi } from "vitest";
import { issuer, latch, outcome, signedIn, testGate } from "../support/issuer.js";

const ROLES = { acme: ["admin"], globex: ["viewer"] };
const member = () => ({ tenants: { globex: {} } });

async function start(...enrich) {
  const gate = testGate({ tenantHeader: "x-tenant", enrich });
  const headers = await signedIn({ tenant_id: "acme" });
  const actIn = (tenant) => gate.authenticate(new Headers({ ...headers, ...(tenant && { "x-tenant": tenant }) }));
  return { gate, actIn, rolesIn: async (tenant) => (await actIn(tenant)).authorization.roles };
}

it("looks roles up once for each tenant that is selected, and never for a foreign one", async () => {
  const lookup = vi.fn(({ identity }) => ROLES[identity.tenantId]);
  const { actIn, rolesIn } = await start(cachedRoles(lookup), member);
  expect(await Promise.all(["globex", "globex", "acme", undefined].map(rolesIn))).toEqual([
    ["viewer"],
    ["viewer"],
    ["admin"],
    ["admin"],
  ]);
  expect(await actIn("globex")).toBe(await actIn("globex"));
  expect(await outcome(actIn("initech"))).toBe("TENANT_DENIED");
  expect(lookup.mock.calls.map(([{ identity }]) => identity.tenantId)).toEqual(["acme", "globex"]);
});

it("keeps what a later enricher derives from one tenant's roles out of another", async () => {
  const own = Object.assign(({ identity }) => ({ authorization: { roles: ROLES[identity.tenantId] } }), {
    perTenant: true,
  });
  const derive = ({ authorization }) => ({ authorization: { permissions: [`as:${authorization.roles}`] } });
  const { actIn } = await start(member, own, derive);
  expect((await actIn("globex")).authorization.permissions).toEqual(["as:viewer"]);
});

it("looks roles up for the home that a later enricher gives the caller", async () => {
  const move = () => ({ identity: { tenantId: "globex" } });
  const { rolesIn } = await start(
    cachedRoles(({ identity }) => ROLES[identity.tenantId]),
    move,
  );
  expect(await rolesIn()).toEqual(["viewer"]);
});

it("asks for each tenant through a function that wraps cachedRoles", async () => {
  const roles = cachedRoles(({ identity }) => ROLES[identity.tenantId]);
  const { rolesIn } = await start(async (caller, { signal }) => ({
    ...(await roles(caller, { signal })),
    ...member(),
  }));
  expect([await rolesIn("globex"), await rolesIn()]).toEqual([["viewer"], ["admin"]]);
});

it("lets a caller into a tenant that an enricher lists because of a role at home", async () => {
  const support = ({ authorization }) =>
    authorization.roles.includes("admin") ? { tenants: { globex: { roles: ["support"] } } } : undefined;
  const { rolesIn } = await start(
    cachedRoles(({ identity }) => ROLES[identity.tenantId]),
    support,
  );
  expect(await rolesIn("globex")).toEqual(["viewer", "support"]);
});

it("does not remember a tenant's lookup that failed", async () => {
  const lookup = vi.fn(() => ["viewer"]);
  const { actIn, rolesIn } = await start(cachedRoles(lookup), member);
  await actIn();
  lookup.mockRejectedValueOnce(new Error("down"));
  expect([await outcome(actIn("globex")), await rolesIn("globex")]).toEqual(["ENRICHMENT_FAILED", ["viewer"]]);
});

it.each([
  ["a revocation", (gate) => gate.revoke({ issuer, subject: "ada" }), "TOKEN_REVOKED"],
  ["an invalidation", (gate) => gate.invalidate("ada"), []],
])("heeds %s during a tenant's lookup", async (_name, change, expected) => {
  const [entered, release] = [latch(), latch()];
  const lookup = vi.fn(() => []);
  const { gate, actIn, rolesIn } = await start(cachedRoles(lookup), member);
  await actIn();
  lookup.mockImplementationOnce(() => Promise.all([entered.open(), release.opened]).then(() => ["admin"]));
  const pending = rolesIn("globex").catch(({ reason }) => reason);
  await entered.opened;
  await change(gate);
  release.open();
  expect(await pending).toEqual(expected);
});
