// Plays a history on both the real nodes and the model.
import { decodeJwt } from "jose";
import type { Store } from "sallyport";
import { type Chosen, Fleet, type RunOptions } from "./fleet.js";
import { type Credential, isAbout } from "./model.js";
import { outcomeOf } from "./node.js";
import { login, logout, refresh, revokeAll } from "./play-sessions.js";
import type { History, Step } from "./steps.js";
import { emailOf, partnerToken, type Service, withRawClaims } from "./tokens.js";
import * as w from "./world.js";

const gatesFor = ({ audience }: Credential) =>
  [...w.AUDIENCES.keys()].filter((gate) => audience === undefined || w.AUDIENCES[gate] === audience);

/** The credential and the gate that a step means, if there is such a credential. */
function choose({ model }: Fleet, step: Extract<Step, { back: number }>): Chosen | undefined {
  const fitting = model.credentials.filter(({ issuer, service, successor }) => {
    if (step.do === "refresh" && step.replay) return successor !== undefined;
    if (step.do === "refresh" || step.do === "logout") return issuer === w.OURS && !service;
    return step.do === "call" || step.do === "open" || !service;
  });
  const credential = fitting[fitting.length - 1 - (step.back % fitting.length)];
  if (!credential) return undefined;
  const gates = gatesFor(credential);
  const stays = step.do === "revoke" || gates.includes(step.gate) || ("anywhere" in step && step.anywhere);
  return { credential, gate: stays ? step.gate : (gates[step.gate % gates.length] as number) };
}

async function revokeSubject(fleet: Fleet, gate: number, { issuer, subject }: w.Person): Promise<void> {
  await fleet.node(gate).revoke({ issuer, subject });
  fleet.model.revokeSubject({ issuer, subject }, gate);
}

async function revoke(fleet: Fleet, credential: Credential, step: Step<"revoke">): Promise<void> {
  const { issuer, subject, session } = credential;
  const node = fleet.node(step.gate);
  if (step.by === "subject") return revokeSubject(fleet, step.gate, credential);
  const { jti, sid } = session ? decodeJwt<{ sid: string }>(fleet.secrets.get(credential)?.token ?? "") : {};
  if (session && step.by === "session") {
    await node.revoke({ issuer, sessionId: sid });
    session.ended = true;
  } else {
    await (session ? node.revoke({ issuer, tokenId: jti }) : node.apiKeys.revoke(subject));
    credential.revoked = true;
  }
}

/** A service may hand out a token that it signed a while ago, so the model reads the times from it. */
async function addServiceToken(
  fleet: Fleet,
  token: string,
  { service, rawClaims }: { service: Service; rawClaims: boolean },
  says: Omit<Credential, "issuedAt" | "expiresAt">,
): Promise<void> {
  const { iat: issuedAt = 0 } = decodeJwt(token);
  const expiresAt = Math.min(issuedAt + w.SERVICE_TTL, says.user?.expiresAt ?? Number.POSITIVE_INFINITY);
  const signed = { service, rawClaims, issuedAt, expiresAt, signedAfter: fleet.model.changes.length };
  const credential = { ...says, ...signed, audience: w.AUDIENCES[w.HOP] };
  fleet.add(credential, { token: rawClaims ? await withRawClaims(token, service) : token });
}

async function forward(fleet: Fleet, chosen: Chosen, step: Step<"forward">): Promise<void> {
  // What a lagging gate would assert cannot be known.
  if (chosen.gate === fleet.lagging) return;
  const { credential: user, gate } = chosen;
  const { tenant = user.tenants[0] as string } = step;
  const call = { ...chosen, tenant: step.tenant, rule: "signedIn" } as const;
  const node = fleet.node(gate);
  const caller = node.gate.authenticate(fleet.headers(call));
  if (!fleet.judgeCall("call", await outcomeOf(caller), call)) return;
  const token = node.identities[step.service].tokenFor("orders", await caller);
  const isOver = fleet.world.clock(gate) >= user.expiresAt;
  if (!fleet.judge("forward", await outcomeOf(token), { must: isOver ? ["TOKEN_EXPIRED"] : [] })) return;
  const { issuer, subject } = user;
  const roles = fleet.model.rolesOf(user, tenant);
  await addServiceToken(fleet, await token, step, { issuer, subject, user, roles, tenants: [tenant] });
}

async function addPartnerToken(fleet: Fleet, step: Step<"partnerToken">): Promise<void> {
  const { subject, roles, rawClaims, emailVerified } = step;
  const now = fleet.world.clock("partner");
  const credential = {
    ...{ issuer: w.PARTNER, subject, roles, rawClaims, emailVerified, tenants: w.TENANTS, session: { ended: false } },
    ...{ issuedAt: now, expiresAt: now + w.ACCESS_TTL, partnerKey: fleet.world.partnerKeys.at(-1) },
  };
  fleet.add(credential, { token: await partnerToken(credential) });
}

async function addApiKey(fleet: Fleet, { gate, issuer, subject, roles, expires }: Step<"apiKey">): Promise<void> {
  const owner = { issuer, subject };
  const expiresIn = expires ? (`${w.ACCESS_TTL}s` as const) : "never";
  const { key, apiKey } = await fleet.node(gate).apiKeys.create({ owner, roles, tenantId: "acme", expiresIn });
  const issuedAt = fleet.world.clock(gate);
  const expiresAt = issuedAt + (expires ? w.ACCESS_TTL : Number.POSITIVE_INFINITY);
  const credential = { issuer: w.API_KEYS, subject: apiKey.id, owner, roles, tenants: ["acme"], issuedAt, expiresAt };
  fleet.add(credential, { token: key });
}

async function setAccount(fleet: Fleet, { gate, issuer, subject, byEmail, roles }: Step<"setAccount">): Promise<void> {
  const { accounts } = fleet.node(gate);
  const name = byEmail ? { issuer, email: emailOf(subject) } : { issuer, subject };
  await (roles ? accounts.put({ ...name, roles }) : accounts.delete(name));
  const account = byEmail ? "email" : "subject";
  fleet.model.accounts.set(`${issuer} ${subject} ${account}`, roles);
  fleet.model.changes.push({ issuer, subject });
}

/** The partner signs with a new key. Then enough time passes for every gate's copy of its keys to be due. */
async function rotateKey(fleet: Fleet, withdraw: boolean): Promise<void> {
  const { world } = fleet;
  world.partnerKeys = [...(withdraw ? [] : world.partnerKeys), (world.partnerKeys.at(-1) as number) + 1];
  // A fetch that is under way has the old keys, and must not end after the clocks have moved.
  await fleet.ready();
  world.time += w.KEY_SET_TTL;
}

/** Does what a step says, to a credential that is already chosen if it needs one. */
async function act(fleet: Fleet, step: Step, chosen: Chosen): Promise<unknown> {
  const { world, model } = fleet;
  const meanwhile = (steps: readonly Step[]) => async () => {
    await fleet.settle();
    for (const other of steps) await playStep(fleet, other);
  };
  switch (step.do) {
    case "login":
      return login(fleet, step, meanwhile(step.during));
    case "refresh":
      return refresh(fleet, chosen, meanwhile(step.during));
    case "logout":
      return logout(fleet, chosen, step);
    case "partnerToken":
      return addPartnerToken(fleet, step);
    case "apiKey":
      return addApiKey(fleet, step);
    case "serviceToken": {
      const token = await fleet.node(step.gate).identities[step.service].tokenFor("orders", "self");
      const says = { issuer: w.SERVICES, subject: step.service, roles: w.SERVICE_ROLES, tenants: [] };
      return addServiceToken(fleet, token, step, says);
    }
    case "forward":
      return forward(fleet, chosen, step);
    case "call":
      return Promise.all(w.RULE_NAMES.map((rule) => fleet.call({ ...chosen, tenant: step.tenant, rule })));
    case "open":
      return Promise.all(w.RULE_NAMES.map((rule) => fleet.open({ ...chosen, tenant: step.tenant, rule })));
    case "revoke":
      return revoke(fleet, chosen.credential, step);
    case "revokeAll":
      return revokeAll(fleet, step);
    case "revokeService":
      return revokeSubject(fleet, step.gate, { issuer: w.SERVICES, subject: step.service });
    case "revokeOwner":
      for (const key of model.credentials) if (key.owner && isAbout(key.owner, step)) key.revoked = true;
      return fleet.node(step.gate).apiKeys.revokeByOwner({ issuer: step.issuer, subject: step.subject });
    case "setPassword":
      world.users[step.subject].password++;
      return revokeAll(fleet, step);
    case "setRoles":
      world.users[step.subject].roles = step.roles;
      return step.revokeAll && revokeAll(fleet, step);
    case "setAccount":
      return setAccount(fleet, step);
    case "setTenantRoles": {
      const subject = step.everyone ? undefined : step.subject;
      world.tenantRoles.set(`${step.issuer} ${step.subject} ${step.tenant}`, step.roles);
      model.changes.push(step.everyone ? { issuer: step.issuer, subject: step.subject, isUnnamed: true } : { subject });
      return fleet.node(step.gate).gate.invalidate(subject);
    }
    case "defineRole":
      Object.assign(model.roleTables[step.gate] ?? {}, { [step.role]: { permissions: step.permissions } });
      return fleet.node(step.gate).gate.roles.set(step.role, { permissions: step.permissions });
    case "rotateKey":
      return rotateKey(fleet, step.withdraw);
    case "wait":
      world.time += step.seconds;
      return;
    case "lag":
      return fleet.lag(step.gate);
  }
}

/** A change holds at once on the gate that made it, and on the others when they have heard from the store. */
async function playStep(fleet: Fleet, step: Step): Promise<void> {
  const chosen = "back" in step ? choose(fleet, step) : undefined;
  if ("back" in step && !chosen) return;
  await act(fleet, step, chosen as Chosen);
  const gate = chosen?.gate ?? ("gate" in step ? step.gate : undefined);
  if (gate !== undefined && step.do !== "call" && step.do !== "open")
    await fleet.survey(gate, (credential) => gatesFor(credential).includes(gate));
  await fleet.settle();
  await fleet.checkStreams();
}

/** Throws at the first answer that the model does not allow. At the end, every credential is tried everywhere. */
export async function play({ setup, steps }: History, stores: readonly Store[], options: RunOptions): Promise<void> {
  const fleet = new Fleet(setup, stores, options);
  try {
    await fleet.ready();
    for (const step of steps) await playStep(fleet, step);
    await fleet.lag(undefined);
    for (const gate of w.AUDIENCES.keys()) {
      for (const tenant of [undefined, "globex"]) await fleet.survey(gate, () => true, tenant);
    }
  } finally {
    await fleet.close();
  }
}
