import { type Authenticator, type Renewal, type Verified, verifiesOnce } from "../model/authenticator.js";
import { claimsOf } from "../model/authorization-limit.js";
import { type Caller, toAuthorization, toIdentity } from "../model/caller.js";
import type { MaybePromise } from "../model/deadline.js";
import { MAX_CLOCK_TOLERANCE } from "../model/store.js";
import { createCaller, type Origin } from "../model/verified-caller.js";
import { parseClock, parseDuration, parseText } from "../options/parse.js";
import type { Found } from "./enrich.js";
import { packRevocationKeys, type Revocable } from "./revocable.js";

/** An authenticator with its options checked. Times are in milliseconds. */
export interface Verifier {
  readonly authenticator: Authenticator;
  readonly now: () => number;
  readonly tolerance: number;
  /** How long a lookup for one of its credentials is believed. */
  readonly ttl: number;
  /** Set for our own JWT authenticators. */
  readonly renewal: Renewal | undefined;
  /** Whether its verdict follows from the token alone, so that neither `ttl` nor a change has it asked again. */
  readonly isFixed: boolean;
}

export function toVerifier(authenticator: Authenticator, cacheTtl: number): Verifier {
  const name = `authenticators: ${authenticator.name}`;
  const { clock, clockTolerance = "0s", cacheFor = `${cacheTtl}ms` } = authenticator;
  // Whoever sets `cacheFor` wants it asked again.
  const renewal = authenticator.cacheFor === undefined ? verifiesOnce.get(authenticator.verify) : undefined;
  return {
    authenticator,
    now: parseClock(`${name}: clock`, clock),
    tolerance: parseDuration(`${name}: clockTolerance`, clockTolerance, { min: 0, max: MAX_CLOCK_TOLERANCE }),
    ttl: Math.min(parseDuration(`${name}: cacheFor`, cacheFor, { min: 0 }), cacheTtl),
    renewal,
    isFixed: renewal?.isVolatile === false,
  };
}

/** A verified credential. The credential's own text is not kept. */
export interface Entry extends Revocable {
  readonly verifier: Verifier;
  /** The caller before enrichment. */
  readonly verified: Caller;
  readonly standing: Verified["standing"];
  readonly used: Verified["used"];
  readonly mayEnrich: boolean;
  /** The version when its verification began. */
  readonly asOf: number;
  /** The version when a call last began to look its caller up. */
  decidedAsOf: number;
  /** When new calls stop being served from it, by the verifier's clock. */
  cachedUntil: number;
  /** Its latest enrichment. */
  profile: Profile | undefined;
  /** Whether a service token has been signed for its caller. */
  isDelegated: boolean;
}

/** One enrichment of a credential: its caller at home, and in each tenant that calls have selected. */
export interface Profile extends Origin {
  readonly entry: Entry;
  /** The version when it began. */
  readonly asOf: number;
  /** By the verifier's clock. */
  readonly until: number;
  home: MaybePromise<Caller>;
  /** Left out until the lookup or a call says something about tenants. */
  tenants: { readonly found: Found; readonly selected: Map<string, MaybePromise<Caller>> } | undefined;
}

/** Whether only a change for everyone, and not its age, has this entry's caller looked up again. */
export function isOutdatedByEveryone(
  { decidedAsOf, verifier, cachedUntil, profile }: Entry,
  everyone: number,
): boolean {
  return everyone > decidedAsOf && verifier.now() < Math.min(cachedUntil, profile?.until ?? cachedUntil);
}

export function expiresAt({ verified }: Pick<Entry, "verified">): number {
  return verified.expiresAt?.getTime() ?? Number.POSITIVE_INFINITY;
}

/** Checks what an authenticator answered, since that may be the user's own. It was asked at `started`, by its clock. */
export function toEntry(result: Verified, verifier: Verifier, asOf: number, started: number): Entry {
  const { identity, tokenId, sessionId, standing, used } = result;
  if (tokenId) parseText("tokenId", tokenId);
  if (sessionId) parseText("sessionId", sessionId);
  const parts = {
    identity: toIdentity(
      identity.issuer === undefined ? { ...identity, issuer: verifier.authenticator.name } : identity,
    ),
    authorization: toAuthorization(result.authorization),
    claims: claimsOf(result),
    expiresAt: result.expiresAt,
  };
  const verified = createCaller(parts, result);
  const signedUntil = verifier.isFixed ? (verified.claims.exp as number) * 1000 : 0;
  const end = expiresAt({ verified });
  return {
    verifier,
    verified,
    // Binding keeps the whole result in memory, and our own functions do not need it.
    standing: verifier.renewal ? standing : standing?.bind(result),
    used: used?.bind(result),
    mayEnrich: result.enrich !== false,
    revocationKeys: packRevocationKeys(verified),
    clearAt: -1,
    asOf,
    decidedAsOf: asOf,
    cachedUntil: Math.min(end, Math.max(started + verifier.ttl, signedUntil)),
    profile: undefined,
    isDelegated: false,
  };
}
