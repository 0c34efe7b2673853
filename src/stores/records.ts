import { randomUUID } from "node:crypto";
import { AuthError } from "../model/errors.js";
import { type RecordStore, type RecordWrite, storeKey } from "../model/store.js";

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

/** The longest that anything about a subject may be cached in a store. */
export const MAX_SHARED_TTL = 86_400_000;

const GENERATIONS = "generations";
const generationId = (subject: string | undefined) => storeKey("generation", subject ?? "");

/** A tag for what is cached about a subject in a store. It changes when that subject, or everyone, is invalidated. */
export async function generationOf(records: RecordStore, subject: string): Promise<string> {
  return (await Promise.all([subject, undefined].map((one) => records.get(GENERATIONS, generationId(one))))).join(":");
}

/** A generation must outlast everything that was tagged before it. */
export function nextGeneration(records: RecordStore, subject: string | undefined): Promise<void> {
  return updateRecord(records, GENERATIONS, generationId(subject), () => ({
    value: randomUUID(),
    ttl: 2 * MAX_SHARED_TTL,
  }));
}
