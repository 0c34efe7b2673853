// What a provider calls a user and a login, and the logouts that it has sent for those names.
import type { Claims } from "../model/caller.js";
import { REVOCATION_MARGIN, readStored, type revocationKey } from "../model/store.js";
import { toLink } from "../sessions/links.js";
import { updateRecord } from "../stores/records.js";
import { ATTEMPT_LIFETIME } from "./login-cookie.js";
import type { Site } from "./site.js";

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

export function linkOf(site: Site, name: Name): string {
  return toLink(site.families.settings.issuer, site.id, ...name);
}

const COLLECTION = "recent-logouts";

const timeIn = (text: string | undefined) =>
  text === undefined ? 0 : readStored("logout", text, ({ at }) => (typeof at === "number" ? at : undefined));

/** Leaves word for the sign-ins that are under way. A link's time always grows, so it also tells its logouts apart. */
export function noteLogout(site: Site, link: string): Promise<void> {
  const { store, now } = site.families.settings;
  return updateRecord(store.records, COLLECTION, link, (text) => ({
    value: JSON.stringify({ version: 1, at: Math.max(now(), timeIn(text) + 1) }),
    ttl: ATTEMPT_LIFETIME + REVOCATION_MARGIN,
  }));
}

/** The times of the logouts of these links that may have come after `since`, which is by another node's clock. */
export async function recentLogouts(site: Site, links: readonly string[], since: number): Promise<number[]> {
  const { store, tolerance } = site.families.settings;
  const records = await Promise.all(links.map((link) => store.records.get(COLLECTION, link)));
  return records.map(timeIn).filter((at) => at >= since - tolerance);
}
