import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import { isServiceToken, SERVICE_TOKEN_TYPE } from "../credentials/jwt.js";
import { parseTolerance } from "../credentials/jwt-options.js";
import { ALGORITHMS } from "../keys/key.js";
import { KEY_OPTIONS, type KeyOptions, KeySet } from "../keys/key-set.js";
import { peek, verifyToken } from "../keys/verify.js";
import { SERVICE_ISSUER } from "../model/actors.js";
import { type Authenticator, type Verified, verifiesOnce } from "../model/authenticator.js";
import { type AuthorizationLimit, compileLimit, underCeiling } from "../model/authorization-limit.js";
import { type AuthorizationInit, type Claims, toAuthorization } from "../model/caller.js";
import { mismatch } from "../model/causes.js";
import { AuthError } from "../model/errors.js";
import {
  type Clock,
  checkOptions,
  type Duration,
  parseClock,
  parseCount,
  parseEntries,
  parseFlag,
  parseText,
  parseTexts,
} from "../options/parse.js";
import { MAX_SERVICE_TTL, readActors, readDelegation } from "./payload.js";

/** A service that may call this one. */
export interface TrustedService extends KeyOptions {
  /** Its public keys, or the URL of its JWKS. */
  readonly keys: NonNullable<KeyOptions["keys"]>;
  /** Whether it may speak for callers other than itself. Default `false`. */
  readonly forUsers?: boolean;
  /** The most that it may assert for them; the rest is dropped. Default: anything. */
  readonly ceiling?: AuthorizationLimit;
  /** The issuers whose users it may speak for. Default: any. */
  readonly issuers?: readonly string[];
  /** The tenants that it may speak in. Default: any. */
  readonly tenants?: readonly string[];
  /** What it holds when it calls as itself. Its own token has no say in that. */
  readonly self?: AuthorizationInit;
}

/** Options of `trustedServices`. */
export interface TrustedServicesOptions {
  /** This service's name, which tokens must be made out to. */
  readonly audience: string;
  readonly services: Readonly<Record<string, TrustedService>>;
  /** The most services that a call may have come through. Default 5. */
  readonly maxChain?: number;
  /** Runs the gate's enrichers for users too, which can give back what a hop narrowed. Default `false`. */
  readonly enrichUsers?: boolean;
  /** Default `"5s"`. */
  readonly clockTolerance?: Duration;
  readonly clock?: Clock;
}

const FORMAT_CLAIMS = ["ver", "iss", "sub", "aud", "iat", "nbf", "exp", "jti", "act"];
const NOTHING = compileLimit("nothing", {});

/** Users' own checks and enrichers read `caller.claims` too, so what a service may not assert is not left there. */
const only = (claims: Claims, names: readonly string[]): Claims =>
  Object.fromEntries(Object.entries(claims).filter(([name]) => names.includes(name)));

function compileService(name: string, service: TrustedService, now: () => number, enrichUsers: boolean) {
  const label = `trustedServices: services.${name}`;
  checkOptions(label, service, [...KEY_OPTIONS, "forUsers", "ceiling", "issuers", "tenants", "self"]);
  const forUsers = parseFlag(`${label}.forUsers`, service.forUsers);
  const limit = service.ceiling === undefined ? undefined : compileLimit(`${label}.ceiling`, service.ceiling);
  const issuers = service.issuers === undefined ? undefined : parseTexts(`${label}.issuers`, service.issuers);
  const tenants = service.tenants === undefined ? undefined : parseTexts(`${label}.tenants`, service.tenants);
  if (tenants && enrichUsers)
    throw new TypeError(`${label}.tenants cannot hold with enrichUsers, which may add tenants`);
  const self = toAuthorization(service.self);

  function callerIn(claims: Claims, actors: string[]): Verified {
    if (claims.identity === undefined) {
      if (claims.sub !== name || actors.length > 1) throw new AuthError("CLAIM_INVALID");
      const identity = { issuer: SERVICE_ISSUER, subject: name, kind: CallerKind.SERVICE, actors };
      const own = underCeiling({ claims: only(claims, FORMAT_CLAIMS) }, NOTHING).claims;
      return { identity, authorization: self, claims: own, issuedAt: new Date((claims.iat as number) * 1000) };
    }
    if (!forUsers) throw new AuthError("DELEGATION_REFUSED");
    const delegated = readDelegation(claims, actors);
    const { issuer, tenantId } = delegated.identity;
    if (issuers?.includes(issuer) === false || tenants?.includes(tenantId) === false)
      throw new AuthError("DELEGATION_REFUSED");
    const kept = limit ? only(claims, [...FORMAT_CLAIMS, "identity", "credential"]) : claims;
    return underCeiling({ ...delegated, claims: kept, enrich: enrichUsers }, limit);
  }

  const grants = !forUsers ? [] : limit ? (service.ceiling?.grants ?? []) : ("any" as const);
  return { keySet: new KeySet(label, service, { now }), forUsers, grants, callerIn };
}

/** Accepts the tokens of `createServiceIdentity`, each service's by its own keys alone. */
export function trustedServices(options: TrustedServicesOptions): Authenticator {
  checkOptions("trustedServices", options, [
    "audience",
    "services",
    "maxChain",
    "enrichUsers",
    "clockTolerance",
    "clock",
  ]);
  const audience = [parseText("trustedServices: audience", options.audience)];
  const maxChain = parseCount("trustedServices: maxChain", options.maxChain ?? 5);
  const enrichUsers = parseFlag("trustedServices: enrichUsers", options.enrichUsers);
  const tolerance = parseTolerance("trustedServices", options.clockTolerance);
  const now = parseClock("trustedServices: clock", options.clock);
  const entries = parseEntries("trustedServices: services", options.services);
  if (entries.length === 0) throw new TypeError("trustedServices: services must list at least one");
  const services = new Map(entries.map(([name, service]) => [name, compileService(name, service, now, enrichUsers)]));
  const all = [...services.values()];

  const authenticator: Authenticator = {
    name: SERVICE_ISSUER,
    clock: now,
    clockTolerance: `${tolerance}ms`,
    provides: {
      services: [...services.keys()],
      grants: all.some(({ grants }) => grants === "any") ? "any" : all.flatMap(({ grants }) => grants),
    },
    accepts: isServiceToken,
    async verify(token) {
      if (!isServiceToken(token)) throw new AuthError(peek(token, 0) ? "TOKEN_TYPE_MISMATCH" : "TOKEN_MALFORMED");
      const issuer = peek(token, 1)?.iss as string;
      const service = services.get(issuer);
      if (!service) throw new AuthError("ISSUER_MISMATCH", { cause: mismatch('"iss"', issuer, [...services.keys()]) });
      const checks = { issuer, audience, types: [SERVICE_TOKEN_TYPE], algorithms: ALGORITHMS, now, tolerance };
      const { payload, key } = await verifyToken(token, service.keySet, checks);
      const actors = readActors(payload, maxChain);
      const isBrief = (payload.exp - (payload.iat as number)) * 1000 <= MAX_SERVICE_TTL;
      if (payload.ver !== 1 || !isBrief || actors[0] !== issuer) throw new AuthError("CLAIM_INVALID");
      const keyStanding = service.keySet.watch(key);
      return {
        ...service.callerIn(payload, actors),
        // `expiresAt` is the original credential's, which streams go by. New calls stop with this token.
        standing() {
          const standing = keyStanding?.() ?? "good";
          return standing === "good" && now() >= payload.exp * 1000 ? "unsure" : standing;
        },
      };
    },
    attach(gate) {
      for (const { keySet } of all) keySet.logTo(gate.logger);
      if (gate.privateStore && all.some(({ forUsers }) => forUsers)) {
        gate.logger.warn({}, "trustedServices: without a shared store, a logout elsewhere ends no stream at this gate");
      }
    },
    // No `check`: a service must be able to start, and be healthy, while one that calls it is down.
    keyAge() {
      const ages = all.flatMap(({ keySet }) => keySet.age ?? []);
      return ages.length === 0 ? undefined : Math.max(...ages);
    },
  };
  verifiesOnce.set(authenticator.verify, { isVolatile: false });
  return authenticator;
}
