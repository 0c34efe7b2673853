#!/usr/bin/env node
import { run } from "./run.js";

// A reader that stops early, as `head` does, must not turn the verdict into a stack trace.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") throw error;
});

void run(process.argv.slice(2), process).then((code) => {
  process.exitCode = code;
  // After a start that failed, a driver may keep a socket open, and a supervisor would wait for good.
  if (code !== 0 && process.argv[2] === "gateway") setTimeout(() => process.exit(), 1000).unref();
});
