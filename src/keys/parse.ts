import { KeyObject, type webcrypto } from "node:crypto";
import { types } from "node:util";
import { quote } from "../model/causes.js";
import { isRecord } from "../options/parse.js";
import { decodeText } from "../options/text.js";
import { readJwk, whyNotForSignatures } from "./jwk.js";
import { type Key, toKey } from "./key.js";
import { readSecret, type Secret, secretKey } from "./secret.js";
import { decodeBody, isPublicDer, readDer, readPem, unwrap } from "./text.js";

/**
 * A key in any usual form: PEM or JSON as text or as a file's bytes, a JWK, a JWKS, a map from key id to PEM, a key
 * object, or a secret.
 */
export type KeyInput =
  | string
  | Uint8Array
  | KeyObject
  | webcrypto.CryptoKey
  | Secret
  | { readonly kty?: string }
  | { readonly keys: readonly object[] }
  | { readonly [id: string]: string };

/** An entry of a key set that cannot verify a token. */
export interface Skipped {
  /** Its id, or else its place in the set. */
  readonly key: string;
  readonly cause: string;
  /** Set for a sound key that has another purpose. */
  readonly isForeign?: boolean;
}

/** What a key set holds. One entry that cannot be used does not take the others down. */
export interface Reading {
  readonly keys: Key[];
  readonly skipped: Skipped[];
}

/** Reads local keys, of which at least one must be usable. Errors name the option and never quote a key. */
export function readKeys(name: string, input: KeyInput, use = "sig"): Reading {
  let entries: Entry[];
  try {
    entries = entriesOf(input, use);
  } catch (error) {
    throw new TypeError(`${name}: ${(error as Error).message}`);
  }
  const reading = readEntries(entries);
  if (reading.keys.length > 0) return reading;
  const unusable = reading.skipped.find(({ isForeign }) => !isForeign);
  throw new TypeError(`${name}: ${unusable?.cause ?? "there is no signature key in it"}`);
}

/** Reads keys to sign with. None may be unusable, since the next one would sign in its place. */
export function parseKeys(name: string, input: KeyInput): Key[] {
  const { keys, skipped } = readKeys(name, input);
  const unusable = skipped.find(({ isForeign }) => !isForeign);
  if (unusable) throw new TypeError(`${name}: ${unusable.cause}`);
  return keys;
}

/** Reads a fetched key set as a given one, except that a secret or private key is no secret once it is published. */
export function readPublishedKeys(bytes: Buffer, use = "sig"): Reading {
  const document = parseJson(unwrap(decodeText(bytes)));
  const isJwks = isRecord(document) && Array.isArray(document.keys);
  let entries: Entry[];
  try {
    entries = entriesOf(bytes, use);
  } catch {
    throw new TypeError("the answer is not a JWKS, a map of certificates or a whole PEM");
  }
  const onlyPublic = (keys: Key[]) => {
    if (keys.every(({ object }) => object.type === "public")) return keys;
    throw new TypeError("it is a secret or a private key, and anyone can fetch it");
  };
  const reading = readEntries(entries.map((entry) => ({ ...entry, read: () => onlyPublic(entry.read()) })));
  // An empty JWKS withdraws every key. Anything else without one is more likely an error page.
  if (isJwks || reading.keys.length > 0) return reading;
  throw new TypeError(`the answer holds no usable key: ${reading.skipped[0]?.cause}`);
}

interface Entry {
  readonly id?: unknown;
  readonly whyForeign?: string;
  read(): Key[];
}

function readEntries(entries: readonly Entry[]): Reading {
  const { keys, skipped }: Reading = { keys: [], skipped: [] };
  entries.forEach(({ id, whyForeign, read }, index) => {
    const key = id === undefined || id === null ? `number ${index + 1}` : quote(id);
    try {
      if (whyForeign) skipped.push({ key, cause: whyForeign, isForeign: true });
      else keys.push(...read());
    } catch (error) {
      skipped.push({ key, cause: (error as Error).message });
    }
  });
  return { keys, skipped };
}

const isPem = (value: unknown): value is string => typeof value === "string" && value.includes("-----BEGIN ");

function entriesOf(input: unknown, use: string): Entry[] {
  if (input instanceof KeyObject)
    return [{ read: () => [input.type === "secret" ? secretKey(input.export()) : toKey(input)] }];
  if (types.isCryptoKey(input)) return entriesOf(KeyObject.from(input), use);
  if (input instanceof Uint8Array) return entriesOf(readDer(Buffer.from(input)) ?? decodeText(input), use);
  if (typeof input === "string") return entriesInText(unwrap(input), use);
  if (!isRecord(input)) throw new TypeError("expected a PEM, a JWK, a JWKS or { secret }");
  if ("secret" in input) return [{ read: () => [readSecret(input as unknown as Secret)] }];
  if (Array.isArray(input.keys)) return input.keys.map((jwk) => jwkEntry(jwk, use));
  if ("kty" in input || !Object.values(input).some(isPem)) return [jwkEntry(input, use)];
  return Object.entries(input).map(([id, pem]) => ({
    id,
    read: () => (isPem(pem) ? readPem(pem).map((object) => toKey(object, id)) : fail("it is not a PEM")),
  }));
}

function jwkEntry(jwk: unknown, use: string): Entry {
  if (!isRecord(jwk)) return { read: () => fail("a JWK must be an object") };
  return { id: jwk.kid, whyForeign: whyNotForSignatures(jwk, use), read: () => [readJwk(jwk)] };
}

function entriesInText(text: string, use: string): Entry[] {
  if (text.startsWith("{"))
    return entriesOf(parseJson(text) ?? fail("the text starts like JSON but does not parse"), use);
  const objects = readPem(text);
  if (objects.length > 0) return objects.flatMap((object) => entriesOf(object, use));
  const der = decodeBody(text);
  const bare = readDer(der);
  if (bare) return entriesOf(bare, use);
  if (isPublicDer(der)) throw new TypeError("the public key is damaged or cut short; copy it again");
  throw new TypeError("the text is not a PEM, a JWK, a JWKS or a URL; pass an HMAC secret as { secret }");
}

/** The parser's own error would quote the text. */
function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function fail(message: string): never {
  throw new TypeError(message);
}
