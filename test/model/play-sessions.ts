// Plays logins, refreshes and logouts through AuthService, and on the model.
import { equal, ok } from "node:assert/strict";
import { AuthError, type TokenPair } from "sallyport";
import type { Chosen, Fleet } from "./fleet.js";
import { type Credential, isAbout, type Session } from "./model.js";
import { outcomeOf } from "./node.js";
import type { Step } from "./steps.js";
import * as w from "./world.js";

type Meanwhile = () => Promise<void>;

/** Holds the application's code up, once, for other steps. They run outside it, as another request would. */
function interruption(meanwhile: Meanwhile) {
  let reached: (resume: () => void) => void = () => {};
  const paused = new Promise<() => void>((resolve) => {
    reached = resolve;
  });
  let isFirst = true;
  return {
    async pause() {
      if (!isFirst) return;
      isFirst = false;
      await new Promise<void>(reached);
    },
    async around(request: Promise<unknown>) {
      const outcome = outcomeOf(request);
      const resume = await Promise.race([paused, outcome]);
      if (typeof resume !== "function") return resume;
      await meanwhile().finally(resume);
      return outcome;
    },
  };
}

function addPair(
  fleet: Fleet,
  gate: number,
  pair: Pick<Credential, "subject" | "session" | "roles" | "rawClaims">,
  { accessToken, refreshToken }: TokenPair,
): Credential {
  const { subject, session, roles, rawClaims } = pair;
  const now = fleet.world.clock(gate);
  const credential = {
    ...{ issuer: w.OURS, subject, audience: w.AUDIENCES[gate], session, roles, rawClaims, tenants: w.TENANTS },
    ...{ issuedBy: gate, issuedAt: now, expiresAt: now + w.ACCESS_TTL, refreshExpiresAt: now + w.REFRESH_TTL },
  };
  fleet.add(credential, { token: accessToken, refreshToken });
  return credential;
}

export async function login(fleet: Fleet, step: Step<"login">, meanwhile: Meanwhile): Promise<void> {
  const { world, model } = fleet;
  const { gate, subject, check, narrow, rawClaims } = step;
  const person = { issuer: w.OURS, subject };
  const { pause, around } = interruption(meanwhile);
  const read = { ...world.users[subject] };
  const revocations = () => model.revokedSubjects.filter((revoked) => isAbout(revoked, person)).length;
  let checks = 0;
  let revokedByOthers = false;
  fleet.application.login = async ({ password }) => {
    checks++;
    const user = { ...world.users[subject] };
    if (check === "outage") throw new AuthError("STORE_UNAVAILABLE");
    if (password !== `${user.password}`) return undefined;
    if (step.endsOtherSessions) await revokeAll(fleet, step);
    const before = revocations();
    await pause();
    revokedByOthers ||= revocations() > before;
    const claims = { narrow, ...(rawClaims && w.RAW_CLAIMS) };
    return { subject, roles: narrow ? [] : user.roles, tenantId: w.TENANTS[0], tenants: w.TENANTS, claims };
  };
  const password = check === "wrong" ? -1 : read.password;
  const request = fleet.node(gate).auth.login({ username: subject, password: `${password}` });
  const outcome = await around(request);

  const verdict = model.login({ subject, password, isOutage: check === "outage", read, revokedByOthers });
  const isIn = fleet.judge(revokedByOthers ? "raced login" : "login", outcome, verdict);
  equal(checks, verdict.checks, `The password check ran ${checks} times, and the model says ${verdict.checks}`);
  if (!isIn) return;
  const pair = { subject, session: { ended: false, narrow }, roles: narrow ? [] : verdict.roles, rawClaims };
  addPair(fleet, gate, pair, (await request).tokens as TokenPair);
}

export async function refresh(fleet: Fleet, chosen: Chosen, meanwhile: Meanwhile): Promise<void> {
  const { credential: pair, gate } = chosen;
  const { pause, around } = interruption(meanwhile);
  const roles = pair.session?.narrow ? [] : fleet.world.users[pair.subject as w.Subject].roles;
  fleet.application.loadClaims = async (subject, { claims }) => {
    const loaded = { ...claims, roles: claims.claims?.narrow ? [] : fleet.world.users[subject as w.Subject].roles };
    await pause();
    return loaded;
  };
  const request = fleet.node(gate).auth.refresh({ refreshToken: fleet.secrets.get(pair)?.refreshToken });
  const outcome = await around(request);
  if (!fleet.judge(pair.successor ? "replay" : "refresh", outcome, fleet.model.refresh(pair, gate))) return;
  const tokens = (await request).tokens as TokenPair;
  pair.successor ??= addPair(fleet, gate, { ...pair, roles }, tokens);
  ok(tokens.refreshToken === fleet.secrets.get(pair.successor)?.refreshToken, "A replay forked its session");
}

export async function logout(fleet: Fleet, chosen: Chosen, { by, all }: Step<"logout">): Promise<void> {
  const { credential, gate } = chosen;
  const refreshToken = by === "refresh" ? fleet.secrets.get(credential)?.refreshToken : "";
  const request = fleet.node(gate).auth.logout({ all, refreshToken }, { headers: fleet.headers(chosen) });
  if (!fleet.judge("logout", await outcomeOf(request), fleet.model.logout(credential, gate, by, all))) return;
  if (all) fleet.model.revokeSubject(credential, gate);
  (credential.session as Session).ended = true;
}

export async function revokeAll(fleet: Fleet, { gate, subject }: { gate: number; subject: string }): Promise<void> {
  await fleet.node(gate).sessions.revokeAll(subject);
  fleet.model.revokeSubject({ issuer: w.OURS, subject }, gate);
}
