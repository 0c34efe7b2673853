import { hash } from "node:crypto";
import { LRUCache } from "lru-cache";
import type { Authenticator, Verified } from "../model/authenticator.js";
import { claimsOf } from "../model/authorization-limit.js";
import { type Caller, createCaller, expiryOf, toAuthorization, toIdentity } from "../model/caller.js";
import { type Deadline, type MaybePromise, withDeadline } from "../model/deadline.js";
import { AuthError, describeError } from "../model/errors.js";
import { redact } from "../model/redact.js";
import { MAX_CLOCK_TOLERANCE } from "../model/store.js";
import { parseClock, parseDuration, parseText } from "../options/parse.js";
import { enrich, Profile } from "./enrich.js";
import type { Settings } from "./options.js";
import { type Revocable, revocableOf } from "./revocable.js";
import type { LiveRevocations } from "./revocations.js";
import { chooseAuthenticator, type Presented, type Source } from "./sources.js";

/** How the gate keeps time for one authenticator's credentials. */
interface Timing {
  readonly now: () => number;
  readonly tolerance: number;
  readonly cacheFor: number;
}

/** A verified credential. The credential's own text is not kept. */
export interface Entry {
  readonly source: Source;
  readonly timing: Timing;
  /** The caller before enrichment. */
  readonly verified: Caller;
  readonly hooks: Pick<Verified, "enrich" | "standing" | "used">;
  readonly revocable: Revocable;
  readonly expiresAt: number;
  readonly cachedUntil: number;
  readonly profile: Profile;
}

type Unenriched = Omit<Entry, "profile">;

/** Whether an invalidation of this subject, or of everyone, concerns a caller. */
export function concerns(subject: string | undefined, { identity }: Caller): boolean {
  return subject === undefined || identity.subject === subject;
}

/** Turns credentials into callers: verifies, checks revocation and enriches, once per credential and cache lifetime. */
export class Callers {
  hits = 0;
  misses = 0;
  readonly #settings: Settings;
  readonly #revocations: () => LiveRevocations;
  readonly #timings = new Map<Authenticator, Timing>();
  /** Only successes are kept, so bad tokens neither fill it nor push good callers out. */
  readonly #cache: LRUCache<string, Entry>;
  readonly #verifying = new Map<string, Promise<Entry>>();
  /** For each lookup under way, the invalidations that have come since it began. */
  readonly #heard = new Set<(string | undefined)[]>();

  constructor(settings: Settings, revocations: () => LiveRevocations) {
    this.#settings = settings;
    this.#revocations = revocations;
    this.#cache = new LRUCache({ max: settings.cacheMax });
    for (const authenticator of settings.authenticators) {
      const name = `authenticators: ${authenticator.name}`;
      const { clock, clockTolerance = "0s", cacheFor = `${settings.cacheTtl}ms` } = authenticator;
      this.#timings.set(authenticator, {
        now: parseClock(`${name}: clock`, clock),
        tolerance: parseDuration(`${name}: clockTolerance`, clockTolerance, { min: 0, max: MAX_CLOCK_TOLERANCE }),
        cacheFor: Math.min(parseDuration(`${name}: cacheFor`, cacheFor, { min: 0 }), settings.cacheTtl),
      });
    }
  }

  get size(): number {
    return this.#cache.size;
  }

  /** The entry for a credential: at once if it is cached. The caller of this must still check revocation. */
  resolve(presented: Presented): MaybePromise<Entry> {
    const { credential, source } = presented;
    if (credential.length > this.#settings.maxTokenBytes) throw new AuthError("TOKEN_TOO_LARGE");
    const key = hash("sha256", credential, "base64");
    const cached = this.#cache.get(key);
    if (cached?.source === source) {
      if (cached.timing.now() < cached.cachedUntil && (cached.hooks.standing?.() ?? "good") === "good") {
        this.hits++;
        return cached;
      }
      this.#cache.delete(key);
    }
    this.misses++;
    const flight = key + source.id;
    return this.#verifying.get(flight) ?? this.#start(key, flight, presented);
  }

  /** An entry's caller in the tenant that a header asked for, or else in its own. */
  callerIn(entry: Entry, tenant: string | undefined): MaybePromise<Caller> {
    return (
      entry.profile.in(tenant) ??
      entry.profile.keep(
        tenant as string,
        this.enrichAgain(entry, tenant, (caller) => caller),
      )
    );
  }

  /** Enriches a verified caller again, for a tenant that it was let into. */
  enrichAgain<T>(entry: Entry, tenant: string | undefined, use: (caller: Caller) => T): Promise<T> {
    return this.#lookUp(
      () => entry,
      (_, profile) => use(profile.in(tenant) as Caller),
      tenant,
    );
  }

  invalidate(subject: string | undefined): void {
    for (const subjects of this.#heard) subjects.push(subject);
    if (subject === undefined) this.#cache.clear();
    const stale: string[] = [];
    this.#cache.forEach((entry, key) => {
      if (concerns(subject, entry.verified)) stale.push(key);
    });
    for (const key of stale) this.#cache.delete(key);
  }

  #start(key: string, flight: string, presented: Presented): Promise<Entry> {
    let authenticator: Authenticator;
    try {
      authenticator = chooseAuthenticator(presented);
    } catch (error) {
      throw withoutCredential(error, presented);
    }
    const timing = this.#timings.get(authenticator) as Timing;
    const verify = () => this.#verify(presented, authenticator, timing);
    if (timing.cacheFor === 0) {
      // An authenticator that allows no caching may be counting uses, so each call asks it exactly once.
      const once = verify();
      return this.#lookUp(() => once, toEntry);
    }
    const keep = (verified: Unenriched, profile: Profile) => {
      const entry = toEntry(verified, profile);
      this.#cache.set(key, entry);
      return entry;
    };
    const loading = this.#lookUp(verify, keep);
    const land = () => this.#verifying.delete(flight);
    this.#verifying.set(flight, loading);
    loading.then(land, land);
    return loading;
  }

  /**
   * Verifies and enriches, and starts over if the caller's data changed meanwhile. `use` runs in the same turn as that
   * check, so no invalidation can come between them.
   */
  async #lookUp<T>(
    verify: () => MaybePromise<Unenriched>,
    use: (verified: Unenriched, profile: Profile) => T,
    tenant?: string,
  ): Promise<T> {
    const { enrichers, timeout } = this.#settings;
    for (let attempt = 0; attempt < 3; attempt++) {
      const heard: (string | undefined)[] = [];
      this.#heard.add(heard);
      try {
        const found = await verify();
        const isPlain = enrichers.length === 0 || found.hooks.enrich === false;
        const profile = isPlain
          ? new Profile({ caller: found.verified, extras: [] })
          : await enrich(found.verified, enrichers, timeout, tenant);
        if (!heard.some((subject) => concerns(subject, found.verified))) return use(found, profile);
      } finally {
        this.#heard.delete(heard);
      }
    }
    throw new AuthError("CALLBACK_TIMEOUT", { cause: "the caller was invalidated during each attempt to look it up" });
  }

  async #verify(presented: Presented, authenticator: Authenticator, timing: Timing): Promise<Unenriched> {
    const revocations = this.#revocations();
    if (revocations.starting) await revocations.starting;
    const started = timing.now();
    let result: Verified | undefined;
    try {
      const verify = (deadline: Deadline) => authenticator.verify(presented.credential, deadline);
      result = await withDeadline(this.#settings.timeout, "CALLBACK_TIMEOUT", verify);
    } catch (error) {
      throw withoutCredential(error, presented);
    }
    if (!result) throw new AuthError("CREDENTIAL_INVALID");
    const verified = toCaller(result, authenticator);
    const expiresAt = verified.expiresAt?.getTime() ?? Number.POSITIVE_INFINITY;
    if (!(timing.now() < expiresAt + timing.tolerance)) throw expiryOf(verified);
    const revocable = revocableOf(verified);
    revocations.assertClear(revocable);

    const hooks = { enrich: result.enrich, standing: result.standing?.bind(result), used: result.used?.bind(result) };
    const cachedUntil = Math.min(expiresAt, started + timing.cacheFor);
    return { source: presented.source, timing, verified, hooks, revocable, expiresAt, cachedUntil };
  }
}

function toEntry(
  { source, timing, verified, hooks, revocable, expiresAt, cachedUntil }: Unenriched,
  profile: Profile,
): Entry {
  return { source, timing, verified, hooks, revocable, expiresAt, cachedUntil, profile };
}

function toCaller(result: Verified, authenticator: Authenticator): Caller {
  const { identity, tokenId, sessionId } = result;
  if (tokenId) parseText("tokenId", tokenId);
  if (sessionId) parseText("sessionId", sessionId);
  return createCaller(
    {
      identity: toIdentity(identity.issuer === undefined ? { ...identity, issuer: authenticator.name } : identity),
      authorization: toAuthorization(result.authorization),
      claims: claimsOf(result),
      expiresAt: result.expiresAt,
    },
    result,
  );
}

/** An authenticator's error may quote the credential, and causes are logged. */
function withoutCredential(error: unknown, { credential }: Presented): AuthError {
  if (error instanceof AuthError && error.cause === undefined) return error;
  const known = error instanceof AuthError ? error : undefined;
  const cause = redact(describeError(known ? known.cause : error), [credential], "[credential]");
  return new AuthError(known?.reason ?? "CALLBACK_FAILED", { cause, retryAfterSeconds: known?.retryAfterSeconds });
}
