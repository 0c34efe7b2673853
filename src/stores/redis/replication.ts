import { randomUUID } from "node:crypto";
import type { Redis } from "ioredis";
import { AuthError } from "../../model/errors.js";
import { storeCall } from "../../model/store.js";
import type { Connection } from "./connection.js";
import { duplicate, unref } from "./duplicate.js";
import { query } from "./script.js";

/** ARGV: name, ttl. It is a query, so that a full server can still confirm a logout. */
const SET_MARKER = query(`redis.call('SET', base .. ARGV[2], 1, 'PX', ARGV[3]) return 1`);

/** Holds an answer back until the state behind it has reached replicas, so that no failover can take it back. */
export function afterReplication(redis: Connection, replicas: number): <T>(answer: T) => Promise<T> {
  const { client, base, timeout } = redis;
  // WAIT blocks its connection, so it has its own, and one runs at a time, for all the answers that came before it.
  let own: Redis | undefined;
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<unknown> | undefined;

  function close(): void {
    client.off("close", close).off("select", close);
    own?.disconnect();
    own = undefined;
  }

  /** It goes wherever the client goes, and so has no need to listen to Sentinels. */
  function open(): Redis {
    if (own && own.status !== "end") return own;
    close();
    client.on("close", close).on("select", close);
    const opened = duplicate(client, () => {}, { failoverDetector: false });
    own = opened.once("connect", () => unref(opened));
    return own;
  }

  /**
   * WAIT covers its own connection's last write, and all that the server did before. That write deletes a marker which
   * the client has just set, and so proves that this is the server which gave the client its answers.
   */
  async function wait(): Promise<unknown> {
    next = undefined;
    const marker = `wait:${randomUUID()}`;
    await redis.run(SET_MARKER, [marker, timeout], true);
    const { stream } = client;
    const waiter = open();
    let reached: number;
    try {
      const both = () => Promise.all([waiter.del(base + marker), waiter.wait(replicas, Math.ceil(timeout / 2))]);
      const [found, count] = await storeCall(timeout, both);
      if (Number(found) !== 1) throw new Error("the server changed before replicas confirmed");
      reached = Number(count);
    } catch (error) {
      close();
      throw error;
    }
    if (reached < replicas) throw new Error(`${reached} of ${replicas} replicas confirmed`);
    return stream;
  }

  return async (answer) => {
    const { stream } = client;
    if (!next) {
      next = running.then(wait, wait);
      running = next;
    }
    // After a reconnection, the marker would be on a server that may never have seen the write.
    if ((await storeCall(timeout, () => next as Promise<unknown>)) === stream) return answer;
    throw new AuthError("STORE_UNAVAILABLE", { cause: "the connection changed before replicas confirmed" });
  };
}
