// A light load generator. It writes prepared bytes and barely parses answers, so that it takes far less CPU than the
// server. Unlike h2load, it can send another token with each request.
import { once } from "node:events";
import { connect } from "node:net";

const [DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE] = [0, 1, 3, 4, 6, 7, 8];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];

function frame(type, flags, stream, payload = Buffer.alloc(0)) {
  const head = Buffer.alloc(9);
  head.writeUIntBE(payload.length, 0, 3);
  head.writeUInt16BE((type << 8) | flags, 3);
  head.writeUInt32BE(stream, 5);
  return Buffer.concat([head, payload]);
}

/** An HPACK string without Huffman coding, of up to 16,510 bytes. */
function literal(text) {
  const rest = text.length - 127;
  const length = rest < 0 ? [text.length] : rest < 128 ? [127, rest] : [127, (rest & 127) | 128, rest >> 7];
  return Buffer.concat([Buffer.from(length), Buffer.from(text, "latin1")]);
}

const headerBlock = (headers) =>
  Buffer.concat(Object.entries(headers).flatMap(([name, value]) => [Buffer.of(0), literal(name), literal(value)]));

/** The largest flow-control window that leaves room for HTTP/2's initial one. */
const WINDOW = "7f000000";
const INITIAL_WINDOW_SIZE = "0004";

/** Begins HTTP/2 on a socket, answers the connection's own frames, and hands on those of its streams. */
function readFrames(socket, onFrame) {
  let buffered = Buffer.alloc(0);
  socket.write(
    Buffer.concat([
      Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
      frame(SETTINGS, 0, 0, Buffer.from(INITIAL_WINDOW_SIZE + WINDOW, "hex")),
      frame(WINDOW_UPDATE, 0, 0, Buffer.from(WINDOW, "hex")),
    ]),
  );
  socket.on("data", (chunk) => {
    socket.cork();
    buffered = buffered.length > 0 ? Buffer.concat([buffered, chunk]) : chunk;
    while (buffered.length >= 9 && buffered.length >= 9 + buffered.readUIntBE(0, 3)) {
      const [end, type, flags, id] = [
        9 + buffered.readUIntBE(0, 3),
        buffered[3],
        buffered[4],
        buffered.readUInt32BE(5),
      ];
      const payload = buffered.subarray(9, end);
      buffered = buffered.subarray(end);
      if ((type === SETTINGS || type === PING) && !(flags & ACK))
        socket.write(frame(type, ACK, 0, type === PING ? payload : undefined));
      if (type === GOAWAY) socket.destroy(new Error("the server sent GOAWAY"));
      const isLast = type === RST_STREAM || (type <= HEADERS && (flags & END_STREAM) !== 0);
      if (id > 0) onFrame(id, type === DATA ? payload : undefined, isLast);
    }
    socket.uncork();
  });
}

/** Each protocol encodes a request once, and opens connections that keep `depth` of them in flight. */
const http2 = (path, headers) => ({
  connections: 4,
  depth: 8,
  encode: (token) =>
    headerBlock({
      ":method": "POST",
      ":scheme": "http",
      ":authority": "bench",
      ":path": path,
      ...headers,
      authorization: `Bearer ${token}`,
    }),
});

const unary = (headers, body) => ({
  ...http2("/test.v1.ProbeService/Unary", headers),
  open(socket, marker, onAnswer) {
    const streams = new Map();
    let nextId = 1;
    readFrames(socket, (id, data, isLast) => {
      const stream = streams.get(id);
      if (!stream) return;
      if (data) stream.ok ||= data.includes(marker);
      if (!isLast) return;
      streams.delete(id);
      onAnswer(stream.sent, stream.ok);
    });
    return (block) => {
      streams.set(nextId, { sent: performance.now(), ok: false });
      socket.write(Buffer.concat([frame(HEADERS, END_HEADERS, nextId, block), frame(DATA, END_STREAM, nextId, body)]));
      nextId += 2;
    };
  },
});

/** An empty message, as gRPC and Connect's streams frame it. */
const ENVELOPE = Buffer.alloc(5);

/** A "call" is one message and its echo, on a stream that stays open. A token is sent only when no stream is idle. */
const bidi = (headers) => ({
  ...http2("/test.v1.ProbeService/Bidi", headers),
  open(socket, marker, onAnswer) {
    const [sentAt, idle] = [new Map(), []];
    let nextId = 1;
    readFrames(socket, (id, data, isLast) => {
      const [sent, ok] = [sentAt.get(id), data?.includes(marker) ?? false];
      if (sent === undefined || !(ok || isLast)) return;
      sentAt.delete(id);
      if (ok) idle.push(id);
      onAnswer(sent, ok);
    });
    return (block) => {
      if (idle.length === 0) {
        socket.write(frame(HEADERS, END_HEADERS, nextId, block));
        idle.push(nextId);
        nextId += 2;
      }
      const id = idle.pop();
      sentAt.set(id, performance.now());
      socket.write(frame(DATA, 0, id, ENVELOPE));
    };
  },
});

const http1 = (path) => ({
  connections: 32,
  depth: 1,
  encode: (token) => Buffer.from(`GET ${path} HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer ${token}\r\n\r\n`),
  open(socket, marker, onAnswer) {
    let [sent, text] = [0, ""];
    socket.on("data", (chunk) => {
      text += chunk.toString("latin1");
      const start = text.indexOf("\r\n\r\n") + 4;
      if (start < 4 || text.length - start < Number(/content-length: (\d+)/i.exec(text)[1])) return;
      const ok = text.includes(marker, start);
      text = "";
      onAnswer(sent, ok);
    });
    return (request) => {
      sent = performance.now();
      socket.write(request);
    };
  },
});

const GRPC = { "content-type": "application/grpc", te: "trailers" };
export const protocols = {
  grpc: unary(GRPC, ENVELOPE),
  connect: unary({ "content-type": "application/proto", "connect-protocol-version": "1" }),
  grpcStream: bidi(GRPC),
  connectStream: bidi({ "content-type": "application/connect+proto", "connect-protocol-version": "1" }),
  http: http1("/orders/7"),
  hono: http1("/orders/7"),
};

/** What every handler answers with. A response without it is a refusal. */
export const MARKER = "served";

/** Connects over loopback. Each `run` sends requests in turn, for `seconds` or until `signal` aborts. */
export async function loadClient(protocol, port) {
  const sockets = Array.from({ length: protocol.connections }, () => connect(port, "127.0.0.1").setNoDelay());
  await Promise.all(sockets.map((socket) => once(socket, "connect")));
  let [onAnswer, next] = [undefined, 0];
  const senders = sockets.map((socket, index) =>
    protocol.open(socket, MARKER, (since, ok) => onAnswer(index, since, ok)),
  );
  const run = (requests, seconds, signal) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(reject, seconds * 1000 + 20_000, new Error("the server stopped answering"));
      const [started, first, latencies] = [performance.now(), next, []];
      let refused = 0;
      const send = (index) => senders[index](requests[next++ % requests.length]);
      onAnswer = (index, since, ok) => {
        const now = performance.now();
        latencies.push(now - since);
        if (!ok) refused++;
        if (now - started < seconds * 1000 && !signal?.aborted) return send(index);
        if (latencies.length < next - first) return;
        clearTimeout(timer);
        resolve({ calls: latencies.length, refused, latencies, seconds: (now - started) / 1000 });
      };
      for (let n = 0; n < protocol.depth * senders.length; n++) send(n % senders.length);
    });
  return { run, close: () => sockets.map((socket) => socket.destroy()) };
}
