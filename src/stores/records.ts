import { AuthError } from "../model/errors.js";
import type { RecordStore, RecordWrite } from "../model/store.js";

const MAX_ATTEMPTS = 20;

/** Replaces a record with what `change` makes of it, starting over when someone else wrote in between. */
export async function updateRecord(
  records: RecordStore,
  collection: string,
  id: string,
  change: (value: string | undefined) => RecordWrite | undefined,
): Promise<void> {
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const value = await records.get(collection, id);
    const next = change(value);
    if (next?.value === value || (await records.swap(collection, id, value, next))) return;
  }
  throw new AuthError("STORE_UNAVAILABLE", { cause: `a record of ${collection} keeps changing` });
}
