import { type Authenticator, BEARER, type CredentialSource } from "../model/authenticator.js";
import type { Inbound } from "../model/call.js";
import { AuthError } from "../model/errors.js";
import { checkOptions, parseFieldName, parseText, toList } from "../options/parse.js";
import { fitness } from "./choose-authenticator.js";
import { readCookie } from "./cookie-header.js";

/** One place where credentials arrive, and the authenticators that look there. */
export interface Source {
  /** Unique in a gate; it keeps cache keys apart. */
  readonly id: string;
  /** Browsers attach these by themselves, so they need the cross-origin check and give way to any other. */
  readonly ambient: boolean;
  /** Set where a value in this header is a credential even if no source can read it. */
  readonly header?: string;
  readonly cookie?: string;
  /** In lower case. */
  readonly scheme?: string;
  readonly authenticators: Authenticator[];
  read(request: Inbound): string | undefined;
}

/** A credential as it was sent. Nothing about it is verified. */
export interface Presented {
  readonly source: Source;
  readonly credential: string;
}

function toSource(name: string, from: CredentialSource): Omit<Source, "authenticators"> {
  if (typeof from === "object" && from !== null && Object.keys(from).length === 1) {
    if ("cookie" in from) {
      const cookie = parseFieldName(`${name}.cookie`, from.cookie);
      return {
        id: `cookie ${cookie}`,
        ambient: true,
        cookie,
        read: (request) => readCookie(request.header("cookie"), cookie),
      };
    }
    if ("query" in from) {
      const query = parseText(`${name}.query`, from.query);
      const read = (request: Inbound) => {
        const values = request.query?.(query) ?? [];
        if (values.length > 1) throw new AuthError("CREDENTIAL_AMBIGUOUS");
        return values[0];
      };
      return { id: `query ${query}`, ambient: false, read };
    }
    if ("certificate" in from && from.certificate === true) {
      const read = (request: Inbound) => {
        const der = request.certificate();
        return der && Buffer.from(der).toString("base64");
      };
      return { id: "certificate", ambient: true, read };
    }
  }
  const options = from as { header: string; prefix?: string };
  checkOptions(name, options, ["header", "prefix"]);
  const header = parseFieldName(`${name}.header`, options.header).toLowerCase();
  if (options.prefix === undefined) {
    return { id: `header ${header}`, ambient: false, header, read: (request) => request.header(header) };
  }
  const written = `${parseText(`${name}.prefix`, options.prefix).trim()} `;
  const prefix = written.toLowerCase();
  const read = (request: Inbound) => {
    const value = request.header(header);
    const fits = value?.startsWith(written) || value?.slice(0, prefix.length).toLowerCase() === prefix;
    return fits ? value?.slice(prefix.length).trimStart() : undefined;
  };
  return { id: `header ${header} ${prefix}`, ambient: false, header, scheme: prefix.trim(), read };
}

/** The places that a gate reads credentials from. */
export class Sources {
  readonly #explicit: Source[];
  readonly #ambient: Source[];
  readonly #headers: string[];
  readonly #warnOnce: (message: string) => void;

  constructor(authenticators: readonly Authenticator[], warnOnce: (message: string) => void) {
    this.#warnOnce = warnOnce;
    const byId = new Map<string, Source>();
    for (const authenticator of authenticators) {
      const name = `authenticators: ${authenticator.name}: from`;
      const places = toList(authenticator.from ?? BEARER);
      if (places.length === 0) throw new TypeError(`${name} must name a source`);
      for (const place of places) {
        const fresh = { ...toSource(name, place), authenticators: [] };
        const source: Source = byId.get(fresh.id) ?? fresh;
        const rival = source.authenticators.find(
          (other) => other.name === authenticator.name || !(other.accepts || authenticator.accepts),
        );
        if (rival) {
          throw new TypeError(
            `authenticators: ${rival.name} and ${authenticator.name} both read the ${source.id.trim()} source, and ` +
              "cannot be told apart. Merge them, or give each its own name and an accepts()",
          );
        }
        source.authenticators.push(authenticator);
        byId.set(source.id, source);
      }
    }
    // A scheme is tried before the bare header, and a cookie before the certificate of the proxy that carried it.
    const rank = ({ id }: Source) => (id.endsWith(" ") ? 0 : id === "certificate" ? 2 : 1);
    const sources = [...byId.values()].sort((a, b) => rank(a) - rank(b));
    this.#explicit = sources.filter((source) => !source.ambient);
    this.#ambient = sources.filter((source) => source.ambient);
    this.#headers = [...new Set(sources.flatMap((source) => source.header ?? []))];
  }

  /** The headers and the cookies that credentials arrive in. */
  get places(): { headers: string[]; cookies: string[] } {
    return { headers: [...this.#headers], cookies: this.#ambient.flatMap(({ cookie }) => cookie ?? []) };
  }

  get readsCertificates(): boolean {
    return this.#ambient.some(({ id }) => id === "certificate");
  }

  /** Finds the request's one credential. Two different ones that were sent on purpose are refused (RFC 6750, section 2). */
  find(request: Inbound): Presented | undefined {
    let found: Presented | undefined;
    const read: (string | undefined)[] = [];
    for (const source of this.#explicit) {
      if (source.header !== undefined && read.includes(source.header)) continue;
      const credential = source.read(request);
      if (credential === undefined) continue;
      if (found && found.credential !== credential) throw new AuthError("CREDENTIAL_AMBIGUOUS");
      read.push(source.header);
      if (!found || fitness(source.authenticators, credential) > fitness(found.source.authenticators, credential))
        found = { source, credential };
    }
    let hasOtherScheme = false;
    for (const header of this.#headers) {
      const value = read.includes(header) ? undefined : request.header(header);
      if (value === undefined || value === found?.credential) continue;
      const scheme = header === "authorization" ? this.#unreadScheme(value) : undefined;
      if (!scheme) throw new AuthError(found ? "CREDENTIAL_AMBIGUOUS" : "TOKEN_MALFORMED");
      hasOtherScheme = !BROWSER_SCHEMES.includes(scheme);
      // What stands for a scheme may be the start of a secret, so only a well-known one is named.
      const named = hasOtherScheme ? "of a scheme" : `of the scheme "${scheme}"`;
      this.#warnOnce(`ignoring Authorization headers ${named} that no authenticator reads; its \`from\` can add it`);
    }
    found ??= this.#findAmbient(request);
    // A client that chose the header meant to sign in, and must not pass for anonymous.
    if (!found && hasOtherScheme)
      throw new AuthError("TOKEN_MALFORMED", { cause: "no authenticator reads its scheme" });
    return found;
  }

  #findAmbient(request: Inbound): Presented | undefined {
    for (const source of this.#ambient) {
      const credential = source.read(request);
      if (credential !== undefined) return { source, credential };
    }
    return undefined;
  }

  /** The scheme of one well-formed `Authorization` header that is for someone else, such as a proxy. */
  #unreadScheme(value: string): string | undefined {
    const scheme = /^([\w-]+) +\S/.exec(value)?.[1]?.toLowerCase();
    // Repeats arrive joined. A comma within one header is followed by `name=`.
    if (/,\s*[\w-]+ +[^\s=]/.test(value)) return undefined;
    return this.#explicit.some((source) => source.scheme === scheme) ? undefined : scheme;
  }
}

/** Browsers send these by themselves, with every request, once a proxy has asked for them. */
const BROWSER_SCHEMES = ["basic", "digest", "negotiate", "ntlm"];
