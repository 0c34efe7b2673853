import { createSecretKey, type JsonWebKey } from "node:crypto";
import { checkOptions } from "../options/parse.js";
import { decodeText } from "../options/text.js";
import { type Key, toKey } from "./key.js";
import { decodings, isPublicDer, unquote } from "./text.js";

/** An HMAC secret of at least 32 bytes. A string counts as its UTF-8 bytes unless `encoding` says otherwise. */
export interface Secret {
  readonly secret: string | Uint8Array;
  readonly encoding?: "utf8" | "base64" | "base64url" | "hex";
}

export function readSecret(options: Secret): Key {
  checkOptions("{ secret }", options, ["secret", "encoding"]);
  const { secret, encoding = "utf8" } = options;
  if (secret instanceof Uint8Array) return secretKey(Buffer.from(secret));
  if (typeof secret !== "string") throw new TypeError("secret must be a string or bytes");
  if (!["utf8", "base64", "base64url", "hex"].includes(encoding)) {
    throw new TypeError("encoding must be utf8, base64, base64url or hex");
  }
  // White space around encoded bytes cannot be part of them.
  const encoded = encoding === "utf8" ? secret : secret.trim();
  const bytes = Buffer.from(encoded, encoding);
  // Node's decoders skip what they do not understand, which would give another secret than the user's.
  const canonical = (text: string) => (encoding === "hex" ? text.toLowerCase() : text.replace(/={1,2}$/, ""));
  if (canonical(bytes.toString(encoding)) !== canonical(encoded))
    throw new TypeError(`secret is not valid ${encoding}`);
  return secretKey(bytes);
}

/** A public key used as a secret lets anyone sign (RFC 8725, section 2.1). */
export function secretKey(bytes: Buffer, jwk?: JsonWebKey): Key {
  const readings = decodings(bytes);
  const holds = (pattern: RegExp) => readings.some((reading) => pattern.test(unquote(decodeText(reading))));
  if (holds(/-----BEGIN|"kty"\s*:/)) {
    throw new TypeError("a PEM or JWK is not an HMAC secret; pass it without { secret }");
  }
  if (holds(/(ssh|ecdsa)-\S+ AAAA/) || readings.some(isPublicDer)) {
    throw new TypeError("a public key is not an HMAC secret, since anyone could sign with it; give it as the key");
  }
  return toKey(createSecretKey(bytes), jwk?.kid as string | undefined, jwk);
}

/** Whether a secret is text with white space or a byte-order mark around it, as a file or a paste leaves it. */
export function isPadded({ object }: Key): boolean {
  if (object.type !== "secret") return false;
  const text = object.export().toString();
  // Random bytes may well begin or end with such a byte, but they are not text.
  return text !== text.trim() && !/[\ufffd\p{Cc}]/u.test(text.replace(/\s/g, ""));
}
