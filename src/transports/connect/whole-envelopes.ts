import { Code, ConnectError } from "@connectrpc/connect";

const PREFIX = 5;

/** A stream of requests that throws if it ends inside a message. Connect takes an end just after a prefix for a whole one. */
export function wholeEnvelopes(body: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  /** How much of the present prefix has come, the length that it gives so far, and how much of the message is to come. */
  let [seen, length, left] = [0, 0, 0];
  function follow(next: IteratorResult<Uint8Array>): IteratorResult<Uint8Array> {
    if (next.done && seen + left > 0)
      throw new ConnectError("the request ended inside a message", Code.InvalidArgument);
    for (let at = 0; !next.done && at < next.value.length; ) {
      if (left > 0) {
        const taken = Math.min(left, next.value.length - at);
        [left, at] = [left - taken, at + taken];
        continue;
      }
      // The first byte is the flags.
      length = seen === 0 ? 0 : length * 256 + (next.value[at] as number);
      at++;
      if (++seen === PREFIX) [seen, left] = [0, length];
    }
    return next;
  }
  return {
    [Symbol.asyncIterator]() {
      const source = body[Symbol.asyncIterator]();
      return {
        next: () => source.next().then(follow),
        return: source.return?.bind(source),
        throw: source.throw?.bind(source),
      };
    },
  };
}
