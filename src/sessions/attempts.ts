import { isIPv6 } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { AuthError } from "../model/errors.js";
import { checkOptions, type Duration, parseCount, parseDuration } from "../model/options.js";
import { storeKey } from "../model/store.js";
import type { SessionSettings } from "./options.js";

/** Limits on login attempts, shared by all nodes through the store. */
export interface LoginLimits {
  /** Wrong credentials for one account. Default 10. */
  readonly perAccount?: number;
  /** Attempts from one address, or one IPv6 /64. Default 100. */
  readonly perAddress?: number;
  /** Default `"15m"`, at most `"7d"`. */
  readonly window?: Duration;
}

const RETRY_DELAY = 50;

/** One IPv6 subscriber has a whole /64 to choose addresses from. */
function networkOf(address: string): string {
  if (!isIPv6(address)) return address;
  const [head = [], tail = []] = new URL(`http://[${address.split("%")[0]}]`).hostname
    .slice(1, -1)
    .split("::")
    .map((half) => half.split(":").filter(Boolean));
  return [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail].slice(0, 4).join(":");
}

const limited = (wait: number) => new AuthError("RATE_LIMITED", { retryAfterSeconds: Math.ceil(wait / 1000) });

/** A verdict on the credential, as opposed to a failure to reach one. */
const isWrongCredential = (error: unknown) =>
  error instanceof AuthError && (error.code === "unauthenticated" || error.code === "permission_denied");

/**
 * Counts login attempts. One of an account's attempts is taken before its check and given back unless the credential
 * was wrong, so that guesses which arrive together cannot exceed the limit.
 */
export class Attempts {
  readonly #settings: SessionSettings;
  readonly #perAccount: number;
  readonly #perAddress: number;
  readonly #windowSeconds: number;
  /** The last of this node's logins that wait for one of an account's attempts. */
  readonly #waiting = new Map<string, Promise<unknown>>();

  constructor(settings: SessionSettings, limits: LoginLimits = {}) {
    const name = "authRoutes: limits";
    checkOptions(name, limits, ["perAccount", "perAddress", "window"]);
    const window = parseDuration(`${name}.window`, limits.window ?? "15m", { min: 1000, max: 7 * 86_400_000 });
    this.#settings = settings;
    this.#perAccount = parseCount(`${name}.perAccount`, limits.perAccount ?? 10);
    this.#perAddress = parseCount(`${name}.perAddress`, limits.perAddress ?? 100);
    this.#windowSeconds = Math.ceil(window / 1000);
  }

  /** The key of a user name's counter. Spellings that a directory is likely to treat as one account share it. */
  accountOf(username: string): string | undefined {
    const spelling = username
      .normalize("NFKD")
      .replace(/[\p{M}\p{C}\s]/gu, "")
      .toLowerCase();
    return username === "" ? undefined : storeKey("login account", this.#settings.issuer, spelling);
  }

  async countAddress(address: string): Promise<void> {
    const key = storeKey("login address", this.#settings.issuer, networkOf(address));
    const wait = await this.#consume(key, this.#perAddress);
    if (wait > 0) throw limited(wait);
  }

  /** Runs a login on one of an account's attempts. */
  async spend<T>(account: string, login: () => Promise<T>): Promise<T> {
    const checking = storeKey("login checks", account);
    const giveUp = performance.now() + this.#settings.timeout;
    const take = () => this.#take(account, checking, giveUp);
    const turn = (this.#waiting.get(account) ?? Promise.resolve()).then(take, take);
    this.#waiting.set(account, turn);
    await turn.finally(() => this.#waiting.get(account) === turn && this.#waiting.delete(account));

    let isWrong = false;
    try {
      return await login();
    } catch (error) {
      isWrong = isWrongCredential(error);
      throw error;
    } finally {
      // Only this attempt is given back: the counter may be shared with an account of a like spelling.
      if (!isWrong) await this.#refund(account);
      await this.#refund(checking);
    }
  }

  /** While other checks are under way on any node, a full counter may yet empty, so a login waits for them. */
  async #take(account: string, checking: string, giveUp: number): Promise<void> {
    while (performance.now() < giveUp) {
      const isAlone = (await this.#consume(checking, 1)) === 0;
      const wait = await this.#consume(account, this.#perAccount).catch(async (error) => {
        await this.#refund(checking);
        throw error;
      });
      if (wait === 0) return;
      // In a window's last moment, a refund could reach the next one and cancel a wrong attempt there.
      if (wait > Math.min(1000, this.#windowSeconds * 100)) await this.#refund(account);
      await this.#refund(checking);
      if (isAlone) throw limited(wait);
      await sleep(RETRY_DELAY * (0.5 + Math.random()));
    }
    throw limited(1000);
  }

  #consume(key: string, attempts: number): Promise<number> {
    return this.#settings.store.limits.consume(key, { attempts, windowSeconds: this.#windowSeconds });
  }

  /** A refund that is lost costs one attempt until the window ends, which is no reason to fail a login. */
  #refund(key: string): Promise<void> {
    return this.#settings.store.limits.refund(key, { windowSeconds: this.#windowSeconds }).catch(() => {});
  }
}
