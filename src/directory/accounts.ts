import type { Account } from "../../gen/sallyport/v1/directory_pb.js";
import { announceChange } from "../gate/stored-versions.js";
import type { Auditor } from "../model/audit.js";
import type { Enricher, GateContext } from "../model/authenticator.js";
import { ambient } from "../model/call.js";
import { type Caller, foldEmail, toAuthorization } from "../model/caller.js";
import { parseStore, readStored, type Store, storeKey } from "../model/store.js";
import { checkOptions, parseText } from "../options/parse.js";
import { updateRecord } from "../stores/records.js";

/** Names an account: its issuer, and either a subject or an email address. */
export interface AccountName {
  readonly issuer: string;
  readonly subject?: string;
  readonly email?: string;
}

/** An account to store. */
export interface AccountInit extends AccountName {
  readonly roles?: readonly string[];
  readonly selectors?: Readonly<Record<string, string>>;
}

/** Roles and selectors that are kept in a store and not in tokens. A change reaches every node at once. */
export interface Accounts {
  /** For the gate's `enrich`. A caller without an account gets nothing more. */
  readonly enricher: Enricher;
  get(name: AccountName): Promise<Account | undefined>;
  /** Creates or replaces an account. */
  put(account: AccountInit): Promise<void>;
  delete(name: AccountName): Promise<void>;
  /** Creates those that do not exist, in order, and leaves the others as they are. It is safe on every start-up. */
  ensureAccounts(accounts: readonly AccountInit[]): Promise<void>;
}

const COLLECTION = "accounts";

function idOf({ issuer, subject, email }: AccountName): string {
  parseText("an account's issuer", issuer);
  if (!subject === !email) throw new TypeError("an account needs either a subject or an email");
  return subject
    ? storeKey("subject", issuer, parseText("an account's subject", subject))
    : storeKey("email", issuer, foldEmail(parseText("an account's email", email)));
}

function toAccount({ issuer, subject = "", email = "", roles, selectors }: AccountInit): Account {
  const held = toAuthorization({ roles, selectors });
  return { $typeName: "sallyport.v1.Account", issuer, subject, email, roles: held.roles, selectors: held.selectors };
}

/** Written by `JSON.stringify`, because protobuf-es drops a map key named `__proto__`. */
function encode(init: AccountInit) {
  checkOptions("an account", init as Account, ["$typeName", "issuer", "subject", "email", "roles", "selectors"]);
  const { $typeName: _, ...account } = toAccount(init);
  const write = { value: JSON.stringify({ version: 1, account }), group: storeKey("issuer", init.issuer) };
  return { id: idOf(init), write, init };
}

/** Options of `createAccounts`. */
export interface AccountsOptions {
  readonly store: Store;
  /** For a process without a gate. Default: the audit trail of the gate that has the enricher. */
  readonly audit?: Auditor;
}

/** Creates a directory of accounts in a store. */
export function createAccounts(options: AccountsOptions): Accounts {
  checkOptions("createAccounts", options, ["store", "audit"]);
  let { audit } = options;
  const store = parseStore("createAccounts: store", options.store);

  async function get(name: AccountName): Promise<Account | undefined> {
    const text = await store.records.get(COLLECTION, idOf(name));
    return text === undefined ? undefined : readStored("account", text, (json) => toAccount(json.account as never));
  }

  async function announce({ issuer, subject, email }: AccountName, held: AccountInit | undefined): Promise<void> {
    const definition = JSON.stringify(held ? { roles: held.roles, selectors: held.selectors } : null);
    const details = { definition, ...(email && { email }) };
    audit?.record({
      type: "role_change",
      outcome: "success",
      who: { issuer, subject },
      call: ambient.getStore(),
      details,
    });
    await announceChange(store, subject || undefined, subject ? { issuer } : { issuer, email });
  }

  const attach = (gate: GateContext) => {
    audit ??= gate.audit;
  };

  async function enrich({ identity: { issuer, subject, email, emailVerified } }: Caller) {
    const account =
      (await get({ issuer, subject })) ?? (email && emailVerified ? await get({ issuer, email }) : undefined);
    return account && { authorization: { roles: account.roles, selectors: account.selectors } };
  }

  return {
    enricher: Object.assign(enrich, { store, attach }),
    get,
    async put(account) {
      const { id, write } = encode(account);
      await updateRecord(store.records, COLLECTION, id, () => write);
      await announce(account, account);
    },
    async delete(name) {
      await updateRecord(store.records, COLLECTION, idOf(name), () => undefined);
      await announce(name, undefined);
    },
    async ensureAccounts(accounts) {
      for (const { id, write, init } of accounts.map(encode)) {
        if ((await store.records.get(COLLECTION, id)) !== undefined) continue;
        if (await store.records.swap(COLLECTION, id, undefined, write)) await announce(init, init);
      }
    },
  };
}
