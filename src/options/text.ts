// Reads the bytes of a file that a person saved.
import { isRecord } from "./parse.js";

/** Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const littleEndian = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const bigEndian = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  return new TextDecoder(littleEndian ? "utf-16le" : bigEndian ? "utf-16be" : "utf-8").decode(bytes);
}

/** Decodes UTF-8 or UTF-16. A code page cannot be told from its bytes, and a guess would change a name or a secret. */
export function toText(name: string, bytes: Uint8Array): string {
  const text = decodeText(bytes);
  const at = text.search(/[\0\ufffd]/);
  if (at >= 0) throw new TypeError(`${name} is not UTF-8 or UTF-16 at line ${lineOf(text, at)}; save it as UTF-8`);
  return text.trim();
}

const lineOf = (text: string, offset: number) => text.slice(0, offset).split(/\r\n?|\n/).length;

export function toJsonObject(name: string, text: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the text.
    const at = /at position (\d+)/.exec((error as Error).message)?.[1];
    const where = at ? ` at line ${lineOf(text, Number(at))}` : "";
    throw new TypeError(
      `${name} is not valid JSON${where}; JSON has double quotes, no comments and no trailing commas`,
    );
  }
  if (!isRecord(value)) throw new TypeError(`${name} must hold a JSON object`);
  return value;
}
