import { setTimeout as sleep } from "node:timers/promises";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import type { Call } from "../model/call.js";
import { AuthError } from "../model/errors.js";
import { watchRevocations } from "../stores/revocation-order.js";
import type { SessionCookies } from "./cookies.js";
import type { Families, ProviderLogin } from "./families.js";
import type { SessionUser } from "./options.js";

const MAX_CHECKS = 3;
const MAX_PAUSE = 2000;

/** A sign-in that a provider vouches for. */
interface Vouched extends ProviderLogin {
  readonly provider: string;
  /** Runs once the session is stored. A throw ends it again. */
  confirm(): Promise<void>;
}

/**
 * Starts a session for the user that `check` gives. It runs again after a `revokeAll` by someone else, which may have
 * followed a change, such as of a password, that the check did not see.
 */
export async function signIn(
  families: Families,
  check: () => Promise<SessionUser>,
  call: Call,
  cookies: SessionCookies | undefined,
  vouched?: Vouched,
): Promise<TokenPair> {
  const { store, now, tolerance } = families.settings;
  let heeded = 0;
  for (let round = 0; round < MAX_CHECKS; round++) {
    const began = now();
    const isRecent = (cutoff: number) => cutoff > heeded && cutoff >= began - tolerance;
    const { result: user, revokedByOthers } = await watchRevocations(store, check, isRecent);
    const { pair, id, cutoff } = await families.start(user, call, vouched);
    let stands = false;
    try {
      cookies?.assertFits(pair);
      await vouched?.confirm();
      stands = !(await revokedByOthers(families.key("subject", user.subject), cutoff));
    } finally {
      if (!stands) await families.end([id]);
    }
    if (stands) {
      families.note("login", { ...user, id, provider: vouched?.provider }, call);
      return pair;
    }
    heeded = cutoff;
    // Two logins whose checks each end the user's other sessions would otherwise keep interrupting each other.
    await sleep(Math.random() * Math.min((now() - began) * 8, MAX_PAUSE));
  }
  throw new AuthError("CALLER_CHANGED", {
    cause: "the user was revoked during each check; one that revokes must do so itself, and not from a callback",
  });
}
