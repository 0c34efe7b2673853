// Random histories. Every step makes sense after any others, so that fast-check can shrink a history by dropping some.
import fc from "fast-check";
import { ACCESS_TTL, HOP, OURS, PARTNER, REFRESH_TTL, SERVICE_TTL, type Subject, TOLERANCE } from "./world.js";

type ValueOf<A> = A extends fc.Arbitrary<infer T> ? T : never;

const one = fc.constantFrom;
const flag = fc.boolean();
const seldom = one(false, false, false, false, true);
const gate = fc.nat(HOP);
const front = fc.nat(HOP - 1);
const subject = one<Subject[]>("ada", "ada", "ada", "bob");
const issuer = one(OURS, PARTNER);
const service = one("front", "front", "front", "jobs");
const roles = one<string[][]>([], [], ["viewer"], ["editor"], ["admin"], ["editor", "admin"]);
const tenant = one(undefined, undefined, undefined, "acme", "globex", "globex");
/** Counts back from the newest credential that the step can use. */
const back = one(0, 0, 0, 1, 1, 2, 3, 5);
/** With `anywhere`, the gate need not be one of the credential's audience. */
const using = { back, gate, anywhere: seldom };

const step = <const Name extends string, Fields extends object>(
  weight: number,
  name: Name,
  fields: { [K in keyof Fields]: fc.Arbitrary<Fields[K]> },
) => ({
  weight,
  arbitrary: fc.record(fields).map((values) => ({ do: name, ...values }) as { do: Name } & Fields),
});

const revocations = [
  step(1, "revokeAll", { gate, subject }),
  step(3, "setPassword", { gate, subject }),
  step(2, "setRoles", { gate, subject, roles, revokeAll: flag }),
  step(2, "logout", { ...using, by: one("access", "refresh"), all: flag }),
  step(3, "revoke", { back, gate, by: one("token", "session", "subject") }),
] as const;

/** With `replay`, it takes a refresh token that was used before. */
const refresh = { ...using, replay: flag };
const nothing = fc.constant<never[]>([]);
/** What happens while a password check or `loadClaims` has read the user and has not yet answered. */
const interruption = fc.array(fc.oneof(...revocations, step(2, "refresh", { ...refresh, during: nothing })), {
  minLength: 1,
  maxLength: 2,
});
const during = fc.oneof({ withCrossShrink: true }, { weight: 3, arbitrary: nothing }, interruption);
const check = one("right", "right", "right", "right", "right", "right", "right", "outage", "outage", "wrong");
const login = {
  gate: front,
  subject,
  check,
  endsOtherSessions: seldom,
  narrow: one(false, false, true),
  rawClaims: flag,
  during,
};

const races = [
  step(2, "login", { ...login, during: interruption }),
  step(1, "login", login),
  step(5, "refresh", { ...refresh, during: nothing }),
] as const;

const sessions = [step(20, "login", login), step(30, "refresh", { ...refresh, during }), ...revocations] as const;

const apiKeys = [
  step(3, "apiKey", { gate, issuer, subject, roles, expires: flag }),
  step(3, "revoke", { back, gate, by: one("token", "session", "subject", "subject") }),
  step(2, "revokeOwner", { gate, issuer, subject }),
] as const;

const signIns = [
  step(4, "login", { ...login, check: one("right"), during: nothing }),
  step(5, "partnerToken", { subject, roles, rawClaims: flag, emailVerified: flag }),
  step(1, "rotateKey", { withdraw: flag }),
] as const;

const changes = [
  step(8, "setAccount", { gate, issuer, subject, byEmail: seldom, roles: fc.option(roles, { nil: undefined }) }),
  step(8, "setTenantRoles", { gate, issuer, subject, tenant: one("acme", "acme", "globex"), roles, everyone: seldom }),
  step(2, "defineRole", { gate, role: one("viewer", "editor"), permissions: fc.subarray(["read", "write"]) }),
] as const;

const hops = [
  step(3, "serviceToken", { gate: front, service, rawClaims: flag }),
  step(12, "forward", { back, gate: front, tenant, service, rawClaims: flag }),
  step(2, "revokeService", { gate, service }),
] as const;

const uses = [
  step(3, "call", { ...using, tenant }),
  step(12, "open", { ...using, tenant }),
  step(3, "wait", { seconds: one(1, 3, SERVICE_TTL, SERVICE_TTL + TOLERANCE, ACCESS_TTL, REFRESH_TTL) }),
  step(1, "lag", { gate: fc.option(gate, { nil: undefined, freq: 2 }) }),
] as const;

/** One user, whose role comes and goes while a service opens streams for her. */
const relays = [
  step(1, "partnerToken", { subject: one("ada"), roles: nothing, rawClaims: flag, emailVerified: flag }),
  step(3, "forward", { back, gate: front, tenant: one(undefined), service: one("front"), rawClaims: flag }),
  step(3, "setTenantRoles", {
    gate,
    issuer: one(PARTNER),
    subject: one("ada"),
    tenant: one("acme"),
    roles,
    everyone: seldom,
  }),
  step(3, "open", { ...using, tenant: one(undefined) }),
  step(1, "wait", { seconds: one(SERVICE_TTL, SERVICE_TTL + TOLERANCE) }),
] as const;

const anyStep = fc.oneof(...sessions, ...signIns, ...apiKeys, ...changes, ...hops, ...uses);

/** Most histories keep to a few kinds of step, which then meet each other far more often. */
const mixes: (typeof anyStep)[] = [
  fc.oneof(...races),
  fc.oneof(...sessions, ...uses),
  fc.oneof(...signIns, ...apiKeys, ...changes, ...uses),
  fc.oneof(...signIns, ...changes, ...hops, ...uses),
  fc.oneof(...apiKeys, ...hops, ...uses),
  fc.oneof(...relays),
  anyStep,
];

const skew = one(0, 2, -2, TOLERANCE / 2, -TOLERANCE / 2, TOLERANCE / 2, -TOLERANCE / 2);

export const histories = fc.record({
  setup: fc.record({ skews: fc.tuple(skew, skew, skew, skew, skew), grace: one(false, true, true) }),
  steps: fc.oneof(...mixes.map((mix) => fc.array(mix, { maxLength: 60, size: "max" }))),
});

export type History = ValueOf<typeof histories>;
export type Step<Name = string> = Extract<ValueOf<typeof anyStep>, { do: Name }>;
