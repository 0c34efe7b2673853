import type { Admission } from "../gate/admission.js";
import { CallValues, type ContextKey, type ContextValues } from "../propagation/context-values.js";

const ADMISSION: ContextKey<Admission | undefined> = { id: Symbol("sallyport call"), defaultValue: undefined };

/** The context values of a Connect-style handler, on either transport. No client can set one. */
export function valuesFor(admission: Admission | undefined, base?: ContextValues): ContextValues {
  return new CallValues(base).set(ADMISSION, admission);
}

/** Asking for the caller of an unguarded call is a wiring mistake, and must not pass for an anonymous call. */
export function guarded<T>(admitted: T | undefined, asker = "callerOf"): T {
  if (!admitted) throw new TypeError(`${asker}: this call did not pass through a gate`);
  return admitted;
}

export function admissionOf(context: { readonly values: ContextValues }): Admission {
  return guarded(context.values.get(ADMISSION));
}
