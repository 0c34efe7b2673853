// The stores that histories run on, and each node's link to its store.
import type { Store } from "sallyport";
import { startRedis } from "../support/redis.js";
import { backends as plain, redisBackend } from "../support/stores.js";

/** Every change is waited for, so feeds report more often than a gate would ask them to. */
const POLL_INTERVAL = 20;

/** Redis ends a blocked read only on a tick of its own, which by default is ten times a second. */
export const backends = plain.map((backend) =>
  backend.name === "Redis" ? redisBackend("Redis", () => startRedis(["hz 200"])) : backend,
);

export interface Link {
  readonly store: Store;
  /** The `performance.now()` by which the store had this node's latest revocation or invalidation. */
  announcedAt: number;
  /** Keeps the store's news from this node, until `release` delivers it in order. */
  hold(): void;
  release(): void;
}

export function linkTo(shared: Store): Link {
  const real = shared.revocations;
  let held: (() => void)[] | undefined;
  const inTurn =
    <T extends unknown[]>(tell: (...news: T) => void) =>
    (...news: T) =>
      held ? void held.push(() => tell(...news)) : tell(...news);
  const announced = () => {
    link.announcedAt = performance.now();
  };
  const revocations: Store["revocations"] = {
    ...real,
    revoke: (list) => real.revoke(list).finally(announced),
    invalidate: (...change) => real.invalidate(...change).finally(announced),
    follow(follower) {
      const { revoked, invalidated, current } = follower;
      const late = { revoked: inTurn(revoked), invalidated: inTurn(invalidated), current: inTurn(current) };
      return real.follow({ ...follower, ...late }, POLL_INTERVAL);
    },
  };
  const link: Link = {
    store: { ...shared, revocations },
    announcedAt: 0,
    hold() {
      held = [];
    },
    release() {
      const missed = held ?? [];
      held = undefined;
      for (const tell of missed) tell();
    },
  };
  return link;
}
