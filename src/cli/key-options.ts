import { readKeys as checkKeys, type KeyInput } from "../keys/parse.js";
import type { Secret } from "../keys/secret.js";
import { readDer, unquote } from "../keys/text.js";
import { toJsonObject, toText } from "../options/text.js";
import type { Arguments, Command } from "./command.js";
import type { Input } from "./input.js";

/** No option takes a secret itself: other users of a machine can read a command line, and shells remember it. */
export const SECRET_OPTIONS: Command["options"] = {
  "secret-file": { value: "FILE", help: "An HMAC secret of at least 32 bytes" },
  "secret-encoding": { value: "NAME", help: "utf8 (the default), base64, base64url or hex" },
};

/** Reads every `--key` and the `--secret-file`, and checks them, so that an error names the option. */
export async function readKeys(args: Arguments, input: Input): Promise<KeyInput[]> {
  const keys: KeyInput[] = [];
  const add = (name: string, key: KeyInput) => {
    checkKeys(name, key);
    keys.push(key);
  };
  for (const path of args.all("key")) {
    const bytes = await input.bytes("--key", path);
    const text = readDer(bytes) ? bytes.toString("base64") : toText("--key", bytes);
    // JSON in a code fence or under a comment would be reported as no key at all.
    if (/"kty"\s*:/.test(text)) toJsonObject("--key", unquote(text));
    try {
      add("--key", text);
    } catch (error) {
      // The library's advice is for code.
      throw new TypeError(
        (error as Error).message
          .replace(/, a JWKS or a URL; .*/, " or a JWKS; an HMAC secret goes in --secret-file")
          .replace(/with createPrivateKey.*/, "with openssl pkey and pipe it to --key -"),
      );
    }
  }
  if (args.has("secret-file")) add("--secret-file", await readSecret(args, input));
  else if (args.has("secret-encoding")) throw new TypeError("--secret-encoding needs --secret-file");
  return keys;
}

async function readSecret(args: Arguments, input: Input): Promise<Secret> {
  const encoding = (args.one("secret-encoding") ?? "utf8") as Secret["encoding"];
  const text = unquote(await input.text("--secret-file", args.one("secret-file")));
  if (/-----BEGIN|"kty"\s*:/.test(text)) throw new TypeError("--secret-file holds a PEM or a JWK, which goes in --key");
  // Encoders wrap long lines.
  if (encoding !== "utf8") return { secret: text.replace(/\s/g, ""), encoding };
  if (/[\r\n]/.test(text)) throw new TypeError("--secret-file has several lines; keep one, or give --secret-encoding");
  return { secret: text };
}
