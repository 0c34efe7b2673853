// Frameworks with a build of their own, each in a project that has installed the package as users do.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { audience, issuer, key, signedIn } from "../support/issuer.js";
import { blockOf } from "../support/manual.js";
import { rawRequest } from "../support/sockets.js";
import { env, npmInstall, run, usePackage } from "./packed.js";

const { root, tarball } = usePackage();

async function createProject(name, packages, files) {
  const project = join(root, name);
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(project, path)), { recursive: true });
    writeFileSync(join(project, path), typeof content === "string" ? content : JSON.stringify(content));
  }
  await run(project, `${npmInstall} --ignore-scripts ${await tarball()} ${packages}`);
  return project;
}

const NEXT_GATE = `import { createGate, jwt } from "sallyport";
export const gate = globalThis.gate ??= createGate({
  authenticators: [jwt(${JSON.stringify({ issuer, audience, keys: key.publicKey })})],
  rules: { "GET /orders/:id": { scopes: ["read"] }, "* /events": { authenticated: true }, "GET /_next/*": { public: true } },
});`;

const NEXT_EVENTS = `import { currentCaller } from "sallyport";
import { guardFetch } from "sallyport/http";
import { gate } from "../../gate";
const start = (controller) => controller.enqueue(Buffer.from(currentCaller().identity.subject));
export const GET = guardFetch(gate, () => new Response(new ReadableStream({ start }), { headers: { "content-type": "text/event-stream" } }));
export const POST = guardFetch(gate, () => gate.require(currentCaller(), { scopes: ["write"] }));`;

/** A page, since those get modules of their own, as server actions do. */
const NEXT_LOGOUT = `import { gate } from "../../gate";
export const dynamic = "force-dynamic";
export default () => gate.revoke({ issuer: "${issuer}", subject: "ada" }).then(() => "signed out");`;

it("guards the route handlers of Next.js", { timeout: 300_000 }, async () => {
  const project = await createProject(
    "next",
    "next@16 react@19 react-dom@19 typescript@5 @types/react@19 @types/node@20",
    {
      "package.json": {},
      "next.config.js": 'module.exports = { serverExternalPackages: ["sallyport"] };',
      "gate.js": NEXT_GATE,
      "app/orders/[id]/route.ts": `import { gate } from "../../../gate";\n${blockOf("frameworks", "Next.js")}`,
      "app/unruled/route.js": 'export { GET } from "../events/route";',
      "app/events/route.js": NEXT_EVENTS,
      "app/layout.js": "export default ({ children }) => <html><body>{children}</body></html>;",
      "app/logout/page.js": NEXT_LOGOUT,
      "proxy.js": "export default () => {};",
    },
  );
  const next = join(project, "node_modules/next/dist/bin/next");
  await run(project, `NODE_ENV=production NEXT_TELEMETRY_DISABLED=1 node ${next} build`);
  const child = spawn(process.execPath, [next, "start", "--hostname", "127.0.0.1", "--port", "0"], {
    cwd: project,
    env: { ...env, NODE_ENV: "production", NEXT_TELEMETRY_DISABLED: "1" },
    stdio: ["ignore", "pipe", "ignore"],
  });
  onTestFinished(() => child.kill("SIGKILL") && once(child, "exit"));
  let output = "";
  child.stdout.on("data", (chunk) => (output += chunk));
  await expect.poll(() => output).toContain("Ready");
  const [url] = /http:\/\/127\.0\.0\.1:\d+/.exec(output);

  const headers = await signedIn({ scope: "read" });
  const reasonOf = async (path, init) => (await fetch(url + path, init)).headers.get("sallyport-reason");
  const order = await fetch(`${url}/orders/7`, { headers });
  expect([await order.json(), order.headers.get("cache-control")]).toEqual([{ id: "7", for: "ada" }, "private"]);
  expect(await reasonOf("/orders/7")).toBe("CREDENTIAL_MISSING");
  expect(await reasonOf("/orders/7", { method: "HEAD" })).toBe("CREDENTIAL_MISSING");
  expect(await reasonOf("/unruled", { headers })).toBe("NO_RULE");
  expect(await reasonOf("/events", { method: "POST", headers })).toBe("SCOPE_MISSING");
  const build = readFileSync(join(project, ".next/BUILD_ID"), "utf8");
  expect(await reasonOf(`/_next/data/${build}/orders/7.json`)).toBe("PATH_AMBIGUOUS");
  const scopeless = await signedIn();
  for (const path of [
    "/events/../orders/7",
    "/orders/%37",
    "/orders/a%2Fb",
    "/events/%2e%2e/orders/7",
    "/%6Frders/7",
    `/_next/%64ata/${build}/orders/7.json`,
  ]) {
    expect((await rawRequest(url, path, { headers: scopeless })).status, path).toBeGreaterThanOrEqual(300);
  }

  const events = (await fetch(`${url}/events`, { headers })).body.getReader();
  expect(Buffer.from((await events.read()).value).toString()).toBe("ada");
  await (await fetch(`${url}/logout`)).text();
  await expect(events.read()).rejects.toThrow("terminated");
});

/** What `nest new` writes for Nest 11, as far as it bears on loading modules. */
const NEST_JEST = {
  moduleFileExtensions: ["js", "json", "ts"],
  rootDir: "src",
  transform: { "^.+\\.(t|j)s$": "ts-jest" },
};
const NEST_COMPILER = {
  module: "nodenext",
  target: "ES2023",
  isolatedModules: true,
  esModuleInterop: true,
  emitDecoratorMetadata: true,
  experimentalDecorators: true,
  skipLibCheck: true,
  strictNullChecks: true,
};

const NEST_APP = `import { Controller, Get, Module } from "@nestjs/common";
import { createGate, currentCaller } from "sallyport";
import { createTestIssuer } from "sallyport/testing";
const issuer = createTestIssuer();
const gate = createGate({ authenticators: [issuer.authenticator], rules: { "GET /*": { authenticated: true } } });
@Controller()
class Orders {
  @Get("me") me() { return currentCaller()?.identity.subject; }
  @Get("refund") refund() { return gate.require(currentCaller(), { scopes: ["refund"] }); }
}
@Module({ controllers: [Orders] })
class AppModule {}`;

const NEST_SPEC = `test("the gate", async () => {
  const app = await createApp();
  await app.listen(0, "127.0.0.1");
  const headers = { authorization: "Bearer " + (await issuer.token({ subject: "ada" })) };
  const get = async (path: string, init = {}) => fetch((await app.getUrl()) + path, init);
  const answers = [(await get("/me")).status, await (await get("/me", { headers })).text(), (await get("/refund", { headers })).status];
  await app.close();
  expect(answers).toEqual([401, "ada", 403]);
});`;

it("compiles the NestJS example as CommonJS, and runs it in Jest with the manual's line", {
  timeout: 300_000,
}, async () => {
  const nest = ["common", "core", "microservices", "platform-express"].map((name) => `@nestjs/${name}@11`).join(" ");
  const tools = "jest@30 ts-jest@29 typescript@5 @types/jest@30 @types/node@20";
  const line = JSON.parse(`{${blockOf("frameworks", "Jest", "json")}}`);
  const project = await createProject(
    "nest",
    `${nest} ${tools} rxjs reflect-metadata @grpc/grpc-js @grpc/proto-loader`,
    {
      "package.json": { jest: { ...NEST_JEST, ...line } },
      "tsconfig.json": { compilerOptions: NEST_COMPILER },
      "src/app.spec.ts": [NEST_APP, blockOf("frameworks", "NestJS"), NEST_SPEC].join("\n"),
    },
  );
  cpSync("examples/shop/proto", join(project, "proto"), { recursive: true });
  await run(".", `buf build examples/shop/proto -o ${join(project, "descriptors.binpb")}`);
  expect(await run(project, "node_modules/.bin/tsc --noEmit || true")).toBe("");
  expect(await run(project, "node_modules/.bin/jest 2>&1 || true")).toMatch(/Tests: +1 passed, 1 total/);
});
