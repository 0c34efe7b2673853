// What the model and the real gates are both given: one deployment's settings, and the data outside the library.
// Times are in whole seconds.
import type { RuleInit } from "sallyport";

export const OURS = "https://shop.test";
export const PARTNER = "https://partner.test";
export const API_KEYS = "sallyport:api-keys:sp";
export const SERVICES = "sallyport:services";

/** Each gate's audience. They share one issuer, key and store. The last is the second hop. */
export const AUDIENCES = ["shop", "shop", "admin", "orders"];
export const HOP = 3;
/** Every user belongs to both. The first is home. */
export const TENANTS = ["acme", "globex"];

export const TOLERANCE = 120;
export const ACCESS_TTL = 600;
export const REFRESH_TTL = 1800;
/** Longer than a history takes by the store's clock, and shorter than the widest skew. */
export const GRACE = 100;
export const SERVICE_TTL = 60;
export const KEY_SET_TTL = 30;
export const ATTEMPTS = 3;

export const ROLES = { viewer: { permissions: ["read"] }, editor: { permissions: ["read", "write"] } };
export const PARTNER_CEILING = { roles: ["viewer"], masks: { files: 1 } };
/** Of the two services, "front" may speak for users, up to this. "jobs" may not. */
export const FRONT_CEILING = { roles: ["viewer", "editor"] };
export const SERVICE_ROLES = ["viewer"];

/** Raw claims that any issuer can write: both bits of a mask, and a group tree. */
export const RAW_CLAIMS = { perms: { files: 3 }, iam: [{ c: "sales", t: "team", p: { shop: { order: ["r1"] } } }] };

export const RULES = {
  signedIn: { authenticated: true },
  write: { permissions: ["write"] },
  read: { permissions: ["read"] },
  admin: { anyRole: ["admin"] },
  ours: { issuers: [OURS] },
  fromFront: { services: ["front"] },
  lowBit: { mask: { resource: "files", bits: [0] } },
  highBit: { mask: { resource: "files", bits: [1] } },
  group: { group: { product: "shop", object: "order", permission: "r" } },
  /** Its provider, cached in the store, looks for the admin role in the subject's account. */
  ledger: { mask: { resource: "ledger", bits: [0] } },
} satisfies Record<string, RuleInit>;
export type RuleName = keyof typeof RULES;
export const RULE_NAMES = Object.keys(RULES) as RuleName[];

export interface Person {
  readonly issuer: string;
  readonly subject: string;
}

/** What stays the same through one history. */
export interface Setup {
  /** How far each gate's clock is ahead, and then the partner's. No two differ by more than the tolerance. */
  readonly skews: readonly number[];
  /** Whether refresh tokens have a grace window. */
  readonly grace: boolean;
}

export class World {
  readonly setup: Setup;
  time = 1_900_000_000;
  /** The application's own users. */
  readonly users = {
    ada: { password: 0, roles: ["admin"] },
    bob: { password: 0, roles: ["viewer"] },
  };
  /** What `cachedRoles` looks up, by issuer, subject and tenant. */
  readonly tenantRoles = new Map([OURS, PARTNER].map((issuer) => [`${issuer} ada acme`, ["editor"]]));
  /** The partner's published keys. It signs with the last. */
  partnerKeys = [0];

  constructor(setup: Setup) {
    this.setup = setup;
  }

  clock(machine: number | "partner"): number {
    return this.time + (this.setup.skews.at(machine === "partner" ? -1 : machine) ?? 0);
  }

  rolesIn({ issuer, subject }: Person, tenant: string): string[] {
    return this.tenantRoles.get(`${issuer} ${subject} ${tenant}`) ?? [];
  }
}

export type Subject = keyof World["users"];
