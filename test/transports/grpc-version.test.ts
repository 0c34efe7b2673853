// Only the version that grpc-js states is replaced here. CI runs the certificate suites on a real 1.14.0.
import { expect, it, vi } from "vitest";

async function interceptorOn(version, from) {
  vi.resetModules();
  vi.doMock("@grpc/grpc-js/package.json", () => ({ default: { version } }));
  const { testGate } = await import("../support/issuer.js");
  const { grpcInterceptor } = await import("sallyport/grpc");
  return grpcInterceptor(testGate({ authenticators: [{ name: "own", from, verify() {} }] }), { services: [] });
}

const CERTIFICATE = [{ header: "x-key" }, { certificate: true }];

it.each(["1.14.0", "1.14.4"])("refuses a gate that reads certificates on grpc-js %s, and no other", async (version) => {
  await expect(interceptorOn(version, CERTIFICATE)).rejects.toThrow(`1.14.5 or later: ${version}`);
  expect(await interceptorOn(version, { cookie: "certificate" })).toBeTypeOf("function");
});

it.each(["1.14.5", "1.14.10", "1.100.0"])("takes such a gate on grpc-js %s", async (version) => {
  expect(await interceptorOn(version, CERTIFICATE)).toBeTypeOf("function");
});
