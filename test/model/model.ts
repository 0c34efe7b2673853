// The guarantees of SECURITY.md, as plain data and functions. Nothing here is cached, and no library code runs.
import type { Reason } from "sallyport";
import {
  API_KEYS,
  ATTEMPTS,
  AUDIENCES,
  FRONT_CEILING,
  GRACE,
  OURS,
  PARTNER,
  PARTNER_CEILING,
  type Person,
  ROLES,
  type RuleName,
  SERVICES,
  type Subject,
  TOLERANCE,
  type World,
} from "./world.js";

/** One sign-in. A narrow one never holds a role, whatever its user does. */
export interface Session {
  ended: boolean;
  readonly narrow?: boolean;
}

/** An access token with its refresh token, a partner's token, an API key or a service token. */
export interface Credential extends Person {
  /** Without one, it is good at every gate. */
  readonly audience?: string;
  /** Both by its issuer's clock. */
  readonly issuedAt: number;
  readonly expiresAt: number;
  /** What its issuer wrote, trusted or not. The first tenant is its home. */
  readonly roles: readonly string[];
  readonly tenants: readonly string[];
  readonly rawClaims?: boolean;
  revoked?: boolean;

  readonly session?: Session;
  readonly issuedBy?: number;
  readonly refreshExpiresAt?: number;
  /** What its refresh token was exchanged for. */
  successor?: Credential;

  readonly partnerKey?: number;
  readonly emailVerified?: boolean;
  readonly owner?: Person;

  /** The service that signed it, the credential that it speaks for, and how many changes had been announced by then. */
  readonly service?: string;
  readonly user?: Credential;
  readonly signedAfter?: number;
}

export interface Call {
  readonly credential: Credential;
  readonly gate: number;
  readonly tenant?: string;
  readonly rule: RuleName;
  /** Set for an open stream: how many changes had been announced when it opened. */
  readonly openedAfter?: number;
}

interface Login {
  readonly subject: Subject;
  readonly password: number;
  readonly isOutage: boolean;
  /** The user when the check began. */
  readonly read: World["users"][Subject];
  readonly revokedByOthers: boolean;
}

/** A call must be refused if `must` names a reason. It may be refused only for a reason in `must` or `may`. */
export interface Verdict {
  readonly must: readonly Reason[];
  readonly may?: readonly Reason[];
}

/** An account change or a `gate.invalidate`. Without an issuer, it is about the subject at all of them. */
export interface Change extends Partial<Person> {
  /** It was announced as a change for everyone, though only this person changed. */
  readonly isUnnamed?: boolean;
}

const reasons = (found: Partial<Record<Reason, unknown>>) =>
  (Object.keys(found) as Reason[]).filter((reason) => found[reason]);

export const isAbout = (change: Partial<Person>, { issuer, subject }: Person): boolean =>
  (change.issuer ?? issuer) === issuer && (change.subject ?? subject) === subject;

export class Model {
  readonly world: World;
  readonly credentials: Credential[] = [];
  readonly changes: Change[] = [];
  /** Roles by issuer, subject and whether the account is named by subject or by email. */
  readonly accounts = new Map<string, string[] | undefined>();
  readonly roleTables = AUDIENCES.map((): Record<string, { permissions: string[] }> => ({ ...ROLES }));
  /** Each revocation of a subject, with the time on the gate that made it. */
  readonly revokedSubjects: (Person & { at: number })[] = [];
  readonly #wrongPasswords = { ada: 0, bob: 0 };

  constructor(world: World) {
    this.world = world;
  }

  /** Our own sessions and API keys end in the order of events, whatever the clocks say. */
  revokeSubject({ issuer, subject }: Person, gate: number): void {
    this.revokedSubjects.push({ issuer, subject, at: this.world.clock(gate) });
    for (const credential of this.credentials) {
      if (credential.service || !isAbout({ issuer, subject }, credential)) continue;
      if (issuer === OURS && credential.session) credential.session.ended = true;
      if (issuer === API_KEYS) credential.revoked = true;
    }
  }

  /** The roles that a credential's holder has while acting in a tenant. */
  rolesOf(credential: Credential, tenant = credential.tenants[0] ?? ""): string[] {
    const { issuer, subject, roles, user, emailVerified } = credential;
    if (user) return roles.filter((role) => FRONT_CEILING.roles.includes(role));
    const believed = issuer === PARTNER ? roles.filter((role) => PARTNER_CEILING.roles.includes(role)) : roles;
    const byEmail = emailVerified ? this.accounts.get(`${issuer} ${subject} email`) : undefined;
    const account = this.accounts.get(`${issuer} ${subject} subject`) ?? byEmail ?? [];
    return [...believed, ...account, ...this.world.rolesIn(credential, tenant)];
  }

  /** Whether a new call is admitted, or an open stream stays open. */
  call(call: Call): Verdict {
    const { credential, gate, tenant, openedAfter } = call;
    const { audience = AUDIENCES[gate], service, user, partnerKey } = credential;
    const isOpen = openedAfter !== undefined;
    // A stream gets no tolerance. One that a service opened lasts as long as its user's credential, or else for good.
    const streamEnd = service ? (user?.expiresAt ?? Number.POSITIVE_INFINITY) : credential.expiresAt;
    const callEnd = credential.expiresAt + (credential.issuer === API_KEYS && !service ? 0 : TOLERANCE);
    const must = reasons({
      AUDIENCE_MISMATCH: audience !== AUDIENCES[gate],
      TOKEN_EXPIRED: this.world.clock(gate) >= (isOpen ? streamEnd : callEnd),
      TOKEN_REVOKED: this.#isRevoked(user ?? credential),
      KEY_UNKNOWN: partnerKey !== undefined && !this.world.partnerKeys.includes(partnerKey),
      DELEGATION_REFUSED: user && (service !== "front" || this.#predatesRevocation(credential, signerOf(credential))),
      TENANT_DENIED: tenant !== undefined && !credential.tenants.includes(tenant),
      ...this.#denial(call),
    });
    if (!user || !isOpen) return { must };

    // What a service asserted is good until a change names its user during the stream. If one came before the stream,
    // it is good until its token expires. A change for everyone counts only if the first gate finds this user changed.
    const changes = (count = 0) => this.changes.slice(count).filter((change) => isAbout(change, user));
    const isNamedAfter = (count = 0) => changes(count).some(({ isUnnamed }) => !isUnnamed);
    const now = this.world.clock(gate);
    const renewed = { ...credential, roles: this.rolesOf(user, credential.tenants[0]) };
    const isDue = isNamedAfter(openedAfter) || (isNamedAfter(credential.signedAfter) && now >= callEnd);
    const isDenied = reasons(this.#denial({ ...call, credential: renewed })).length > 0;
    // A gate allows for the signer having heard of a change late, by more real time than a history takes.
    const mayEnd =
      isNamedAfter(openedAfter) ||
      (isNamedAfter() && now >= credential.expiresAt) ||
      changes().some(({ isUnnamed }) => isUnnamed);
    return { must: isDue && isDenied ? [...must, "CALLER_CHANGED"] : must, may: mayEnd ? ["CALLER_CHANGED"] : [] };
  }

  /**
   * Whether a login succeeds, and how often its check runs. What the check read before someone else revoked its user
   * does not count. Otherwise it runs once, since it may spend a one-time code. Only wrong passwords use up attempts.
   */
  login({ subject, password, isOutage, read, revokedByOthers }: Login): Verdict & { checks: number; roles: string[] } {
    const user = revokedByOthers ? this.world.users[subject] : read;
    const outcome = { checks: revokedByOthers ? 2 : 1, roles: user.roles };
    if (this.#wrongPasswords[subject] >= ATTEMPTS) return { ...outcome, must: ["RATE_LIMITED"], checks: 0 };
    if (isOutage) return { ...outcome, must: ["STORE_UNAVAILABLE"] };
    if (password === user.password) return { ...outcome, must: [] };
    this.#wrongPasswords[subject]++;
    return { ...outcome, must: ["LOGIN_FAILED"] };
  }

  /** Whether a refresh token is exchanged. A replay outside the grace window ends its session. */
  refresh(pair: Credential, gate: number): Verdict {
    const must = this.#unusable(pair, gate, pair.refreshExpiresAt);
    if (must.length > 0 || !this.#isSpent(pair, gate)) return { must };
    (pair.session as Session).ended = true;
    return { must: ["TOKEN_REVOKED"] };
  }

  /** Any token of a session may end it. To end the user's others too, it must still be good. */
  logout(pair: Credential, gate: number, by: "access" | "refresh", all: boolean): Verdict {
    if (!all) return { must: reasons({ AUDIENCE_MISMATCH: pair.audience !== AUDIENCES[gate] }) };
    const must = this.#unusable(pair, gate, by === "access" ? pair.expiresAt : pair.refreshExpiresAt);
    return { must: (by === "access" ? pair.revoked : this.#isSpent(pair, gate)) ? [...must, "TOKEN_REVOKED"] : must };
  }

  #unusable(pair: Credential, gate: number, expiresAt = 0): Reason[] {
    return reasons({
      AUDIENCE_MISMATCH: pair.audience !== AUDIENCES[gate],
      TOKEN_EXPIRED: this.world.clock(gate) >= expiresAt + TOLERANCE,
      TOKEN_REVOKED: pair.session?.ended,
    });
  }

  /** Only the gate that began a grace window may end it by its own clock. */
  #isSpent({ successor }: Credential, gate: number): boolean {
    if (!successor) return false;
    return (
      !this.world.setup.grace || (successor.issuedBy === gate && this.world.clock(gate) > successor.issuedAt + GRACE)
    );
  }

  #isRevoked(credential: Credential): boolean {
    const isOutside = credential.issuer !== OURS && credential.issuer !== API_KEYS;
    return credential.revoked || credential.session?.ended || (isOutside && this.#predatesRevocation(credential));
  }

  /** The clock of a partner or a service is taken at its word. */
  #predatesRevocation(credential: Credential, of: Person = credential): boolean {
    return this.revokedSubjects.some((revoked) => isAbout(revoked, of) && credential.issuedAt <= revoked.at);
  }

  #denial({ credential, gate, tenant, rule }: Call): Partial<Record<Reason, boolean>> {
    const { issuer, subject, service, rawClaims } = credential;
    const roles = this.rolesOf(credential, tenant);
    const permissions = roles.flatMap((role) => this.roleTables[gate]?.[role]?.permissions ?? []);
    // We believe all of our own raw claims, the partner's up to its ceiling, and none of a service's.
    const claimsOf = rawClaims && !service ? issuer : undefined;
    return {
      signedIn: {},
      read: { PERMISSION_MISSING: !permissions.includes("read") },
      write: { PERMISSION_MISSING: !permissions.includes("write") },
      admin: { ROLE_MISSING: !roles.includes("admin") },
      ours: { ISSUER_NOT_ALLOWED: issuer !== OURS },
      fromFront: { SERVICE_NOT_ALLOWED: service !== "front" },
      lowBit: { MASK_MISSING: claimsOf !== OURS && claimsOf !== PARTNER },
      highBit: { MASK_MISSING: claimsOf !== OURS },
      group: { GROUP_MISSING: claimsOf !== OURS },
      ledger: { MASK_MISSING: !this.accounts.get(`${issuer} ${subject} subject`)?.includes("admin") },
    }[rule];
  }
}

export const signerOf = ({ service = "" }: Credential): Person => ({ issuer: SERVICES, subject: service });
