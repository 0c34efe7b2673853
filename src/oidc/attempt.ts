// A sign-in between its start and its callback.
//
// All of it is encrypted in `state`, so any number can be under way and any node can finish one. The login cookie ties
// them to their browser.
import { randomToken } from "../keys/signer.js";
import { storeKey } from "../model/store.js";
import { ATTEMPT_LIFETIME, isHeld, type LoginCookie, setLoginCookie } from "./login-cookie.js";
import type { Challenge } from "./provider.js";
import type { Site } from "./site.js";
import type { Visit } from "./visit.js";

/** What an attempt is for. One that starts again hands it on. */
export interface Intent {
  readonly returnTo: string;
  readonly prompt?: string;
  /** Set if it takes the place of one that went stale. There is no third. */
  readonly isRetry?: boolean;
  /** The logouts, by `recentLogouts`, that made the one before start again. That too happens once. */
  readonly after?: readonly number[];
}

export interface Attempt extends Challenge, Intent {
  readonly startedAt: number;
  readonly cookie: LoginCookie;
}

/** For this long, the store knows that an attempt was used. */
const REMEMBERED = 86_400_000;
const COLLECTION = "used-logins";

export async function beginAttempt(site: Site, visit: Visit, intent: Intent): Promise<Attempt> {
  const secrets = { nonce: randomToken().slice(0, 22), verifier: randomToken(), cookie: setLoginCookie(site, visit) };
  const content = { ...intent, ...secrets, startedAt: site.families.settings.now() };
  return { ...content, state: await site.states.seal(content) };
}

/** The attempt that a callback names, if it was begun at this provider. It may be another browser's. */
export async function readAttempt(site: Site, { query }: Visit): Promise<Attempt | undefined> {
  const state = query.get("state") ?? "";
  const content = await site.states.open<Omit<Attempt, "state">>(state);
  return content && { ...content, state };
}

/** Why this browser cannot finish an attempt, if it cannot. */
export function whyStale(site: Site, visit: Visit, { cookie, startedAt }: Attempt): string | undefined {
  if (site.families.settings.now() - startedAt > ATTEMPT_LIFETIME) return "the sign-in took too long";
  if (isHeld(site, visit, cookie)) return undefined;
  return "the browser did not send its login cookie back, as when it began on another host than that of baseUrl";
}

export async function mayBeUsed({ families }: Site, { nonce, startedAt }: Attempt): Promise<boolean> {
  const { store, now } = families.settings;
  return now() - startedAt > REMEMBERED || (await store.records.get(COLLECTION, storeKey(nonce))) !== undefined;
}

/**
 * Claims an attempt for one callback, and gives the way to release it, or `undefined` if another has it. A provider that
 * sees a code twice may undo the first sign-in, and then send no logout for it.
 */
export async function claimAttempt(
  { families }: Site,
  { nonce }: Attempt,
): Promise<(() => Promise<unknown>) | undefined> {
  const { store, tolerance } = families.settings;
  const [id, value] = [storeKey(nonce), JSON.stringify({ version: 1, by: randomToken().slice(0, 22) })];
  const isOurs = await store.records.swap(COLLECTION, id, undefined, { value, ttl: REMEMBERED + tolerance });
  return isOurs ? () => store.records.swap(COLLECTION, id, value, undefined).catch(() => {}) : undefined;
}
