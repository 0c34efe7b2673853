import { AsyncResource } from "node:async_hooks";
import type { EventEmitter } from "node:events";
import {
  type InterceptingListener,
  type InterceptorOptions,
  Metadata,
  type NextCall,
  propagate,
  type StatusObject,
  status,
} from "@grpc/grpc-js";
import type { MaybePromise } from "../../model/deadline.js";
import { HANDLED_HEADER } from "../../model/wire.js";
import { LONGEST_TIMER } from "../../options/parse.js";
import { grpcStatus } from "./status.js";

/** The headers that authenticate one attempt at a call. */
export interface CallCredential {
  readonly headers: readonly [name: string, value: string][];
  /** Asked after `unauthenticated`. It gives the credential for one more attempt, if there is a better one. */
  renew?(): Promise<CallCredential | undefined>;
}

type Call = ReturnType<NextCall>;

/**
 * A client call that waits for its credential, and may be made twice. The real call is made only then, because grpc-js
 * loses the status of one that is cancelled, or passes its deadline, between being made and being started.
 */
export class CredentialedCall implements Call {
  readonly #credentialFor: (metadata: Metadata) => MaybePromise<CallCredential>;
  readonly #options: InterceptorOptions;
  readonly #nextCall: NextCall;
  #metadata!: Metadata;
  #listener: Partial<InterceptingListener> = {};
  /** The latest attempt. */
  #attempt: Call | undefined;
  /** Set while the call waits for a credential, and no attempt is open. */
  #stopWaiting: (() => void) | undefined;
  /** What the next attempt must send. A stream of requests is kept only until the first attempt starts. */
  #outbox: ((attempt: Call) => void)[] = [];
  #isReading = false;
  #isCancelled = false;

  constructor(
    credentialFor: (metadata: Metadata) => MaybePromise<CallCredential>,
    options: InterceptorOptions,
    nextCall: NextCall,
  ) {
    this.#credentialFor = credentialFor;
    this.#options = options;
    this.#nextCall = nextCall;
  }

  start(metadata: Metadata, listener: Partial<InterceptingListener> = {}): void {
    // The metadata may be one object for all calls.
    this.#metadata = metadata.clone();
    // A shared channel calls back in the context of whoever connected it, and a further call from there would be theirs.
    const scope = new AsyncResource("sallyport.call");
    this.#listener = {
      onReceiveMetadata: (headers) => scope.runInAsyncScope(() => listener.onReceiveMetadata?.(headers)),
      onReceiveMessage: (message) => scope.runInAsyncScope(() => listener.onReceiveMessage?.(message)),
      onReceiveStatus: (result) => scope.runInAsyncScope(() => listener.onReceiveStatus?.(result)),
    };
    let credential: MaybePromise<CallCredential>;
    try {
      credential = this.#credentialFor(metadata);
    } catch (error) {
      credential = Promise.reject(error);
    }
    if (credential instanceof Promise) this.#wait(credential, (ready) => this.#open(ready, true));
    else this.#open(credential, true);
  }

  sendMessageWithContext(context: Parameters<Call["sendMessageWithContext"]>[0], message: unknown): void {
    const callback = context.callback && AsyncResource.bind(context.callback);
    this.#send((attempt) => attempt.sendMessageWithContext({ ...context, callback }, message));
  }

  sendMessage(message: unknown): void {
    this.sendMessageWithContext({}, message);
  }

  halfClose(): void {
    this.#send((attempt) => attempt.halfClose());
  }

  startRead(): void {
    this.#isReading = true;
    if (!this.#stopWaiting) this.#attempt?.startRead();
  }

  cancelWithStatus(code: status, details: string): void {
    this.#isCancelled = true;
    if (this.#stopWaiting) this.#abandon(code, details);
    else this.#attempt?.cancelWithStatus(code, details);
  }

  getPeer(): string {
    return this.#attempt?.getPeer() ?? "unknown";
  }

  getAuthContext(): ReturnType<Call["getAuthContext"]> {
    return this.#attempt?.getAuthContext() ?? null;
  }

  #send(step: (attempt: Call) => void): void {
    const open = this.#stopWaiting ? undefined : this.#attempt;
    if (!open || !this.#options.method_definition.requestStream) this.#outbox.push(step);
    if (open) step(open);
  }

  /** grpc-js watches the deadline and the parent only for an open attempt, so in between that is done here. */
  #wait<T>(pending: Promise<T>, proceed: (value: T) => void): void {
    const { deadline = Number.POSITIVE_INFINITY, propagate_flags: flags = propagate.DEFAULTS } = this.#options;
    const parent: EventEmitter | undefined = this.#options.parent;
    const left = Number(deadline) - Date.now();
    const onLate = () => this.cancelWithStatus(status.DEADLINE_EXCEEDED, "Deadline exceeded");
    const onOrphaned = () => this.cancelWithStatus(status.CANCELLED, "Cancelled by parent call");
    const timer = left < LONGEST_TIMER ? setTimeout(onLate, Math.max(left, 0)).unref() : undefined;
    if (flags & propagate.CANCELLATION) parent?.once("cancelled", onOrphaned);
    const stop = () => {
      this.#stopWaiting = undefined;
      clearTimeout(timer);
      parent?.off("cancelled", onOrphaned);
    };
    this.#stopWaiting = stop;
    // Off the promise chain, so that a throw in the user's callback is the uncaught error that it always is.
    const resume = (step: () => void) =>
      process.nextTick(() => {
        if (this.#isCancelled) return;
        stop();
        step();
      });
    pending.then(
      (value) => resume(() => proceed(value)),
      (error) => resume(() => this.#finish(grpcStatus(error))),
    );
  }

  #open(credential: CallCredential, mayRenew: boolean): void {
    const { requestStream, responseStream } = this.#options.method_definition;
    const metadata = this.#metadata.clone();
    let attempt: Call;
    try {
      for (const [name, value] of credential.headers) metadata.set(name, value);
      attempt = this.#nextCall(this.#options);
    } catch {
      // The client was closed during the wait. Nobody is left on the stack to catch that.
      this.#abandon(status.UNAVAILABLE, "the call could not be started");
      return;
    }
    this.#attempt = attempt;
    // A unary call hears only of its last attempt. A stream may be waiting for its headers, so it gets them at once.
    const heard: (() => void)[] = [];
    const pass = (event: () => void) => (requestStream || responseStream ? event() : heard.push(event));
    let isAnswered = false;
    attempt.start(metadata, {
      onReceiveMetadata: (headers) => pass(() => this.#listener.onReceiveMetadata?.(headers)),
      onReceiveMessage: (message) => {
        isAnswered ||= message !== null;
        this.#isReading = false;
        pass(() => this.#listener.onReceiveMessage?.(message));
      },
      onReceiveStatus: (result) => {
        const finish = () => {
          for (const event of heard) event();
          this.#finish(result);
        };
        if (result.code !== status.UNAUTHENTICATED || !credential.renew || !mayRenew || this.#isCancelled)
          return finish();
        const beforeHandler = !isAnswered && result.metadata.get(HANDLED_HEADER)[0] === "false";
        // A call that cannot be repeated renews too. That is how a stream that was cut reports a sign-out.
        const renewal = beforeHandler ? credential.renew() : credential.renew().catch(() => undefined);
        this.#wait(renewal, (next) => (next && beforeHandler && !requestStream ? this.#open(next, false) : finish()));
      },
    });
    for (const step of requestStream ? this.#outbox.splice(0) : this.#outbox) step(attempt);
    if (this.#isReading) attempt.startRead();
  }

  #abandon(code: status, details: string): void {
    this.#stopWaiting?.();
    process.nextTick(() => this.#finish({ code, details, metadata: new Metadata() }));
  }

  #finish(result: StatusObject): void {
    this.#outbox = [];
    this.#listener.onReceiveStatus?.(result);
  }
}
