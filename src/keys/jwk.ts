import { createPrivateKey, createPublicKey, type JsonWebKey, type KeyObject, X509Certificate } from "node:crypto";
import { quote } from "../model/causes.js";
import { type Key, toKey } from "./key.js";
import { secretKey } from "./secret.js";

/** Some issuers write a member that they have no value for as `null`, `""` or `[]`. */
const isSet = (value: unknown) => value !== undefined && value !== null && (value as string).length !== 0;

/** Why a JWK is not meant for signatures, if it is not. Sets often hold encryption keys too. */
export function whyNotForSignatures(jwk: JsonWebKey, use: string): string | undefined {
  const { key_ops: operations, alg } = jwk;
  if (isSet(jwk.use) && jwk.use !== use) return `its "use" is ${quote(jwk.use)}, not ${quote(use)}`;
  if (
    Array.isArray(operations) &&
    isSet(operations) &&
    !operations.includes("verify") &&
    !operations.includes("sign")
  ) {
    return 'its "key_ops" do not allow signatures';
  }
  return typeof alg === "string" && /^(RSA|ECDH|A\d|dir)/.test(alg) ? `${quote(alg)} is for encryption` : undefined;
}

function toObject(jwk: JsonWebKey): KeyObject {
  try {
    // Without the key's own numbers, there is still its certificate (RFC 7517, section 4.7).
    if (jwk.n === undefined && jwk.x === undefined && Array.isArray(jwk.x5c)) {
      return new X509Certificate(Buffer.from(jwk.x5c[0], "base64")).publicKey;
    }
    return (jwk.d === undefined ? createPublicKey : createPrivateKey)({ key: jwk, format: "jwk" });
  } catch {
    throw new TypeError("the object is not a usable JWK");
  }
}

export function readJwk(given: JsonWebKey): Key {
  const jwk: JsonWebKey = Object.fromEntries(Object.entries(given).filter(([, value]) => isSet(value)));
  if (jwk.kid !== undefined && typeof jwk.kid !== "string") throw new TypeError('a JWK\'s "kid" must be a string');
  if (jwk.kty === "oct" && typeof jwk.k === "string") return secretKey(Buffer.from(jwk.k, "base64url"), jwk);
  return toKey(toObject(jwk), jwk.kid, jwk);
}
