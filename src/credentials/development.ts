import { hash, timingSafeEqual } from "node:crypto";
import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import type { Authenticator, CredentialSource, Verified } from "../model/authenticator.js";
import type { AuthorizationInit } from "../model/caller.js";
import { checkOptions, parseEntries, refuseInProduction } from "../options/parse.js";
import { parseAuthorization, parseIdentity } from "./configured-caller.js";

/** Whom a fixed word stands for. With an `identity`, the caller is enriched; without one, it holds only this. */
export interface FixedCaller {
  /** `issuer` defaults to `development`. Name the real one to get that user's account. */
  readonly identity?: Verified["identity"];
  readonly authorization?: AuthorizationInit;
}

/** Options of `dangerouslyAcceptFixedTokens`. */
export interface FixedTokensOptions {
  /** Callers by the word that is sent as their token. */
  readonly tokens: Readonly<Record<string, FixedCaller>>;
  readonly from?: CredentialSource | readonly CredentialSource[];
}

const NAME = "dangerouslyAcceptFixedTokens";
const ISSUER = "development";

const digest = (word: string) => hash("sha256", word, "buffer");

/** Accepts fixed words in place of real credentials. It throws when `NODE_ENV` is `production`. */
export function dangerouslyAcceptFixedTokens(options: FixedTokensOptions): Authenticator {
  refuseInProduction(NAME);
  checkOptions(NAME, options, ["tokens", "from"]);
  const entries = parseEntries(`${NAME}: tokens`, options.tokens).map(parseToken);
  if (entries.length === 0) throw new TypeError(`${NAME}: tokens must hold at least one word`);

  /** Compares with every word, so that the time taken says nothing about any of them. */
  const find = (credential: string) => {
    const presented = digest(credential);
    return entries.filter((entry) => timingSafeEqual(entry.digest, presented))[0]?.verified;
  };
  return {
    name: ISSUER,
    from: options.from,
    accepts: (credential) => find(credential) !== undefined,
    verify: find,
    attach({ logger }) {
      refuseInProduction(NAME);
      logger.warn({ count: entries.length }, `${NAME} is on: anyone who knows a word is let in`);
    },
  };
}

/** A word is a credential, so messages and the default subject give its position instead. */
function parseToken([word, caller]: [string, FixedCaller], index: number): { digest: Buffer; verified: Verified } {
  const name = `${NAME}: tokens, entry ${index + 1}`;
  if (!/^[!-~]+$/.test(word)) throw new TypeError(`${name}: a word must be printable ASCII without spaces`);
  checkOptions(name, caller, ["identity", "authorization"]);
  if (!caller.identity && !caller.authorization) throw new TypeError(`${name} needs an identity or an authorization`);
  const identity = caller.identity ?? { subject: `developer-${index + 1}` };
  const verified = {
    identity: parseIdentity(`${name}: identity`, identity, { issuer: ISSUER, kind: CallerKind.USER }),
    authorization: parseAuthorization(`${name}: authorization`, caller.authorization ?? {}),
    enrich: Boolean(caller.identity),
    // A revocation of the subject then lasts until the next restart, as it would until the next sign-in.
    issuedAt: new Date(),
  };
  return { digest: digest(word), verified };
}
