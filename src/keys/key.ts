import { createPublicKey, type JsonWebKey, type KeyObject, webcrypto } from "node:crypto";

/** A key that has been parsed and found strong enough. */
export interface Key {
  /** Private, public or secret, as it was given. */
  readonly object: KeyObject;
  readonly id: string | undefined;
  /** The JWS algorithms that it may be used with. It signs with the first. */
  readonly algorithms: readonly string[];
  /** The JWK that it came from, with any members of the issuer's own. */
  readonly jwk: JsonWebKey | undefined;
}

const RSA = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"];
const CURVES = new Map([
  ["prime256v1", "ES256"],
  ["secp384r1", "ES384"],
  ["secp521r1", "ES512"],
]);

/** Every algorithm that some key allows. */
export const ALGORITHMS: readonly string[] = [
  ...RSA,
  ...CURVES.values(),
  "EdDSA",
  "Ed25519",
  "HS256",
  "HS384",
  "HS512",
];

/** The algorithms that a key's type and size allow (RFC 7518, section 3). */
function algorithmsOf(key: KeyObject): string[] {
  if (key.type === "secret") {
    const fits = [256, 384, 512].filter((bits) => (key.symmetricKeySize ?? 0) * 8 >= bits);
    if (fits.length === 0) throw new TypeError("an HMAC secret needs at least 32 bytes");
    return fits.map((bits) => `HS${bits}`);
  }
  const { modulusLength = 0, namedCurve = "" } = key.asymmetricKeyDetails ?? {};
  if (key.asymmetricKeyType === "rsa") {
    if (modulusLength < 2048) throw new TypeError(`an RSA key needs at least 2048 bits, not ${modulusLength}`);
    return RSA;
  }
  if (key.asymmetricKeyType === "ed25519") return ["EdDSA", "Ed25519"];
  const curve = CURVES.get(namedCurve);
  if (!curve) throw new TypeError("the key must be RSA, P-256, P-384, P-521 or Ed25519");
  return [curve];
}

export function toKey(object: KeyObject, id?: string, jwk?: JsonWebKey): Key {
  const algorithms = algorithmsOf(object).filter((algorithm) => jwk?.alg === undefined || jwk.alg === algorithm);
  if (algorithms.length === 0) throw new TypeError('the key\'s "alg" does not fit its type and size');
  return { object, id, algorithms, jwk };
}

export function publicHalf(object: KeyObject): KeyObject {
  return object.type === "private" ? createPublicKey(object) : object;
}

type JoseKey = KeyObject | CryptoKey;
const prepared = new WeakMap<Key, Map<string, JoseKey>>();

/** The key as jose takes it, made once: jose would import a secret again for every token. */
export function joseKey(key: Key, algorithm: string, use: "sign" | "verify"): JoseKey | Promise<JoseKey> {
  if (use === "sign" && key.object.type === "private") return key.object;
  const forms = prepared.get(key) ?? new Map<string, JoseKey>();
  const known = forms.get(algorithm);
  if (known) return known;
  const keep = (form: JoseKey) => {
    prepared.set(key, forms.set(algorithm, form));
    return form;
  };
  if (key.object.type !== "secret") return keep(publicHalf(key.object));
  const hmac = { name: "HMAC", hash: `SHA-${algorithm.slice(2)}` };
  return webcrypto.subtle.importKey("raw", key.object.export(), hmac, false, ["sign", "verify"]).then(keep);
}
