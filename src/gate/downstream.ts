import { AuthError } from "../model/errors.js";
import { HANDLED_HEADER, REASON_HEADER } from "../model/wire.js";
import type { Admission } from "./admission.js";

const UNAUTHENTICATED = 16;
/** The reasons that are about the user's credential, wherever along a chain they arise. */
const USERS_OWN = /_(REVOKED|REUSED|EXPIRED)$/;

/**
 * What to send in place of a handler's error. If a further gate refused this service's own token, the client must not hear
 * `unauthenticated` and sign its user out.
 */
export function downstreamRefusal(
  call: Admission | undefined,
  code: number,
  header: (name: string) => string | null | undefined,
): AuthError | undefined {
  if (code !== UNAUTHENTICATED || header(HANDLED_HEADER) !== "false") return undefined;
  const reason = header(REASON_HEADER) ?? "";
  return USERS_OWN.test(reason) ? undefined : call?.refuse(new AuthError("DOWNSTREAM_REFUSED", { cause: reason }));
}
