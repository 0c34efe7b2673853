import { createPrivateKey, X509Certificate } from "node:crypto";
import { createSecureContext, type TlsOptions as NodeTlsOptions } from "node:tls";
import { checkOptions, parseFlag } from "../../options/parse.js";
import { decodeText } from "../../options/text.js";

/** TLS for both ports. Certificates and keys are PEM text, not paths. */
export interface TlsOptions {
  /** The server's certificate, followed by its chain. */
  readonly cert: string | Buffer;
  readonly key: string | Buffer;
  readonly passphrase?: string;
  /** Asks clients for a certificate from these authorities, and no others. A client without one may still connect. */
  readonly clientCa?: string | Buffer;
  /** Refuses the handshake of a client without such a certificate. */
  readonly requireClientCertificate?: boolean;
}

/** OpenSSL reads neither UTF-16 nor lines that end in a bare CR. */
export function asText(pem: string | Buffer | undefined): string | undefined {
  const text = pem instanceof Uint8Array ? decodeText(pem) : pem;
  return typeof text === "string" ? text.replace(/\r\n?/g, "\n") : text;
}

export function read<T>(problem: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw new TypeError(problem, { cause });
  }
}

/** Node accepts an authority that it cannot read and a key of the wrong type, and then fails every handshake. */
export function parseTls(options: TlsOptions): NodeTlsOptions {
  checkOptions("tls", options, ["cert", "key", "passphrase", "clientCa", "requireClientCertificate"]);
  const { passphrase } = options;
  const [cert = "", key = "", ca] = [options.cert, options.key, options.clientCa].map(asText);
  const certificate = read("tls.cert must be a certificate in PEM", () => new X509Certificate(cert));
  const privateKey = read("tls.key must be a private key in PEM, with its passphrase if it has one", () =>
    createPrivateKey({ key, passphrase }),
  );
  if (!certificate.checkPrivateKey(privateKey)) throw new TypeError("tls.key is not the key of tls.cert");
  if (ca !== undefined) read("tls.clientCa must be certificates in PEM", () => new X509Certificate(ca));
  const rejectUnauthorized = parseFlag("tls.requireClientCertificate", options.requireClientCertificate);
  if (rejectUnauthorized && ca === undefined) throw new TypeError("tls.requireClientCertificate needs tls.clientCa");
  const context = { cert, key, passphrase, ca, minVersion: "TLSv1.2" } as const;
  read("tls.cert and tls.key cannot be used for TLS", () => createSecureContext(context));
  return { ...context, requestCert: ca !== undefined, rejectUnauthorized };
}
