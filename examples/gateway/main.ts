// `npm run gateway`: starts an upstream, and then runs `sallyport gateway --config sallyport.yaml` in front of it.
import { fileURLToPath } from "node:url";
import { generateKey } from "sallyport";
import { run } from "../../src/cli/run.js";
import { startUpstream } from "./upstream.js";

let httpUrl = "";
process.env.SERVER_PORT ||= "8080";
process.env.GRPC_PORT ||= "50051";
process.env.GATEWAY_KEY = generateKey().privateKey;
process.env.UPSTREAM = await startUpstream(() => `${httpUrl}/.well-known/jwks.json`);

const config = fileURLToPath(new URL("sallyport.yaml", import.meta.url));
let output = "";
const stdout = { write: (text: string) => (output += text) };
const exit = await run(["gateway", "--config", config, "--json"], {
  stdin: process.stdin,
  stderr: process.stderr,
  stdout,
});
const started = JSON.parse(output);
if (exit !== 0) {
  console.error(started.error);
  process.exit(exit);
}
httpUrl = started.httpUrl;

const call = (method: string, tenant: string, token = "-H 'authorization: Bearer reader' ") =>
  `curl -s -w '\\n' ${token}-H 'content-type: application/json' -d '{"tenantId":"${tenant}"}' ${httpUrl}/shop.v1.OrderService/${method}`;

console.log(`
The gateway is at ${httpUrl}, with Connect and gRPC-Web. gRPC is on ${started.grpcAddress}.

Allowed:
  ${call("GetOrder", "north")}

Refused, for no credential, another tenant and a missing permission:
  ${call("GetOrder", "north", "")}
  ${call("GetOrder", "south")}
  ${call("CancelOrder", "north")}

Add orders:write to the role in examples/gateway/sallyport.yaml, run "kill -HUP ${process.pid}", and the last one is allowed.
Ctrl-C stops it.`);
