// Single decisions, beside the libraries that do only the verifying.
import { randomBytes, webcrypto } from "node:crypto";
import { createVerifier } from "fast-jwt";
import { importSPKI, jwtVerify } from "jose";
import { generateKey } from "sallyport";
import { callWith, decider, timeWarm, warmUp } from "./decide.js";
import { audience, issuer, METHOD, mintTokens, ourGate } from "./fixture.js";
import { interleave, printTable, ratios, spread } from "./report.js";

const fastJwt = (key, alg, cache) =>
  createVerifier({ key, algorithms: [alg], allowedIss: issuer, allowedAud: audience, cache });

export async function warm({ rounds, redisUrl }) {
  const key = generateKey("RS256");
  const tokens = await mintTokens(1000, "RS256", key.privateKey);
  const calls = tokens.map((token) => callWith(token, METHOD));
  const { gate, close } = await ourGate({ keys: key.publicKey, redisUrl, cache: { ttl: "1h" } });
  const [decide, verify] = [decider(gate, [METHOD]), fastJwt(key.publicKey, "RS256", 10_000)];
  await warmUp(decide, calls);
  for (const token of tokens) verify(token);
  // The pause lets the gate hear from Redis, as it would between calls.
  const paused = (run) => () => new Promise((resolve) => setTimeout(resolve, 5)).then(run);
  const times = await interleave(rounds, {
    "sallyport: cache, revocation and rule": paused(() => timeWarm(calls, 20_000, decide)),
    "fast-jwt: cached verify": paused(() => timeWarm(tokens, 20_000, (token) => !verify(token))),
  });
  await close();
  const fast = times["fast-jwt: cached verify"];
  printTable(
    "A warm decision",
    ["", "µs", "Against fast-jwt"],
    Object.entries(times).map(([name, values]) => [name, spread(values, 2), spread(ratios(values, fast), 2)]),
  );
}

async function keysFor(alg) {
  if (alg !== "HS256") {
    const { privateKey, publicKey } = generateKey(alg);
    return { privateKey, ours: publicKey, fast: publicKey, jose: await importSPKI(publicKey, alg) };
  }
  const secret = randomBytes(32);
  const jose = await webcrypto.subtle.importKey("raw", secret, { name: "HMAC", hash: "SHA-256" }, false, ["verify"]);
  return { privateKey: secret, ours: { secret }, fast: secret, jose };
}

/** One token after another, each new to the gate. Our side also checks revocation, enriches and applies the rule. */
export async function firstUse({ rounds, redisUrl }) {
  const rows = [];
  for (const alg of ["HS256", "RS256", "ES256", "EdDSA"]) {
    const keys = await keysFor(alg);
    const tokens = await mintTokens(300, alg, keys.privateKey);
    const calls = tokens.map((token) => callWith(token, METHOD));
    const verify = fastJwt(keys.fast, alg, false);
    const timed = (items, step) => async () => {
      const started = performance.now();
      for (const item of items) if ((await step(item)) instanceof Error) throw new Error("a good token was refused");
      return ((performance.now() - started) * 1000) / items.length;
    };
    const contenders = {
      async ours() {
        const { gate, close } = await ourGate({ keys: keys.ours, redisUrl });
        return timed(calls, decider(gate, [METHOD]))().finally(close);
      },
      jose: timed(tokens, (token) => jwtVerify(token, keys.jose, { issuer, audience, algorithms: [alg] })),
      fast: timed(tokens, verify),
    };
    await interleave(2, contenders);
    const { ours, jose, fast } = await interleave(rounds, contenders);
    rows.push([alg, ...[ours, jose, fast].map((values) => spread(values, 1))]);
  }
  printTable("A token's first use, µs", ["Algorithm", "sallyport", "`jwtVerify` alone", "fast-jwt, no cache"], rows);
}
