// Finds our sessions by what a provider calls their user or their login, so that it can end them.
//
// A link is a hash of such a name. A session's id holds its links, and a record for each link holds the subjects that
// have such sessions. So a record stays small however often its user signs in, and a refresh knows which to keep alive.
import { readStored } from "../model/store.js";
import { updateRecord } from "../stores/records.js";
import type { SessionSettings } from "./options.js";

const COLLECTION = "session-links";
/** One name has several subjects only if `user` has changed its answer. The sessions of one that drops out end. */
const MAX_SUBJECTS = 16;

const read = (text: string | undefined) =>
  text === undefined
    ? []
    : readStored("session link", text, ({ subjects }) =>
        Array.isArray(subjects) ? (subjects as string[]) : undefined,
      );

/** Twice a session's life, since a refresh on a node of version 0.1 does not extend it. */
const ttlOf = ({ refreshTtl, tolerance }: SessionSettings) => 2 * (refreshTtl + tolerance);

/** What stands in an id between its random part and its audiences. */
export function linkSuffix(links: readonly string[]): string {
  return links.map((link) => `~${link}`).join("");
}

export function linksIn(sessionId: string): string[] {
  return (sessionId.split(".", 1)[0] as string).split("~").slice(1);
}

export async function linkedSubjects({ store }: SessionSettings, link: string): Promise<string[]> {
  return read(await store.records.get(COLLECTION, link));
}

/** Files a new session under its links. False as for `keepLinks`. */
export async function addLinks(settings: SessionSettings, subject: string, sessionId: string): Promise<boolean> {
  const withSubject = (text: string | undefined) => {
    const subjects = [...read(text).filter((other) => other !== subject), subject].slice(-MAX_SUBJECTS);
    return { value: JSON.stringify({ version: 1, subjects }), ttl: ttlOf(settings) };
  };
  await Promise.all(
    linksIn(sessionId).map((link) => updateRecord(settings.store.records, COLLECTION, link, withSubject)),
  );
  return keepLinks(settings, subject, sessionId);
}

/** Extends the life of a session's links. False if one is lost, since a provider's logout would then miss the session. */
export async function keepLinks(settings: SessionSettings, subject: string, sessionId: string): Promise<boolean> {
  const { records } = settings.store;
  const keep = async (link: string) => {
    const value = await records.get(COLLECTION, link);
    if (value === undefined || !read(value).includes(subject)) return false;
    // Whoever wins a race for it has extended it too.
    await records.swap(COLLECTION, link, value, { value, ttl: ttlOf(settings) });
    return true;
  };
  return (await Promise.all(linksIn(sessionId).map(keep))).every(Boolean);
}
