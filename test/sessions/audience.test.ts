import { decodeJwt } from "jose";
import { memoryStore } from "sallyport";
import { expect, it, vi } from "vitest";
import { outcome } from "../support/issuer.js";
import { testSessions } from "../support/sessions.js";
import { describeStores } from "../support/stores.js";

describeStores((open) =>
  it("neither refreshes nor ends another audience's session, and leaves it whole", async () => {
    const [first, second] = await open();
    const loadClaims = vi.fn(() => ({ roles: ["staff"] }));
    const shop = testSessions({ store: first, audience: "shop" });
    const office = testSessions({ store: second, audience: "office", loadClaims });
    let pair = await shop.issue({ subject: "ada" });
    for (let round = 0; round < 2; round++) {
      const used = pair.refreshToken;
      expect([await outcome(office.refresh(used)), await outcome(office.revoke(used))]).toEqual([
        "AUDIENCE_MISMATCH",
        "AUDIENCE_MISMATCH",
      ]);
      pair = await shop.refresh(used);
      expect(await outcome(office.refresh(used))).toBe("AUDIENCE_MISMATCH");
    }
    expect(loadClaims).not.toHaveBeenCalled();
  }),
);

it.each([
  [["shop"], ["shop", "api"], "shop"],
  [["shop", "api"], ["api"], "api"],
  [["shop"], ["office", "shop"], "AUDIENCE_MISMATCH"],
  [["api", "shop"], ["api", "office"], "AUDIENCE_MISMATCH"],
  [
    ["shop", "api"],
    ["api", "shop"],
    ["api", "shop"],
  ],
  [["shop", "api"], ["office", "api"], "AUDIENCE_MISMATCH"],
])("refreshes a session for %j at %j as %j", async (started, audience, expected) => {
  const store = memoryStore();
  const [home, other] = [testSessions({ store, audience: started }), testSessions({ store, audience })];
  const first = await home.issue({ subject: "ada" });
  const next = await other.refresh(first.refreshToken).catch((error) => ({ ...first, reason: error.reason }));
  expect(next.reason ?? decodeJwt(next.accessToken).aud).toEqual(expected);
  expect([decodeJwt((await home.refresh(next.refreshToken)).accessToken).aud].flat()).toEqual(started);
});
