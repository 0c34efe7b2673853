import { route } from "sallyport/server";
import { expect, it } from "vitest";
import { signedIn } from "../support/issuer.js";
import { served } from "./served.js";

const rule = { anyRole: "ops" };

/** The answers to an anonymous probe, by GET and by HEAD, to a caller without the role and to one with it. */
async function probe(options) {
  const { httpUrl } = await served(options);
  const asks = [{}, { method: "HEAD" }, { headers: await signedIn() }, { headers: await signedIn({ roles: ["ops"] }) }];
  return Promise.all(asks.map(async (init) => (await fetch(`${httpUrl}/health`, init)).status));
}

it.each([["* /health"], ["* /Health/"], ["* /*", "* /health"]])(
  "serves GET /health under the gate's rule for %s",
  async (...keys) => {
    const rules = Object.fromEntries(keys.map((key) => [key, rule]));
    expect(await probe({ gateOptions: { rules } })).toEqual([401, 401, 403, 200]);
  },
);

it("serves it under the rule of a route for * /health", async () => {
  expect(await probe({ http: [route("* /health", { rule }, () => {})] })).toEqual([401, 401, 403, 200]);
});

it.each([
  ["an exact rule beside a wider one", { gateOptions: { rules: { "* /*": rule, "GET /health": { public: true } } } }],
  ...["* /*", "GET /*", "GET /:page"].map((key) => [`a rule for ${key}`, { gateOptions: { rules: { [key]: rule } } }]),
  ["rules that do not cover it", { gateOptions: { rules: { "POST /health": rule, "GET /health/*": rule } } }],
  ["a wider route, whose rule is for its own handler", { http: [route("GET /:id", { rule }, () => {})] }],
])("leaves it public with %s", async (_name, options) => {
  expect(await probe(options)).toEqual([200, 200, 200, 200]);
});
