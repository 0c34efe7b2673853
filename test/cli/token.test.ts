import { createPrivateKey, randomBytes } from "node:crypto";
import fc from "fast-check";
import { decodeJwt, jwtVerify } from "jose";
import { generateKey } from "sallyport";
import { describe, expect, it } from "vitest";
import { audience, authenticate, issuer, key, seconds, sign, testGate } from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";
import { file, sallyport, savedForms } from "./sallyport.js";

const WHO = ["--issuer", issuer, "--audience", audience, "--subject", "ada"];
const SECRET = "ein längeres Geheimnis, 0123456789";
const signWith = (args, piped) => sallyport(["token", "sign", ...args], piped);
const signClaims = (claims, args = WHO) => signWith(["--key", file(key.privateKey), "--claims", file(claims), ...args]);
const inspect = async (token, ...args) => sallyport(["token", "inspect", ...args], await token);
const encode = (part) => Buffer.from(typeof part === "string" ? part : JSON.stringify(part)).toString("base64url");
const unsigned = (claims, header = { alg: "none" }) => `${encode(header)}.${encode(claims)}.`;

describe("token sign", () => {
  it("signs what a gate reads back, with a key from standard input", async () => {
    const extra = "--role a --role b --permission p --scope s --scope t --tenant acme --expires-in 2h".split(" ");
    const { out } = await signWith(["--key", "-", ...WHO, ...extra], key.privateKey);
    const { identity, authorization, claims } = await authenticate(testGate(), out.trim());
    expect(identity).toMatchObject({ subject: "ada", tenantId: "acme" });
    expect(authorization).toMatchObject({ roles: ["a", "b"], permissions: ["p"], scopes: ["s", "t"] });
    expect(claims.exp - claims.iat).toBe(7200);
  });

  it.each([undefined, "base64"])("reads a key in DER, with the encoding %s", async (encoding) => {
    const der = createPrivateKey(key.privateKey).export({ type: "pkcs8", format: "der" });
    const { out } = await signWith(["--key", file(encoding ? der.toString(encoding) : der), ...WHO]);
    expect((await authenticate(testGate(), out.trim())).identity.subject).toBe("ada");
  });

  it("lets options replace the claims file, and the file replace the defaults", async () => {
    const text = `{"iss":"file","aud":["a","b"],"sub":"file","exp":5,"__proto__":{"x":1}}`;
    const claims = decodeJwt((await signClaims(text, ["--subject", "ada"])).out);
    expect(claims).toMatchObject({ iss: "file", aud: ["a", "b"], sub: "ada", exp: 5 });
    expect(Object.keys(claims)).toContain("__proto__");
  });

  it.each([
    ["no subject", "{}", WHO.slice(0, 4), "give --subject"],
    ["a bare number as a duration", "{}", [...WHO, "--expires-in", "60"], "with a unit"],
    ["a date as exp", { exp: "2030-01-01" }, WHO, '"exp" must be a number'],
    ["roles that a gate would refuse", { roles: [{}] }, WHO, "the claim for roles"],
    ["a number that would be rounded", '{"id":9007199254740993}', WHO, "past 2^53"],
    ["a list", "[]", WHO, "must hold a JSON object"],
    ["a trailing comma", '{\n"a":1,\n}', WHO, "not valid JSON at line 3"],
    ["a legacy code page", Buffer.from('{\n"name":"Zoë"}', "latin1"), WHO, "not UTF-8 or UTF-16 at line 2"],
  ])("refuses %s", async (_name, claims, args, message) => {
    expect(await signClaims(claims, args)).toMatchObject({ exit: 2, out: "", err: expect.stringContaining(message) });
  });

  it.each([
    ["--key", key.publicKey, "must be a private key"],
    ["--key", `// production\n${JSON.stringify(key.privateJwk)}`, "no comments"],
    ["--key", SECRET, "goes in --secret-file"],
    ["--secret-file", key.publicKey, "goes in --key"],
    ["--secret-file", "short", "at least 32 bytes"],
    ["--secret-file", `# production\n${SECRET}`, "several lines"],
  ])("refuses the wrong thing in %s (%#)", async (option, content, message) => {
    expect((await signWith([option, file(content), ...WHO])).err).toContain(message);
  });

  it.each(["base64", "hex"])("reads a wrapped %s secret", async (encoding) => {
    const secret = randomBytes(64);
    const wrapped = secret.toString(encoding).replace(/.{60}/g, "$&\r\n");
    const { out } = await signWith(["--secret-file", "-", "--secret-encoding", encoding, ...WHO], wrapped);
    expect((await jwtVerify(out.trim(), secret)).payload.sub).toBe("ada");
  });
});

describe("token inspect", () => {
  it("says first that a decoded token is unverified, and leaves out its signature", async () => {
    const token = await sign({ exp: 2_000_000_000 });
    const { out, exit } = await inspect(token);
    expect(exit).toBe(0);
    expect(out).toMatch(/^UNVERIFIED.*"sub": "ada".*Expires +2033-05-18T03:33:20Z/s);
    expect(out).not.toContain(token.split(".")[2]);
    expect((await inspect(token, "--json")).json).toMatchObject({ verified: false, outcome: "unverified" });
  });

  it("takes a token as an argument, in a file, quoted, wrapped or in its header", async () => {
    const token = await sign();
    const forms = [token, `"${token}"`, `Authorization: Bearer ${token}`, token.replace(/.{40}/g, "$&\n")];
    for (const operand of [...forms, ...forms.map(file)]) {
      expect((await inspect(undefined, operand, "--key", file(key.publicKey))).out).toMatch(/^ACCEPTED/);
    }
  });

  it("says what an acceptance leaves unchecked", async () => {
    const check = async (...args) => (await inspect(sign(), "--json", "--key", file(key.publicKey), ...args)).json;
    expect(await check()).toMatchObject({ verified: true, unchecked: ["issuer", "audience", "revocation"] });
    expect(await check(...WHO.slice(0, 4))).toMatchObject({ verified: true, unchecked: ["revocation"] });
  });

  it.each([
    ["TOKEN_EXPIRED", () => sign({ exp: 1_000_000_000 }), "exp is 2001-09-09T01:46:40Z"],
    ["TOKEN_NOT_YET_VALID", () => sign({ nbf: 4_000_000_000 }), "it starts at 2096-10-02"],
    ["ISSUER_MISMATCH", () => sign({ iss: "other" }), `iss is "other", not "${issuer}"`],
    ["AUDIENCE_MISMATCH", () => sign({ aud: "billing" }), 'aud is "billing", not "orders"'],
    ["SIGNATURE_INVALID", () => sign({}, { privateKey: generateKey().privateKey }), "another key"],
    ["KEY_UNKNOWN", () => sign({}, { kid: "old" }), 'kid is "old"'],
    ["ALGORITHM_MISMATCH", () => unsigned({ iss: issuer, exp: seconds() + 60 }), 'alg is "none"'],
    ["TOKEN_TYPE_MISMATCH", () => sign({}, { typ: "sallyport-refresh+jwt" }), "not that of an access token"],
    ["CLAIM_INVALID", () => sign({ exp: undefined }), '"exp"'],
    ["TOKEN_TOO_LARGE", () => sign({ padding: "x".repeat(16_384) }), "maxTokenBytes"],
  ])("explains %s", async (reason, token, why) => {
    const args = ["--key", file(key.publicJwk), ...WHO.slice(0, 4)];
    const { json, exit } = await inspect(token(), "--json", ...args);
    expect(exit).toBe(1);
    expect(json).toMatchObject({ verified: false, outcome: "refused", reason, why: expect.stringContaining(why) });
    expect((await inspect(token(), ...args)).out).toMatch(new RegExp(`^REFUSED \\(${reason}\\).*\n.*UNVERIFIED`));
  });

  it("fetches keys only from where the user says, and tells an outage from a refusal", async () => {
    let [requests, status] = [0, 200];
    const url = await serveHttp((request, response) => {
      requests++;
      const body = request.url === "/keys" ? { keys: [key.publicJwk] } : { issuer: url, jwks_uri: `${url}/keys` };
      response.writeHead(status).end(JSON.stringify(body));
    });
    const token = await sign({ iss: url }, { jku: `${url}/keys` });
    await inspect(token);
    expect((await inspect(token, "--key", file(generateKey().publicKey))).exit).toBe(1);
    expect(requests).toBe(0);
    expect((await inspect(token, "--issuer", url)).exit).toBe(0);
    expect((await inspect(token, "--jwks-url", `${url}/keys`)).exit).toBe(0);
    status = 503;
    const result = await inspect(token, "--issuer", url);
    expect(result).toMatchObject({ exit: 3, out: expect.stringMatching(/^UNDECIDED \(KEYS_UNAVAILABLE\).*503/) });
  });

  it("does not pass over an audience that it cannot check", async () => {
    expect((await inspect(sign(), "--audience", "billing")).exit).toBe(2);
  });

  it.each([
    ["opaque", "it has 1"],
    ["a.b.c.d.e", "JWE"],
    ["e30.bm8.c", "not JSON objects"],
    ["e30.e30.\u20ac", "not JSON objects"],
  ])("says why %s is no JWT", async (token, message) => {
    expect(await inspect(token)).toMatchObject({ exit: 2, err: expect.stringContaining(message) });
  });

  it("owns up to a rounded number, and stops past 64 levels", async () => {
    expect((await inspect(unsigned('{"sub":9007199254740993}'))).out).toContain("shown rounded");
    const nested = (depth) => unsigned(`${'{"a":'.repeat(depth)}1${"}".repeat(depth)}`);
    expect((await inspect(nested(64))).exit).toBe(0);
    expect((await inspect(nested(65))).err).toContain("more than 64 levels");
  });

  it("lets no text of a token control the terminal or start a line", async () => {
    const args = ["--key", file(key.publicKey), ...WHO.slice(0, 4)];
    const pieces = ["\x1b[2J", "\x9b", "\x7f", "\r", "\nACCEPTED", "\u202e", "\u2028", "\u{e0041}", "é", "\\"];
    const texts = fc.string({ unit: fc.constantFrom(...pieces), minLength: 1 });
    const property = fc.asyncProperty(texts, fc.constantFrom("iss", "aud", "exp"), async (text, claim) => {
      const token = await sign({ [claim]: text, [text]: text }, { kid: text });
      const [plain, structured] = [await inspect(token, ...args), await inspect(token, "--json", ...args)];
      expect((plain.out + structured.out).replaceAll("\n", "")).toMatch(/^[ -~é]+$/);
      expect(plain.out).not.toMatch(/^ACCEPTED/m);
      expect(structured.json.claims[text]).toBe(text);
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });
});

describe.each(savedForms)("a file saved %s", (_name, save) => {
  const pretty = (value) => JSON.stringify(value, null, 2);

  it("gives the same key and token", async () => {
    for (const text of [key.privateKey, pretty(key.privateJwk), pretty({ keys: [key.privateJwk] })]) {
      const { out } = await signWith(["--key", file(save(text)), ...WHO]);
      expect((await inspect(save(out), "--key", file(save(key.publicKey)))).out).toMatch(/^ACCEPTED/);
    }
  });

  it("gives the same secret and claims", async () => {
    const files = ["--secret-file", file(save(SECRET)), "--claims", file(save(pretty({ name: "Zoë 山田" })))];
    const { out } = await signWith([...files, ...WHO]);
    expect((await jwtVerify(out.trim(), new TextEncoder().encode(SECRET))).payload.name).toBe("Zoë 山田");
  });
});
