import { peek, refuseFuture, refuseMilliseconds, tokenType } from "../keys/verify.js";
import type { Authenticator } from "../model/authenticator.js";
import type { Claims } from "../model/caller.js";
import { mismatch } from "../model/causes.js";
import { AuthError } from "../model/errors.js";
import {
  checkOptions,
  type Duration,
  parseClock,
  parseDuration,
  parseFlag,
  parseFunction,
  toList,
} from "../options/parse.js";
import { type ClaimMapping, compileClaims, overrideClaims } from "./claims.js";
import { looksLikeGrant } from "./grants/format.js";
import { IntrospectionClient, type IntrospectionClientOptions } from "./introspection-client.js";
import { type JwtOptions, parseAudience, parseTolerance } from "./jwt-options.js";

/** Options of `introspection`. Those that `jwt` has too mean the same. */
export interface IntrospectionOptions
  extends IntrospectionClientOptions,
    Pick<JwtOptions, "audience" | "claims" | "require" | "ceiling" | "from" | "clock" | "clockTolerance"> {
  /** Accepts tokens for any other service, and refresh tokens too where the issuer calls them `Bearer`, as Okta does. */
  readonly dangerouslyAcceptAnyAudience?: boolean;
  /** Recognizes the issuer's tokens by shape, so that nothing else is sent to it. */
  readonly accepts?: (token: string) => boolean;
  /** How long an answer is believed, and so how late a revocation at the issuer is seen. Default `"10s"`. */
  readonly cacheFor?: Duration;
  /** Accepts an answer that does not say what type the token is. It may then be a refresh token. */
  readonly dangerouslyAcceptUntypedTokens?: boolean;
}

const NAME = "introspection";

const OPTIONS: (keyof IntrospectionOptions)[] = [
  "issuer",
  "audience",
  "clientId",
  "clientSecret",
  "authMethod",
  "endpoint",
  "accepts",
  "cacheFor",
  "timeout",
  "maxBytes",
  "fetch",
  "dangerouslyAllowHttp",
  "claims",
  "require",
  "ceiling",
  "from",
  "clock",
  "clockTolerance",
  "dangerouslyAcceptAnyAudience",
  "dangerouslyAcceptUntypedTokens",
];

/** A client's own token may have no `sub`. One with a `username` is a person's, and must not pass for the client's. */
const subjectOf = ({ sub, username, client_id: client }: Claims) => sub ?? (username ? undefined : client);
const MAPPING: ClaimMapping = {
  subject: subjectOf,
  isService: (claims) => claims.client_id !== undefined && subjectOf(claims) === claims.client_id,
};

/** Accepts opaque access tokens by asking their issuer (RFC 7662). */
export function introspection(options: IntrospectionOptions): Authenticator {
  checkOptions(NAME, options, OPTIONS);
  const client = new IntrospectionClient(NAME, options);
  const { issuer } = options;
  const audience = parseAudience(NAME, options);
  const accepts = options.accepts === undefined ? undefined : parseFunction(`${NAME}: accepts`, options.accepts);
  const untyped = parseFlag(`${NAME}: dangerouslyAcceptUntypedTokens`, options.dangerouslyAcceptUntypedTokens);
  const tolerance = parseTolerance(NAME, options.clockTolerance);
  const now = parseClock(`${NAME}: clock`, options.clock);
  const mapClaims = compileClaims(
    NAME,
    overrideClaims(NAME, MAPPING, options.claims),
    options.require,
    options.ceiling,
  );

  return {
    // Not the bare issuer, which a `jwt()` for the same server goes by.
    name: `${NAME} at ${issuer}`,
    from: options.from,
    accepts,
    cacheFor: `${parseDuration(`${NAME}: cacheFor`, options.cacheFor ?? "10s", { min: 0 })}ms`,
    clock: now,
    clockTolerance: `${tolerance}ms`,
    async verify(token) {
      // A gate does not ask `accepts` of an authenticator that has its source to itself.
      if (accepts && !accepts(token)) throw new AuthError("TOKEN_MALFORMED");
      refuseForeign(token, issuer);
      const answer = await client.ask(token);
      if (answer.active !== true) throw new AuthError("TOKEN_INACTIVE");
      // Some servers repeat the token, even as its `jti`, and callers end up in logs.
      const claims = Object.fromEntries(Object.entries(answer).filter(([, value]) => value !== token));
      if (answer.iss !== undefined && answer.iss !== issuer) throw otherIssuer(claims, issuer);
      checkType(answer, untyped);
      if (audience && !audience.some((ours) => toList(answer.aud).includes(ours))) {
        throw new AuthError("AUDIENCE_MISMATCH", { cause: mismatch('"aud"', claims.aud, audience) });
      }
      refuseMilliseconds(answer.exp);
      const expiresAt = dateOf(answer, "exp");
      for (const claim of ["nbf", "iat"])
        refuseFuture(claim, Number(dateOf(answer, claim) ?? 0) / 1000, now(), tolerance);
      return { ...mapClaims(claims, issuer), expiresAt };
    },
    attach({ logger }) {
      client.logger = logger;
      if (!options.dangerouslyAllowHttp) return;
      logger.warn(
        { issuer },
        "dangerouslyAllowHttp is on: whoever is on the network can read tokens and forge answers",
      );
    },
    check: () => client.check(),
  };
}

/** How the keys of `createApiKeys` end, whatever their prefix. */
const API_KEY = /_v1_[0-9a-f]{32}_[0-9a-f]{72}$/;

/** Keeps at home what is plainly someone else's credential. Nothing is verified here. */
function refuseForeign(token: string, issuer: string): void {
  if (!/^[!-~]+$/.test(token) || API_KEY.test(token) || looksLikeGrant(token)) throw new AuthError("TOKEN_MALFORMED");
  if (tokenType(peek(token, 0)?.typ).startsWith("sallyport-")) throw new AuthError("TOKEN_TYPE_MISMATCH");
  const claims = peek(token, 1);
  if (claims && claims.iss !== issuer) throw otherIssuer(claims, issuer);
}

function otherIssuer({ iss }: Claims, issuer: string): AuthError {
  return new AuthError("ISSUER_MISMATCH", { cause: mismatch('"iss"', iss, [issuer]) });
}

/** Refresh tokens are active too. Servers mark them in one of three members, or by leaving `token_type` out. */
function checkType(answer: Claims, untyped: boolean): void {
  const refuse = (cause: string) => new AuthError("TOKEN_TYPE_MISMATCH", { cause });
  const types = [answer.token_type, answer.token_use, answer.typ].filter((type) => type !== undefined);
  if (types.length === 0 && !untyped) throw refuse("the issuer does not say that it is an access token");
  if (!types.every((type) => /^(bearer|access(_token)?|at\+jwt)$/.test(tokenType(type)))) {
    throw refuse("it is not a bearer access token");
  }
  if (answer.cnf !== undefined) throw refuse("it is bound to a key, and no proof of that key is checked");
}

function dateOf(answer: Claims, claim: string): Date | undefined {
  const seconds = answer[claim];
  if (seconds === undefined) return undefined;
  const date = new Date(typeof seconds === "number" ? seconds * 1000 : Number.NaN);
  if (Number.isNaN(date.getTime())) throw new AuthError("CLAIM_INVALID", { cause: `"${claim}" is not a date` });
  return date;
}
