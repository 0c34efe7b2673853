import { decodeJwt } from "jose";
import { expect, it, vi } from "vitest";
import { testSessions } from "../support/sessions.js";

it("tells loadClaims which session it refreshes, so that a narrow one stays narrow", async () => {
  const loadClaims = (_subject, { claims }) => ({ ...claims, roles: claims.claims?.kiosk ? ["viewer"] : ["admin"] });
  const sessions = testSessions({ loadClaims });
  const refreshed = async (user) => {
    const once = await sessions.refresh((await sessions.issue({ subject: "ada", ...user })).refreshToken);
    return decodeJwt((await sessions.refresh(once.refreshToken)).accessToken);
  };
  expect(await refreshed({ tenantId: "acme", claims: { kiosk: true } })).toMatchObject({
    tenant_id: "acme",
    roles: ["viewer"],
  });
  expect(await refreshed({ tenantId: "globex" })).toMatchObject({ tenant_id: "globex", roles: ["admin"] });
});

it.each([
  {},
  {
    email: "ada@example.com",
    emailVerified: false,
    displayName: "Ada",
    tenantId: "acme",
    tenants: ["globex"],
    roles: ["a role"],
    permissions: ["orders:*"],
    scopes: ["read", "write"],
    selectors: { fleet_id: "f", ["__proto__"]: "x" },
    masks: { orders: 2n ** 62n + 1n },
    claims: { plan: { tier: 2 } },
  },
])("gives loadClaims the claims as they were issued, and takes them back unchanged: %#", async (claims) => {
  const loadClaims = vi.fn((_subject, context) => context.claims);
  const sessions = testSessions({ loadClaims });
  const first = await sessions.issue({ subject: "ada", ...claims });
  const second = await sessions.refresh(first.refreshToken);
  expect(loadClaims.mock.calls).toEqual([["ada", { claims, signal: expect.any(AbortSignal) }]]);
  const { iat, exp, jti, ...lasting } = decodeJwt(first.accessToken);
  expect(decodeJwt(second.accessToken)).toMatchObject(lasting);
});
