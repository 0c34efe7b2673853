// What a provider calls a user and a login, and the sessions of ours that go by those names.

import { canonicalIssuer } from "../gate/revoke.js";
import type { Claims } from "../model/caller.js";
import { revocationKey, storeKey } from "../model/store.js";
import { linkedSubjects, linksIn } from "../sessions/links.js";
import type { Site } from "./site.js";
import type { Visit } from "./visit.js";

export type Name = readonly [kind: Parameters<typeof revocationKey>[0], id: string];

const text = (claim: unknown) => (typeof claim === "string" && claim !== "" ? claim : undefined);

/** The names that a sign-in can be ended by. They are those that the provider's access tokens have at a gate. */
export function namesOfLogin({ sub, sid }: Claims & { readonly sub: string }): Name[] {
  const session = text(sid);
  return [["subject", sub], session ? ["session", session] : ["sessionless", sub]];
}

/** The names that a logout token ends. Whatever of its user's has no `sid` may be of the session that ended. */
export function namesOfLogout({ sub, sid }: Claims): Name[] {
  const [subject, session] = [text(sub), text(sid)];
  if (!session) return subject ? [["subject", subject]] : [];
  return subject
    ? [
        ["session", session],
        ["sessionless", subject],
      ]
    : [["session", session]];
}

export function revocationKeyOf({ core, provider }: Visit, [kind, id]: Name): string {
  return revocationKey(kind, canonicalIssuer(core, provider.settings.issuer), id);
}

export function linkOf({ families, provider: { settings } }: Site, name: Name): string {
  return storeKey("link", families.settings.issuer, settings.issuer, settings.clientId, ...name);
}

/** Ends the sessions that were started under a name. */
export async function endLinked(site: Site, { call }: Visit, name: Name): Promise<void> {
  const { families } = site;
  const link = linkOf(site, name);
  for (const subject of await linkedSubjects(families.settings, link)) {
    const ids = (await families.list(subject)).map(({ id }) => id).filter((id) => linksIn(id).includes(link));
    if (ids.length > 0) await families.end(ids);
    for (const id of ids) families.note("logout", { subject, id, provider: site.provider.settings.issuer }, call);
  }
}
