// The keys of a run, and the tokens that others than the library write.
import { randomUUID } from "node:crypto";
import { decodeJwt, decodeProtectedHeader, SignJWT } from "jose";
import { type GeneratedKey, generateKey } from "sallyport";
import type { Credential } from "./model.js";
import { RAW_CLAIMS } from "./world.js";

export const sessionKey = generateKey("ES256");
export const serviceKeys = { front: generateKey("ES256"), jobs: generateKey("ES256") };
export type Service = keyof typeof serviceKeys;

const partnerKeys: GeneratedKey[] = [];

export function partnerKey(number: number): GeneratedKey {
  partnerKeys[number] ??= generateKey("ES256");
  return partnerKeys[number];
}

export const emailOf = (subject: string): string => `${subject}@example.test`;

/** With raw claims, the partner also says that our service "front" is acting. */
export function partnerToken(credential: Credential): Promise<string> {
  const { issuer: iss, subject: sub, issuedAt: iat, expiresAt: exp, roles, tenants } = credential;
  const { privateJwk } = partnerKey(credential.partnerKey as number);
  return new SignJWT({
    ...{ iss, sub, aud: "api", iat, exp, jti: randomUUID(), sid: randomUUID() },
    ...{ roles, tenant_id: tenants[0], tenants, email: emailOf(sub), email_verified: credential.emailVerified },
    ...(credential.rawClaims && { ...RAW_CLAIMS, act: { sub: "front" } }),
  })
    .setProtectedHeader({ alg: "ES256", kid: `${privateJwk.kid}` })
    .sign(privateJwk);
}

/** A service's token, which that service has signed again with raw claims added. */
export function withRawClaims(token: string, service: Service): Promise<string> {
  return new SignJWT({ ...decodeJwt(token), ...RAW_CLAIMS })
    .setProtectedHeader({ ...decodeProtectedHeader(token), alg: "ES256" })
    .sign(serviceKeys[service].privateJwk);
}
