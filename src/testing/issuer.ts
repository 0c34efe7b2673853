import { jwt } from "../credentials/jwt.js";
import { createSigner, generateKey, type Jwks, randomToken, type Signer } from "../keys/signer.js";
import type { Authenticator } from "../model/authenticator.js";
import type { Claims } from "../model/caller.js";
import { MAX_CLOCK_TOLERANCE } from "../model/store.js";
import {
  type Clock,
  checkOptions,
  type Duration,
  parseClock,
  parseDuration,
  parseEntries,
  parseText,
} from "../options/parse.js";
import { claimsJson, SESSION_MAPPING } from "../sessions/claims.js";
import type { SessionUser } from "../sessions/options.js";
import { ACCESS_TYPE } from "../sessions/tokens.js";
import { TEST_IDENTITY } from "./caller.js";

/** Options of `createTestIssuer`. */
export interface TestIssuerOptions {
  /** Default `"https://issuer.test"`. Nothing is fetched from it. */
  readonly issuer?: string;
  /** Default `"test"`. */
  readonly audience?: string;
  /** Default `"15m"`. */
  readonly accessTtl?: Duration;
  /** Dates the tokens, and is the authenticator's clock too. */
  readonly clock?: Clock;
}

/**
 * Mints tokens for a user, by default the subject `"test-user"`. `overrides` replace any claim, registered ones too, and
 * `undefined` leaves one out.
 */
export interface TestIssuer {
  readonly issuer: string;
  readonly audience: string;
  /** Accepts this issuer's tokens at a gate. */
  readonly authenticator: Authenticator;
  /** The public key, for a `jwt()` of your own. */
  jwks(): Jwks;
  /** A valid token. */
  token(user?: Partial<SessionUser>, overrides?: Claims): Promise<string>;
  /** A token that expired longer ago than any clock tolerance allows: `TOKEN_EXPIRED`. */
  expiredToken(user?: Partial<SessionUser>, overrides?: Claims): Promise<string>;
  /** A token that looks like a valid one, but that another key signed: `SIGNATURE_INVALID`. */
  foreignToken(user?: Partial<SessionUser>, overrides?: Claims): Promise<string>;
}

/** Creates an issuer for tests. Its key is new each time and never leaves memory. */
export function createTestIssuer(options: TestIssuerOptions = {}): TestIssuer {
  checkOptions("createTestIssuer", options, ["issuer", "audience", "accessTtl", "clock"]);
  const issuer = parseText("createTestIssuer: issuer", options.issuer ?? TEST_IDENTITY.issuer);
  const audience = parseText("createTestIssuer: audience", options.audience ?? "test");
  const lifetime = parseDuration("createTestIssuer: accessTtl", options.accessTtl ?? "15m", { min: 1000 });
  const clock = parseClock("createTestIssuer: clock", options.clock);
  const { privateJwk } = generateKey();
  const own = createSigner("createTestIssuer", privateJwk);
  const foreign = createSigner("createTestIssuer", { ...generateKey().privateJwk, kid: privateJwk.kid } as object);

  const minter =
    (signer: Signer, age: number): TestIssuer["token"] =>
    async (user = {}, overrides = {}) => {
      const claims = JSON.parse(claimsJson(user));
      const sub = parseText("subject", user.subject ?? TEST_IDENTITY.subject);
      const iat = Math.floor((clock() - age) / 1000);
      const exp = iat + Math.floor(lifetime / 1000);
      const registered = { iss: issuer, aud: audience, sub, iat, exp, jti: randomToken().slice(0, 22) };
      const replaced = Object.fromEntries(parseEntries("overrides", overrides));
      return signer.sign(ACCESS_TYPE, { ...claims, ...registered, ...replaced });
    };

  return {
    issuer,
    audience,
    authenticator: jwt({ issuer, audience, keys: own.jwks(), claims: SESSION_MAPPING, clock }),
    jwks: own.jwks,
    token: minter(own, 0),
    expiredToken: minter(own, lifetime + 2 * MAX_CLOCK_TOLERANCE),
    foreignToken: minter(foreign, 0),
  };
}
