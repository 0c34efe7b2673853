// A sign-in between its start and its callback.
//
// All of it is encrypted in `state`, so any number can be under way and any node can finish one. A cookie with a random
// value ties them to their browser. It is shared by all, so none overwrites another and they cannot pile up.
import { stringifySetCookie } from "cookie";
import { readCookie } from "../gate/cookie-header.js";
import { randomToken } from "../keys/signer.js";
import { storeKey } from "../model/store.js";
import { oauthStateMatches } from "../transports/http/oauth-state.js";
import type { Challenge } from "./provider.js";
import type { Site } from "./site.js";
import type { Visit } from "./visit.js";

export interface Attempt extends Challenge {
  readonly returnTo: string;
  /** Set if it takes the place of one that went stale. There is no third. */
  readonly isRetry: boolean;
  readonly startedAt: number;
  readonly cookie: readonly [name: string, value: string];
}

const LIFETIME = 15 * 60_000;
const COLLECTION = "used-logins";
const ID_LENGTH = 22;

/** Tabs that start at the same moment each make a cookie, so the name has a random part. Later ones share the first. */
function loginCookie({ cookies }: Site, { call, setCookies }: Visit): Attempt["cookie"] {
  const prefix = `${cookies.allowsHttp ? "" : "__Host-"}sallyport-login-`;
  const held = new RegExp(`(?:^|[;,] ?)(${prefix}[\\w-]{6})=([\\w-]{${ID_LENGTH}})(?=$|[;,])`).exec(
    call.request.header("cookie") ?? "",
  );
  const [, name = prefix + randomToken().slice(0, 6), value = randomToken().slice(0, ID_LENGTH)] = held ?? [];
  // A Strict cookie would not come back from the provider.
  const flags = { path: "/", httpOnly: true, secure: !cookies.allowsHttp, sameSite: "lax" } as const;
  setCookies.push(stringifySetCookie({ name, value, maxAge: LIFETIME / 1000, ...flags }));
  return [name, value];
}

export async function beginAttempt(site: Site, visit: Visit, returnTo: string, isRetry: boolean): Promise<Attempt> {
  const secrets = {
    nonce: randomToken().slice(0, ID_LENGTH),
    verifier: randomToken(),
    cookie: loginCookie(site, visit),
  };
  const content = { ...secrets, returnTo, isRetry, startedAt: site.families.settings.now() };
  return { ...content, state: await site.states.seal(content) };
}

/** The attempt that a callback names, if it was begun at this provider. It may be another browser's. */
export async function readAttempt(site: Site, { query }: Visit): Promise<Attempt | undefined> {
  const state = query.get("state") ?? "";
  const content = await site.states.open<Omit<Attempt, "state">>(state);
  return content && { ...content, state };
}

/** Why this browser cannot finish an attempt, if it cannot. */
export function whyStale({ families }: Site, { call }: Visit, { cookie, startedAt }: Attempt): string | undefined {
  if (families.settings.now() - startedAt > LIFETIME) return "the sign-in took too long";
  const isOwn = oauthStateMatches(cookie[1], readCookie(call.request.header("cookie"), cookie[0]));
  return isOwn ? undefined : "the browser did not send its login cookie back";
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
  const [id, value] = [storeKey("login", nonce), JSON.stringify({ version: 1, by: randomToken().slice(0, ID_LENGTH) })];
  const isOurs = await store.records.swap(COLLECTION, id, undefined, { value, ttl: LIFETIME + tolerance });
  return isOurs ? () => store.records.swap(COLLECTION, id, value, undefined).catch(() => {}) : undefined;
}
