import { X509Certificate } from "node:crypto";
import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import type { Authenticator } from "../model/authenticator.js";
import type { AuthorizationInit } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { type Clock, checkOptions, parseClock, parseEntries } from "../options/parse.js";
import { parseAuthorization } from "./configured-caller.js";
import { parseTrustDomain, trustDomainOf } from "./spiffe-id.js";

/** Options of `clientCertificates`. At least one of `trustDomain` and `names` is required. */
export interface ClientCertificatesOptions {
  /** Accepts every workload of this SPIFFE trust domain, such as `example.com`. */
  readonly trustDomain?: string;
  /** Accepts these SPIFFE IDs and DNS names, each with what it holds. There are no wildcards. */
  readonly names?: Readonly<Record<string, AuthorizationInit>>;
  readonly clock?: Clock;
}

const NAME = "clientCertificates";
const DNS_ISSUER = "dns";
const DNS_NAME = /^[\w-]+(\.[\w-]+)*$/;

/**
 * Makes the peer of mutual TLS the caller, by the SPIFFE ID or a DNS name in its certificate. The chain is not checked
 * here: the gate sees only a certificate that the server's own TLS settings verified.
 */
export function clientCertificates(options: ClientCertificatesOptions): Authenticator {
  checkOptions(NAME, options, ["trustDomain", "names", "clock"]);
  const trustDomain =
    options.trustDomain === undefined ? undefined : parseTrustDomain(`${NAME}: trustDomain`, options.trustDomain);
  const listed = parseNames(options.names);
  if (!trustDomain && listed.size === 0) throw new TypeError(`${NAME}: trustDomain or names is required`);

  return {
    name: NAME,
    from: { certificate: true },
    clock: parseClock(`${NAME}: clock`, options.clock),
    verify(der) {
      const certificate = new X509Certificate(Buffer.from(der, "base64"));
      const subject = namesIn(certificate).find(
        (name) => listed.has(name) || (trustDomain !== undefined && trustDomainOf(name) === trustDomain),
      );
      if (subject === undefined) throw new AuthError("CERTIFICATE_INVALID");
      return {
        identity: { subject, issuer: trustDomainOf(subject) ?? DNS_ISSUER, kind: CallerKind.SERVICE },
        authorization: listed.get(subject),
        // Not the fingerprint: the holder of an ECDSA certificate can change that and keep it valid.
        tokenId: certificate.serialNumber,
        issuedAt: new Date(certificate.validFrom),
        // TLS looks at the dates once, and a connection can outlast them.
        expiresAt: new Date(certificate.validTo),
      };
    },
  };
}

function parseNames(names: ClientCertificatesOptions["names"]): Map<string, AuthorizationInit> {
  const listed = new Map<string, AuthorizationInit>();
  for (const [written, authorization] of parseEntries(`${NAME}: names`, names)) {
    const label = `${NAME}: names[${JSON.stringify(written)}]`;
    const name = DNS_NAME.test(written) ? written.toLowerCase() : trustDomainOf(written) && written;
    if (!name) throw new TypeError(`${label} must be a DNS name or a workload's SPIFFE ID, without wildcards`);
    if (listed.has(name)) throw new TypeError(`${label} is listed twice`);
    listed.set(name, parseAuthorization(label, authorization));
  }
  return listed;
}

/** The well-formed names that a certificate can go by: its SPIFFE ID, then its DNS names. */
function namesIn(certificate: X509Certificate): string[] {
  if (certificate.ca) throw new AuthError("CERTIFICATE_INVALID", { cause: "it is an authority's certificate" });
  // Node writes a name with odd characters as a JSON string, whose content could pass for further entries.
  const entries = (certificate.subjectAltName ?? "").replace(/"(?:[^"\\]|\\.)*"/g, "?").split(", ");
  const valuesOf = (type: string) =>
    entries.filter((entry) => entry.startsWith(type)).map((entry) => entry.slice(type.length));
  const uris = valuesOf("URI:");
  const ids = uris.filter(trustDomainOf);
  // X509-SVID, section 2.
  if (ids.length > 0 && uris.length > 1) {
    throw new AuthError("CERTIFICATE_INVALID", { cause: "a SPIFFE ID must be the certificate's only URI" });
  }
  const hosts = valuesOf("DNS:").filter((name) => DNS_NAME.test(name));
  return [...ids, ...hosts.map((host) => host.toLowerCase())];
}
