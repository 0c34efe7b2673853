// A key set is read alike whether it is given or fetched, and says what it leaves out.
import { generateKeyPairSync, randomBytes, X509Certificate } from "node:crypto";
import { createSessions, generateKey, randomToken } from "sallyport";
import { describe, expect, it } from "vitest";
import { hasOpenssl, selfSigned } from "../support/certificates.js";
import {
  audience,
  issuer,
  key,
  manualClock,
  recordingLogger,
  sign,
  testGate,
  testJwt,
  verdict,
} from "../support/issuer.js";

const short = generateKeyPairSync("rsa", { modulusLength: 1024 }).publicKey;
const shortJwk = { ...short.export({ format: "jwk" }), kid: "short" };
const shortPem = short.export({ type: "spki", format: "pem" });
const good = { ...key.publicJwk, kid: "good" };
const warningsIn = ({ lines }) => lines.filter(({ level }) => level === "warn");

describe.each([
  ["given", (set) => ({ keys: set })],
  [
    "fetched",
    (set) => ({
      keys: `${issuer}/keys`,
      fetch: async () => new Response(typeof set === "string" ? set : JSON.stringify(set)),
    }),
  ],
])("a set that is %s", (_name, optionsFor) => {
  it.each([
    ["a short key", { keys: [shortJwk, good] }, [['"short"', /2048 bits, not 1024/]]],
    [
      "a key for encryption",
      { keys: [{ ...generateKey().publicJwk, kid: "e", use: "enc" }, good] },
      [['"e"', /"enc"/]],
    ],
    [
      "junk",
      { keys: [good, null, { kty: "new", kid: "n" }] },
      [
        ["number 2", /object/],
        ['"n"', /usable/],
      ],
    ],
    ["a map from id to PEM", { short: shortPem, good: key.publicKey }, [['"short"', /2048/]]],
    ["two PEMs", shortPem + key.publicKey, [["number 1", /2048/]]],
    ["one JWK", good, []],
    ["a PEM in base64", btoa(key.publicKey), []],
    ["a JWKS in quotes", JSON.stringify(JSON.stringify({ keys: [good] })), []],
    ["empty members", { keys: [{ ...good, alg: "", use: null, key_ops: [] }] }, []],
  ])("works with %s, and warns once of what it skips", async (_name, set, skipped) => {
    const [logger, clock] = [recordingLogger(), manualClock()];
    const gate = testGate({ logger, authenticators: [testJwt({ clock, ...optionsFor(set) })] });
    expect(await verdict(gate, sign({}, { kid: "good" }))).toBe("ok");
    // An unknown id has the set fetched again.
    expect(await verdict(gate, sign({}, { kid: "other", privateKey: generateKey().privateKey }))).not.toBe("ok");
    expect(warningsIn(logger).map((line) => [line.key, line.cause])).toEqual(
      skipped.map(([id, cause]) => [id, expect.stringMatching(cause)]),
    );
  });

  it.skipIf(!hasOpenssl)("uses a JWK that holds only a certificate", async () => {
    const { cert, key: privateKey } = selfSigned();
    const x5c = [new X509Certificate(cert).raw.toString("base64")];
    const gate = testGate({ authenticators: [testJwt(optionsFor({ keys: [{ kty: "EC", x5c }] }))] });
    expect(await verdict(gate, sign({}, { privateKey }))).toBe("ok");
  });
});

it("takes a list of JWKs for a set", async () => {
  const gate = testGate({ authenticators: [testJwt({ keys: [{ ...good, use: "enc" }, shortJwk, good] })] });
  expect(await verdict(gate, sign())).toBe("ok");
});

it("does not start with a given set that has no usable key, or sign with the next key of one", () => {
  expect(() => testJwt({ keys: { keys: [shortJwk] } })).toThrow("2048 bits");
  expect(() => createSessions({ issuer, audience, keys: { keys: [shortJwk, key.privateJwk] } })).toThrow("2048 bits");
});

describe("white space around a secret", () => {
  const secret = randomToken();
  const warnings = (authenticator) => {
    const logger = recordingLogger();
    testGate({ logger, authenticators: [authenticator] });
    expect(JSON.stringify(logger.lines)).not.toContain(secret);
    return warningsIn(logger).map(({ message }) => message);
  };

  it.each([`${secret}\n`, ` ${secret}`, `\ufeff${secret}`, Buffer.from(`${secret}\r\n`)])(
    "gets a warning: %#",
    (padded) => {
      const keys = { secret: padded };
      for (const authenticator of [testJwt({ keys }), createSessions({ issuer, audience, keys }).authenticator])
        expect(warnings(authenticator)).toEqual([expect.stringContaining("white space")]);
    },
  );

  it("gets none where the secret is bytes that happen to end in one", () => {
    expect(warnings(testJwt({ keys: { secret: Buffer.concat([randomBytes(32), Buffer.of(0xff, 10)]) } }))).toEqual([]);
  });

  it("is dropped from an encoded secret", async () => {
    const gate = testGate({ authenticators: [testJwt({ keys: { secret: `${secret}\n`, encoding: "base64url" } })] });
    expect(await verdict(gate, sign({}, { alg: "HS256", privateKey: Buffer.from(secret, "base64url") }))).toBe("ok");
  });
});
