import type { Enricher, Enrichment } from "../model/authenticator.js";
import {
  type AuthorizationInit,
  type Caller,
  deriveCaller,
  mergeAuthorization,
  toAuthorization,
  toIdentity,
} from "../model/caller.js";
import { type MaybePromise, withDeadline } from "../model/deadline.js";
import { AuthError, asAuthError } from "../model/errors.js";
import { checkOptions, parseEntries, parseTexts } from "../model/options.js";

/** An enriched caller, as it is in each tenant that it belongs to. */
export class Profile {
  readonly #caller: Caller;
  readonly #extras: readonly [tenant: string, AuthorizationInit][];
  /** Set when an enricher answered for one tenant, so that the others need an enrichment of their own. */
  readonly #only: string | undefined;
  readonly #home: Caller;
  #selected: Map<string, MaybePromise<Caller>> | undefined;

  constructor(caller: Caller, extras: readonly [string, AuthorizationInit][] = [], only?: string) {
    this.#caller = caller;
    this.#extras = extras;
    this.#only = only;
    this.#home = extras.length === 0 ? caller : this.#actingIn(caller.identity.tenantId);
  }

  /** The caller in the tenant that a header asked for, or else in its own. `undefined` until that is looked up. */
  in(tenant: string | undefined): MaybePromise<Caller> | undefined {
    if (tenant === undefined) return this.#home;
    const { tenantId, tenants } = this.#caller.identity;
    if (tenant === "" || (tenant !== tenantId && !tenants.includes(tenant))) throw new AuthError("TENANT_DENIED");
    const known = this.#selected?.get(tenant);
    return known ?? (tenant === (this.#only ?? tenant) ? this.keep(tenant, this.#actingIn(tenant)) : undefined);
  }

  /** Remembers the caller in a tenant. Calls share a lookup that is under way, and a failed one is forgotten. */
  keep(tenant: string, caller: MaybePromise<Caller>): MaybePromise<Caller> {
    const selected = (this.#selected ?? new Map()).set(tenant, caller);
    this.#selected = selected;
    if (caller instanceof Promise) {
      caller.then(
        (found) => selected.set(tenant, found),
        () => selected.delete(tenant),
      );
    }
    return caller;
  }

  #actingIn(tenantId: string): Caller {
    const extras = this.#extras.filter(([tenant]) => tenant === tenantId).map(([, extra]) => extra);
    return inTenant(this.#caller, tenantId, extras);
  }
}

function inTenant(caller: Caller, tenantId: string, extras: readonly AuthorizationInit[] = []): Caller {
  return deriveCaller(caller, {
    identity: Object.freeze({ ...caller.identity, tenantId }),
    authorization: extras.reduce(mergeAuthorization, caller.authorization),
  });
}

/**
 * Runs enrichers in order. Each sees what the earlier ones added, so one that is `perTenant` makes the whole result
 * good for one tenant: `tenant`, or else the caller's own.
 */
export async function enrich(
  verified: Caller,
  enrichers: readonly Enricher[],
  timeout: number,
  tenant?: string,
): Promise<Profile> {
  let caller = verified;
  const extras: [string, AuthorizationInit][] = [];
  const askedFor: string[] = [];
  try {
    for (const enricher of enrichers) {
      const asked = enricher.perTenant && tenant !== undefined ? inTenant(caller, tenant) : caller;
      if (enricher.perTenant) askedFor.push(asked.identity.tenantId);
      const enrichment = await withDeadline(timeout, "CALLBACK_TIMEOUT", (deadline) => enricher(asked, deadline));
      if (enrichment === undefined || enrichment === null) continue;
      checkOptions("an enrichment", enrichment, ["identity", "authorization", "tenants"]);
      const tenants = parseEntries("tenants", enrichment.tenants);
      // Checked and copied now: the enricher's own objects may change later.
      for (const [name, extra] of tenants) extras.push([name, toAuthorization(extra)]);
      caller = deriveCaller(caller, {
        identity: enrichIdentity(caller, enrichment, tenants),
        authorization: mergeAuthorization(caller.authorization, enrichment.authorization),
      });
    }
  } catch (error) {
    throw asAuthError(error, "ENRICHMENT_FAILED");
  }
  const acting = tenant ?? caller.identity.tenantId;
  // A later enricher gave the caller another home than the one that was looked up.
  if (askedFor.some((name) => name !== acting)) return enrich(verified, enrichers, timeout, acting);
  return new Profile(caller, extras, askedFor[0]);
}

function enrichIdentity({ identity }: Caller, { identity: given }: Enrichment, tenants: [string, unknown][]) {
  if (given === undefined && tenants.length === 0) return identity;
  const email = given?.email ?? identity.email;
  return toIdentity({
    subject: identity.subject,
    issuer: identity.issuer,
    kind: identity.kind,
    actors: identity.actors,
    tenantId: given?.tenantId ?? identity.tenantId,
    displayName: given?.displayName ?? identity.displayName,
    email,
    // The issuer vouched for its own address, not for a replacement.
    emailVerified: given?.emailVerified ?? (identity.emailVerified && email === identity.email),
    metadata: given?.metadata ? { ...identity.metadata, ...given.metadata } : identity.metadata,
    tenants: [...identity.tenants, ...parseTexts("tenants", given?.tenants), ...tenants.map(([tenant]) => tenant)],
  });
}
