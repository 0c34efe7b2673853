import { ALGORITHMS } from "../keys/key.js";
import { KEY_OPTIONS, type KeyOptions } from "../keys/key-set.js";
import { type TokenChecks, tokenType } from "../keys/verify.js";
import type { CredentialSource } from "../model/authenticator.js";
import type { AuthorizationLimit } from "../model/authorization-limit.js";
import { MAX_CLOCK_TOLERANCE } from "../model/store.js";
import {
  type Clock,
  type Duration,
  parseClock,
  parseDuration,
  parseFlag,
  parseTexts,
  refuseInProduction,
  toList,
} from "../options/parse.js";
import type { ClaimMapping, RequiredClaim } from "./claims.js";

/** Options of `jwt`. */
export interface JwtOptions extends KeyOptions {
  /** The exact `iss`. For several issuers, give the gate one `jwt()` each. */
  readonly issuer: string;
  /** Other values of `iss` that the same issuer writes. Their callers get `issuer`, so that they are one identity. */
  readonly issuerAliases?: readonly string[];
  /** Takes a token without `iss` for this issuer's. Only with local keys, which must sign for nobody else. */
  readonly dangerouslyAcceptMissingIssuer?: boolean;
  /** The header's `signer` must be one of these. An AWS load balancer writes its ARN there. */
  readonly signer?: string | readonly string[];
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

export const JWT_OPTIONS: (keyof JwtOptions)[] = [
  "issuer",
  "audience",
  "issuerAliases",
  "signer",
  ...KEY_OPTIONS,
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
  "dangerouslyAcceptMissingIssuer",
];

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

function parseSigners(name: string, signer: JwtOptions["signer"]): string[] | undefined {
  if (signer === undefined) return undefined;
  const signers = parseTexts(`${name}: signer`, toList(signer));
  if (signers.length === 0) throw new TypeError(`${name}: signer must list at least one`);
  return signers;
}

/** What the options ask of every token, but for its issuer. */
export function parseChecks(name: string, options: JwtOptions): TokenChecks {
  const audience = parseAudience(name, options);
  const allowExpired = parseFlag(`${name}: dangerouslyAcceptExpiredTokens`, options.dangerouslyAcceptExpiredTokens);
  if (allowExpired) refuseInProduction(`${name}: dangerouslyAcceptExpiredTokens`);
  return {
    issuer: undefined,
    audience,
    allowExpired,
    now: parseClock(`${name}: clock`, options.clock),
    types: parseTypes(name, options.types),
    algorithms: parseAlgorithms(name, options.algorithms),
    tolerance: parseTolerance(name, options.clockTolerance),
    signers: parseSigners(name, options.signer),
  };
}
