// Each framework, set up by its section of the manual, behind one interface.
import "reflect-metadata";
import { createServer } from "node:http";
import { createServer as createHttp2Server } from "node:http2";
import { Readable } from "node:stream";
import { loadSync } from "@grpc/proto-loader";
import { getRequestListener } from "@hono/node-server";
import KoaRouter from "@koa/router";
import { Controller, Logger, Module, Req, RequestMapping, RequestMethod, Res } from "@nestjs/common";
import express from "express";
import { AuthError } from "sallyport";
import { callerOf, guardUpgrade, httpMiddleware, sendRefusal } from "sallyport/http";
import { onTestFinished } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { descriptorSet, tsProto } from "./generators.js";
import { testGate } from "./issuer.js";
import { importExample } from "./manual.js";
import { echo, probeHandlers, probeState } from "./probe.js";
import { listen, serveHttp } from "./sockets.js";
import { callHttp, HTTP_ROUTE, onGrpc, probePath } from "./transports.js";

const shopDescriptors = descriptorSet("binpb", "examples/shop/proto");
const shopDefinition = loadSync("shop/v1/shop.proto", { includeDirs: ["examples/shop/proto", "proto"] });

/** Stands in for the files that the manual's examples read from their project. */
export const shopFiles = {
  "node:fs": { readFileSync: () => shopDescriptors },
  "@grpc/proto-loader": { loadSync: () => shopDefinition },
};

/** A Nest application with one controller for each of `routes`. */
export async function nestApp(gate, routes) {
  const controllers = routes.map(({ verb, path, handle }) => {
    class One {
      answer(request, response) {
        return handle(request, response);
      }
    }
    const { prototype } = One;
    Req()(prototype, "answer", 0);
    Res({ passthrough: true })(prototype, "answer", 1);
    const descriptor = Object.getOwnPropertyDescriptor(prototype, "answer");
    RequestMapping({ path, method: RequestMethod[verb] })(prototype, "answer", descriptor);
    Controller()(One);
    return One;
  });
  class AppModule {}
  Module({ controllers })(AppModule);
  Logger.overrideLogger(false);
  const { createApp } = await importExample("frameworks", "NestJS", { gate, AppModule }, shopFiles);
  return (await createApp()).init();
}

const PATHS = ["/probe/:tenant_id/:fleet_id", "/events"];

/** Writes as plain handlers do, with no care for a response that has been cut. */
async function writeTo(response, { type, body }) {
  response.writeHead(200, { "content-type": type });
  if (typeof body === "string") return void response.end(body);
  for await (const chunk of body) response.write(chunk);
  response.end();
}

const onNode = (handle) => (request, response) =>
  handle(request).then(
    (answer) => writeTo(response, answer),
    (error) => (error instanceof AuthError ? sendRefusal(response, error) : Promise.reject(error)),
  );

const guardedNode = (gate, handle) => {
  const guard = httpMiddleware(gate);
  return (request, response) => guard(request, response, () => onNode(handle)(request, response));
};

const toNodeBody = (body) => (typeof body === "string" ? body : Readable.from(body));

/** Each serves `handle`, which takes the framework's request and gives `{ type, body }`, and returns the base URL. */
export const frameworks = {
  async Hono(gate, handle) {
    const { api, app } = await importExample("frameworks", "Hono", { gate });
    api.on(["GET", "POST"], PATHS, async (c) => {
      const { type, body } = await handle(c.req);
      const sent = typeof body === "string" ? body : ReadableStream.from(body).pipeThrough(new TextEncoderStream());
      return c.body(sent, 200, { "content-type": type });
    });
    return serveHttp(getRequestListener(app.fetch, { overrideGlobalObjects: false }));
  },
  async Fastify(gate, handle) {
    const { app } = await importExample("frameworks", "Fastify", { gate, routes: () => {} });
    for (const path of PATHS) {
      app.all(path, async (request, reply) => {
        const { type, body } = await handle(request);
        return reply.type(type).send(toNodeBody(body));
      });
    }
    await app.ready();
    return listen(app.server);
  },
  async Koa(gate, handle) {
    const { app } = await importExample("frameworks", "Koa", { gate });
    const router = new KoaRouter().all(PATHS, async (context) => {
      const { type, body } = await handle(context.req);
      Object.assign(context, { type, body: toNodeBody(body) });
    });
    app.silent = true;
    return serveHttp(app.use(router.routes()).callback());
  },
  async NestJS(gate, handle) {
    const answer = async (request, response) => {
      const { type, body } = await handle(request);
      response.type(type);
      if (typeof body === "string") return body;
      for await (const chunk of body) response.write(chunk);
    };
    const app = await nestApp(gate, [{ verb: "ALL", path: PATHS, handle: answer }]);
    return listen(app.getHttpServer());
  },
};

/** Every HTTP adapter, with that interface. */
export const httpStacks = {
  "node:http": (gate, handle) => serveHttp(guardedNode(gate, handle)),
  Express: (gate, handle) => serveHttp(express().use(httpMiddleware(gate)).all(PATHS, onNode(handle))),
  ...frameworks,
};

export const serveHttp2 = (gate, handle) => listen(createHttp2Server(guardedNode(gate, handle)));

/** Opens a WebSocket until the test ends. It resolves to `{ client }`, or to the refusal's response and body. */
export function openSocket(url, headers, signal = undefined) {
  const client = new WebSocket(url.replace("http", "ws"), { headers });
  onTestFinished(() => client.terminate());
  signal?.addEventListener("abort", () => client.terminate());
  return new Promise((resolve, reject) => {
    client.on("open", () => resolve({ client })).on("error", reject);
    client.on("unexpected-response", async (_request, response) => {
      // Hono's server sends a refused handshake's headers alone.
      const text = Buffer.concat(await response.toArray()).toString();
      const body = text ? JSON.parse(text) : { reason: response.headers["sallyport-reason"] };
      resolve({ status: response.statusCode, headers: new Headers(response.headers), ...body });
    });
  });
}

async function callSocket(url, { headers, message, signal } = {}) {
  try {
    const { client, ...refusal } = await openSocket(url + probePath(message), headers, signal);
    if (!client) return { ...refusal, echoes: [] };
    const answer = await new Promise((resolve) => client.once("message", resolve).send("who"));
    client.close();
    return { code: "ok", echoes: [JSON.parse(answer)] };
  } catch (error) {
    if (!signal?.aborted) throw error;
    return { code: "canceled", echoes: [] };
  }
}

function overHttp(name, serve, call = callHttp) {
  return {
    name,
    kinds: ["request"],
    isRpc: false,
    isSocket: call === callSocket,
    async start({ rule, inside, ...options }) {
      const gate = testGate({ rules: { [HTTP_ROUTE]: rule }, ...options });
      const state = probeState();
      const handle = async (request) => {
        state.started++;
        await inside?.(callerOf(request), gate);
        return { type: "application/json", body: JSON.stringify(echo(callerOf(request))) };
      };
      const url = await serve(gate, handle, state);
      return { gate, state, url, call: (_kind, request) => call(url, request) };
    },
  };
}

async function serveSockets(gate, _handle, state) {
  const sockets = new WebSocketServer({ noServer: true });
  const upgrade = guardUpgrade(gate, (request, socket, head) => {
    state.started++;
    sockets.handleUpgrade(request, socket, head, (client) =>
      client.on("message", () => client.send(JSON.stringify(echo(callerOf(request))))),
    );
  });
  return listen(createServer().on("upgrade", upgrade));
}

const { ProbeServiceService } = tsProto("test/v1/probe", "outputServices=grpc-js,forceLong=string,oneof=unions");
/** ts-proto encodes only whole messages. */
const wholeEchoes = Object.fromEntries(
  Object.entries(ProbeServiceService).map(([name, method]) => [
    name,
    { ...method, responseSerialize: (answer) => method.responseSerialize({ padding: Buffer.alloc(0), ...answer }) },
  ]),
);

/** More entries for the table of transports. They are apart because they take long to load. */
export const frameworkTransports = [
  onGrpc(
    "grpc-js ts-proto",
    wholeEchoes,
    (server, state) => server.addService(wholeEchoes, probeHandlers(state)),
    descriptorSet("binpb", "test/proto"),
  ),
  ...Object.entries(frameworks).map(([name, serve]) => overHttp(name, serve)),
  overHttp("WebSocket", serveSockets, callSocket),
];
