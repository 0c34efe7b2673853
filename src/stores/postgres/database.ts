import { checkOptions, type Duration, parseTimeout } from "../../options/parse.js";
import type { PostgresPool } from "./connection-queue.js";
import { migrate, type Tables } from "./migrate.js";
import { type RunOptions, type Sql, Transactions } from "./transaction.js";

/** Options of what is kept in PostgreSQL. */
export interface PostgresOptions {
  /** Holds the tables, and keeps deployments that share a database apart. Default `"sallyport"`. */
  readonly schema?: string;
  /** For each call, including its wait for a connection. Default `"2s"`. */
  readonly timeout?: Duration;
}

const UNDEFINED_TABLE = "42P01";

/** A set of tables, migrated on first use. */
export class Database {
  readonly #transactions: Transactions;
  readonly #tables: Tables;
  readonly #timeout: number;
  #migrated: Promise<void> | undefined;

  constructor(transactions: Transactions, tables: Tables, timeout: number) {
    this.#transactions = transactions;
    this.#tables = tables;
    this.#timeout = timeout;
  }

  get isEnded(): boolean {
    return this.#transactions.isEnded;
  }

  /** Runs one transaction under the deadline. */
  run<T>(work: (sql: Sql) => Promise<T>, options: RunOptions = {}): Promise<T> {
    this.#migrated ??= migrate(this.#transactions, this.#tables, this.#timeout).catch((error) => {
      this.#migrated = undefined;
      throw error;
    });
    const watched = (sql: Sql) =>
      work(sql).catch((error) => {
        // The database was replaced by an empty or an older one.
        if (error?.code === UNDEFINED_TABLE) this.#migrated = undefined;
        throw error;
      });
    const after = Promise.all([this.#migrated, options.after]);
    return this.#transactions.run(this.#timeout, watched, { ...options, after });
  }

  query<Row = unknown>(statement: string, values?: readonly unknown[]): Promise<Row[]> {
    return this.run((sql) => sql<Row>(statement, values));
  }
}

export function openDatabase(name: string, pool: PostgresPool, options: PostgresOptions, tables: Tables): Database {
  if (typeof pool?.connect !== "function" || typeof pool.totalCount !== "number") {
    throw new TypeError(`${name}: pool must be a Pool of the pg package`);
  }
  checkOptions(name, options, ["schema", "timeout"]);
  const { schema = "sallyport", timeout = "2s" } = options;
  if (typeof schema !== "string" || !/^(?!pg_)[a-z_][a-z\d_]{0,62}$/.test(schema)) {
    throw new TypeError(
      `${name}: schema must be up to 63 lower-case letters, digits and "_", and start with neither a digit nor "pg_"`,
    );
  }
  return new Database(new Transactions(pool, schema), tables, parseTimeout(`${name}: timeout`, timeout));
}
