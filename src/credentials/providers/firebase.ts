import { peek, refuseFuture } from "../../keys/verify.js";
import type { Authenticator } from "../../model/authenticator.js";
import type { Claims } from "../../model/caller.js";
import { AuthError } from "../../model/errors.js";
import { parseFlag, parseText, refuseInProduction } from "../../options/parse.js";
import { claimReader } from "../claims.js";
import { type Preset, type PresetOptions, parseAllowlist, preset } from "./preset.js";

/** Options of `firebase` and `firebaseSessionCookies`. */
export interface FirebaseOptions extends PresetOptions {
  readonly projectId: string;
  /** Accepts only the users of these tenants, or everyone with `"any"`. Default: only users outside any tenant. */
  readonly tenants?: readonly string[] | "any";
  /** Accepts anonymous sign-ins, which anyone can make. */
  readonly allowAnonymous?: boolean;
  /** Accepts the Auth emulator's unsigned tokens, which anyone can write. Refused when `NODE_ENV` is `production`. */
  readonly dangerouslyAcceptEmulatorTokens?: boolean;
}

const ID_TOKEN_ISSUER = "https://securetoken.google.com/";
const MAX_UID_LENGTH = 128;
const EMULATOR = "dangerouslyAcceptEmulatorTokens";
const TENANT = ["firebase", "tenant"];

/** Accepts a Firebase project's ID tokens. Revoking a subject goes by `auth_time`, since a refresh renews `iat`. */
export function firebase(options: FirebaseOptions): Authenticator {
  return firebaseTokens("firebase", options, ID_TOKEN_ISSUER, {
    keys: "https://www.googleapis.com/robot/v1/metadata/x509/securetoken@system.gserviceaccount.com",
  });
}

/**
 * Accepts a Firebase project's session cookies, by default from `__session`. Callers get the issuer of its ID tokens,
 * so that one account and one revocation cover both.
 */
export function firebaseSessionCookies(options: FirebaseOptions): Authenticator {
  return firebaseTokens("firebaseSessionCookies", options, "https://session.firebase.google.com/", {
    keys: "https://www.googleapis.com/identitytoolkit/v3/relyingparty/publicKeys",
    from: { cookie: "__session" },
  });
}

function firebaseTokens(name: string, options: FirebaseOptions, base: string, defaults: Pick<Preset, "keys" | "from">) {
  return preset(name, options, ["projectId", "tenants", "allowAnonymous", EMULATOR], () => {
    const isEmulated = parseFlag(`${name}: ${EMULATOR}`, options[EMULATOR]);
    if (isEmulated) refuseInProduction(`${name}: ${EMULATOR}`);
    const projectId = parseText(`${name}: projectId`, options.projectId);
    const issuer = base + projectId;
    const checkUser = userCheck(name, options);
    return {
      ...defaults,
      issuer,
      audience: projectId,
      algorithms: ["RS256"],
      claims: { tenantId: TENANT, issuedAt: "auth_time" },
      profile: {
        issuerOf: ({ iss }) => (iss === issuer ? ID_TOKEN_ISSUER + projectId : undefined),
        audienceOf: ({ aud }) => (typeof aud === "string" ? aud : undefined),
        unsigned: { option: EMULATOR, isOn: isEmulated },
        check(claims, { token, key, now, tolerance }) {
          const { sub, iat, auth_time: authTime } = claims;
          if (key && !peek(token, 0)?.kid) throw new AuthError("TOKEN_MALFORMED", { cause: 'the header has no "kid"' });
          if (typeof sub !== "string" || sub.length > MAX_UID_LENGTH) throw invalid('"sub" is not a Firebase uid');
          if (typeof iat !== "number" || typeof authTime !== "number") throw invalid('"iat" or "auth_time" is missing');
          refuseFuture("auth_time", authTime, now, tolerance);
          checkUser(claims);
        },
      },
    };
  });
}

const invalid = (cause: string) => new AuthError("CLAIM_INVALID", { cause });

function userCheck(name: string, { tenants, allowAnonymous }: FirebaseOptions): (claims: Claims) => void {
  const anonymous = parseFlag(`${name}: allowAnonymous`, allowAnonymous);
  const listed = tenants === undefined || tenants === "any" ? [undefined] : parseAllowlist(`${name}: tenants`, tenants);
  const allowed = new Set<unknown>(listed);
  const tenantOf = claimReader(name, TENANT);
  const providerOf = claimReader(name, ["firebase", "sign_in_provider"]);
  return (claims) => {
    if (tenants !== "any" && !allowed.has(tenantOf(claims))) throw invalid("the user is not of one of the tenants");
    if (!anonymous && providerOf(claims) === "anonymous") throw invalid("an anonymous sign-in needs allowAnonymous");
  };
}
