import { randomUUID } from "node:crypto";
import { Redis } from "ioredis";
import { createGate, createSessions, generateKey, type LoginCheck, memoryStore, requireCaller } from "sallyport";
import { authRoutes } from "sallyport/connect";
import { type OidcLoginOptions, oidcLogin } from "sallyport/oidc";
import { redisStore } from "sallyport/redis";
import { createLogger, route, type ServeOptions, serve } from "sallyport/server";
import { DEMO_ACCOUNTS, DEMO_PASSWORD, DEMO_TENANT } from "./accounts.js";
import { orderRoutes, orderRpcs } from "./orders.js";
import { roles } from "./roles.js";

const userNamed = (name: string) =>
  DEMO_ACCOUNTS.includes(name) ? { subject: name, roles: [name], tenantId: DEMO_TENANT } : undefined;

const login: LoginCheck = ({ username, password }) => (password === DEMO_PASSWORD ? userNamed(username) : undefined);

type ShopOptions = Partial<ServeOptions> & { provider?: OidcLoginOptions };

/** Serves the shop on loopback. With REDIS_URL, sessions and revocations are in Redis. */
export function startShop({ http = [], logger = createLogger({ format: "text" }), provider, ...options }: ShopOptions) {
  const redis = process.env.REDIS_URL ? new Redis(process.env.REDIS_URL) : undefined;
  redis?.on("error", ({ code }: NodeJS.ErrnoException) => logger.warn({ code }, "cannot reach Redis"));

  // Each run makes a key and a namespace of its own. A real service loads both from its settings, and its nodes share them.
  const sessions = createSessions({
    issuer: "https://shop.example",
    audience: "shop",
    keys: [generateKey().privateKey],
    store: redis ? redisStore(redis, { namespace: `shop-${randomUUID()}` }) : memoryStore(),
    cookies: true,
  });
  const gate = createGate({ authenticators: [sessions.authenticator], roles, logger });

  return serve({
    ...options,
    gate,
    logger,
    middleware: provider ? [oidcLogin(gate, { ...provider, sessions, user: ({ sub }) => userNamed(sub) })] : [],
    routes(router) {
      authRoutes(gate, { sessions, login })(router);
      orderRpcs(router);
    },
    http: [
      http,
      orderRoutes,
      route("GET /roles", { rule: { permissions: ["roles:read"] } }, () => gate.roles.list()),
      route("GET /me", { rule: { authenticated: true } }, () => {
        const caller = requireCaller();
        const { subject, tenantId } = caller.identity;
        return { subject, tenantId, permissions: gate.roles.permissionsOf(caller) };
      }),
    ],
    components: redis ? [{ name: "redis", stop: () => redis.disconnect() }] : [],
  });
}
