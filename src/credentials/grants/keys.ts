import { createPrivateKey, createPublicKey, type KeyObject, randomBytes } from "node:crypto";
import { isRecord } from "../../options/parse.js";
import { decodeBase64, parseObject } from "./encoding.js";

/** The secret that issues grants of one access type. Bytes are in padded standard base64. */
export interface GrantSigningKey {
  readonly ID: string;
  readonly AccessType: string;
  readonly AuthorizationIDKey: string;
  /** The Ed25519 seed, then the public key. */
  readonly PrivateKey: string;
}

/** The public half of a `GrantSigningKey`. */
export interface GrantVerificationKey {
  readonly ID: string;
  readonly AccessType: string;
  readonly PublicKey: string;
}

/** The keys whose grants are accepted. */
export interface GrantKeyRing {
  readonly Keys: readonly GrantVerificationKey[] | null;
}

/** A signing key that has been checked. */
export interface Issuing {
  readonly id: string;
  readonly accessType: string;
  readonly idKey: Buffer;
  readonly privateKey: KeyObject;
}

/** A key ring that has been checked, by key id. A key is imported when it is first used. */
export type Ring = ReadonlyMap<string, { readonly accessType: string; publicKey(): KeyObject }>;

/** What comes before an Ed25519 seed in PKCS#8 (RFC 8410, section 7). */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");

function pairFrom(seed: Buffer): { privateKey: KeyObject; publicKey: Buffer } {
  const privateKey = createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: "der", type: "pkcs8" });
  return { privateKey, publicKey: createPublicKey(privateKey).export({ format: "der", type: "spki" }).subarray(-32) };
}

/** Makes a key pair for one access type. Both halves are ready for `JSON.stringify`. */
export function generateGrantKey(accessType: string): {
  signingKey: GrantSigningKey;
  verificationKey: GrantVerificationKey;
} {
  const random = () => randomBytes(32).toString("base64");
  const shared = { ID: random(), AccessType: parseAccessType("generateGrantKey: accessType", accessType) };
  const seed = randomBytes(32);
  const { publicKey } = pairFrom(seed);
  const PrivateKey = Buffer.concat([seed, publicKey]).toString("base64");
  return {
    signingKey: { ...shared, AuthorizationIDKey: random(), PrivateKey },
    verificationKey: { ...shared, PublicKey: publicKey.toString("base64") },
  };
}

/** Throws a `TypeError` unless a key, as an object or as JSON text, has the members and lengths that Go requires. */
export function validateGrantSigningKey(signingKey: unknown): void {
  readSigningKey("signingKey", signingKey);
}

/** Throws a `TypeError` unless `verifyGrant` can use this ring, given as an object or as JSON text. */
export function validateGrantKeyRing(keyRing: unknown): void {
  parseKeyRing("keyRing", keyRing);
}

function readSigningKey(name: string, input: unknown) {
  const key = parseDocument(name, input);
  return {
    id: parseBytes(`${name}.ID`, key.ID, 32).toString("base64"),
    accessType: parseAccessType(`${name}.AccessType`, key.AccessType),
    idKey: parseBytes(`${name}.AuthorizationIDKey`, key.AuthorizationIDKey, 32),
    halves: parseBytes(`${name}.PrivateKey`, key.PrivateKey, 64),
  };
}

export function parseSigningKey(name: string, input: unknown): Issuing {
  const { halves, ...key } = readSigningKey(name, input);
  const { privateKey, publicKey } = pairFrom(halves.subarray(0, 32));
  // Such a key is damaged: its grants would not verify, and Go's signatures with it can give the seed away.
  if (!publicKey.equals(halves.subarray(32))) throw new TypeError(`${name}.PrivateKey: its two halves do not match`);
  return { ...key, privateKey };
}

export function parseKeyRing(name: string, input: unknown): Ring {
  const { Keys: keys } = parseDocument(name, input);
  if (keys !== null && !Array.isArray(keys)) throw new TypeError(`${name}.Keys must be a list of verification keys`);
  const ring = new Map();
  for (const [index, item] of (keys ?? []).entries()) {
    const label = `${name}.Keys[${index}]`;
    const key = parseDocument(label, item);
    const id = parseBytes(`${label}.ID`, key.ID, 32).toString("base64");
    if (ring.has(id)) throw new TypeError(`${label}.ID is that of an earlier key`);
    const x = parseBytes(`${label}.PublicKey`, key.PublicKey, 32).toString("base64url");
    let imported: KeyObject | undefined;
    ring.set(id, {
      accessType: parseAccessType(`${label}.AccessType`, key.AccessType),
      publicKey: () => (imported ??= createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" })),
    });
  }
  return ring;
}

function parseDocument(name: string, input: unknown): Record<string, unknown> {
  // `trim` also drops the byte-order mark that some editors put in a file.
  const document = typeof input === "string" ? parseObject(input.trim()) : input;
  if (!isRecord(document) || ArrayBuffer.isView(document)) {
    throw new TypeError(`${name} must be an object, or the JSON text of one`);
  }
  return document;
}

function parseBytes(name: string, value: unknown, length: number): Buffer {
  const bytes = decodeBase64(value);
  if (bytes?.length !== length) throw new TypeError(`${name} must be ${length} bytes in padded standard base64`);
  return bytes;
}

/** Go would read half a surrogate pair as another character. */
function parseAccessType(name: string, value: unknown): string {
  if (typeof value !== "string" || value === "" || /\p{Surrogate}/u.test(value)) {
    throw new TypeError(`${name} must be non-empty, well-formed text`);
  }
  return value;
}
