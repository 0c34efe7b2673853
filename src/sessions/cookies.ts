import { stringifySetCookie } from "cookie";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import { peek } from "../keys/verify.js";
import { AuthError } from "../model/errors.js";
import { checkOptions, parseFieldName, parseFlag, refuseInProduction } from "../options/parse.js";

/** The cookies of cookie mode. They are `HttpOnly` and `Secure`, which Chromium and Firefox allow on loopback. */
export interface CookieOptions {
  /** Default `__Host-sallyport-access`, or `__Secure-…` with a domain. */
  readonly accessName?: string;
  /** Default `__Host-sallyport-refresh`, or `__Secure-…` with a domain or a refresh path. */
  readonly refreshName?: string;
  /** Default `"lax"`. */
  readonly sameSite?: "strict" | "lax" | "none";
  /** Shares the cookies with subdomains. Default: this host alone. */
  readonly domain?: string;
  /** Sends the refresh cookie only under this path, such as `/sallyport.v1.AuthService`. Default `/`. */
  readonly refreshPath?: string;
  /** Leaves out `Secure` and the names' prefixes, for Safari on `http://localhost`. Refused when `NODE_ENV` is `production`. */
  readonly dangerouslyAllowHttp?: boolean;
}

/** Browsers drop a larger cookie in silence (RFC 6265, section 6.1). */
const MAX_COOKIE_BYTES = 4096;

/** Writes the `Set-Cookie` values of cookie mode. */
export class SessionCookies {
  readonly accessName: string;
  readonly refreshName: string;
  /** Holds a random id after a sign-in through a provider, by which a logout finds all of a browser's sessions. */
  readonly browserName: string;
  readonly allowsHttp: boolean;
  readonly options: CookieOptions;

  constructor(options: CookieOptions) {
    const name = "createSessions: cookies";
    checkOptions(name, options, [
      "accessName",
      "refreshName",
      "sameSite",
      "domain",
      "refreshPath",
      "dangerouslyAllowHttp",
    ]);
    const allowsHttp = parseFlag(`${name}.dangerouslyAllowHttp`, options.dangerouslyAllowHttp);
    if (allowsHttp) refuseInProduction(`${name}.dangerouslyAllowHttp`);
    if (allowsHttp && options.sameSite === "none") {
      throw new TypeError(`${name}: browsers drop a cookie with sameSite "none" under dangerouslyAllowHttp; use "lax"`);
    }
    this.allowsHttp = allowsHttp;
    const nameFor = (kind: "access" | "refresh", isHostWide: boolean) => {
      const prefix = allowsHttp ? "" : isHostWide ? "__Host-" : "__Secure-";
      const given = options[`${kind}Name`] ?? `${prefix}sallyport-${kind}`;
      if (allowsHttp && /^__(host|secure|http)-/i.test(given)) {
        throw new TypeError(`${name}: browsers drop ${given} under dangerouslyAllowHttp; leave its prefix out`);
      }
      if (!isHostWide && /^__host-/i.test(given))
        throw new TypeError(`${name}: a __Host- cookie takes no domain or path`);
      return parseFieldName(`${name}.${kind}Name`, given);
    };
    this.options = options;
    this.browserName = this.nameOf("browser");
    this.accessName = nameFor("access", !options.domain);
    this.refreshName = nameFor("refresh", !options.domain && (options.refreshPath ?? "/") === "/");
    if (this.accessName === this.refreshName) throw new TypeError(`${name}: the two cookies need different names`);
    try {
      this.clear();
    } catch (error) {
      throw new TypeError(`${name}: ${(error as Error).message}`);
    }
  }

  assertFits({ accessToken }: TokenPair): void {
    if (this.accessName.length + accessToken.length <= MAX_COOKIE_BYTES) return;
    throw new AuthError("CALLBACK_FAILED", {
      cause: "the access token is too large for a cookie; give it fewer claims",
    });
  }

  set({ accessToken, refreshToken, expiresIn }: TokenPair): string[] {
    const { exp, iat } = peek(refreshToken, 1) as { exp: number; iat: number };
    return this.#both([accessToken, expiresIn], [refreshToken, exp - iat]);
  }

  clear(): string[] {
    return this.#both(["", 0], ["", 0]);
  }

  /** The name of a cookie of `oidcLogin`. */
  nameOf(kind: string): string {
    return `${this.allowsHttp ? "" : "__Host-"}sallyport-${kind}`;
  }

  /** Such a cookie is this host's alone. It is never Strict, since it has to come back from the provider. */
  write(name: string, value: string, maxAge: number): string {
    return stringifySetCookie({
      name,
      value,
      maxAge,
      path: "/",
      sameSite: "lax",
      httpOnly: true,
      secure: !this.allowsHttp,
    });
  }

  #both(access: [string, number], refresh: [string, number]): string[] {
    const { sameSite = "lax", domain, refreshPath = "/" } = this.options;
    const write = (name: string, path: string, [value, maxAge]: [string, number]) =>
      stringifySetCookie({ name, value, maxAge, path, domain, sameSite, httpOnly: true, secure: !this.allowsHttp });
    return [write(this.accessName, "/", access), write(this.refreshName, refreshPath, refresh)];
  }
}
