import { parseTolerance } from "../credentials/jwt-options.js";
import type { KeyInput } from "../keys/parse.js";
import { randomToken } from "../keys/signer.js";
import type { Auditor } from "../model/audit.js";
import type { CredentialSource } from "../model/authenticator.js";
import type { AuthorizationInit, Claims } from "../model/caller.js";
import type { Deadline } from "../model/deadline.js";
import { parseStore, type Store } from "../model/store.js";
import {
  type Clock,
  checkOptions,
  type Duration,
  parseClock,
  parseCount,
  parseDuration,
  parseFlag,
  parseFunction,
  parseText,
  parseTexts,
  parseTimeout,
  toList,
} from "../options/parse.js";
import { memoryStore } from "../stores/memory.js";
import { type CookieOptions, SessionCookies } from "./cookies.js";

/** What an access token says about its user. */
export interface SessionClaims
  extends Pick<AuthorizationInit, "roles" | "permissions" | "scopes" | "selectors" | "masks"> {
  readonly tenantId?: string;
  /** Further tenants that the tenant header may select. */
  readonly tenants?: readonly string[];
  readonly email?: string;
  readonly emailVerified?: boolean;
  readonly displayName?: string;
  /** Further top-level claims. A registered one, such as `sub` or `exp`, is an error. */
  readonly claims?: Claims;
}

/** The user that a session is for. */
export interface SessionUser extends SessionClaims {
  readonly subject: string;
}

/** Options of `createSessions`. */
export interface SessionsOptions {
  readonly issuer: string;
  readonly audience: string | readonly string[];
  /** The first key signs, and all of them verify. */
  readonly keys: KeyInput | readonly KeyInput[];
  /** Default: a store in memory. */
  readonly store?: Store;
  /** Default `"15m"`. */
  readonly accessTtl?: Duration;
  /** How long a session lasts after its latest refresh. Default `"7d"`. */
  readonly refreshTtl?: Duration;
  /** How long a used refresh token still yields its successor. Default `"30s"`. */
  readonly refreshGrace?: Duration;
  /**
   * Lets a used refresh token refresh again after that, for as long as its successor is unused, so that a phone whose
   * answer was lost stays signed in. A thief of that token is then noticed only at the owner's next refresh.
   */
  readonly dangerouslyAllowLateRetry?: boolean;
  /** How long a session lasts however often it is refreshed. Default: no limit. */
  readonly maxLifetime?: Duration;
  /** Default: no limit. */
  readonly maxRefreshes?: number;
  /**
   * Gives the claims for each refresh; `null` ends the session. Default: those of the login. `context.claims` is what
   * this session holds so far, so that one which began narrower than its user, or in one tenant, can stay so.
   */
  readonly loadClaims?: (
    subject: string,
    context: Deadline & { readonly claims: SessionClaims },
  ) => SessionClaims | null | Promise<SessionClaims | null>;
  /** For each call of `loadClaims` or of a login check. Default `"10s"`. */
  readonly timeout?: Duration;
  /** Turns on cookie mode: `AuthService` sets cookies for browsers, and the authenticator reads them. */
  readonly cookies?: boolean | CookieOptions;
  /** Default: `Authorization: Bearer`. The cookie of cookie mode is added to it. */
  readonly from?: CredentialSource | readonly CredentialSource[];
  /** Default `"5s"`. */
  readonly clockTolerance?: Duration;
  readonly clock?: Clock;
  /** For a process without a gate. Default: the audit trail of the gate that has the authenticator. */
  readonly audit?: Auditor;
}

/** The options, checked. Times are in milliseconds. */
export interface SessionSettings {
  readonly issuer: string;
  readonly audience: readonly string[];
  readonly store: Store;
  readonly accessTtl: number;
  readonly refreshTtl: number;
  readonly grace: number;
  readonly allowsLateRetry: boolean;
  readonly maxLifetime: number;
  readonly maxRefreshes: number;
  readonly loadClaims: SessionsOptions["loadClaims"];
  readonly timeout: number;
  readonly cookies: SessionCookies | undefined;
  readonly tolerance: number;
  readonly now: () => number;
  /** Is the same only for sessions that read the very same clock. */
  readonly clockId: string;
}

const OPTIONS: (keyof SessionsOptions)[] = [
  "issuer",
  "audience",
  "keys",
  "store",
  "accessTtl",
  "refreshTtl",
  "refreshGrace",
  "dangerouslyAllowLateRetry",
  "maxLifetime",
  "maxRefreshes",
  "loadClaims",
  "timeout",
  "cookies",
  "from",
  "clockTolerance",
  "clock",
  "audit",
];

const clockIds = new WeakMap<Clock, string>();

function idOfClock(clock: Clock = Date.now): string {
  const id = clockIds.get(clock) ?? randomToken().slice(0, 11);
  clockIds.set(clock, id);
  return id;
}

export function parseSessionSettings(options: SessionsOptions): SessionSettings {
  const name = (option: keyof SessionsOptions) => `createSessions: ${option}`;
  checkOptions("createSessions", options, OPTIONS);
  const { maxLifetime, maxRefreshes, loadClaims, cookies } = options;
  const audience = parseTexts(name("audience"), toList(options.audience));
  if (audience.length === 0) throw new TypeError(`${name("audience")} is required`);
  // Tokens keep time in whole seconds.
  const lifetime = (option: keyof SessionsOptions, value: Duration) =>
    parseDuration(name(option), value, { min: 1000 });
  return {
    issuer: parseText(name("issuer"), options.issuer),
    audience,
    store: parseStore(name("store"), options.store ?? memoryStore()),
    accessTtl: lifetime("accessTtl", options.accessTtl ?? "15m"),
    refreshTtl: lifetime("refreshTtl", options.refreshTtl ?? "7d"),
    grace: parseDuration(name("refreshGrace"), options.refreshGrace ?? "30s", { min: 0 }),
    allowsLateRetry: parseFlag(name("dangerouslyAllowLateRetry"), options.dangerouslyAllowLateRetry),
    maxLifetime: maxLifetime === undefined ? Number.POSITIVE_INFINITY : lifetime("maxLifetime", maxLifetime),
    maxRefreshes:
      maxRefreshes === undefined ? Number.POSITIVE_INFINITY : parseCount(name("maxRefreshes"), maxRefreshes, 0),
    loadClaims: loadClaims === undefined ? undefined : parseFunction(name("loadClaims"), loadClaims),
    timeout: parseTimeout(name("timeout"), options.timeout ?? "10s"),
    cookies:
      cookies === undefined || cookies === false ? undefined : new SessionCookies(cookies === true ? {} : cookies),
    tolerance: parseTolerance("createSessions", options.clockTolerance),
    now: parseClock(name("clock"), options.clock),
    clockId: idOfClock(options.clock),
  };
}
