import { EventEmitter } from "node:events";
import type { Pool, PoolClient } from "pg";
import { AuthError } from "../../model/errors.js";
import { storeCall } from "../../model/store.js";
import { commit, HAS_STANDBY, isStalled, withoutWriting } from "./commit.js";
import { ConnectionQueue, type PostgresPool } from "./connection-queue.js";

/** Runs one statement. Columns come back as text, and `bytea` as the UTF-8 text that it holds. */
export type Sql = <Row = unknown>(statement: string, values?: readonly unknown[]) => Promise<Row[]>;

const BYTEA = 17;
const asText = (value: string) => value;
const fromHex = (value: string) => Buffer.from(value.slice(2), "hex").toString();
/** Type parsers are global to `pg`, and applications change them. */
const types = { getTypeParser: (oid: number) => (oid === BYTEA ? fromHex : asText) };

/**
 * These last for one transaction, so the application's sessions and a pooler see none of them. Our statements name
 * no schema, and the timeouts free the locks of a node that has vanished. The rest undo what a role may have set.
 */
const SETTINGS = `
  SELECT pg_is_in_recovery() AS standby, ${HAS_STANDBY} AS synchronous,
    set_config('search_path', quote_ident($1) || ', pg_temp', true),
    set_config('statement_timeout', $2, true), set_config('idle_in_transaction_session_timeout', $2, true),
    set_config('lock_timeout', '0', true), set_config('bytea_output', 'hex', true),
    set_config('array_nulls', 'on', true), set_config('client_min_messages', 'warning', true),
    CASE WHEN current_setting('synchronous_commit') IN ('off', 'local')
      THEN set_config('synchronous_commit', 'on', true) END`;

/** A lost connection fails its statement, or leaves the pool if it is idle. Unheard, the event ends the process. */
const ignore = () => {};

/** How a transaction gets its connection, and gives it back. */
export interface RunOptions {
  /** It starts once this has resolved. */
  readonly after?: Promise<unknown>;
  /** It goes ahead of the calls that wait for a connection. */
  readonly urgent?: boolean;
  /** Its connection is closed afterwards. */
  readonly disconnect?: boolean;
}

/** Runs transactions in one schema. */
export class Transactions {
  readonly schema: string;
  readonly #pool: PostgresPool & Partial<Pick<Pool, "ending" | "options">>;
  readonly #connections: ConnectionQueue;

  constructor(pool: PostgresPool, schema: string) {
    if (pool instanceof EventEmitter && !pool.listeners("error").includes(ignore)) pool.on("error", ignore);
    this.#pool = pool;
    this.#connections = new ConnectionQueue(pool);
    this.schema = schema;
  }

  /** Whether the application has ended the pool. */
  get isEnded(): boolean {
    return this.#pool.ending === true;
  }

  /** The deadline covers the wait for its turn too. */
  async run<T>(timeout: number, work: (sql: Sql) => Promise<T>, options: RunOptions = {}): Promise<T> {
    const { after, urgent = false, disconnect = false } = options;
    const giveUp = performance.now() + timeout;
    let held: PoolClient | undefined;
    /** What to look into, should the time run out at this step. */
    let hint: string | undefined;
    const step = <R>(advice: string, promise: Promise<R>) => {
      hint = advice;
      return promise.finally(() => {
        hint = undefined;
      });
    };
    let committed = false;
    let over = false;
    try {
      return await storeCall(timeout, async () => {
        await after;
        // Under overload every call would start with no time left, and cost a connection when it ran out.
        const client = await step(this.#noConnection(), this.#connections.connect(giveUp - timeout / 4, urgent));
        if (over) return client.release() as never;
        held = client.on("error", ignore);
        const sql = sqlOn(client, timeout);
        const hasStandby = await this.#begin(sql, giveUp);
        const result = await (hasStandby && (await isStalled(sql)) ? withoutWriting(sql, work) : work(sql));
        await step("the commit may be waiting for a synchronous standby", commit(client, sql, hasStandby));
        committed = true;
        return result;
      });
    } catch (error) {
      throw hint ? new AuthError("STORE_UNAVAILABLE", { cause: `${(error as Error).cause}: ${hint}` }) : error;
    } finally {
      over = true;
      // Closing a connection rolls back whatever it was doing, and needs no answer from a server that hangs.
      held?.release(disconnect || !committed);
      held?.off("error", ignore);
    }
  }

  #noConnection(): string {
    return this.#pool.options?.connectionTimeoutMillis
      ? "the pool gave no connection"
      : "the pool gave no connection; set its connectionTimeoutMillis, or attempts that hang will fill it";
  }

  /** Says whether the server has synchronous standbys. */
  async #begin(sql: Sql, giveUp: number): Promise<boolean> {
    // Whatever the database's default is: a statement that follows a lock must see what the last holder wrote.
    await sql("BEGIN ISOLATION LEVEL READ COMMITTED");
    const left = Math.max(Math.floor(giveUp - performance.now()), 1);
    const [server] = await sql<{ standby: string; synchronous: string }>(SETTINGS, [this.schema, left]);
    if (server?.standby !== "f") throw new Error("the server is a standby, which may lack the latest revocations");
    return server.synchronous === "t";
  }
}

/** Where a client keeps the two options that a query cannot override in every version of `pg`. */
interface ClientOptions {
  binary?: boolean;
  connectionParameters?: { query_timeout?: number };
}

/** Sends statements without the client's own `types`, `query_timeout` and `binary`. */
function sqlOn(client: PoolClient & ClientOptions, timeout: number): Sql {
  return async (text, values = []) => {
    // The client reads them while it takes a query, so the application never sees them changed.
    const { binary, connectionParameters: parameters = {} } = client;
    const { query_timeout } = parameters;
    [client.binary, parameters.query_timeout] = [false, timeout];
    const answer = client.query({ text, values: [...values], types });
    [client.binary, parameters.query_timeout] = [binary, query_timeout];
    return (await answer).rows;
  };
}

/** Takes one of a schema's advisory locks until the transaction ends. */
export async function lock(sql: Sql, name: string, mode: "exclusive" | "shared" = "exclusive"): Promise<void> {
  await sql(
    mode === "shared"
      ? "SELECT pg_advisory_xact_lock_shared(hashtext(current_setting('search_path')), hashtext($1))"
      : "SELECT pg_advisory_xact_lock(hashtext(current_setting('search_path')), hashtext($1))",
    [`sallyport ${name}`],
  );
}
