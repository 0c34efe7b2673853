import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { decodeText } from "../options/text.js";

/** Removes blanks, a byte-order mark and one pair of quotes, as a `.env` file leaves them. */
export function unquote(input: string): string {
  const text = input.trim();
  const quote = text[0];
  if (text.length < 2 || !"\"'`".includes(quote as string) || text.at(-1) !== quote) return text;
  const inner = text.slice(1, -1).trim();
  if (!inner.startsWith("{") || !inner.includes('\\"')) return inner;
  try {
    return JSON.parse(text).trim();
  } catch {
    return inner;
  }
}

/** Also removes base64 around a whole PEM, JSON document or bare public key, as secret managers add it. */
export function unwrap(input: string): string {
  const text = unquote(input);
  if (!/^[\w+/=\s-]+$/.test(text) || text.includes("-----BEGIN")) return text;
  const decoded = unquote(decodeText(Buffer.from(text, "base64")));
  const isKey = decoded.includes("-----BEGIN") || /^\{\s*"/.test(decoded) || isPublicDer(decodeBody(decoded));
  return isKey ? decoded : text;
}

const READERS = new Map<string, (der: Buffer) => KeyObject>([
  ["PUBLIC KEY", (key) => createPublicKey({ key, format: "der", type: "spki" })],
  ["RSA PUBLIC KEY", (key) => createPublicKey({ key, format: "der", type: "pkcs1" })],
  ["PRIVATE KEY", (key) => createPrivateKey({ key, format: "der", type: "pkcs8" })],
  ["RSA PRIVATE KEY", (key) => createPrivateKey({ key, format: "der", type: "pkcs1" })],
  ["EC PRIVATE KEY", (key) => createPrivateKey({ key, format: "der", type: "sec1" })],
  ["CERTIFICATE", (der) => new X509Certificate(der).publicKey],
]);

/** The bytes of a PEM's body, whatever became of its line breaks. */
export const decodeBody = (text: string): Buffer => Buffer.from(text.replace(/\\{1,2}[nrt]|\s/g, ""), "base64");

/** Reads a key or certificate in DER, which is a PEM's body without its BEGIN and END lines. */
export function readDer(der: Buffer): KeyObject | undefined {
  // Node reads a private key as its public half too, so the private forms go first.
  for (const [, reader] of [...READERS].reverse()) {
    try {
      return reader(der);
    } catch {}
  }
  return undefined;
}

/** How an SPKI of RSA, EC or Edwards keys, a PKCS#1 public key and a certificate begin, in hexadecimal. */
const PUBLIC_DER =
  /^30(?:81|82..)?..(?:30..06..(?:2a864886f70d0101|2a8648ce3d0201|2b657[01])|0282....00|3082....a003020102)/;

/** Whether bytes begin as a public key or certificate in DER does. One that was cut short is no less public. */
export function isPublicDer(bytes: Buffer): boolean {
  return PUBLIC_DER.test(bytes.toString("hex")) || (bytes[0] === 0x30 && readDer(bytes)?.type === "public");
}

/** Bytes, and all that they could stand for under three layers of base64 or hexadecimal. */
export function decodings(bytes: Buffer, layers = 3): Buffer[] {
  const text = unquote(decodeText(bytes)).replace(/^(0x|\\x|base64:|hex:)/, "");
  const inner = layers > 0 ? [decodeBody(text), Buffer.from(text.replace(/[\s:]/g, ""), "hex")] : [];
  return [bytes, ...inner.flatMap((decoded) => decodings(decoded, layers - 1))];
}

/**
 * Reads the keys of a PEM text, whatever became of its line breaks. Of a certificate chain only the first counts:
 * the others are authorities, whose keys must not sign tokens. A certificate's dates and issuer are not checked.
 */
export function readPem(text: string): KeyObject[] {
  const keys: KeyObject[] = [];
  let previous: X509Certificate | undefined;
  for (const block of text.split("-----BEGIN ").slice(1)) {
    const [label = "", body = "", end = ""] = block.split("-----");
    if (label === "EC PARAMETERS") continue;
    if (label.includes("ENCRYPTED") || body.includes("ENCRYPTED")) {
      throw new TypeError("the private key is encrypted; decrypt it with createPrivateKey and pass the result");
    }
    const reader = READERS.get(label);
    if (!reader) throw new TypeError("the PEM is not a public key, a private key or a certificate");
    if (end !== `END ${label}`) throw new TypeError("the PEM is cut short: its END line is missing");
    const der = decodeBody(body);
    try {
      const certificate = label === "CERTIFICATE" ? new X509Certificate(der) : undefined;
      const isAuthority =
        certificate && previous?.issuer === certificate.subject && previous.issuer !== previous.subject;
      if (!isAuthority) keys.push(reader(der));
      previous = certificate;
    } catch {
      throw new TypeError(`the PEM's ${label} is damaged`);
    }
  }
  return keys;
}
