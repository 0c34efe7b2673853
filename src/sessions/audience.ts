// Ties a session to its audiences. Their tags end the session's id, which a node of version 0.1 keeps when it refreshes.
// They end each refresh token's secret too, which ties a session that such a node began, from its next refresh on.
import { AuthError } from "../model/errors.js";
import { storeKey } from "../model/store.js";

const tagOf = (audience: string) => storeKey("audience", audience).slice(0, 8);
const within = (some: readonly string[], all: readonly string[]) => some.every((tag) => all.includes(tag));

/** The audiences that a session was started for. */
export interface Audiences {
  /** What its id and secrets end with. */
  readonly suffix: string;
  /** Those among this node's, which are all that its access tokens may name. */
  readonly names: readonly string[];
}

/**
 * Reads the tags of the first of `ids` that has any; with none, the session is for `ours`. A session survives an
 * audience being added after the first or taken away. A list that begins with a stranger, or merely overlaps, is another
 * service's, whose `loadClaims` must not see this session.
 */
export function audiencesOf(ours: readonly string[], ...ids: string[]): Audiences {
  const own = ours.map(tagOf);
  const tags = ids.map((id) => id.split(".").slice(1)).find((found) => found.length > 0) ?? own;
  const isOurs = tags.includes(own[0] as string) && (within(tags, own) || within(own, tags));
  if (!isOurs) {
    throw new AuthError("AUDIENCE_MISMATCH", { cause: "the session was started for another audience" });
  }
  return { suffix: `.${tags.join(".")}`, names: ours.filter((name) => tags.includes(tagOf(name))) };
}
