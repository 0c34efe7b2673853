import { hash } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { CompactEncrypt, compactDecrypt } from "jose";
import { type TokenPair, TokenPairSchema } from "../../gen/sallyport/v1/identity_pb.js";
import { LOGIN_TIME_CLAIM } from "../credentials/claims.js";
import { ALGORITHMS } from "../keys/key.js";
import { KeySet } from "../keys/key-set.js";
import { createSealer, type Sealer } from "../keys/sealer.js";
import { createSigner, randomToken, type Signer } from "../keys/signer.js";
import { peek, verifyToken } from "../keys/verify.js";
import type { Claims } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { audiencesOf } from "./audience.js";
import { tenantIn } from "./claims.js";
import type { SessionSettings, SessionsOptions } from "./options.js";

export const ACCESS_TYPE = "at+jwt";
const REFRESH_TYPE = "sallyport-refresh+jwt";
const LATE_TYPE = "late-retry";
const MAX_TOKEN_BYTES = 64 * 1024;

/** One step of a session, from which its two tokens are made. Times are in milliseconds. */
export interface Issue {
  readonly subject: string;
  readonly id: string;
  /** The refresh token's `jti`. Stores see only its hash. */
  readonly secret: string;
  readonly claims: string;
  readonly startedAt: number;
  readonly issuedAt: number;
  readonly expiresAt: number;
  readonly audience: readonly string[];
}

/** What a verified token of ours names. `secret` is set for a refresh token. */
export interface SessionToken {
  readonly subject: string;
  readonly id: string;
  readonly secret: string | undefined;
  readonly tokenId: string;
  /** For the audit trail. A refresh token does not hold it, so it is filled in from the store. */
  tenantId?: string;
}

/** Writes and reads the two tokens of a session. */
export class SessionTokens {
  readonly signer: Signer;
  /** Encrypts, for one purpose, what every node with these keys can read. */
  readonly sealerFor: (purpose: string) => Sealer;
  #idTokens: Sealer | undefined;
  readonly #keys: KeySet;
  readonly #settings: SessionSettings;

  constructor(keys: SessionsOptions["keys"], settings: SessionSettings) {
    this.signer = createSigner("createSessions: keys", keys);
    this.sealerFor = (purpose) => createSealer(keys, purpose);
    this.#keys = new KeySet("createSessions", { keys }, settings);
    this.#settings = settings;
  }

  async sign(issue: Issue): Promise<TokenPair> {
    const { subject: sub, id, secret, claims, audience, startedAt, issuedAt, expiresAt } = issue;
    const { issuer: iss, accessTtl } = this.#settings;
    const aud = audience.length === 1 ? audience[0] : audience;
    const iat = Math.floor(issuedAt / 1000);
    const end = Math.floor(expiresAt / 1000);
    const exp = Math.min(iat + Math.floor(accessTtl / 1000), end);
    const registered = {
      iss,
      sub,
      aud,
      iat,
      exp,
      jti: randomToken().slice(0, 22),
      sid: id,
      [LOGIN_TIME_CLAIM]: startedAt,
    };
    const [accessToken, refreshToken] = await Promise.all([
      this.signer.sign(ACCESS_TYPE, { ...(JSON.parse(claims) as Claims), ...registered }),
      // Its audience is the issuer, so that a verifier which ignores `typ` refuses it all the same.
      this.signer.sign(REFRESH_TYPE, { iss, sub, aud: `${iss}#refresh`, iat, exp: end, jti: secret, fam: id }),
    ]);
    return this.#pair(accessToken, refreshToken, exp, issuedAt);
  }

  /** Verifies a refresh token, or a token of either kind. */
  async verify(token: string, kind: "refresh" | "either", allowExpired = false): Promise<SessionToken> {
    if (typeof token !== "string" || token === "") throw new AuthError("CREDENTIAL_MISSING");
    if (token.length > MAX_TOKEN_BYTES) throw new AuthError("TOKEN_TOO_LARGE");
    const { issuer, audience, now, tolerance } = this.#settings;
    const isRefresh = kind === "refresh" || peek(token, 0)?.typ === REFRESH_TYPE;
    const { payload } = await verifyToken(token, this.#keys, {
      audience: isRefresh ? [`${issuer}#refresh`] : audience,
      types: [isRefresh ? REFRESH_TYPE : ACCESS_TYPE],
      algorithms: ALGORITHMS,
      issuer,
      now,
      tolerance,
      allowExpired,
    });
    const { sub, jti, [isRefresh ? "fam" : "sid"]: id } = payload;
    if (typeof sub !== "string" || typeof jti !== "string" || typeof id !== "string")
      throw new AuthError("CLAIM_INVALID");
    // It throws for a session of another audience.
    if (isRefresh) audiencesOf(audience, id, jti);
    return { subject: sub, id, tokenId: jti, secret: isRefresh ? jti : undefined, tenantId: tenantIn(payload) };
  }

  /**
   * Encrypts a pair for whoever holds the refresh token that was sent for it. The store cannot open it. After a late
   * retry it is filed under another token, the successor that was given up, and says so.
   */
  seal({ accessToken, refreshToken }: TokenPair, usedSecret: string, at: number, isLate: boolean): Promise<string> {
    return new CompactEncrypt(
      Buffer.from(JSON.stringify({ version: 1, at, by: this.#settings.clockId, accessToken, refreshToken })),
    )
      .setProtectedHeader({ alg: "dir", enc: "A256GCM", ...(isLate && { typ: LATE_TYPE }) })
      .encrypt(sealingKey(usedSecret));
  }

  /** The sealed pair. The store ends the grace window; a node does so too, but only by the clock that began it. */
  async open(sealed: string, usedSecret: string): Promise<TokenPair | undefined> {
    const { plaintext } = await compactDecrypt(sealed, sealingKey(usedSecret)).catch(() => {
      throw new AuthError("STORE_UNAVAILABLE", { cause: "a stored successor is damaged" });
    });
    const { at, by, accessToken, refreshToken } = JSON.parse(Buffer.from(plaintext).toString());
    const now = this.#settings.now();
    if (by === this.#settings.clockId && now - at > this.#settings.grace) return undefined;
    return this.#pair(accessToken, refreshToken, peek(accessToken, 1)?.exp as number, now);
  }

  /** A provider's ID token, as a session's record holds it. */
  async sealIdToken(idToken: string | undefined): Promise<string> {
    return idToken ? this.#idTokenSealer.seal({ idToken }) : "";
  }

  async openIdToken(sealed: string): Promise<string | undefined> {
    return (await this.#idTokenSealer.open<{ idToken: string }>(sealed))?.idToken;
  }

  get #idTokenSealer(): Sealer {
    this.#idTokens ??= this.sealerFor("ID token");
    return this.#idTokens;
  }

  #pair(accessToken: string, refreshToken: string, exp: number, now: number): TokenPair {
    const expiresIn = Math.min(Math.max(exp - Math.floor(now / 1000), 0), 2 ** 31 - 1);
    const expiresAt = timestampFromMs(exp * 1000);
    return create(TokenPairSchema, { accessToken, refreshToken, tokenType: "Bearer", expiresIn, expiresAt });
  }
}

/** Whether a sealed pair is the answer to a late retry. */
export function isForLateRetry(sealed: string): boolean {
  return peek(`${sealed.split(".", 1)[0]}..`, 0)?.typ === LATE_TYPE;
}

/** The secret is 256 random bits, so one labelled hash is enough to derive a key from it. */
function sealingKey(secret: string): Uint8Array {
  return hash("sha256", `sallyport successor ${secret}`, "buffer");
}
