import type { Session } from "../../gen/sallyport/v1/auth_service_pb.js";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import { profiledJwt } from "../credentials/jwt.js";
import { parseSecureUrl } from "../keys/fetch-json.js";
import type { Jwks } from "../keys/signer.js";
import { peek } from "../keys/verify.js";
import { type Authenticator, BEARER, companionCookies } from "../model/authenticator.js";
import { ambient } from "../model/call.js";
import { parseText, toList } from "../options/parse.js";
import { SESSION_MAPPING } from "./claims.js";
import { Families } from "./families.js";
import { parseSessionSettings, type SessionsOptions, type SessionUser } from "./options.js";
import { ACCESS_TYPE, SessionTokens } from "./tokens.js";

/** Issues, rotates and revokes token pairs. Refusals and outages are `AuthError`s. */
export interface Sessions {
  /** Accepts these sessions' access tokens at a gate. */
  readonly authenticator: Authenticator;
  /** Starts a session for a user whose credentials you have checked. */
  issue(user: SessionUser): Promise<TokenPair>;
  /** In cookie mode, the `Set-Cookie` values that hand a pair to a browser. Send them with `Cache-Control: no-store`. */
  cookiesFor(pair: TokenPair): string[];
  /** Exchanges a refresh token. Using one again after the grace window ends its session. */
  refresh(refreshToken: string): Promise<TokenPair>;
  /** Ends the session of an access or refresh token, which may have expired. */
  revoke(token: string): Promise<void>;
  /** Ends every session that the subject has. A login right after it is valid. */
  revokeAll(subject: string): Promise<void>;
  /** A subject's live sessions, newest first. End one with `gate.revoke({ issuer, sessionId })`. */
  list(subject: string): Promise<Session[]>;
  /** The public keys. HMAC secrets are never in it. */
  jwks(): Jwks;
  /** The metadata that lets `jwt({ issuer, audience })` find those keys. The issuer must be a URL. */
  discovery(): { issuer: string; jwks_uri: string };
}

const registry = new WeakMap<Sessions, Families>();

/** The inside of a `Sessions`, for `AuthService` and `oidcLogin`. */
export function familiesOf(sessions: Sessions): Families {
  const families = registry.get(sessions);
  if (!families) throw new TypeError("sessions must be what createSessions returned");
  return families;
}

/** Creates an issuer of token pairs. Bad options throw a `TypeError`. */
export function createSessions(options: SessionsOptions): Sessions {
  const settings = parseSessionSettings(options);
  const { issuer, audience, store, cookies } = settings;
  const { keys, clock, clockTolerance } = options;
  const tokens = new SessionTokens(keys, settings);
  const families = new Families(settings, tokens, options.audit);
  const from = [...toList(options.from ?? BEARER), ...(cookies ? [{ cookie: cookies.accessName }] : [])];
  const verifier = profiledJwt(
    { issuer, audience, keys, clock, clockTolerance, from, types: [ACCESS_TYPE], claims: SESSION_MAPPING },
    { name: "createSessions" },
  );

  const sessions: Sessions = {
    authenticator: {
      ...verifier,
      store,
      attach(gate) {
        verifier.attach?.(gate);
        families.audit ??= gate.audit;
        if (cookies?.allowsHttp) gate.logger.warn({}, "dangerouslyAllowHttp is on: session cookies are not Secure");
      },
    },
    async issue(user) {
      const call = ambient.getStore();
      const { pair, id } = await families.start(user, call);
      families.note("login", { ...user, id }, call);
      return pair;
    },
    cookiesFor(pair) {
      if (!cookies) throw new TypeError("cookiesFor needs sessions in cookie mode");
      if (
        ![pair?.accessToken, pair?.refreshToken].every(
          (token) => typeof token === "string" && peek(token, 1)?.iss === issuer,
        )
      ) {
        throw new TypeError("cookiesFor takes a pair that these sessions issued");
      }
      cookies.assertFits(pair);
      return cookies.set(pair);
    },
    refresh: (refreshToken) => families.refresh(refreshToken, ambient.getStore()),
    revoke: (token) => families.logout(token, false, ambient.getStore()),
    async revokeAll(subject) {
      await families.endAll(parseText("revokeAll: subject", subject));
      families.note("revocation", { subject }, ambient.getStore());
    },
    list: async (subject) => families.list(parseText("list: subject", subject)),
    jwks: () => tokens.signer.jwks(),
    discovery() {
      // Whether plain http will do is for whoever fetches the keys to say.
      const url = parseSecureUrl("for discovery, issuer", `${issuer.replace(/\/$/, "")}/.well-known/jwks.json`, true);
      return { issuer, jwks_uri: url.href };
    },
  };
  if (cookies) companionCookies.set(verifier.verify, [cookies.refreshName]);
  registry.set(sessions, families);
  return sessions;
}
