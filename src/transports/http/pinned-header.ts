import type { NodeResponse } from "../node-request.js";
import { replaceMethods } from "../replace-methods.js";

type Writers = Record<"setHeader" | "writeHead", (...values: unknown[]) => unknown>;

/**
 * Has a response header, by its lower-case name, sent as what `amend` makes of its value, whatever later code sets.
 * `amend` must give its own result back unchanged.
 */
export function pinHeader(response: NodeResponse, pinned: string, amend: (value: string) => string): void {
  const amended = (name: unknown, value: unknown) =>
    typeof name === "string" && name.toLowerCase() === pinned && value !== undefined ? amend(`${value}`) : value;
  const pair = ([name, value]: unknown[]) => [name, amended(name, value)];

  /** `writeHead` takes its headers as an object, a list of pairs, or one flat list. */
  function amendedAll(headers: unknown): unknown {
    if (typeof headers !== "object" || headers === null) return headers;
    if (!Array.isArray(headers)) return Object.fromEntries(Object.entries(headers).map(pair));
    if (Array.isArray(headers[0])) return headers.map(pair);
    return headers.map((item, index) => (index % 2 === 0 ? item : amended(headers[index - 1], item)));
  }

  const writers = response as unknown as Writers;
  const { setHeader, writeHead } = writers;
  const amendHeld = () => setHeader.call(response, pinned, amend(`${response.getHeader(pinned) ?? ""}`));
  replaceMethods(writers, {
    writeHead(...values) {
      if (!response.headersSent) amendHeld();
      return writeHead.apply(response, values.map(amendedAll));
    },
  });
  // On HTTP/1.1 every response goes through `writeHead`. On HTTP/2, one without a body does not.
  if (!("stream" in response)) return;
  replaceMethods(writers, { setHeader: (name, value) => setHeader.call(response, name, amended(name, value)) });
  amendHeld();
}
