import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { promisify } from "node:util";
import { createLogger, requestLog } from "sallyport/server";
import { expect, it, onTestFinished } from "vitest";

const parse = (text) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
const ids = (count) => Array.from({ length: count }, (_, n) => `r${n}`);

function logToFile() {
  const folder = mkdtempSync(join(tmpdir(), "sallyport-log-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const logger = createLogger({ destination: join(folder, "log") });
  const layer = requestLog(logger);
  return {
    logger,
    end: (requestId, method = "GET /") =>
      layer.end({ transport: "http", method, requestId }, { status: 200, latencyMs: 1 }),
    lines: () => parse(readFileSync(join(folder, "log"), "utf8")),
  };
}

it("writes every request's line by the next turn, in order, to its own file", async () => {
  const logs = [logToFile(), logToFile()];
  for (const id of ids(100)) logs[0].end(id);
  logs[1].end("other");
  await nextTurn();
  expect(logs.map(({ lines }) => lines().map(({ requestId }) => requestId))).toEqual([ids(100), ["other"]]);
});

it("writes any other line at once, after the requests' lines before it", () => {
  const { logger, end, lines } = logToFile();
  end("r0", "GET /reset?code=s3cr3t");
  logger.error({}, "crashing");
  expect(lines()).toMatchObject([{ msg: "request", method: "GET /reset?code=[redacted]" }, { msg: "crashing" }]);
});

it.each(["process.exit(1)", 'throw new Error("uncaught")'])("loses no request's line to %s", async (ending) => {
  const script = `
    import { createLogger, requestLog } from "sallyport/server";
    requestLog(createLogger()).end({ requestId: "last" }, { status: 200 });
    ${ending};`;
  const run = promisify(execFile)(process.execPath, ["--import", "tsx", "--input-type=module", "--eval", script]);
  const { code, stdout } = await run.catch((error) => error);
  expect([code, parse(stdout)]).toMatchObject([1, [{ requestId: "last" }]]);
});
