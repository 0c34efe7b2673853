import type { Authorization } from "../../gen/sallyport/v1/identity_pb.js";
import { SERVICE_TOKEN_TYPE } from "../credentials/jwt.js";
import type { KeyInput } from "../keys/parse.js";
import { createSigner, type Jwks } from "../keys/signer.js";
import { actClaim } from "../model/actors.js";
import { type AuthorizationLimit, compileLimit } from "../model/authorization-limit.js";
import { ambient, currentCaller, REQUEST_ID_HEADER } from "../model/call.js";
import { type Caller, expiryOf, masksAsText } from "../model/caller.js";
import { andThen, type MaybePromise } from "../model/deadline.js";
import { AuthError } from "../model/errors.js";
import { credentialIdsOf, toDelegate } from "../model/verified-caller.js";
import { type Clock, checkOptions, type Duration, parseClock, parseDuration, parseText } from "../options/parse.js";
import type { Principal } from "./call-as.js";
import { delegationClaims, MAX_SERVICE_TTL } from "./payload.js";

/** Options of `createServiceIdentity`. */
export interface ServiceIdentityOptions {
  /** The name that other services list it under. */
  readonly name: string;
  /** The first key signs. The others are only published. */
  readonly keys: KeyInput | readonly KeyInput[];
  /** Default `"1m"`, at most `"5m"`. */
  readonly ttl?: Duration;
  readonly clock?: Clock;
}

/** Signs this service's calls to others. */
export interface ServiceIdentity {
  /** A token for one service. Without a principal it takes the current caller, and having none is an error. */
  tokenFor(audience: string, principal?: Principal, options?: { narrow?: AuthorizationLimit }): Promise<string>;
  /** The public keys, for those services to fetch. */
  jwks(): Jwks;
}

/** Options of the clients that call another service. */
export interface HopOptions {
  /** The `audience` of that service's `trustedServices`. */
  readonly audience: string;
  /** Whom every call is made for, unless the call names its own. Default: the current caller. */
  readonly as?: Principal;
  /** Passes on no more than this. */
  readonly narrow?: AuthorizationLimit;
}

interface Narrowing {
  readonly id: string;
  apply(held: Authorization): Authorization;
}

type Mint = (audience: string, principal: Principal | undefined, narrowing: Narrowing) => MaybePromise<string>;

const mints = new WeakMap<ServiceIdentity, Mint>();

function narrowingOf(limit: AuthorizationLimit | undefined): Narrowing {
  if (limit === undefined) return { id: "", apply: (held) => held };
  const apply = compileLimit("narrow", limit);
  return { id: JSON.stringify(limit, masksAsText), apply };
}

/** Creates the identity that a service calls others with. Bad options throw a `TypeError`. */
export function createServiceIdentity(options: ServiceIdentityOptions): ServiceIdentity {
  checkOptions("createServiceIdentity", options, ["name", "keys", "ttl", "clock"]);
  const name = parseText("createServiceIdentity: name", options.name);
  const signer = createSigner("createServiceIdentity: keys", options.keys);
  const ttl = parseDuration("createServiceIdentity: ttl", options.ttl ?? "1m", { min: 2000, max: MAX_SERVICE_TTL });
  const now = parseClock("createServiceIdentity: clock", options.clock);
  // A gate gives all calls with one credential the same caller, so its tokens live exactly as long as it does.
  const minted = new WeakMap<object, Map<string, { token: MaybePromise<string>; renewAt: number }>>();

  function sign(aud: string, caller: Caller | undefined, narrowing: Narrowing) {
    const iat = Math.floor(now() / 1000);
    const full = iat + Math.floor(ttl / 1000);
    const exp = Math.min(full, Math.floor(Number(caller?.expiresAt ?? Number.POSITIVE_INFINITY) / 1000));
    if (caller && exp <= iat) throw expiryOf(caller, now(), 0);
    const token = signer.sign(SERVICE_TOKEN_TYPE, {
      ver: 1,
      iss: name,
      sub: caller?.identity.subject ?? name,
      aud,
      iat,
      exp,
      act: actClaim([name, ...(caller?.identity.actors ?? [])]),
      ...(caller && delegationClaims(caller, narrowing.apply(caller.authorization))),
    });
    // A token that ends with its credential cannot be bettered, so it is used to the last.
    return { token: token as MaybePromise<string>, renewAt: exp * 1000 - (exp === full ? ttl / 4 : 0) };
  }

  const mint: Mint = (audience, principal = currentCaller(), narrowing) => {
    if (principal === undefined) throw new AuthError("CALLER_MISSING");
    const caller = principal === "self" ? undefined : principal;
    if (principal !== "self" && !(caller && credentialIdsOf(caller))) {
      throw new TypeError('a call is made for "self" or for a caller from a gate; a copy could not be revoked');
    }
    return andThen(caller && toDelegate(caller), (current) => tokenOf(audience, current, narrowing));
  };

  function tokenOf(audience: string, caller: Caller | undefined, narrowing: Narrowing): MaybePromise<string> {
    const tokens = minted.get(caller ?? identity) ?? new Map();
    const key = `${narrowing.id}\n${audience}`;
    const known = tokens.get(key);
    if (known && now() < known.renewAt) return known.token;
    const fresh = sign(audience, caller, narrowing);
    minted.set(caller ?? identity, tokens.set(key, fresh));
    (fresh.token as Promise<string>).then(
      (token) => Object.assign(fresh, { token }),
      () => tokens.delete(key),
    );
    return fresh.token;
  }

  const identity: ServiceIdentity = {
    async tokenFor(audience, principal, tokenOptions = {}) {
      checkOptions("tokenFor", tokenOptions, ["narrow"]);
      return mint(parseText("tokenFor: audience", audience), principal, narrowingOf(tokenOptions.narrow));
    },
    jwks: () => signer.jwks(),
  };
  mints.set(identity, mint);
  return identity;
}

/**
 * Compiles a client's options into a function that gives the headers of one call. It reads the current call before it
 * waits for anything, and a warm hop makes no promise.
 */
export function hopHeaders(
  identity: ServiceIdentity,
  options: HopOptions,
): (principal: Principal | undefined) => MaybePromise<[name: string, value: string][]> {
  const mint = mints.get(identity);
  if (!mint) throw new TypeError("identity must be what createServiceIdentity returned");
  checkOptions("a service client's options", options, ["audience", "as", "narrow"]);
  const audience = parseText("audience", options.audience);
  const narrowing = narrowingOf(options.narrow);
  return (principal = options.as) => {
    const requestId = ambient.getStore()?.requestId;
    return andThen(mint(audience, principal, narrowing), (token) => {
      const headers: [string, string][] = [["authorization", `Bearer ${token}`]];
      if (requestId !== undefined) headers.push([REQUEST_ID_HEADER, requestId]);
      return headers;
    });
  };
}
