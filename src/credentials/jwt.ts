import { ALGORITHMS, type Key } from "../keys/key.js";
import { type KeyOptions, KeySet } from "../keys/key-set.js";
import { peek, type TokenChecks, tokenType, type VerifiedToken, verifyToken } from "../keys/verify.js";
import {
  type Authenticator,
  type CredentialSource,
  type GateContext,
  type Verified,
  verifiesOnce,
} from "../model/authenticator.js";
import type { AuthorizationLimit } from "../model/authorization-limit.js";
import type { Claims } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { claimSharer } from "../model/shared-parts.js";
import { MAX_CLOCK_TOLERANCE } from "../model/store.js";
import {
  type Clock,
  checkOptions,
  type Duration,
  parseClock,
  parseDuration,
  parseFlag,
  parseText,
  parseTexts,
  refuseInProduction,
  toList,
} from "../options/parse.js";
import { type ClaimMapping, compileClaims, LOGIN_TIME_CLAIM, type RequiredClaim } from "./claims.js";

/** Options of `jwt`. */
export interface JwtOptions extends KeyOptions {
  /** The exact `iss`. For several issuers, give the gate one `jwt()` each. */
  readonly issuer: string;
  /** The token's `aud` must hold one of these. */
  readonly audience?: string | readonly string[];
  /** Accepts tokens that the issuer made for any other service. */
  readonly dangerouslyAcceptAnyAudience?: boolean;
  /** Accepts expired tokens. Refused when `NODE_ENV` is `production`. */
  readonly dangerouslyAcceptExpiredTokens?: boolean;
  /** Narrows the algorithms that the keys allow. */
  readonly algorithms?: readonly string[];
  /** The `typ` headers allowed, with `""` for none. Default: none, `JWT`, `JOSE` and `at+jwt`. */
  readonly types?: readonly string[];
  readonly claims?: ClaimMapping;
  readonly require?: readonly RequiredClaim[];
  /** The most that this issuer may assert for its callers; the rest is dropped. Default: anything. */
  readonly ceiling?: AuthorizationLimit;
  readonly from?: CredentialSource | readonly CredentialSource[];
  /** Default `"5s"`, at most `"5m"`. */
  readonly clockTolerance?: Duration;
  readonly clock?: Clock;
}

/** How a provider departs from plain JWTs. */
export interface JwtProfile {
  /** Names the preset in messages. */
  readonly name: string;
  /** The issuer that claims belong to, or `undefined` if it is not ours. It is also given unverified claims. */
  issuerOf?(claims: Claims): string | undefined;
  /** Where the audience is, if not in `aud`. */
  audienceOf?(claims: Claims): unknown;
  /** The JWK `use` of its signature keys. */
  readonly keyUse?: string;
  /** Further checks of a verified token. It refuses by throwing. */
  check?(claims: Claims, context: { token: string; key: Key; issuer: string; latest: number }): void;
}

const OPTIONS: (keyof JwtOptions)[] = [
  "issuer",
  "audience",
  "keys",
  "remoteKeys",
  "fetch",
  "algorithms",
  "types",
  "claims",
  "require",
  "ceiling",
  "from",
  "clockTolerance",
  "clock",
  "dangerouslyAcceptAnyAudience",
  "dangerouslyAcceptExpiredTokens",
];

/** Accepts one issuer's JWT access tokens. Signature, issuer, audience and expiry are always checked. */
export function jwt(options: JwtOptions): Authenticator {
  return profiledJwt(options, { name: "jwt" });
}

export function parseTolerance(name: string, tolerance: Duration = "5s"): number {
  return parseDuration(`${name}: clockTolerance`, tolerance, { min: 0, max: MAX_CLOCK_TOLERANCE });
}

/** Reads the audience options. `undefined` means that the check is waived. */
export function parseAudience(
  name: string,
  options: Pick<JwtOptions, "audience" | "dangerouslyAcceptAnyAudience">,
): string[] | undefined {
  const audience = parseTexts(`${name}: audience`, toList(options.audience));
  const waived = parseFlag(`${name}: dangerouslyAcceptAnyAudience`, options.dangerouslyAcceptAnyAudience);
  if (waived && audience.length > 0) throw new TypeError(`${name}: audience contradicts dangerouslyAcceptAnyAudience`);
  if (!waived && audience.length === 0) throw new TypeError(`${name}: audience is required`);
  return waived ? undefined : audience;
}

function parseTypes(name: string, types: readonly string[] = ["", "JWT", "JOSE", "at+jwt"]): string[] {
  const allowed = Array.isArray(types) ? types.map(tokenType) : [];
  // Our refresh and service tokens are never access tokens, whatever the options say.
  if (allowed.length === 0 || allowed.some((type) => type === "?" || type.startsWith("sallyport-"))) {
    throw new TypeError(`${name}: types must list the "typ" headers of access tokens`);
  }
  return allowed;
}

function parseAlgorithms(name: string, algorithms: readonly string[] = ALGORITHMS): readonly string[] {
  const allowed = parseTexts(`${name}: algorithms`, algorithms);
  if (allowed.length === 0 || !allowed.every((algorithm) => ALGORITHMS.includes(algorithm))) {
    throw new TypeError(`${name}: algorithms must be among ${ALGORITHMS.join(", ")}`);
  }
  return allowed;
}

function holdsFunction(value: unknown): boolean {
  return (
    typeof value === "function" ||
    (typeof value === "object" && value !== null && Object.values(value).some(holdsFunction))
  );
}

/** `given` is the part of the options that the user wrote. */
export function profiledJwt(
  options: JwtOptions,
  profile: JwtProfile,
  given: Partial<JwtOptions> = options,
): Authenticator {
  const { name } = profile;
  checkOptions(name, options, OPTIONS);
  const issuer = parseText(`${name}: issuer`, options.issuer);
  const audience = parseAudience(name, options);
  const allowExpired = parseFlag(`${name}: dangerouslyAcceptExpiredTokens`, options.dangerouslyAcceptExpiredTokens);
  if (allowExpired) refuseInProduction(`${name}: dangerouslyAcceptExpiredTokens`);
  const now = parseClock(`${name}: clock`, options.clock);
  const checks: TokenChecks = {
    issuer: profile.issuerOf ? undefined : issuer,
    audience: profile.audienceOf ? undefined : audience,
    types: parseTypes(name, options.types),
    algorithms: parseAlgorithms(name, options.algorithms),
    tolerance: parseTolerance(name, options.clockTolerance),
    now,
    allowExpired,
  };
  const keySet = new KeySet(name, options, { now, issuer, use: profile.keyUse });
  const mapClaims = compileClaims(name, options.claims, options.require, options.ceiling);
  const issuerOf = profile.issuerOf ?? ((claims) => (claims.iss === issuer ? issuer : undefined));
  let unwarned: GateContext | undefined;
  const share = claimSharer();

  function toVerified(payload: VerifiedToken["payload"], from: string, standing: Verified["standing"]): Verified {
    const verified = mapClaims(payload, from);
    share(verified.claims as Record<string, unknown>);
    return Object.assign(verified, { expiresAt: allowExpired ? undefined : new Date(payload.exp * 1000), standing });
  }

  const authenticator: Authenticator = {
    name: issuer,
    from: options.from,
    clock: now,
    clockTolerance: `${checks.tolerance}ms`,
    accepts(token) {
      const claims = peek(token, 1);
      return claims !== undefined && issuerOf(claims) !== undefined && !isServiceToken(token);
    },
    async verify(token) {
      const { payload, key } = await verifyToken(token, keySet, checks);
      const verifiedIssuer = issuerOf(payload);
      if (verifiedIssuer === undefined) throw new AuthError("ISSUER_MISMATCH");
      if (profile.audienceOf && audience) {
        const named = toList(profile.audienceOf(payload));
        if (!audience.some((ours) => named.includes(ours))) throw new AuthError("AUDIENCE_MISMATCH");
      }
      // Taking it as a bearer token would undo the binding that its issuer promised (RFC 8705, RFC 9449).
      if (payload.cnf !== undefined) throw new AuthError("TOKEN_TYPE_MISMATCH", { cause: "it is bound to a key" });
      profile.check?.(payload, { token, key, issuer: verifiedIssuer, latest: now() + checks.tolerance });
      if (unwarned && LOGIN_TIME_CLAIM in payload) {
        unwarned.logger.warn({ issuer }, "logouts at this issuer cannot reach a gate without its store");
        unwarned = undefined;
      }
      return toVerified(payload, verifiedIssuer, keySet.watch(key));
    },
    attach(gate) {
      keySet.logTo(gate.logger);
      if (gate.privateStore) unwarned = gate;
      if (allowExpired) gate.logger.warn({ issuer }, "dangerouslyAcceptExpiredTokens is on: tokens never expire");
    },
    check: () => keySet.check(),
    keyAge: () => keySet.age,
  };
  verifiesOnce.set(authenticator.verify, {
    isVolatile: holdsFunction([given.claims, given.require]),
    async renew(token, standing) {
      const hasKeys =
        standing?.() !== "unsure" ||
        (await keySet.check().then(
          () => true,
          () => false,
        ));
      const payload = peek(token, 1) as VerifiedToken["payload"] | undefined;
      if (!payload || !hasKeys || standing?.() instanceof AuthError) return undefined;
      return toVerified(payload, issuerOf(payload) as string, standing);
    },
  });
  return authenticator;
}

/** The `typ` of the tokens that services send each other. */
export const SERVICE_TOKEN_TYPE = "sallyport-service+jwt";

/** Whether a token says that it is one of those. Nothing is verified here. */
export function isServiceToken(token: string): boolean {
  return tokenType(peek(token, 0)?.typ) === SERVICE_TOKEN_TYPE;
}
