import { type Authenticator, BEARER, type CredentialSource } from "../model/authenticator.js";
import type { Inbound } from "../model/call.js";
import { AuthError } from "../model/errors.js";
import { checkOptions, parseFieldName, parseText, toList } from "../options/parse.js";
import { readCookie } from "./cookie-header.js";

/** One place where credentials arrive, and the authenticators that look there. */
export interface Source {
  /** Unique in a gate; it keeps cache keys apart. */
  readonly id: string;
  /** Browsers attach these by themselves, so they need the cross-origin check and give way to any other. */
  readonly ambient: boolean;
  /** Set where a value in this header is a credential even if no source can read it. */
  readonly header?: string;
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
      return { id: `cookie ${cookie}`, ambient: true, read: (request) => readCookie(request.header("cookie"), cookie) };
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
  return { id: `header ${header} ${prefix}`, ambient: false, header, read };
}

/** The places that a gate reads credentials from. */
export class Sources {
  readonly #explicit: Source[];
  readonly #ambient: Source[];
  readonly #headers: string[];

  constructor(authenticators: readonly Authenticator[]) {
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

  get readsCertificates(): boolean {
    return this.#ambient.some(({ id }) => id === "certificate");
  }

  /** Finds the request's one credential. Two that were sent on purpose are refused (RFC 6750, section 2). */
  find(request: Inbound): Presented | undefined {
    let found: Presented | undefined;
    for (const source of this.#explicit) {
      if (source.header !== undefined && source.header === found?.source.header) continue;
      const credential = source.read(request);
      if (credential === undefined) continue;
      if (found) throw new AuthError("CREDENTIAL_AMBIGUOUS");
      found = { source, credential };
    }
    for (const header of this.#headers) {
      if (header !== found?.source.header && request.header(header) !== undefined) {
        throw new AuthError(found ? "CREDENTIAL_AMBIGUOUS" : "TOKEN_MALFORMED");
      }
    }
    if (found) return found;
    for (const source of this.#ambient) {
      const credential = source.read(request);
      if (credential !== undefined) return { source, credential };
    }
    return undefined;
  }
}

/** Picks the one authenticator that has the last word on a credential. */
export function chooseAuthenticator({ source: { authenticators }, credential }: Presented): Authenticator {
  if (credential === "") throw new AuthError("TOKEN_MALFORMED");
  // Two headers arrive joined by a comma and a space, and proxies disagree on which of them counts.
  if (credential.includes(", ")) throw new AuthError("CREDENTIAL_AMBIGUOUS");
  const chosen =
    authenticators.length === 1
      ? authenticators[0]
      : (authenticators.find((one) => one.accepts?.(credential)) ?? authenticators.find((one) => !one.accepts));
  if (chosen) return chosen;
  throw new AuthError(/^ey[\w-]+\.ey[\w-]+\.[\w-]*$/.test(credential) ? "ISSUER_MISMATCH" : "TOKEN_MALFORMED");
}
