import { createPrivateKey, createPublicKey, createSecretKey, hash } from "node:crypto";
import { generateKey } from "sallyport";
import { describe, expect, it } from "vitest";
import { sign, testGate, testJwt, verdict } from "../support/issuer.js";
import { testSessions } from "../support/sessions.js";

const pairs = Object.fromEntries(["RS256", "ES256", "ES512", "EdDSA"].map((alg) => [alg, generateKey(alg)]));
const accepts = (keys, token) => verdict(testGate({ authenticators: [testJwt({ keys })] }), token);
const wrapped = (der, end) => der.toString("base64").replace(/.{1,64}/g, `$&${end}`);
const spellings = (der) => [
  der.toString("base64"),
  der.toString("base64url"),
  `"${der.toString("base64")}"\n`,
  wrapped(der, "\r\n"),
  wrapped(der, "\\n"),
  Buffer.from(`\ufeff${der.toString("base64")}`, "utf16le"),
  btoa(der.toString("base64")),
  der,
];

describe.each([...Object.keys(pairs).map((alg) => [alg, "spki"]), ["RS256", "pkcs1"]])(
  "a public key for %s in %s, without its PEM lines",
  (alg, type) => {
    const { publicKey, privateKey } = pairs[alg];
    const der = createPublicKey(publicKey).export({ type, format: "der" });
    const cut = der.toString("base64").slice(0, -8);

    it("is read as a key", async () => {
      for (const keys of spellings(der)) expect(await accepts(keys, sign({}, { alg, privateKey }))).toBe("ok");
    });

    it("is refused as an HMAC secret", () => {
      const secrets = [
        ...[...spellings(der), `0x${der.toString("hex")}`, `base64:${cut}`, cut].map((secret) => ({ secret })),
        { secret: der.toString("base64"), encoding: "base64" },
        { kty: "oct", k: der.toString("base64url") },
        createSecretKey(der),
      ];
      for (const keys of secrets) expect(() => testJwt({ keys })).toThrow(/a public key is not an HMAC secret/);
    });

    it("is called damaged when it is cut short, with no advice to use it as a secret", () => {
      expect(() => testJwt({ keys: cut })).toThrow(
        /^jwt: keys: the public key is damaged or cut short; copy it again$/,
      );
    });
  },
);

it.each([
  ["ES256", "pkcs8"],
  ["ES256", "sec1"],
  ["RS256", "pkcs1"],
])("signs with a private key for %s in %s, without its PEM lines", async (alg, type) => {
  const keys = createPrivateKey(pairs[alg].privateKey).export({ type, format: "der" }).toString("base64");
  const { accessToken } = await testSessions({ keys }).issue({ subject: "ada" });
  expect(await accepts(pairs[alg].publicKey, accessToken)).toBe("ok");
});

it("refuses a PEM under any usual encoding as an HMAC secret", () => {
  const pem = pairs.ES256.publicKey;
  for (const secret of [btoa(btoa(pem)), Buffer.from(pem).toString("hex")]) {
    expect(() => testJwt({ keys: { secret } })).toThrow(/a PEM or JWK is not an HMAC secret/);
  }
});

it("refuses an SSH public key as an HMAC secret", () => {
  expect(() => testJwt({ keys: { secret: `ssh-ed25519 AAAA${"C".repeat(64)}` } })).toThrow(/a public key is not/);
});

it("takes random secrets, also those that start as DER does", () => {
  for (let seed = 0; seed < 200; seed++) {
    const bytes = Buffer.concat([Buffer.of(0x30), hash("sha512", `${seed}`, "buffer")]);
    for (const secret of [bytes, bytes.toString("base64"), bytes.toString("hex")]) {
      expect(() => testJwt({ keys: { secret } })).not.toThrow();
    }
  }
});
