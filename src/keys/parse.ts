import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  type JsonWebKey,
  KeyObject,
  type webcrypto,
} from "node:crypto";
import { types } from "node:util";
import { checkOptions, isRecord } from "../options/parse.js";
import { type Key, toKey } from "./key.js";
import { decodeBody, decodeText, decodings, isPublicDer, readDer, readPem, unquote, unwrap } from "./text.js";

/** An HMAC secret of at least 32 bytes. A string counts as its UTF-8 bytes unless `encoding` says otherwise. */
export interface Secret {
  readonly secret: string | Uint8Array;
  readonly encoding?: "utf8" | "base64" | "base64url" | "hex";
}

/** A key in any usual form: PEM or JSON as text or as a file's bytes, a JWK, a JWKS, a key object, or a secret. */
export type KeyInput =
  | string
  | Uint8Array
  | KeyObject
  | webcrypto.CryptoKey
  | Secret
  | { readonly kty?: string }
  | { readonly keys: readonly object[] };

/** Parses local keys. Errors name the option and never quote the key. */
export function parseKeys(name: string, input: KeyInput, use = "sig"): Key[] {
  try {
    const keys = read(input, use);
    if (keys.length === 0) throw new TypeError("there is no signature key in it");
    return keys;
  } catch (error) {
    throw new TypeError(`${name}: ${(error as Error).message}`);
  }
}

function read(input: unknown, use: string): Key[] {
  if (input instanceof KeyObject) return [input.type === "secret" ? secretKey(input.export()) : toKey(input)];
  if (types.isCryptoKey(input)) return read(KeyObject.from(input), use);
  if (input instanceof Uint8Array) return read(readDer(Buffer.from(input)) ?? decodeText(input), use);
  if (typeof input === "string") return readText(input, use);
  if (!isRecord(input)) throw new TypeError("expected a PEM, a JWK, a JWKS or { secret }");
  if ("secret" in input) return [readSecret(input as unknown as Secret)];
  const jwks = Array.isArray(input.keys) ? input.keys : [input];
  return jwks.filter((jwk) => signs(jwk, use)).map(readJwk);
}

function readText(input: string, use: string): Key[] {
  const text = unwrap(input);
  if (!text.startsWith("{")) {
    const keys = readPem(text).map((object) => toKey(object));
    if (keys.length > 0) return keys;
    const der = decodeBody(text);
    const bare = readDer(der);
    if (bare) return [toKey(bare)];
    if (isPublicDer(der)) throw new TypeError("the public key is damaged or cut short; copy it again");
    throw new TypeError("the text is not a PEM, a JWK, a JWKS or a URL; pass an HMAC secret as { secret }");
  }
  let parsed: unknown;
  try {
    parsed = JSON.parse(text);
  } catch {
    // The parser's own message quotes the text.
    throw new TypeError("the text starts like JSON but does not parse");
  }
  return read(parsed, use);
}

function readSecret(options: Secret): Key {
  checkOptions("{ secret }", options, ["secret", "encoding"]);
  const { secret, encoding = "utf8" } = options;
  if (secret instanceof Uint8Array) return secretKey(Buffer.from(secret));
  if (typeof secret !== "string") throw new TypeError("secret must be a string or bytes");
  if (!["utf8", "base64", "base64url", "hex"].includes(encoding)) {
    throw new TypeError("encoding must be utf8, base64, base64url or hex");
  }
  const bytes = Buffer.from(secret, encoding);
  // Node's decoders skip what they do not understand, which would give another secret than the user's.
  const canonical = (text: string) => (encoding === "hex" ? text.toLowerCase() : text.replace(/={1,2}$/, ""));
  if (canonical(bytes.toString(encoding)) !== canonical(secret)) throw new TypeError(`secret is not valid ${encoding}`);
  return secretKey(bytes);
}

/** A public key used as a secret lets anyone sign (RFC 8725, section 2.1). */
function secretKey(bytes: Buffer, jwk?: JsonWebKey): Key {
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

/** Whether a JWK is meant for signatures. Sets often hold encryption keys too. */
function signs(jwk: unknown, use: string): jwk is JsonWebKey {
  if (!isRecord(jwk)) throw new TypeError("a JWK must be an object");
  const operations = jwk.key_ops;
  return (
    (jwk.use === undefined || jwk.use === use) &&
    (!Array.isArray(operations) || operations.includes("verify") || operations.includes("sign")) &&
    !(typeof jwk.alg === "string" && /^(RSA|ECDH|A\d|dir)/.test(jwk.alg))
  );
}

function readJwk(jwk: JsonWebKey): Key {
  if (jwk.kid !== undefined && typeof jwk.kid !== "string") throw new TypeError('a JWK\'s "kid" must be a string');
  if (jwk.kty === "oct" && typeof jwk.k === "string") return secretKey(Buffer.from(jwk.k, "base64url"), jwk);
  let object: KeyObject;
  try {
    object = (jwk.d === undefined ? createPublicKey : createPrivateKey)({ key: jwk, format: "jwk" });
  } catch {
    throw new TypeError("the object is not a usable JWK");
  }
  return toKey(object, jwk.kid, jwk);
}

/**
 * Reads a fetched JWKS, or a map from key id to certificate. One unusable entry must not take the others down, so it
 * is skipped; so is a secret or private key, which is no secret once it is published.
 */
export function parsePublishedKeys(document: unknown, use = "sig"): Key[] {
  if (!isRecord(document)) throw new TypeError("the key document is not a JSON object");
  const isJwks = Array.isArray(document.keys);
  const readers: (() => Key[])[] = isJwks
    ? (document.keys as unknown[]).map((jwk) => () => (signs(jwk, use) ? [readJwk(jwk)] : []))
    : Object.entries(document).map(
        ([id, pem]) =>
          () =>
            readPem(pem as string).map((object) => toKey(object, id)),
      );
  const keys = readers.flatMap((readKeys) => {
    try {
      return readKeys().filter((key) => key.object.type === "public");
    } catch {
      return [];
    }
  });
  // An empty JWKS withdraws every key. Any other object without one is more likely an error page.
  if (!isJwks && keys.length === 0) throw new TypeError("the key document is neither a JWKS nor a map of certificates");
  return keys;
}
