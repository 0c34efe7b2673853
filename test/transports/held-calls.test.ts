// A client decides when its body is sent, so a call can be held between the gate's two decisions.
import { setTimeout as sleep } from "node:timers/promises";
import { currentCaller } from "sallyport";
import { addRoutes, grpcInterceptor } from "sallyport/grpc";
import { describe, expect, it } from "vitest";
import { ProbeService } from "../gen/test/v1/probe_pb.js";
import { issuer, latch, manualClock, signedIn, testGate, testJwt } from "../support/issuer.js";
import { probeRoutes, probeState } from "../support/probe.js";
import { framed, rawCall, serveGrpc } from "../support/sockets.js";
import { serveConnect } from "../support/transports.js";

const EMPTY_MESSAGE = framed();
const probeCall = (url, method, headers) => rawCall(url, `/test.v1.ProbeService/${method}`, headers);

describe.each([
  [
    "grpc-js",
    async (gate, routes) =>
      `http://${await serveGrpc([grpcInterceptor(gate, { services: [ProbeService] })], (server) => addRoutes(server, routes))}`,
  ],
  ["Connect", serveConnect],
])("%s", (_name, serve) => {
  /** A server whose callers hold `user.roles` through the enricher, which also awaits `user.lookup`. */
  async function start(rule, { inside, routes, ...options } = {}) {
    const user = { roles: ["staff"], lookup() {} };
    const state = probeState(inside);
    const gate = testGate({
      rules: { "/test.v1.ProbeService/*": rule },
      roles: { staff: { permissions: ["read"] } },
      enrich: async () => ({ authorization: { roles: user.roles }, ...(await user.lookup()) }),
      ...options,
    });
    const url = await serve(gate, routes ?? probeRoutes(state));
    /** Resolves once the gate has let the headers in. */
    async function hold(method, headers) {
      const call = probeCall(url, method, { ...(await signedIn()), ...headers });
      await expect.poll(() => gate.stats().cachedCallers, { interval: 5 }).toBe(1);
      return { ...call, finish: () => call.stream.end(EMPTY_MESSAGE) && call.reason };
    }
    return { gate, state, url, user, hold };
  }

  it("refuses on the headers, without waiting for a body or parsing one", async () => {
    const { url } = await start({ authenticated: true });
    for (const body of [undefined, Buffer.from([0, 0, 0, 0, 1, 0xff]), Buffer.alloc(30e6)]) {
      const { stream, reason } = probeCall(url, "Unary");
      if (body) stream.end(body);
      expect(await reason).toBe("CREDENTIAL_MISSING");
    }
  });

  describe.each(["Unary", "ServerStream"])("a held %s call", (method) => {
    it.each([
      ["a revocation", ({ gate }) => gate.revoke({ issuer, subject: "ada" }), "TOKEN_REVOKED"],
      ["a role change", ({ gate }) => gate.roles.delete("staff"), "PERMISSION_MISSING"],
      [
        "a change to its caller",
        ({ gate, user }) => Object.assign(user, { roles: [], lookup: () => sleep(50) }) && gate.invalidate("ada"),
        "PERMISSION_MISSING",
      ],
      [
        "a revocation during its new lookup",
        ({ gate, user }) =>
          Object.assign(user, { lookup: () => gate.revoke({ issuer, subject: "ada" }) }) && gate.invalidate(),
        "TOKEN_REVOKED",
      ],
    ])("does not start after %s", async (_change, change, expected) => {
      const server = await start({ permissions: "read" });
      const { finish } = await server.hold(method);
      await change(server);
      expect([await finish(), server.state.started]).toEqual([expected, 0]);
    });

    it("gives its handler the caller as it is by then", async () => {
      const seen = new Set();
      const { gate, user, hold } = await start(
        { authenticated: true },
        { inside: (caller) => seen.add(caller.authorization.roles.join()) },
      );
      const { finish } = await hold(method);
      user.roles = ["guest"];
      await gate.invalidate("ada");
      expect([await finish(), [...seen]]).toEqual(["ok", ["guest"]]);
    });
  });

  it("does not let a call that nobody watches outlive its credential", async () => {
    const clock = manualClock();
    const { hold } = await start(
      { authenticated: true, outliveExpiry: true },
      { authenticators: [testJwt({ clock })] },
    );
    const { finish } = await hold("Unary");
    clock.advance(3_600_000);
    expect(await finish()).toBe("TOKEN_EXPIRED");
  });

  it("ends a stream at its deadline, even if the handler would carry on", async () => {
    const routes = (router) =>
      router.service(ProbeService, {
        async *serverStream() {
          for (let n = 0; n < 2000; n++) yield sleep(20, {});
        },
      });
    const { stream, reason } = probeCall((await start({ authenticated: true }, { routes })).url, "ServerStream", {
      ...(await signedIn()),
      "grpc-timeout": "200m",
    });
    stream.end(EMPTY_MESSAGE);
    expect(await reason).toBe("4");
  });

  it("does not look a stream's caller up as whoever invalidated it", async () => {
    const flowing = latch();
    const inside = (caller) =>
      caller.identity.subject === "admin"
        ? server.gate.invalidate("ada")
        : Promise.all([flowing.open(), latch().opened]);
    const server = await start({ authenticated: true }, { inside });
    (await server.hold("ServerStream")).finish();
    await flowing.opened;
    const seen = [];
    server.user.lookup = () => void seen.push(currentCaller());
    const { stream, reason } = probeCall(server.url, "Unary", await signedIn({ sub: "admin" }));
    stream.end(EMPTY_MESSAGE);
    expect([await reason, seen]).toEqual(["ok", [undefined, undefined]]);
  });
});
