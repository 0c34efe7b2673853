// The claims of a service token, version 1. `docs/services.md` describes them for other languages.
import { fromJson, type JsonValue, toJson } from "@bufbuild/protobuf";
import {
  type Authorization,
  AuthorizationSchema,
  type Identity,
  IdentitySchema,
} from "../../gen/sallyport/v1/identity_pb.js";
import { actClaim, claimedActors } from "../model/actors.js";
import type { Verified } from "../model/authenticator.js";
import { type Caller, type Claims, toAuthorization, toIdentity } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { credentialIdsOf } from "../model/verified-caller.js";
import { isRecord } from "../options/parse.js";

/** The longest that a service token may live, in milliseconds. */
export const MAX_SERVICE_TTL = 300_000;

export function readActors(claims: Claims, maxChain: number): string[] {
  const actors: string[] = [];
  for (let act = claims.act; act !== undefined; act = act.act) {
    if (!isRecord(act) || typeof act.sub !== "string" || act.sub === "") throw new AuthError("CLAIM_INVALID");
    if (actors.push(act.sub) > maxChain) throw new AuthError("CHAIN_TOO_LONG");
  }
  return actors;
}

const unlessEmpty = (map: object) => (Object.keys(map).length === 0 ? undefined : map);

/** The claims that speak for a caller. Maps are copied beside protobuf JSON, which drops a key named `__proto__`. */
export function delegationClaims(caller: Caller, authorization: Authorization): object {
  const { identity, expiresAt } = caller;
  const { tokenId, sessionId, issuedAt } = credentialIdsOf(caller) ?? {};
  const masks = Object.fromEntries(
    Object.entries(authorization.masks).map(([resource, mask]) => [resource, `${mask}`]),
  );
  return {
    // The roles are those of one tenant, so the others are left out and cannot be selected downstream.
    identity: {
      ...(toJson(IdentitySchema, { ...identity, actors: [], tenants: [] }) as object),
      metadata: unlessEmpty(identity.metadata),
    },
    authorization: {
      ...(toJson(AuthorizationSchema, authorization) as object),
      selectors: unlessEmpty(authorization.selectors),
      masks: unlessEmpty(masks),
    },
    credential: {
      jti: tokenId,
      sid: sessionId,
      iat_ms: issuedAt,
      exp_ms: expiresAt?.getTime(),
      act: actClaim(claimedActors(caller)),
    },
  };
}

function optional<T>(value: unknown, isValid: (value: unknown) => boolean): T | undefined {
  if (value !== undefined && !isValid(value))
    throw new TypeError("a member of the credential claim has the wrong type");
  return value as T | undefined;
}

/** Reads those claims back from a verified token. */
export function readDelegation(
  claims: Claims,
  actors: string[],
): Verified & { identity: Identity; authorization: Authorization } {
  try {
    const { identity, authorization = {}, credential } = claims as Record<string, Record<string, never>>;
    if (!isRecord(identity) || !isRecord(credential)) throw new TypeError("identity or credential is missing");
    const lenient = { ignoreUnknownFields: true };
    const who = fromJson(IdentitySchema, identity as JsonValue, lenient);
    if (who.subject !== claims.sub) throw new TypeError("sub is not the identity's subject");
    const held = fromJson(AuthorizationSchema, authorization as JsonValue, lenient);
    const date = (value: unknown) => {
      const ms = optional<number>(value, (time) => Number.isSafeInteger(time) && Math.abs(time as number) <= 8.64e15);
      return ms === undefined ? undefined : new Date(ms);
    };
    const text = (value: unknown) => optional<string>(value, (id) => typeof id === "string");
    return {
      identity: toIdentity({ ...who, metadata: identity.metadata, actors, tenants: [] }),
      authorization: toAuthorization({ ...held, selectors: authorization.selectors, masks: authorization.masks }),
      tokenId: text(credential.jti),
      sessionId: text(credential.sid),
      issuedAt: date(credential.iat_ms),
      expiresAt: date(credential.exp_ms),
    };
  } catch (cause) {
    throw new AuthError("CLAIM_INVALID", { cause });
  }
}
