import { setTimeout as sleep } from "node:timers/promises";
import { describeError } from "../../model/errors.js";
import { type Follower, type Revocation, storeCall } from "../../model/store.js";
import { deliver } from "../followers.js";
import { Connection } from "./connection.js";
import { databaseOf, duplicate, unref } from "./duplicate.js";
import { MENDED, SNAPSHOT, STATUS } from "./revocation-scripts.js";

type LogEntry = [
  id: string,
  fields: [_: "prev", previous: string, kind: string, value: string, _?: "scope", scope?: string],
];
type Status = [head: string, era: string, lostAfter: string, evictionPolicy: string];

const PAGE = 100;
const RESTORE_BATCH = 500;
const RETRY_DELAY = 200;

function isAfter(id: string, other: string): boolean {
  const [time = 0, sequence = 0, otherTime = 0, otherSequence = 0] = `${id}-${other}`.split("-").map(Number);
  return time === otherTime ? sequence > otherSequence : time > otherTime;
}

/**
 * Keeps one follower up to date: a snapshot, then the log. A trim, a restart and a failover that lost writes all show
 * as a log that does not continue from the last entry read, and are all mended by another snapshot. Evicted
 * revocations show in the witness, and no snapshot is taken until a node that had them all has written them back.
 */
export class Feed {
  readonly #shared: Connection;
  readonly #follower: Follower;
  readonly #interval: number;
  #own: Connection | undefined;
  #database: number;
  /** The last entry applied, or `undefined` while a snapshot is needed. */
  #cursor: string | undefined;
  /** The follower has every revocation up to this entry, whatever has become of the log since. */
  #completeTo: string | undefined;
  #era: string | undefined;
  /** Set when Redis may have lost revocations that this node holds. */
  #mustRestore = false;
  /** When the follower last heard of a revocation that this feed has not yet seen in the log. */
  #unseenSince: number | undefined;
  #wroteBackAt = Number.NEGATIVE_INFINITY;
  #stopped = false;

  constructor(shared: Connection, follower: Follower, interval: number) {
    this.#shared = shared;
    this.#follower = follower;
    this.#interval = interval;
    this.#database = databaseOf(shared.client);
    void this.#run();
  }

  /** The follower was told of this node's own revocation. If that entry is lost, the log shows no gap. */
  heardDirectly(): void {
    this.#unseenSince = performance.now();
  }

  stop(): void {
    this.#stopped = true;
    this.#own?.client.disconnect();
  }

  async #run(): Promise<void> {
    const { client, base, timeout } = this.#shared;
    while (!this.#stopped) {
      let connectionError: unknown;
      try {
        if (this.#database !== databaseOf(client)) {
          this.#database = databaseOf(client);
          this.#completeTo = undefined;
          this.#lostTrack();
        }
        this.#assertWanted();
        const own = duplicate(client, (error) => {
          connectionError ??= error;
        });
        this.#own = new Connection(own, base, timeout);
        await this.#follow(this.#own);
      } catch (error) {
        this.#mustRestore ||= this.#unseenSince !== undefined;
        if (!this.#stopped) this.#follower.failed(connectionError ?? error);
      }
      this.#own?.client.disconnect();
      this.#own = undefined;
      await sleep(RETRY_DELAY, undefined, { ref: false });
    }
  }

  #assertWanted(): void {
    const { client } = this.#shared;
    if (this.#stopped || client.status === "end") throw new Error("the Redis client is closed");
    if (this.#database !== databaseOf(client)) throw new Error("the Redis client has selected another database");
  }

  async #follow(own: Connection): Promise<never> {
    for (;;) {
      this.#assertWanted();
      const asked = performance.now();
      const [head, era, lostAfter] = await this.#status(own);
      if (era !== (this.#era ?? era)) this.#mustRestore = true;
      this.#era = era;
      if (lostAfter && this.#completeTo && !isAfter(lostAfter, this.#completeTo)) await this.#mend(own, era);
      else if (this.#mustRestore) await this.#writeBack(own);
      else if (this.#cursor === undefined && lostAfter) throw this.#cannotKnow();
      else if (this.#cursor === undefined) await this.#loadSnapshot(own, head);
      else if (head !== this.#cursor && !isAfter(head, this.#cursor)) this.#lostTrack();
      else {
        if (head === this.#cursor) this.#current(own, asked);
        await this.#readLog(own);
      }
    }
  }

  async #status(own: Connection): Promise<Status> {
    try {
      const status = await own.run<Status>(STATUS, [], true);
      this.#follower.evicting?.(status[3] ? `maxmemory-policy is ${status[3]}; set it to noeviction` : undefined);
      return status;
    } catch (error) {
      // Nothing is revoked while the slot moves, however long that takes, and the log alone can be read throughout.
      if (this.#cursor === undefined || !describeError(error).includes("Cluster redirections")) throw error;
      return [await own.logHead(), this.#era as string, "", ""];
    }
  }

  /** Whatever changes during the scan is in the log after `head`. */
  async #loadSnapshot(own: Connection, head: string): Promise<void> {
    let cursor = "0";
    let server: string | undefined;
    do {
      const [next, pairs, runId, era] = await own.run<[string, string[], string, string]>(SNAPSHOT, [cursor], true);
      if (runId !== (server ?? runId)) throw new Error("Redis was replaced during a snapshot");
      if (era !== this.#era) throw new Error("Redis lost keys during a snapshot");
      this.#follower.revoked(own.revocationsIn(pairs));
      [cursor, server] = [next, runId];
    } while (cursor !== "0");
    this.#cursor = this.#completeTo = head;
    // Invalidations are in the log alone, so any number of them may have been missed.
    this.#follower.invalidated(undefined);
  }

  /** Returns when the log falls quiet or does not continue, and else when the status is due again. */
  async #readLog(own: Connection): Promise<void> {
    const due = performance.now() + this.#interval;
    for (let asked = performance.now(); asked <= due; asked = performance.now()) {
      this.#assertWanted();
      const reply = await storeCall(this.#interval + own.timeout, () =>
        own.client.xread("COUNT", PAGE, "BLOCK", this.#interval, "STREAMS", `${own.base}log`, this.#cursor as string),
      );
      const entries = (reply?.[0]?.[1] ?? []) as LogEntry[];
      if (entries.length === 0) return;
      for (const [id, [, previous, kind, value, , scope]] of entries) {
        if (previous !== this.#cursor) return this.#lostTrack();
        deliver(this.#follower, { kind, value, scope }, () => own.revocationsIn(JSON.parse(value)));
        this.#cursor = this.#completeTo = id;
      }
      if (entries.length < PAGE) this.#current(own, asked);
    }
  }

  #current(own: Connection, asOf: number): void {
    this.#assertWanted();
    // Until here, `gate.ready()` may have nothing else to keep the process alive: the client can be a lazy one.
    unref(own.client);
    if (asOf > (this.#unseenSince ?? asOf)) this.#unseenSince = undefined;
    this.#follower.current(asOf);
  }

  #lostTrack(): void {
    this.#cursor = undefined;
    this.#mustRestore = true;
  }

  #cannotKnow(): Error {
    const { client, base } = this.#shared;
    return new Error(
      "revocations have vanished from Redis, and no node that held them has written them back. Set maxmemory-policy " +
        `to noeviction; to go on without them, run HDEL ${client.options.keyPrefix ?? ""}${base}witness lostUntil`,
    );
  }

  async #mend(own: Connection, era: string): Promise<void> {
    this.#follower.failed(new Error("revocations have vanished from Redis, as by eviction; writing them back"));
    await this.#writeBack(own);
    await own.run(MENDED, [era], true);
  }

  /** Nodes that start later need those revocations too. */
  async #writeBack(own: Connection): Promise<void> {
    // A Redis that is short of memory evicts them again at once.
    const pause = this.#wroteBackAt + this.#interval - performance.now();
    if (pause > 0) await sleep(pause, undefined, { ref: false });
    const batch: Revocation[] = [];
    for (const revocation of this.#follower.held()) {
      if (batch.push(revocation) === RESTORE_BATCH) await own.revoke("restore", batch.splice(0));
    }
    await own.revoke("restore", batch);
    this.#wroteBackAt = performance.now();
    this.#mustRestore = false;
  }
}
