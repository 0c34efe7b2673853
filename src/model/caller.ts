import {
  type Authorization,
  CallerKind,
  type Grant,
  type GroupGrant,
  type Identity,
} from "../../gen/sallyport/v1/identity_pb.js";
import { isRecord, parseEntries, parseFlag, parseText, parseTexts } from "../options/parse.js";
import { skew } from "./causes.js";
import { AuthError } from "./errors.js";

/** The claims of a credential, as its issuer wrote them. */
export type Claims = Readonly<Record<string, unknown>>;

/** A verified caller. It is deeply frozen, because all calls with one credential share it. */
export interface Caller {
  readonly identity: Identity;
  readonly authorization: Authorization;
  readonly claims: Claims;
  /** When the credential ends, if ever. */
  readonly expiresAt: Date | undefined;
}

type Init<Message> = {
  readonly [K in Exclude<keyof Message, `$${string}`>]?: Message[K] extends string[] ? readonly string[] : Message[K];
};

/** The fields of an `Identity`, each optional. */
export type IdentityInit = Init<Identity>;

/** The fields of an `Authorization`, each optional. A mask may be a bigint, a safe integer or a decimal string. */
export interface AuthorizationInit extends Omit<Init<Authorization>, "masks" | "groups" | "grants"> {
  readonly masks?: Readonly<Record<string, bigint | number | string>>;
  readonly groups?: readonly Init<GroupGrant>[];
  readonly grants?: readonly Init<Grant>[];
}

/** Reads a mask of bits 0 to 62. A number past 2^53 has already lost bits, so it is refused. */
export function toMask(name: string, value: unknown): bigint {
  const exact =
    typeof value === "bigint" || Number.isSafeInteger(value) || (typeof value === "string" && /^\d{1,19}$/.test(value));
  const mask = exact ? BigInt(value as string) : -1n;
  if (mask < 0n || mask >= 1n << 63n) {
    throw new TypeError(`${name} must be a mask of bits 0 to 62: a bigint, a safe integer or a decimal string`);
  }
  return mask;
}

/** A replacer for `JSON.stringify`, which throws on a mask. */
export function masksAsText(_key: string, value: unknown): unknown {
  return typeof value === "bigint" ? `${value}` : value;
}

function text(name: string, value: unknown = ""): string {
  if (typeof value !== "string") throw new TypeError(`${name} must be a string`);
  return value;
}

const NO_ITEMS = Object.freeze([]) as never[];
const NO_ENTRIES = Object.freeze(Object.create(null));

function names(name: string, value: unknown): string[] {
  if (value === undefined) return NO_ITEMS;
  const items = parseTexts(name, value);
  return items.length === 0 ? NO_ITEMS : (Object.freeze(items.length === 1 ? items : [...new Set(items)]) as string[]);
}

/** Without a prototype, `__proto__` and `constructor` are keys like any other. */
function dictionary<V>(name: string, value: Claims | undefined, read: (name: string, value: unknown) => V) {
  const entries = value === NO_ENTRIES ? [] : parseEntries(name, value);
  if (entries.length === 0) return NO_ENTRIES;
  const result: Record<string, V> = Object.create(null);
  for (const [key, item] of entries) result[key] = read(`each of ${name}`, item);
  return Object.freeze(result);
}

function messages<I, M>(name: string, value: readonly I[] | undefined, read: (item: I) => M): M[] {
  if (value === undefined || value === NO_ITEMS) return NO_ITEMS;
  if (!Array.isArray(value) || !value.every(isRecord)) throw new TypeError(`${name} must be a list of objects`);
  return deepFreeze((value as readonly I[]).map(read));
}

/** Checks every field, since they come from tokens and user code, and builds the frozen message. */
export function toIdentity(init: IdentityInit): Identity {
  if (init.kind !== undefined && !Number.isInteger(init.kind)) throw new TypeError("kind must be a CallerKind");
  return Object.freeze({
    $typeName: "sallyport.v1.Identity",
    subject: parseText("subject", init.subject),
    issuer: parseText("issuer", init.issuer),
    tenantId: text("tenantId", init.tenantId),
    email: text("email", init.email),
    displayName: text("displayName", init.displayName),
    kind: init.kind ?? CallerKind.UNSPECIFIED,
    actors:
      init.actors && init.actors !== NO_ITEMS
        ? (Object.freeze(parseTexts("actors", init.actors)) as string[])
        : NO_ITEMS,
    metadata: dictionary("metadata", init.metadata, text),
    emailVerified: parseFlag("emailVerified", init.emailVerified),
    tenants: names("tenants", init.tenants),
  });
}

/** Checks every field and builds the frozen message. */
export function toAuthorization(init: AuthorizationInit = {}): Authorization {
  if (!isRecord(init as unknown)) throw new TypeError("authorization must be an object");
  return Object.freeze({
    $typeName: "sallyport.v1.Authorization",
    roles: names("roles", init.roles),
    permissions: names("permissions", init.permissions),
    scopes: names("scopes", init.scopes),
    selectors: dictionary("selectors", init.selectors, text),
    masks: dictionary("masks", init.masks, toMask),
    groups: messages("groups", init.groups, (grant) => ({
      $typeName: "sallyport.v1.GroupGrant" as const,
      group: text("group", grant.group),
      product: text("product", grant.product),
      object: text("object", grant.object),
      permissions: text("permissions", grant.permissions),
    })),
    grants: messages("grants", init.grants, (grant) => ({
      $typeName: "sallyport.v1.Grant" as const,
      id: text("id", grant.id),
      accessType: parseText("accessType", grant.accessType),
      expiresAt: grant.expiresAt && { ...grant.expiresAt },
    })),
    groupAdmin: parseFlag("groupAdmin", init.groupAdmin),
  });
}

// Most parts of most callers are empty, and joining those must cost nothing.
function joined<T>(base: T[], extra: T[]): T[] {
  if (base.length === 0 || extra.length === 0) return extra.length === 0 ? base : extra;
  return Object.freeze([...new Set([...base, ...extra])]) as T[];
}

function overlaid<V>(base: Record<string, V>, extra: Record<string, V>, join = (next: V, _old?: V) => next) {
  if (extra === NO_ENTRIES) return base;
  const result: Record<string, V> = Object.assign(Object.create(null), base);
  for (const [key, value] of Object.entries(extra)) result[key] = join(value, result[key]);
  return Object.freeze(result);
}

/** Adds to an authorization. Lists and masks are joined; a later selector replaces an earlier one. */
export function mergeAuthorization(base: Authorization, init: AuthorizationInit | undefined): Authorization {
  if (init === undefined) return base;
  const extra = toAuthorization(init);
  return Object.freeze({
    $typeName: base.$typeName,
    roles: joined(base.roles, extra.roles),
    permissions: joined(base.permissions, extra.permissions),
    scopes: joined(base.scopes, extra.scopes),
    selectors: overlaid(base.selectors, extra.selectors),
    masks: overlaid(base.masks, extra.masks, (next, old = 0n) => next | old),
    groups: joined(base.groups, extra.groups),
    grants: joined(base.grants, extra.grants),
    groupAdmin: base.groupAdmin || extra.groupAdmin,
  });
}

/** Freezes plain objects and lists all the way down. It keeps its own stack, since claims can nest deeply. */
export function deepFreeze<T>(root: T): T {
  const pending: unknown[] = [root];
  const seen = new Set<unknown>();
  while (pending.length > 0) {
    const value = pending.pop();
    if (ArrayBuffer.isView(value) || seen.has(value)) continue;
    seen.add(value);
    for (const item of Object.values(Object.freeze(value) as object)) {
      if (typeof item === "object" && item !== null) pending.push(item);
    }
  }
  return root;
}

/** What revocation knows a credential by. */
export interface CredentialIds {
  /** The token's own id (`jti`). */
  readonly tokenId?: string;
  /** The sign-in that it descends from (`sid`). */
  readonly sessionId?: string;
  /** Revoking a subject refuses credentials up to that moment, and all that have no `issuedAt`. */
  readonly issuedAt?: Date;
}

/** Only ASCII is folded: Unicode's rules would let an address with a Kelvin sign pass for one with a K. */
export function foldEmail(email: string): string {
  return email.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

/** The refusal for a caller whose credential had run out by `now`. */
export function expiryOf({ identity: { kind }, expiresAt }: Caller, now: number, tolerance: number): AuthError {
  return new AuthError(
    kind === CallerKind.API_KEY ? "API_KEY_EXPIRED" : kind === CallerKind.GRANT ? "GRANT_EXPIRED" : "TOKEN_EXPIRED",
    { cause: skew("its expiry", Number(expiresAt), now, tolerance) },
  );
}
