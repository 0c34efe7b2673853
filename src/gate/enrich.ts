import { answeredForTenant, type Enricher, type Enrichment } from "../model/authenticator.js";
import {
  type AuthorizationInit,
  type Caller,
  mergeAuthorization,
  toAuthorization,
  toIdentity,
} from "../model/caller.js";
import { type Deadline, withDeadline } from "../model/deadline.js";
import { asAuthError } from "../model/errors.js";
import { deriveCaller } from "../model/verified-caller.js";
import { checkOptions, parseEntries, parseTexts } from "../options/parse.js";

/** What one run of the enrichers found. */
export interface Found {
  readonly caller: Caller;
  /** What the caller holds only while acting in a tenant. */
  readonly extras: readonly [tenant: string, AuthorizationInit][];
  /** Set when an enricher answered for one tenant, so that the others need a run of their own. */
  readonly only?: string;
}

/** The caller with what it holds in one tenant. */
export function actingIn(tenantId: string, { caller, extras }: Found): Caller {
  const held = extras.filter(([tenant]) => tenant === tenantId).map(([, extra]) => extra);
  return deriveCaller(caller, {
    identity: Object.freeze({ ...caller.identity, tenantId }),
    authorization: held.reduce(mergeAuthorization, caller.authorization),
  });
}

/** The enrichers that turned out to be `perTenant` without saying so. */
const foundPerTenant = new WeakSet<Enricher>();
const isPerTenant = (enricher: Enricher) => enricher.perTenant || foundPerTenant.has(enricher);

/**
 * Runs enrichers in order. Each sees what the earlier ones added, so one that is `perTenant` makes the whole result
 * good for one tenant: `tenant`, or else the caller's own.
 */
export async function enrich(
  verified: Caller,
  enrichers: readonly Enricher[],
  timeout: number,
  tenant?: string,
): Promise<Found> {
  let caller = verified;
  const extras: [string, AuthorizationInit][] = [];
  const askedFor: string[] = [];
  try {
    for (const enricher of enrichers) {
      // A copy for each enricher, so that `answeredForTenant` tells them apart.
      const tenantId = isPerTenant(enricher) ? tenant : undefined;
      const asked = tenantId === undefined ? deriveCaller(caller, caller) : actingIn(tenantId, { caller, extras: [] });
      let given: Deadline | undefined;
      const enrichment = await withDeadline(timeout, "CALLBACK_TIMEOUT", (deadline) => {
        given = deadline;
        return enricher(asked, deadline);
      });
      if (answeredForTenant.has(asked) || answeredForTenant.has(given as Deadline)) foundPerTenant.add(enricher);
      if (isPerTenant(enricher)) askedFor.push(asked.identity.tenantId);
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
  // An answer is for another tenant, as when a later enricher gave the caller another home.
  if (askedFor.some((name) => name !== acting)) return enrich(verified, enrichers, timeout, acting);
  return { caller, extras, only: askedFor[0] };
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
