import { AsyncResource } from "node:async_hooks";
import fastq from "fastq";
import type { Deadline } from "../model/deadline.js";
import { type Logger, parseLogger } from "../model/logger.js";
import {
  checkOptions,
  type Duration,
  parseCount,
  parseFunction,
  parseOptionalTimeout,
  parseText,
  parseTimeout,
} from "../options/parse.js";
import { isAbort } from "./codes.js";
import { stayingAlive } from "./components.js";
import { currentRequestId } from "./logging/context.js";
import { failureFields } from "./logging/failure.js";

/** Options of `createWorkerPool`. */
export interface WorkerPoolOptions {
  /** Names it in logs. Default `"workers"`. */
  readonly name?: string;
  /** How many tasks run at once. Default 5. */
  readonly size?: number;
  /** How many more may wait. Default 100. */
  readonly queueSize?: number;
  /** For each task, from its start. Default `"30s"`; `"0s"` sets no limit. */
  readonly taskTimeout?: Duration;
  /** How long `stop` waits for running and queued tasks. Default `"30s"`. */
  readonly drainTimeout?: Duration;
  readonly logger?: Logger;
}

/** Runs background tasks in this process. It is a `Component`. */
export interface WorkerPool {
  readonly name: string;
  /** Takes a task, unless the queue is full or the pool is stopped. It runs with the request id and caller of now. */
  dispatch(task: (deadline: Deadline) => unknown): boolean;
  /** Takes no more tasks and waits for those it has. When time is up, it aborts the running ones and drops the rest. */
  stop(): Promise<void>;
}

/** Creates a worker pool, which is ready at once. */
export function createWorkerPool(options: WorkerPoolOptions = {}): WorkerPool {
  checkOptions("createWorkerPool", options, ["name", "size", "queueSize", "taskTimeout", "drainTimeout", "logger"]);
  const name = parseText("createWorkerPool: name", options.name ?? "workers");
  const size = parseCount("createWorkerPool: size", options.size ?? 5);
  const queueSize = parseCount("createWorkerPool: queueSize", options.queueSize ?? 100, 0);
  const taskTimeout = parseOptionalTimeout("createWorkerPool: taskTimeout", options.taskTimeout ?? "30s");
  const drainTimeout = parseTimeout("createWorkerPool: drainTimeout", options.drainTimeout ?? "30s");
  const logger = parseLogger("createWorkerPool: logger", options.logger);
  const queue = fastq.promise((job: () => Promise<void>) => job(), size);
  const running = new Set<AbortController>();
  let stopped: Promise<void> | undefined;

  /** A task that outlives its timeout keeps its place, or tasks that ignore their signal would run without bound. */
  async function run(task: (deadline: Deadline) => unknown): Promise<void> {
    const fields = { pool: name, requestId: currentRequestId() };
    const controller = new AbortController();
    running.add(controller);
    const timeUp = () => {
      logger.error({ ...fields, timeoutMs: taskTimeout }, "task timed out");
      controller.abort(new DOMException("the task timed out", "TimeoutError"));
    };
    const timer = taskTimeout > 0 ? setTimeout(timeUp, taskTimeout).unref() : undefined;
    try {
      // The task's first steps would otherwise run inside `dispatch`.
      await undefined;
      await task({ signal: controller.signal });
    } catch (error) {
      if (!isAbort(error, controller.signal)) logger.error({ ...fields, ...failureFields(error) }, "task failed");
    } finally {
      clearTimeout(timer);
      running.delete(controller);
    }
  }

  async function drain(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const timeUp = new Promise((resolve) => {
      timer = setTimeout(resolve, drainTimeout).unref();
    });
    await Promise.race([queue.drained(), timeUp]);
    clearTimeout(timer);
    if (queue.idle()) return;
    logger.error({ pool: name, aborted: running.size, dropped: queue.length() }, "stopped with tasks unfinished");
    queue.kill();
    for (const controller of running) controller.abort(new DOMException("the pool stopped", "AbortError"));
  }

  return {
    name,
    dispatch(task) {
      parseFunction("dispatch: task", task);
      if (stopped || queue.running() + queue.length() >= size + queueSize) return false;
      // A queued task starts from the end of another, whose context it must not inherit.
      queue.push(AsyncResource.bind(() => run(task)));
      return true;
    },
    stop() {
      stopped ??= stayingAlive(drain);
      return stopped;
    },
  };
}
