import proxyaddr from "proxy-addr";
import type { Auditor } from "../model/audit.js";
import type { Authenticator, Enricher, GateContext } from "../model/authenticator.js";
import { type Logger, parseLogger } from "../model/logger.js";
import { parseStore, type Store } from "../model/store.js";
import { type AllowedOrigins, parseOriginPatterns } from "../options/origins.js";
import {
  checkOptions,
  type Duration,
  parseCount,
  parseDuration,
  parseEntries,
  parseFieldName,
  parseFlag,
  parseFunction,
  parseText,
  parseTexts,
  parseTimeout,
  toList,
} from "../options/parse.js";
import type { Check, PermissionProvider, PolicyContext } from "../policy/clause.js";
import { type GroupOptions, groupEnricher } from "../policy/groups.js";
import { type RoleDefinition, RoleTable } from "../policy/roles.js";
import type { RuleInit } from "../policy/rule.js";
import { memoryStore } from "../stores/memory.js";
import { parseResource, type Resource, type ResourceOptions } from "./resource.js";

/** Options of `createGate`. */
export interface GateOptions {
  readonly authenticators: readonly Authenticator[];
  /** By `"/package.Service/Method"`, which may hold `*`, or by HTTP route, such as `"GET /orders/:id"`. */
  readonly rules?: Readonly<Record<string, RuleInit>>;
  readonly roles?: Readonly<Record<string, RoleDefinition>>;
  /** Runs once per credential and cache lifetime. A list runs in order. */
  readonly enrich?: Enricher | readonly Enricher[];
  /** Default: the store of the authenticators and enrichers, or else one in memory. */
  readonly store?: Store;
  /** Answers `check` clauses. */
  readonly checks?: Readonly<Record<string, Check>>;
  /** Answers `mask` clauses. */
  readonly masks?: PermissionProvider;
  /** Answers `group` clauses. */
  readonly groups?: GroupOptions;
  /** Treats every `permit` clause as `admin_only`. */
  readonly adminOnly?: boolean;
  /** Records denials by any rule without enforcing them. */
  readonly shadow?: boolean;
  /** A header that selects among the caller's tenants. Default: none. */
  readonly tenantHeader?: string;
  /** Other origins whose pages may send a cookie or a client certificate with a write. `*` may be the first label. */
  readonly trustedOrigins?: readonly string[];
  /** Addresses and CIDR ranges whose `X-Forwarded-For` is believed. */
  readonly trustedProxies?: readonly string[];
  /** Allows `%2F` inside a `:parameter`. Nothing behind the gate may decode a path before it routes it. */
  readonly allowEncodedSlashes?: boolean;
  /** Tells OAuth clients, such as those of MCP, where to get a token and with which scopes. */
  readonly resource?: ResourceOptions;
  /** `false` turns `currentCaller()` off and saves its cost. */
  readonly ambient?: boolean;
  /** How many callers are kept, by default 100,000, and how long a lookup for one is believed, by default `"1m"`. */
  readonly cache?: { readonly max?: number; readonly ttl?: Duration };
  /** Default 16 KiB. */
  readonly maxTokenBytes?: number;
  /** For each call of an authenticator, an enricher, a check or a provider. Default `"5s"`. */
  readonly timeout?: Duration;
  /** How long the gate may be out of touch with its store before it answers `unavailable`. Default `"5s"`. */
  readonly maxRevocationLag?: Duration;
  /** Carries on past that bound, and so accepts credentials that may have been revoked. */
  readonly dangerouslyFailOpen?: boolean;
  readonly logger?: Logger;
  readonly audit?: Auditor;
}

/** A gate's options, checked. */
export interface Settings extends GateContext {
  readonly authenticators: readonly Authenticator[];
  readonly enrichers: readonly Enricher[];
  readonly policy: PolicyContext;
  readonly shadow: boolean;
  readonly tenantHeader: string | undefined;
  readonly trustedOrigins: AllowedOrigins;
  readonly allowEncodedSlashes: boolean;
  readonly isProxy: ((address: string, hop: number) => boolean) | undefined;
  readonly resource: Resource | undefined;
  readonly ambient: boolean;
  readonly cacheMax: number;
  readonly cacheTtl: number;
  readonly maxTokenBytes: number;
  readonly timeout: number;
  readonly maxRevocationLag: number;
  readonly failOpen: boolean;
}

const OPTIONS: (keyof GateOptions)[] = [
  "authenticators",
  "rules",
  "roles",
  "enrich",
  "store",
  "checks",
  "masks",
  "groups",
  "adminOnly",
  "shadow",
  "tenantHeader",
  "trustedOrigins",
  "trustedProxies",
  "allowEncodedSlashes",
  "resource",
  "ambient",
  "cache",
  "maxTokenBytes",
  "timeout",
  "maxRevocationLag",
  "dangerouslyFailOpen",
  "logger",
  "audit",
];

export function parseSettings(options: GateOptions): Settings {
  checkOptions("createGate", options, OPTIONS);
  const { cache = {}, audit } = options;
  checkOptions("cache", cache, ["max", "ttl"]);
  if (!Array.isArray(options.authenticators)) throw new TypeError("authenticators must be a list");
  const authenticators: Authenticator[] = [...options.authenticators];
  authenticators.forEach((authenticator, index) => {
    parseText(`authenticators[${index}].name`, authenticator?.name);
    parseFunction(`authenticators[${index}].verify`, authenticator.verify);
  });
  const enrichers = toList(options.enrich).map((enricher) => parseFunction("enrich", enricher));
  if (options.groups !== undefined) enrichers.unshift(groupEnricher(options.groups));
  if (audit !== undefined) parseFunction("audit.record", audit.record);
  const shared = sharedStore(options.store, [...authenticators, ...enrichers, options.masks ?? {}]);
  const timeout = parseTimeout("timeout", options.timeout ?? "5s");
  const grants = authenticators.map(({ provides }) => provides?.grants ?? []);
  return {
    authenticators,
    enrichers,
    timeout,
    audit,
    store: shared ?? memoryStore(),
    privateStore: shared === undefined,
    logger: parseLogger("logger", options.logger),
    policy: {
      timeout,
      roles: new RoleTable(options.roles),
      checks: new Map(parseEntries("checks", options.checks).map(([n, f]) => [n, parseFunction(`checks.${n}`, f)])),
      masks: options.masks === undefined ? undefined : parseFunction("masks", options.masks),
      groups: options.groups !== undefined,
      grants: grants.includes("any") ? "any" : new Set(grants.flat()),
      services: new Set(authenticators.flatMap(({ provides }) => provides?.services ?? [])),
      adminOnly: parseFlag("adminOnly", options.adminOnly),
    },
    shadow: parseFlag("shadow", options.shadow),
    tenantHeader:
      options.tenantHeader === undefined
        ? undefined
        : parseFieldName("tenantHeader", options.tenantHeader).toLowerCase(),
    trustedOrigins: parseOriginPatterns("trustedOrigins", options.trustedOrigins),
    isProxy: parseProxies(options.trustedProxies),
    allowEncodedSlashes: parseFlag("allowEncodedSlashes", options.allowEncodedSlashes),
    resource: options.resource === undefined ? undefined : parseResource(options.resource),
    ambient: parseFlag("ambient", options.ambient, true),
    cacheMax: parseCount("cache.max", cache.max ?? 100_000),
    cacheTtl: parseDuration("cache.ttl", cache.ttl ?? "1m", { min: 0 }),
    maxTokenBytes: parseCount("maxTokenBytes", options.maxTokenBytes ?? 16 * 1024),
    maxRevocationLag: parseDuration("maxRevocationLag", options.maxRevocationLag ?? "5s", { min: 100, max: 3_600_000 }),
    failOpen: parseFlag("dangerouslyFailOpen", options.dangerouslyFailOpen),
  };
}

/** A gate hears of revocations through one store, so a part that announces them through another would go unheard. */
function sharedStore(given: Store | undefined, parts: readonly { store?: Store }[]): Store | undefined {
  const stores = [given, ...parts.map((part) => part.store)].filter((store) => store !== undefined);
  if (new Set(stores.map((store) => parseStore("store", store).revocations)).size > 1) {
    throw new TypeError(
      "store: the gate, its sessions, API keys and accounts must be given the same store, or a logout would do nothing",
    );
  }
  return stores[0];
}

function parseProxies(ranges: readonly string[] | undefined): Settings["isProxy"] {
  const list = parseTexts("trustedProxies", ranges);
  try {
    return list.length === 0 ? undefined : proxyaddr.compile(list);
  } catch (error) {
    throw new TypeError(`trustedProxies: ${(error as Error).message}`);
  }
}
