import type { Follower, InvalidationScope, Revocation } from "../model/store.js";

/** The followers of one store object. A store tells them of its own writes at once, ahead of any feed. */
export class Followers extends Set<Follower> {
  revoked(revocations: readonly Revocation[]): void {
    for (const follower of this) follower.revoked(revocations);
  }

  invalidated(...change: Parameters<Follower["invalidated"]>): void {
    for (const follower of this) follower.invalidated(...change);
  }
}

/** One entry of a store's log. `scope` is what `writeScope` made, if the entry has one. */
interface LogEntry {
  readonly kind: string;
  readonly value: string;
  readonly scope?: string;
}

export function writeScope({ issuer, email }: InvalidationScope): string {
  return JSON.stringify({ version: 1, issuer, email });
}

/** A scope of a later version is left out, which only widens its invalidation. */
function readScope(text: string | undefined): [scope?: InvalidationScope] {
  const { version, issuer, email } = JSON.parse(text || "{}");
  return version === 1 ? [{ issuer, email }] : [];
}

/** Hands one log entry to a follower. One of a later version may revoke something, so the feed must not go past it. */
export function deliver(follower: Follower, { kind, value, scope }: LogEntry, revocations: () => Revocation[]): void {
  if (kind === "revoked") follower.revoked(revocations());
  else if (kind === "invalidated") follower.invalidated(JSON.parse(value) ?? undefined, ...readScope(scope));
  else if (kind !== "started") throw new Error("the log holds a change that this version of sallyport does not know");
}
