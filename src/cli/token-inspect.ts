import { existsSync } from "node:fs";
import { discoveryUrl, parseSecureUrl } from "../keys/fetch-json.js";
import { unquote } from "../keys/text.js";
import { peek } from "../keys/verify.js";
import { type Command, columns, EXIT } from "./command.js";
import { hasRoundedNumber, type Input } from "./input.js";
import { readKeys, SECRET_OPTIONS } from "./key-options.js";
import { jsonLines } from "./terminal.js";
import { type Decoded, judge, timeOf, type Verdict } from "./verdict.js";

/** Takes a token as people copy it: quoted, wrapped, or with the header that carried it. */
function bare(text: string): string {
  return unquote(unquote(text).replace(/^(authorization:\s*)?bearer\s+/i, "")).replace(/\s/g, "");
}

async function readToken(operand: string | undefined, input: Input): Promise<string> {
  const isToken = operand !== undefined && /^e[\w-]{9,}\./.test(bare(operand)) && !existsSync(operand);
  return bare(isToken ? operand : await input.text("the token", operand));
}

function decode(token: string): Decoded {
  const [header, claims] = [peek(token, 0), peek(token, 1)];
  if (header && claims && /^[\w.+/=-]+$/.test(token)) return { token, header, claims };
  const parts = token.split(".").length;
  if (parts === 5) throw new TypeError("the token has five parts, as an encrypted one (JWE) does, and cannot be read");
  if (parts !== 3) throw new TypeError(`the token is not a JWT, which has three parts between dots: it has ${parts}`);
  throw new TypeError("the token is not a JWT: its parts are not JSON objects in base64url");
}

function headline(verdict: Verdict | undefined): string[] {
  if (!verdict) {
    return ["UNVERIFIED: anyone could have written this token. Check it with --key, --secret-file or --issuer."];
  }
  const { outcome, reason, why, unchecked } = verdict;
  if (outcome === "accepted") return ["ACCEPTED: the token is verified.", `Not checked: ${unchecked.join(", ")}.`];
  return [`${outcome.toUpperCase()} (${reason}): ${why}.`, "What follows is UNVERIFIED."];
}

/** The library's advice names an option, where the command has a flag. */
function withFlagNames(parse: () => URL): URL {
  try {
    return parse();
  } catch (error) {
    throw new TypeError((error as Error).message.replace("set dangerouslyAllowHttp", "add --dangerously-allow-http"));
  }
}

const EXITS = { accepted: EXIT.ok, refused: EXIT.failed, undecided: EXIT.unavailable };

export const tokenInspect: Command = {
  name: "token inspect",
  summary: "Decode a token and, given keys or an issuer, say whether a gate would accept it",
  operand: { value: "FILE", help: "The token's file, or the token itself. Default: standard input" },
  options: {
    key: { value: "FILE", repeats: true, help: "A PEM, a certificate, a JWK or a JWKS" },
    "jwks-url": { value: "URL", help: "Where the issuer publishes its keys" },
    ...SECRET_OPTIONS,
    issuer: { value: "TEXT", help: "The iss to require. Without keys, they are discovered from it" },
    "dangerously-allow-http": { help: "Fetch keys over plain http beyond loopback" },
    audience: { value: "TEXT", repeats: true, help: "An aud to accept" },
  },
  async run(args, input) {
    const local = await readKeys(args, input);
    const allowHttp = args.has("dangerously-allow-http");
    const urls = args.all("jwks-url").map((url) => withFlagNames(() => parseSecureUrl("--jwks-url", url, allowHttp)));
    const keys = [...local, ...urls];
    const [issuer, audience] = [args.one("issuer"), args.all("audience")];
    const verifies = keys.length > 0 || issuer !== undefined;
    if (!verifies && audience.length > 0) throw new TypeError("--audience needs keys or --issuer");
    const decoded = decode(await readToken(args.operand, input));
    const { header, claims } = decoded;
    const isRounded = [header, claims].map((part) => hasRoundedNumber("the token", part)).includes(true);
    const notes = isRounded ? ["A number past 2^53 is shown rounded."] : [];
    if (verifies && keys.length === 0)
      withFlagNames(() => discoveryUrl("without keys, --issuer", issuer ?? "", allowHttp));
    const verdict = verifies ? await judge(decoded, { keys, issuer, audience, allowHttp }) : undefined;

    const times = Object.entries({ iat: "Issued", nbf: "Not before", exp: "Expires" }).flatMap(([claim, label]) =>
      claim in claims ? [[label, timeOf(claims[claim])]] : [],
    );
    const sections = [headline(verdict), ["Header", ...jsonLines(header)], ["Claims", ...jsonLines(claims)]];
    return {
      exit: verdict ? EXITS[verdict.outcome] : EXIT.ok,
      lines: [...sections, columns(times), notes].flatMap((lines) => (lines.length > 0 ? ["", ...lines] : [])).slice(1),
      json: { verified: verdict?.outcome === "accepted", outcome: "unverified", ...verdict, header, claims, notes },
    };
  },
};
