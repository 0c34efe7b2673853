// The gateway in front of a bare grpc-js server, each in a process of its own.
import { once } from "node:events";
import { connect } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { mintTokens } from "./fixture.js";
import { compare, key, startServer } from "./over-sockets.js";
import { printTable } from "./report.js";

const GATEWAY = { guard: "gateway", ambient: false };
const QUARTER = 2 ** 28;

/** Reads a gigabyte more slowly than the upstream writes it, and stops for a second after each quarter. */
async function slowReader(upstream, redisUrl) {
  const server = await startServer({ transport: "grpc", redisUrl, upstream, ...GATEWAY });
  const [token] = await mintTokens(1, "RS256", key.privateKey);
  const session = connect(`http://127.0.0.1:${server.port}`);
  const headers = {
    ":method": "POST",
    ":path": "/test.v1.ProbeService/ServerStream",
    "content-type": "application/grpc",
  };
  const stream = session.request({ ...headers, authorization: `Bearer ${token}` }).end(Buffer.alloc(5));
  await once(stream, "response");
  const rows = [["0", (await server.rss()).toFixed(0)]];
  let [read, chunks] = [0, 0];
  for await (const { length } of stream) {
    read += length;
    if (++chunks % 8 === 0) await sleep(1);
    if (read < rows.length * QUARTER) continue;
    await sleep(1000);
    rows.push([`${read >> 20}`, (await server.rss()).toFixed(0)]);
  }
  session.close();
  server.stop();
  if (rows.length < 5) throw new Error("the stream ended early");
  printTable("The gateway, with a slow reader of one stream", ["MiB read", "Resident memory, MB"], rows);
}

export async function gateway(options) {
  const server = await startServer({ transport: "grpc", guard: "none" });
  const upstream = `127.0.0.1:${server.port}`;
  await compare(
    "A forwarded unary call; no auth is a bare pass-through",
    "grpc",
    { "the gateway, logging to /dev/null": GATEWAY },
    { ...options, upstream },
  );
  await slowReader(upstream, options.redisUrl);
  server.stop();
}
