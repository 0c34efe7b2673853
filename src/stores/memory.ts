import type { RecordStore, Revocation, Store, StoredSession } from "../model/store.js";
import { Followers } from "./followers.js";
import { limitStore } from "./limits.js";
import { RevocationTable } from "./revocation-table.js";

/** Values that expire and can be listed by group. Writes sweep it, so that it needs no timer. */
class Table<V> {
  readonly #rows = new Map<string, { value: V; group: string | undefined; until: number }>();
  readonly #groups = new Map<string | undefined, Set<string>>();
  #writesUntilSweep = 0;

  get(key: string): V | undefined {
    const row = this.#rows.get(key);
    return row && row.until > performance.now() ? row.value : undefined;
  }

  set(key: string, value: V, ttl: number = Number.POSITIVE_INFINITY, group?: string): void {
    this.#rows.set(key, { value, group, until: performance.now() + ttl });
    if (group !== undefined) this.#groups.set(group, (this.#groups.get(group) ?? new Set<string>()).add(key));
    if (--this.#writesUntilSweep > 0) return;
    for (const other of this.#rows.keys()) if (this.get(other) === undefined) this.delete(other);
    this.#writesUntilSweep = this.#rows.size + 100;
  }

  delete(key: string): void {
    const group = this.#rows.get(key)?.group;
    const members = this.#groups.get(group);
    if (members?.delete(key) && members.size === 0) this.#groups.delete(group);
    this.#rows.delete(key);
  }

  /** The live keys of a group. */
  keys(group: string): string[] {
    return [...(this.#groups.get(group) ?? [])].filter((key) => this.get(key) !== undefined);
  }
}

function memoryRecords(): RecordStore {
  const table = new Table<string>();
  return {
    get: async (collection, id) => table.get(`${collection}:${id}`),
    async swap(collection, id, expected, next) {
      const key = `${collection}:${id}`;
      const value = table.get(key);
      if (value !== expected) return value === next?.value;
      table.delete(key);
      if (next) table.set(key, next.value, next.ttl, next.group && `${collection}:${next.group}`);
      return true;
    },
    list: async (collection, group, { after = "", limit }) =>
      table
        .keys(`${collection}:${group}`)
        .map((key) => ({ id: key.slice(collection.length + 1), value: table.get(key) ?? "" }))
        .filter(({ id, value }) => id > after && value !== "")
        .sort((a, b) => (a.id < b.id ? -1 : 1))
        .slice(0, limit),
  };
}

/** The log of revocations, linked from old to new, so that only a mark keeps any of it in memory. */
interface LogEntry {
  readonly keys: readonly string[];
  next?: LogEntry;
}

function countAfter(entry: LogEntry, key: string): number {
  let count = 0;
  for (let later = entry.next; later; later = later.next) if (later.keys.includes(key)) count++;
  return count;
}

/** A store inside this process: right for one node and for tests. A restart forgets every session and revocation. */
export function memoryStore(): Store {
  const revoked = new RevocationTable();
  const followers = new Followers();
  const sessions = new Table<StoredSession & { startedAt: number }>();
  const successors = new Table<string>();
  let head: LogEntry = { keys: [] };

  const endSessions = ({ key, ttl }: Revocation): Revocation[] =>
    [key, ...sessions.keys(key)].flatMap((sessionKey) => {
      const session = sessions.get(sessionKey);
      sessions.delete(sessionKey);
      return session ? [{ key: sessionKey, ttl: Math.max(ttl, session.revocationTtl) }] : [];
    });

  return {
    revocations: {
      async revoke(revocations) {
        const all = [...revocations, ...revocations.flatMap(endSessions)];
        for (const revocation of all) revoked.add(revocation);
        revoked.prune(1);
        head.next = { keys: revocations.map(({ key }) => key) };
        head = head.next;
        followers.revoked(all);
      },
      has: async (key) => revoked.cutoff(key) !== undefined,
      invalidate: async (...change) => followers.invalidated(...change),
      follow(follower) {
        followers.add(follower);
        follower.revoked([...revoked.entries()]);
        follower.current(Number.POSITIVE_INFINITY);
        return { stop: () => void followers.delete(follower) };
      },
      async mark() {
        const marked = head;
        return async (key) => countAfter(marked, key);
      },
    },
    sessions: {
      async create(session, now) {
        const cutoff = revoked.cutoff(session.subjectKey) ?? 0;
        if (revoked.cutoff(session.key) === undefined && !sessions.get(session.key)) {
          sessions.set(
            session.key,
            { ...session, startedAt: Math.max(now, cutoff + 1) },
            session.ttl,
            session.subjectKey,
          );
        }
        return cutoff;
      },
      async read(key, token) {
        const session = sessions.get(key);
        if (!session) return undefined;
        const { record, startedAt } = session;
        return { record, startedAt, current: session.token === token, successor: successors.get(`${key}:${token}`) };
      },
      async rotate(next, used) {
        const session = sessions.get(next.key);
        if (session?.token !== used.token) return session?.token === next.token;
        const revocationTtl = Math.max(session.revocationTtl, next.revocationTtl);
        sessions.set(next.key, { ...next, revocationTtl, startedAt: session.startedAt }, next.ttl, next.subjectKey);
        successors.set(`${next.key}:${used.token}`, used.successor, used.grace);
        return true;
      },
      list: async (subjectKey) => sessions.keys(subjectKey).flatMap((key) => sessions.get(key)?.record ?? []),
    },
    records: memoryRecords(),
    limits: limitStore(({ RateLimiterMemory }, options) => new RateLimiterMemory(options)),
    check: async () => {},
  };
}
