// Each case doctors a clean history, on both sides of the line that the checker draws.
import { describe, expect, it } from "vitest";
import { check } from "./check.js";
import { BOUNDS, SETTINGS } from "./history.js";
import { PLACES } from "./users.js";

const call = (kind, start, more = {}) => {
  const who = { subject: "ada", session: "s", node: 0, transport: "grpc" };
  return { kind, ...who, start, end: start + 10, outcome: "ok", ...more };
};
const refused = (reason) => ({ outcome: "unauthenticated", reason });
const refresh = (start, sent, received, more) => call("refresh", start, { sent, received, ...more });
const logout = call("logout", 990);
const DEADLINE = logout.end + BOUNDS.revocation;
const EMPTY = { seed: 0, store: "sentinel", faults: [], calms: [], samples: [], crashes: [] };

function judge(calls = [], more = {}) {
  const { violations } = check({ ...EMPTY, calls, ...more });
  return violations.map(({ property }) => property).filter((name) => name !== "coverage");
}

/** Judges calls under one fault, and leaves aside whether service returned. */
const judgeUnder = (fault, calls) => judge(calls, { faults: [fault] }).filter((name) => name !== "recovery");

describe("revocation", () => {
  it.each(["unary", "stream"])("allows a %s up to the bound, and not a millisecond later", (kind) => {
    expect(judge([logout, call(kind, DEADLINE)])).toEqual([]);
    expect(judge([logout, call(kind, DEADLINE + 1)])).toEqual(["revocation"]);
  });

  it("counts only from an acknowledged logout of that session", () => {
    expect(judge([{ ...logout, outcome: "unavailable" }, call("unary", 9000)])).toEqual([]);
    expect(judge([logout, call("unary", 9000, { session: "other" })])).toEqual([]);
  });

  it("knows that a logout from all devices and a detected replay revoke too", () => {
    expect(judge([call("logoutAll", 0, { session: "other" }), call("unary", 9000)])).toEqual(["revocation"]);
    const replay = [refresh(0, "a", "b"), refresh(6000, "a", undefined, refused("TOKEN_REUSED"))];
    expect(judge([...replay, call("unary", 9000)])).toEqual(["revocation"]);
  });

  it("gives a refresh no lag", () => {
    expect(judge([logout, refresh(logout.end, "a", "b")])).toEqual([]);
    expect(judge([logout, refresh(logout.end + 1, "a", "b")])).toEqual(["revocation"]);
  });

  it("finds a stream that was left open", () => {
    const until = (at) => [logout, call("stream", 0, { closed: { at, outcome: "ok" } })];
    expect(judge(until(DEADLINE + BOUNDS.streamSlack))).toEqual([]);
    expect(judge(until(DEADLINE + BOUNDS.streamSlack + 1))).toEqual(["revocation"]);
  });
});

describe("forks", () => {
  it("finds a token with two successors", () => {
    expect(judge([refresh(0, "a", "b"), refresh(1, "a", "b"), refresh(50, "b", "c")])).toEqual([]);
    expect(judge([refresh(0, "a", "b"), refresh(1, "a", "c")])).toEqual(["fork"]);
  });

  it("finds a replay that was answered", () => {
    const again = (after) => [refresh(0, "a", "b"), refresh(10 + after, "a", "b")];
    expect(judge(again(SETTINGS.refreshGrace))).toEqual([]);
    expect(judge(again(SETTINGS.refreshGrace + 1))).toEqual(["fork"]);
  });
});

it("finds a call that hung", () => {
  expect(judge([call("login", 0, { end: BOUNDS.hang, outcome: "unavailable" })])).toEqual([]);
  expect(judge([call("login", 0, { end: BOUNDS.hang + 1 })])).toEqual(["hang"]);
  expect(judge([call("login", 0, { outcome: "hung" })])).toEqual(["hang"]);
});

describe("outages", () => {
  it.each([
    ["a call", call("unary", 0, refused("TOKEN_REVOKED"))],
    ["a logout", call("logout", 0, refused("TOKEN_REVOKED"))],
    ["a stream", call("stream", 0, { closed: { at: 50, ...refused("TOKEN_REVOKED") } })],
    ["an outside token", call("unary", 0, { kid: "k", ...refused("KEY_UNKNOWN") })],
    ["an internal error", call("unary", 0, { outcome: "internal", reason: "CALLBACK_FAILED" })],
  ])("finds %s refused without a cause", (_name, doctored) => {
    expect(judge([doctored])).toEqual(["outage"]);
  });

  it("takes an earlier logout as a cause, even an unanswered one, but not a later one", () => {
    const unanswered = { ...logout, outcome: "unavailable" };
    expect(judge([unanswered, call("unary", 2000, refused("TOKEN_REVOKED"))])).toEqual([]);
    expect(judge([unanswered, call("unary", 2000, refused("SIGNATURE_INVALID"))])).toEqual(["outage"]);
    expect(judge([unanswered, call("unary", 0, refused("TOKEN_REVOKED"))])).toEqual(["outage"]);
  });

  it("does not let a race pass for a replay", () => {
    expect(judge([refresh(0, "a", "b"), refresh(5, "a", undefined, refused("TOKEN_REUSED"))])).toEqual(["outage"]);
  });

  it("takes a withdrawn key as a cause for its own tokens, from then on", () => {
    const rotation = { kind: "key rotation", start: 0, end: 100, withdrawn: { kid: "old", at: 100 } };
    const unknown = (start, kid) => judgeUnder(rotation, [call("unary", start, { kid, ...refused("KEY_UNKNOWN") })]);
    expect([unknown(200, "old"), unknown(0, "old"), unknown(200, "new")]).toEqual([[], ["outage"], ["outage"]]);
  });

  it("allows a broken connection only to a node that is restarting", () => {
    const restart = { kind: "node restart", node: 1, start: 0, end: 100 };
    const broken = (start, node) => judgeUnder(restart, [call("unary", start, { node, outcome: "broken" })]);
    expect([broken(50, 1), broken(50, 0), broken(101, 1)]).toEqual([[], ["outage"], ["outage"]]);
  });
});

it("excuses nothing by a failover", () => {
  const failover = { kind: "failover", start: 0, end: 3000 };
  const lost = refresh(1000, "a", "b");
  expect(judgeUnder(failover, [lost, refresh(4000, "a", "c")])).toEqual(["fork"]);
  expect(judgeUnder(failover, [lost, refresh(4000, "b", undefined, refused("TOKEN_REUSED"))])).toEqual(["outage"]);
  expect(judgeUnder(failover, [logout, call("unary", DEADLINE + 1)])).toEqual(["revocation"]);
});

describe("recovery", () => {
  const services = [["login"], ["refresh"], ["unary"], ["unary", "kid"], ["logout"]];
  const tour = (start) =>
    PLACES.flatMap((place) => services.map(([kind, kid]) => call(kind, start, { ...place, kid }))).map(
      (one, index) => ({ ...one, session: `${index}` }),
    );
  const calms = [{ start: 100, end: 60_000 }];

  it("needs every service of every node on both transports, after the fault and in time", () => {
    expect(judge(tour(100), { calms })).toEqual([]);
    for (const index of tour(100).keys()) expect(judge(tour(100).toSpliced(index, 1), { calms })).toEqual(["recovery"]);
    expect(judge(tour(99), { calms })).toEqual(["recovery"]);
    expect(judge(tour(100 + BOUNDS.recovery), { calms })).toEqual(["recovery"]);
  });

  it("finds a crash, and a fault that no calm followed", () => {
    expect(judge([], { crashes: ["node 1 exited with 1"] })).toEqual(["recovery"]);
    expect(judge([], { faults: [{ kind: "redis kill", start: 0, end: 1 }] })).toEqual(["recovery"]);
  });
});

describe("the heap", () => {
  const samples = (gained, last = {}) => [
    { node: 0, pid: 1, at: 1000, heap: 1e6, openStreams: 9 },
    { node: 0, pid: 1, at: 5000, heap: 9e6, openStreams: 9 },
    { node: 0, pid: 1, at: 10_000, heap: 9e6 + gained, openStreams: 0, ...last },
  ];

  it("may warm up, and must then be flat", () => {
    expect(judge([], { samples: samples(BOUNDS.heapGrowth) })).toEqual([]);
    expect(judge([], { samples: samples(BOUNDS.heapGrowth + 1) })).toEqual(["heap"]);
  });

  it("holds no stream at the end", () => {
    expect(judge([], { samples: samples(0, { openStreams: 1 }) })).toEqual(["heap"]);
  });
});

it("fails a run that broke no property because it did next to nothing", () => {
  const calls = [call("login", 0, { outcome: "unavailable" })];
  const { violations, coverage } = check({ ...EMPTY, calls });
  expect(violations.map(({ property }) => property)).toEqual(Object.keys(coverage).map(() => "coverage"));
  expect(violations).toContainEqual({ property: "coverage", detail: "logins: 0, and a run needs 20" });
});
