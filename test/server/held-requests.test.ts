// A client decides when its body is sent, so a route's caller can change between the headers and the handler.
import { once } from "node:events";
import { request } from "node:http";
import { route } from "sallyport/server";
import { expect, it } from "vitest";
import { issuer, manualClock, signedIn, testJwt } from "../support/issuer.js";
import { served } from "./served.js";

const schemaThat = (look) => ({ "~standard": { version: 1, validate: async (value) => (await look()) ?? { value } } });

/** Resolves once the gate has let the headers in. `seen` lists what has run since. */
async function hold(validating = () => {}) {
  const [clock, seen, user] = [manualClock(), [], { roles: ["staff"], owns: true }];
  const body = schemaThat(async () => void (await validating(seen.push("schema") && server)));
  const rule = { permissions: "write", check: "owns" };
  const server = await served({
    http: [route("POST /notes/:id", { rule, body }, ({ caller }) => void seen.push(caller.authorization.roles))],
    gateOptions: {
      authenticators: [testJwt({ clock })],
      roles: { staff: { permissions: ["write"] } },
      enrich: () => ({ authorization: { roles: user.roles } }),
      checks: { owns: (_caller, { id }) => seen.push("check") && id === "7" && user.owns },
    },
  });
  const headers = { ...(await signedIn()), "content-type": "application/json" };
  const sent = request(`${server.httpUrl}/notes/7`, { method: "POST", agent: false, headers });
  const answered = once(sent, "response");
  sent.write("{");
  await expect.poll(() => seen, { interval: 5 }).toEqual(["check"]);
  async function finish() {
    sent.end("}");
    const [{ statusCode, headers }] = await answered;
    return [statusCode, headers["sallyport-reason"], headers["sallyport-handled"]];
  }
  return { gate: server.gate, clock, user, finish, seen: () => seen.filter((step) => step !== "check") };
}

const revoke = ({ gate }) => gate.revoke({ issuer, subject: "ada" });
const change =
  (fields) =>
  ({ gate, user }) =>
    Object.assign(user, fields) && gate.invalidate("ada");

it.each([
  ["a revocation", revoke, 401, "TOKEN_REVOKED"],
  ["its credential's expiry", ({ clock }) => clock.advance(3_600_000), 401, "TOKEN_EXPIRED"],
  ["a role change", ({ gate }) => gate.roles.delete("staff"), 403, "PERMISSION_MISSING"],
  ["a change to its caller", change({ roles: [] }), 403, "PERMISSION_MISSING"],
  ["a change to what a check says of its path", change({ owns: false }), 403, "CHECK_FAILED"],
])("runs neither the schema nor the handler of a held request after %s", async (_name, happen, status, reason) => {
  const held = await hold();
  await happen(held);
  expect([await held.finish(), held.seen()]).toEqual([[status, reason, "false"], []]);
});

it("does not run the handler after a revocation while the schema waits", async () => {
  const held = await hold(revoke);
  expect([await held.finish(), held.seen()]).toEqual([[401, "TOKEN_REVOKED", "false"], ["schema"]]);
});

it("gives the handler the caller as it is by then", async () => {
  const held = await hold();
  await change({ roles: ["staff", "lead"] })(held);
  expect([(await held.finish())[0], held.seen()]).toEqual([204, ["schema", ["staff", "lead"]]]);
});
