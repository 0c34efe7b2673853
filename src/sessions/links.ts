// Finds the sessions that began at a provider, by the browser and by what the provider calls their user and their login.
//
// A link is a hash of such a name. A record for each link holds the subjects that have such sessions, so it stays small
// however often they sign in. A session's id holds its links, so a refresh knows which records to keep alive.
import { randomToken } from "../keys/signer.js";
import { readStored, storeKey } from "../model/store.js";
import { updateRecord } from "../stores/records.js";
import type { SessionSettings } from "./options.js";

/** Where a session came from. Each is of `toLink`. */
export interface Origin {
  readonly provider: string;
  readonly browser: string;
  readonly names: readonly string[];
}

/** A session keeps the `mark` too. A record that was lost and made again has another, and may have missed a logout. */
type Entry = [subject: string, mark: string];

const COLLECTION = "session-links";
const LINK_LENGTH = 16;
/** One link has several subjects if they share a browser, or `user` has changed. The sessions of one that drops out end. */
const MAX_SUBJECTS = 16;

export const toLink = (...parts: string[]): string => storeKey("link", ...parts).slice(0, LINK_LENGTH);

export const browserLink = (issuer: string, browserId: string): string => toLink(issuer, "browser", browserId);

const read = (text: string | undefined) =>
  text === undefined
    ? []
    : readStored("session link", text, ({ entries }) => (Array.isArray(entries) ? (entries as Entry[]) : undefined));

/** Twice a session's life, since a refresh on a node of version 0.1 does not extend it. */
const ttlOf = ({ refreshTtl, tolerance }: SessionSettings) => 2 * (refreshTtl + tolerance);

/** The provider, and then each link with its mark. */
const partsOf = (sessionId: string) => (sessionId.split(".", 1)[0] as string).split("~").slice(1);

/** `undefined` for a session that no provider began. */
export function originOf(sessionId: string): Origin | undefined {
  const [provider, browser, ...names] = partsOf(sessionId).map((part) => part.slice(0, LINK_LENGTH));
  return provider && browser ? { provider, browser, names } : undefined;
}

/** The live sessions that have a link. */
export async function linkedSessions(
  families: { readonly settings: SessionSettings; list(subject: string): Promise<{ id: string }[]> },
  link: string,
): Promise<{ subject: string; id: string }[]> {
  const hasLink = (id: string) => partsOf(id).some((part) => part.startsWith(link));
  const lists = read(await families.settings.store.records.get(COLLECTION, link)).map(async ([subject]) =>
    (await families.list(subject)).flatMap(({ id }) => (hasLink(id) ? { subject, id } : [])),
  );
  return (await Promise.all(lists)).flat();
}

/** Files a subject under the links of a session to come. It gives what stands in that id before its audiences. */
export async function addLinks(settings: SessionSettings, subject: string, origin: Origin): Promise<string> {
  async function add(link: string): Promise<string> {
    let own: Entry | undefined;
    await updateRecord(settings.store.records, COLLECTION, link, (text) => {
      const held = read(text);
      own = held.find(([other]) => other === subject) ?? [subject, randomToken().slice(0, 6)];
      const entries = [...held.filter((entry) => entry !== own), own].slice(-MAX_SUBJECTS);
      return { value: JSON.stringify({ version: 1, entries }), ttl: ttlOf(settings) };
    });
    return link + own?.[1];
  }
  const suffix = ["", origin.provider, ...(await Promise.all([origin.browser, ...origin.names].map(add)))].join("~");
  // A record that did not change was not written.
  await keepLinks(settings, subject, suffix);
  return suffix;
}

/** Extends the life of a session's links. False if one is lost, since a logout would then miss the session. */
export async function keepLinks(settings: SessionSettings, subject: string, sessionId: string): Promise<boolean> {
  const { records } = settings.store;
  async function keep(part: string): Promise<boolean> {
    const link = part.slice(0, LINK_LENGTH);
    const value = await records.get(COLLECTION, link);
    if (!value || !read(value).some(([one, mark]) => one === subject && link + mark === part)) return false;
    // Whoever wins a race for it has extended it too.
    await records.swap(COLLECTION, link, value, { value, ttl: ttlOf(settings) });
    return true;
  }
  return (await Promise.all(partsOf(sessionId).slice(1).map(keep))).every(Boolean);
}
