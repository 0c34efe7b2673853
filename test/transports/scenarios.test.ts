import { describe, expect, it } from "vitest";
import { frameworkTransports } from "../support/frameworks.js";
import { latch, recordingLogger, signedIn } from "../support/issuer.js";
import { gatewayTransports, transports } from "../support/transports.js";
import { scenarios } from "./scenario-table.js";

const STATUS = {
  unauthenticated: 401,
  permission_denied: 403,
  resource_exhausted: 429,
  internal: 500,
  unavailable: 503,
};

describe.each([...transports, ...frameworkTransports, ...gatewayTransports])(
  "$name",
  ({ start, kinds, isRpc, isSocket, hops = [] }) => {
    it.each(scenarios.filter(([, { rpcOnly }]) => isRpc || !rpcOnly))("%s", async (_name, scenario, expected) => {
      const logger = recordingLogger();
      const { call, state } = await start({ rule: scenario.rule, logger, ...scenario.gate });
      const headers = {
        ...(scenario.claims && (await signedIn(scenario.claims))),
        ...(typeof scenario.headers === "function" ? await scenario.headers() : scenario.headers),
      };
      // The first call is cold, and the others are warm.
      for (const kind of [kinds[0], ...kinds]) {
        const result = await call(kind, { headers, message: scenario.message });
        expect({ kind, code: result.code, reason: result.reason }).toEqual({
          kind,
          code: expected.code,
          reason: expected.reason,
        });
        if (expected.code === "ok") {
          expect(result.echoes.length).toBe(kind === "serverStream" ? 2 : 1);
          const actors = expected.echo.actors && { actors: [...hops, ...expected.echo.actors] };
          for (const echo of result.echoes) expect(echo).toMatchObject({ ...expected.echo, ...actors });
          continue;
        }
        expect(state.started).toBe(0);
        expect(result.headers.get("sallyport-handled")).toBe("false");
        expect(result.headers.has("retry-after")).toBe(expected.code === "resource_exhausted");
        if (expected.code === "unauthenticated") expect(result.headers.get("www-authenticate")).toMatch(/^Bearer/);
        if (isRpc) expect(result.error.message).not.toContain("hunter2");
        else expect(result.status).toBe(STATUS[expected.code]);
      }
      const signature = headers.authorization?.split(".")[2];
      if (signature) expect(JSON.stringify(logger.lines)).not.toContain(signature);
    });

    it.each(kinds)("keeps 40 concurrent callers apart: %s", async (kind) => {
      const enrich = (caller) => new Promise((resolve) => setTimeout(resolve, caller.identity.subject.length % 7));
      const { call } = await start({ rule: { optional: true }, enrich });
      const subjects = Array.from({ length: 40 }, (_, index) => (index % 5 === 0 ? "" : "u".repeat(index)));
      await Promise.all(
        subjects.map(async (sub) => {
          const headers = sub ? await signedIn({ sub }) : {};
          for (let round = 0; round < 2; round++) {
            const { echoes } = await call(kind, { headers, messages: [{}, {}, {}] });
            expect(new Set(echoes.flatMap((echo) => [echo.subject, echo.ambient]))).toEqual(new Set([sub]));
          }
        }),
      );
    });

    it.each(kinds)("never starts the handler of a call that was cancelled during verification: %s", async (kind) => {
      const [entered, release] = [latch(), latch()];
      const verify = async (word) => {
        if (word === "slow") await Promise.all([entered.open(), release.opened]);
        return { identity: { subject: word } };
      };
      const { call, state, gate } = await start({
        rule: { authenticated: true },
        authenticators: [{ name: "slow", verify }],
      });
      const controller = new AbortController();
      const pending = call(kind, { headers: { authorization: "Bearer slow" }, signal: controller.signal });
      await entered.opened;
      controller.abort();
      expect((await pending).code).toBe("canceled");
      // A whole further call gives the server time to see the cancellation.
      await call(kind, {});
      release.open();
      expect((await call(kind, { headers: { authorization: "Bearer slow" } })).code).toBe("ok");
      expect(state.started).toBe(1);
      await expect.poll(() => gate.stats().openStreams).toBe(0);
    });

    it.skipIf(isSocket).each(kinds)("sends a handler's gate.require like the gate's own refusal: %s", async (kind) => {
      const inside = (caller, gate) => gate.require(caller, { scopes: ["refund"] });
      const { call } = await start({ rule: { authenticated: true }, inside });
      const result = await call(kind, { headers: await signedIn() });
      expect(result).toMatchObject({ code: "permission_denied", reason: "SCOPE_MISSING" });
      expect(result.headers.has("sallyport-handled")).toBe(false);
    });

    it("gives no ambient caller with ambient: false", async () => {
      const { call } = await start({ rule: { authenticated: true }, ambient: false });
      for (const kind of kinds) {
        expect((await call(kind, { headers: await signedIn() })).echoes[0]).toMatchObject({
          subject: "ada",
          ambient: "",
        });
      }
    });
  },
);
