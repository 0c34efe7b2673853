// `npm start`: serves the shop and its page until it is stopped.
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { DEMO_ACCOUNTS, DEMO_PASSWORD } from "./accounts.js";
import { pageRoutes } from "./page/routes.js";
import { startProvider } from "./provider.js";
import { startShop } from "./shop.js";

function portFrom(variable: string, fallback: number) {
  const text = process.env[variable]?.trim() || `${fallback}`;
  if (!/^\d+$/.test(text) || Number(text) > 65_535) throw new Error(`${variable} must be a port from 0 to 65535`);
  return Number(text);
}

/** The provider has to know the shop's URL before the shop starts. */
async function freePort() {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

try {
  const httpPort = portFrom("SERVER_PORT", 8080) || (await freePort());
  const grpcPort = portFrom("GRPC_PORT", 50_051);
  const provider = await startProvider(`http://127.0.0.1:${httpPort}`);
  const { httpUrl, grpcAddress } = await startShop({ httpPort, grpcPort, provider, http: await pageRoutes() });
  const login = JSON.stringify({ username: "user", password: DEMO_PASSWORD, tokensInBody: true });
  const json = "-H 'content-type: application/json'";
  const token = '-H "authorization: Bearer $TOKEN"';
  const getOrder = (protocol: string, url: string) =>
    `npx buf curl --schema examples/shop/proto --protocol ${protocol} ${token} \\
    -d '{"tenantId":"north","id":"1"}' ${url}/shop.v1.OrderService/GetOrder`;

  console.log(`
The shop's page is at ${httpUrl}, with Connect and HTTP. grpc-js is on ${grpcAddress}.
The demo accounts are ${DEMO_ACCOUNTS.join(", ")}. Their password is "${DEMO_PASSWORD}".
"Sign in with a provider" goes to a demo one. Sign out there, at ${provider.issuer}/session/end, and the shop follows.

Sign in, from another shell in this checkout:
  TOKEN=$(curl -s ${json} -d '${login}' \\
    ${httpUrl}/sallyport.v1.AuthService/Login | node -p 'JSON.parse(fs.readFileSync(0)).tokens.accessToken')

Allowed, over HTTP, gRPC, Connect and gRPC-Web:
  curl -s -w '\\n' ${token} ${httpUrl}/tenants/north/orders
  ${getOrder("grpc --http2-prior-knowledge", `http://${grpcAddress}`)}
  ${getOrder("connect", httpUrl)}
  ${getOrder("grpcweb", httpUrl)}

Refused, for no credential, another tenant and a missing permission:
  curl -s -w '\\n' ${httpUrl}/tenants/north/orders
  curl -s -w '\\n' ${token} ${httpUrl}/tenants/south/orders
  curl -s -w '\\n' ${token} ${httpUrl}/report

Ctrl-C stops it.`);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
