// What every contender is given: the same tokens, the same user table and the same Redis.
import { createPrivateKey, randomUUID } from "node:crypto";
import { Redis } from "ioredis";
import { SignJWT } from "jose";
import { createGate, jwt } from "sallyport";
import { redisStore } from "sallyport/redis";

export const issuer = "https://issuer.example";
export const audience = "orders";
export const METHOD = "/test.v1.ProbeService/Unary";

/** Signs access tokens of a usual size, one for each of `count` users. */
export async function mintTokens(count, alg, privateKey, extra = () => ({})) {
  const key = typeof privateKey === "string" ? createPrivateKey(privateKey) : privateKey;
  const mint = (n) =>
    new SignJWT({
      sid: randomUUID(),
      email: `user${n}@example.com`,
      tenant_id: "acme",
      roles: ["editor"],
      scope: "openid orders",
      ...extra(n),
    })
      .setProtectedHeader({ alg, typ: "JWT" })
      .setIssuer(issuer)
      .setAudience(audience)
      .setSubject(`user-${n}`)
      .setJti(randomUUID())
      .setIssuedAt()
      .setExpirationTime("2h")
      .sign(key);
  const tokens = [];
  while (tokens.length < count) {
    const size = Math.min(200, count - tokens.length);
    tokens.push(...(await Promise.all(Array.from({ length: size }, (_, n) => mint(tokens.length + n)))));
  }
  // One flat string each, as a socket would give.
  return tokens.map((token) => Buffer.from(token).toString("latin1"));
}

/** Our side, with everything on: a role rule with inheritance, enrichment, and revocation through Redis if it is given. */
export async function ourGate({ keys, redisUrl, namespace, ...options }) {
  const client = redisUrl && new Redis(redisUrl);
  const rule = { anyRole: ["viewer"] };
  const gate = createGate({
    authenticators: [jwt({ issuer, audience, keys })],
    roles: { viewer: { permissions: ["orders:read"] }, editor: { inherits: ["viewer"] } },
    rules: { "/test.v1.ProbeService/*": rule, "GET /orders/:id": rule },
    enrich: async ({ identity }) => ({
      identity: { displayName: identity.subject },
      authorization: { roles: ["member"] },
    }),
    store: client && redisStore(client, { namespace }),
    ...options,
  });
  await gate.ready("2m");
  return { gate, close: () => gate.close().then(() => client?.disconnect()) };
}
