import type { NodeRequest } from "../node-request.js";

/** A request that cannot be read. */
export class BadRequest extends Error {
  readonly status: number;
  readonly code: string;

  constructor(status: number, code: string, message: string) {
    super(message);
    this.status = status;
    this.code = code;
  }
}

/** The rest of an oversized body is read and dropped, since a client that is still sending would miss the answer. */
export function readBytes(request: NodeRequest, maxBytes: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const tooLarge = () => reject(new BadRequest(413, "resource_exhausted", `the body is over ${maxBytes} bytes`));
    const cutShort = () => reject(new BadRequest(499, "canceled", "the body was cut short"));
    if (request.destroyed) return cutShort();
    const chunks: Buffer[] = [];
    let size = 0;
    const declared = Number(request.headers["content-length"]);
    const isOver = () => size > maxBytes || declared > maxBytes;
    if (isOver()) tooLarge();
    request.on("data", (chunk: Buffer) => {
      size += chunk.length;
      if (!isOver()) chunks.push(chunk);
      else if (chunks.splice(0).length > 0 || size === chunk.length) tooLarge();
    });
    // HTTP/2 ends the body of a stream that was reset as if it were whole.
    request.once("end", () => (request.aborted ? cutShort() : resolve(Buffer.concat(chunks))));
    request.once("error", cutShort).once("close", () => request.readableEnded || cutShort());
  });
}
