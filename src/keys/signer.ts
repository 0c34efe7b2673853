import { generateKeyPairSync, hash, type JsonWebKey, randomBytes } from "node:crypto";
import { CompactSign } from "jose";
import { toList } from "../options/parse.js";
import { joseKey, type Key, publicHalf } from "./key.js";
import { type KeyInput, parseKeys } from "./parse.js";

/** A set of public keys, as RFC 7517 publishes them. */
export interface Jwks {
  keys: JsonWebKey[];
}

/** A new key, in the forms that people store. */
export interface GeneratedKey {
  /** PKCS#8 PEM. */
  readonly privateKey: string;
  /** SPKI PEM. */
  readonly publicKey: string;
  /** The private key as a JWK with its `kid` and `alg`. Only this form remembers a choice such as PS256. */
  readonly privateJwk: JsonWebKey;
  readonly publicJwk: JsonWebKey;
}

/** The algorithms that `generateKey` makes keys for. */
export type KeyAlgorithm = `${"RS" | "PS" | "ES"}${256 | 384 | 512}` | "EdDSA";

/** Makes a signing key pair. */
export function generateKey(algorithm: KeyAlgorithm = "ES256"): GeneratedKey {
  if (!/^((RS|PS|ES)(256|384|512)|EdDSA)$/.test(algorithm)) {
    throw new TypeError("generateKey: algorithm must be RS, PS or ES with 256, 384 or 512, or EdDSA");
  }
  const publicKeyEncoding = { type: "spki", format: "pem" } as const;
  const privateKeyEncoding = { type: "pkcs8", format: "pem" } as const;
  const namedCurve = `P-${algorithm.slice(2).replace("512", "521")}`;
  const { privateKey, publicKey } =
    algorithm === "EdDSA"
      ? generateKeyPairSync("ed25519", { publicKeyEncoding, privateKeyEncoding })
      : algorithm.startsWith("ES")
        ? generateKeyPairSync("ec", { namedCurve, publicKeyEncoding, privateKeyEncoding })
        : generateKeyPairSync("rsa", { modulusLength: 2048, publicKeyEncoding, privateKeyEncoding });
  const [key] = parseKeys("generateKey", privateKey) as [Key];
  const publicJwk = { ...publishedJwk(key), alg: algorithm };
  return { privateKey, publicKey, publicJwk, privateJwk: { ...key.object.export({ format: "jwk" }), ...publicJwk } };
}

/** A URL-safe string of 256 random bits, for an OAuth `state`, a nonce or an HMAC secret. */
export function randomToken(): string {
  return randomBytes(32).toString("base64url");
}

/** A key's public half. Its id defaults to the RFC 7638 thumbprint, so that every node picks the same one. */
function publishedJwk(key: Key): JsonWebKey {
  const jwk = publicHalf(key.object).export({ format: "jwk" });
  const thumbprint = hash("sha256", JSON.stringify(jwk, Object.keys(jwk).sort()), "base64url");
  return { ...jwk, kid: key.id ?? thumbprint, alg: key.algorithms[0], use: "sig" };
}

/** Signs tokens with the first of a list of keys. */
export interface Signer {
  /** The public halves of all the keys. Secrets are left out. */
  jwks(): Jwks;
  sign(type: string, payload: object): Promise<string>;
}

export function createSigner(name: string, input: KeyInput | readonly KeyInput[]): Signer {
  const keys = toList(input).flatMap((item) => parseKeys(name, item));
  const [first] = keys;
  if (!first || first.object.type === "public") {
    throw new TypeError(`${name}: the first key signs, so it must be a private key or a secret`);
  }
  const published = keys.filter((key) => key.object.type !== "secret").map(publishedJwk);
  const alg = first.algorithms[0] as string;
  const kid = first.object.type === "secret" ? first.id : (published[0]?.kid as string);
  return {
    jwks: () => structuredClone({ keys: published }),
    sign: async (typ, payload) =>
      new CompactSign(Buffer.from(JSON.stringify(payload)))
        .setProtectedHeader({ alg, typ, kid })
        .sign(await joseKey(first, alg, "sign")),
  };
}
