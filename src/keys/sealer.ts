import { hkdfSync } from "node:crypto";
import { CompactEncrypt, compactDecrypt } from "jose";
import { toList } from "../options/parse.js";
import { type KeyInput, parseKeys } from "./parse.js";

/** Encrypts what only the holders of a list of signing keys may read or write. */
export interface Sealer {
  seal(content: object): Promise<string>;
  /** `undefined` for a text that none of the keys sealed for this purpose, or that is of another version. */
  open<T>(sealed: string): Promise<T | undefined>;
}

/** Each text gets a key of its own, so no number of them wears GCM's random IVs out. */
const HEADER = { alg: "A256KW", enc: "A256GCM" };
const ONLY = { keyManagementAlgorithms: [HEADER.alg], contentEncryptionAlgorithms: [HEADER.enc] };

/** As in signing, the first key seals and all of them open. HKDF keeps each `purpose` apart from every other use. */
export function createSealer(input: KeyInput | readonly KeyInput[], purpose: string): Sealer {
  const keys = toList(input)
    .flatMap((item) => parseKeys("keys", item))
    .flatMap(({ object }) => {
      const { d, k } = object.export({ format: "jwk" });
      return d ?? k ?? [];
    })
    .map(
      (secret) => new Uint8Array(hkdfSync("sha256", Buffer.from(secret, "base64url"), purpose, "sallyport seal", 32)),
    );
  return {
    seal: (content) =>
      new CompactEncrypt(Buffer.from(JSON.stringify({ version: 1, ...content })))
        .setProtectedHeader(HEADER)
        .encrypt(keys[0] as Uint8Array),
    async open(sealed) {
      for (const key of keys) {
        const opened = await compactDecrypt(sealed, key, ONLY).catch(() => undefined);
        const content = opened && JSON.parse(Buffer.from(opened.plaintext).toString());
        if (content?.version === 1) return content;
      }
      return undefined;
    },
  };
}
