import { compileClaims } from "../credentials/claims.js";
import { createSigner, randomToken } from "../keys/signer.js";
import { describeError } from "../model/errors.js";
import { parseDuration, parseText, parseTexts, toList } from "../options/parse.js";
import { type Arguments, type Command, EXIT } from "./command.js";
import { readKeys, SECRET_OPTIONS } from "./key-options.js";

/** The claims that options set. They win over the claims file. */
function claimsOf(args: Arguments, now: number): Record<string, unknown> {
  const list = (name: string) => (args.has(name) ? args.all(name) : undefined);
  const lifetime = args.has("expires-in") && parseDuration("--expires-in", args.one("expires-in"), { min: 1000 });
  const claims = {
    iss: args.one("issuer"),
    sub: args.one("subject"),
    aud: args.all("audience").length > 1 ? args.all("audience") : args.one("audience"),
    exp: lifetime ? now + Math.floor(lifetime / 1000) : undefined,
    tenant_id: args.one("tenant"),
    roles: list("role"),
    permissions: list("permission"),
    scope: list("scope")?.join(" "),
  };
  return Object.fromEntries(Object.entries(claims).filter(([, value]) => value !== undefined));
}

/** Stops a token that no gate would accept at any time. */
function checkClaims(claims: Record<string, unknown>): void {
  for (const [claim, option] of Object.entries({ iss: "issuer", aud: "audience", sub: "subject" })) {
    if (toList(claims[claim] ?? []).length === 0) throw new TypeError(`give --${option}, or "${claim}" in --claims`);
  }
  const issuer = parseText('--claims: "iss"', claims.iss);
  parseTexts('--claims: "aud"', toList(claims.aud));
  const notTime = ["exp", "iat", "nbf"].find((name) => name in claims && typeof claims[name] !== "number");
  if (notTime) throw new TypeError(`--claims: "${notTime}" must be a number of seconds since 1970`);
  try {
    compileClaims("--claims")(claims, issuer);
  } catch (error) {
    throw new TypeError(`--claims: ${describeError((error as Error).cause)}`);
  }
}

export const tokenSign: Command = {
  name: "token sign",
  summary: "Sign an access token",
  options: {
    key: { value: "FILE", help: "A private key: PEM, JWK, or a JWKS whose first key signs" },
    ...SECRET_OPTIONS,
    issuer: { value: "TEXT", help: "The iss claim" },
    audience: { value: "TEXT", repeats: true, help: "The aud claim" },
    subject: { value: "TEXT", help: "The sub claim" },
    tenant: { value: "TEXT", help: "The tenant_id claim" },
    role: { value: "NAME", repeats: true, help: "Adds to the roles claim" },
    permission: { value: "NAME", repeats: true, help: "Adds to the permissions claim" },
    scope: { value: "NAME", repeats: true, help: "Adds to the scope claim" },
    claims: { value: "FILE", help: "A JSON object of claims. The options above replace its values" },
    "expires-in": { value: "DURATION", help: "Such as 30s or 12h. Default 15m" },
    type: { value: "TEXT", help: "The typ header. Default at+jwt" },
  },
  async run(args, input) {
    if (args.has("key") === args.has("secret-file")) throw new TypeError("give either --key or --secret-file");
    const signer = createSigner("--key", await readKeys(args, input));
    const path = args.one("claims");
    const written = path === undefined ? {} : await input.json("--claims", path);
    const iat = Math.floor(Date.now() / 1000);
    const claims = { iat, exp: iat + 15 * 60, jti: randomToken().slice(0, 22), ...written, ...claimsOf(args, iat) };
    checkClaims(claims);
    const token = await signer.sign(args.one("type") ?? "at+jwt", claims);
    return { exit: EXIT.ok, lines: [token], json: { token, claims } };
  },
};
