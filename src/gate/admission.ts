import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import proxyaddr from "proxy-addr";
import { ambient, type Call, detached, type Inbound, REQUEST_ID_HEADER, toRequestId } from "../model/call.js";
import { type Caller, expiryOf } from "../model/caller.js";
import { andThen, type MaybePromise, orElse } from "../model/deadline.js";
import { AuthError, asAuthError } from "../model/errors.js";
import { HANDLED_HEADER, REASON_HEADER } from "../model/wire.js";
import type { Clause } from "../policy/clause.js";
import { denialOf, type Failure, firstFailure } from "../policy/rule.js";
import type { Route } from "../policy/rulebook.js";
import type { Entry } from "./callers.js";
import type { Core } from "./core.js";
import { refuseCrossOrigin } from "./csrf.js";

/** A refusal, or `undefined` to carry on. It is a promise only when there is something to wait for. */
export type Outcome = MaybePromise<AuthError | undefined>;

const UNAUTHENTICATED = 16;
/** The reasons that are about the user's credential, wherever along a chain they arise. */
const USERS_OWN = /_(REVOKED|REUSED|EXPIRED)$/;

/**
 * One call's way through the gate. An adapter calls `admit` on the headers, `admitMessage` before the handler sees
 * each message, and `watch` for a stream. None of them throws or rejects.
 */
export class Admission implements Call {
  readonly request: Inbound;
  readonly route: Route | undefined;
  /** It follows changes to the caller's data for as long as the call lasts. */
  caller: Caller | undefined;
  entry: Entry | undefined;
  readonly #core: Core;
  #epoch: number;
  #watched = false;
  /** The latest message, which a stream's rule is applied to again after a change. */
  #message: unknown;
  #reassessing: Promise<unknown> | undefined;
  /** A refusal is final. */
  #refusal: AuthError | undefined;
  #requestId: string | undefined;

  constructor(core: Core, request: Inbound, route: Route | undefined) {
    this.#core = core;
    this.request = request;
    this.route = route;
    this.#epoch = core.epoch;
  }

  get requestId(): string {
    this.#requestId ??= toRequestId(this.request.header(REQUEST_ID_HEADER));
    return this.#requestId;
  }

  get address(): string | undefined {
    const remoteAddress = this.request.peerAddress();
    const { isProxy } = this.#core.settings;
    const headers = { "x-forwarded-for": this.request.header("x-forwarded-for") };
    const forwarded =
      isProxy && proxyaddr({ socket: { remoteAddress }, headers } as unknown as IncomingMessage, isProxy);
    return (forwarded && isIP(forwarded) ? forwarded : remoteAddress)?.replace(/^::ffff:(?=\d+\.)/, "");
  }

  /** Whether the handler must wait for a request message that passes. */
  get needsMessage(): boolean {
    return this.caller !== undefined && (this.route?.onMessage.length ?? 0) > 0;
  }

  /** Decides on the headers. A transport that could not find a route passes the refusal that it has for that. */
  admit(unrouted: "NO_RULE" | "PATH_AMBIGUOUS" = "NO_RULE"): Outcome {
    const started = this.#core.observers.size > 0 ? performance.now() : undefined;
    let pending: MaybePromise<void>;
    try {
      if (!this.route) throw new AuthError(unrouted);
      pending = this.route.rule.public ? undefined : this.#authenticate(this.route);
    } catch (error) {
      return this.#refuse(error, started);
    }
    if (pending === undefined) return this.#allow(started);
    return pending.then(
      () => this.#allow(started),
      (error) => this.#refuse(error, started),
    );
  }

  /** Decides on a request message, or on the lack of any. */
  admitMessage(message: unknown): Outcome {
    const confirmed = this.confirm();
    if (!this.needsMessage) return confirmed;
    const decide = () => {
      this.#message = message ?? null;
      return this.#enforce((this.route as Route).onMessage, this.#message);
    };
    return andThen(confirmed, (refusal) => refusal ?? this.#guarded(decide));
  }

  /** Asks again just before a handler gets something, since a client can hold that back for as long as it likes. */
  confirm(): Outcome {
    const lapsed = this.lapsed(true);
    if (lapsed || !this.entry) return lapsed;
    // Changes reach a watched stream by themselves.
    if (!this.#watched && this.#catchUp()) this.reassess(true);
    return this.#reassessing?.then(() => this.confirm()) ?? this.#refusal;
  }

  /** Calls `end`, once, if the stream must stop. Returns what to call when it has closed. */
  watch(end: (refusal: AuthError) => void): () => void {
    if (!this.entry) return () => {};
    const outcome = this.confirm();
    this.#watched = true;
    return this.#core.streams.add(this, end, outcome);
  }

  /**
   * What to send when a handler fails with a further gate's refusal. If that was about this service's own token, the
   * client must not hear `unauthenticated` and sign its user out.
   */
  passOn(code: number, header: (name: string) => string | null | undefined): AuthError | undefined {
    const reason = header(REASON_HEADER) ?? "";
    if (code !== UNAUTHENTICATED || header(HANDLED_HEADER) !== "false" || USERS_OWN.test(reason)) return undefined;
    return this.#refuse(new AuthError("DOWNSTREAM_REFUSED", { cause: reason }));
  }

  /** Runs handler code with this call as the current one. */
  run<T>(work: () => T): T {
    return this.#core.settings.ambient ? ambient.run(this, work) : work();
  }

  /** Why the credential no longer holds, if it does not. `tolerant` allows it the clock tolerance of a new call. */
  lapsed(tolerant: boolean): AuthError | undefined {
    const { entry } = this;
    if (!entry || this.#refusal) return this.#refusal;
    try {
      const end = entry.expiresAt + (tolerant ? entry.timing.tolerance : 0);
      // Only a stream that hears of revocations may outlive its credential, since they are not kept much longer.
      if (entry.timing.now() >= end && !(this.#watched && this.route?.rule.outliveExpiry))
        throw expiryOf(entry.verified);
      this.#assertStanding(entry);
      return undefined;
    } catch (error) {
      return this.#refuse(error);
    }
  }

  /** Applies the rule again after a change. With `reload`, the caller is enriched afresh first. */
  reassess(reload: boolean): Outcome {
    const { entry, route } = this as { entry: Entry; route: Route };
    const adopt = (caller: Caller) => {
      this.caller = caller;
    };
    const enforce = () =>
      this.#enforce(this.#message ? [...route.onCall, ...route.onMessage] : route.onCall, this.#message ?? undefined);
    // Whoever made the change is not the current caller of this call's enrichers and checks.
    const outcome = detached(() =>
      this.#guarded(() =>
        andThen(reload ? this.#core.callers.enrichAgain(entry, this.#tenant(), adopt) : undefined, enforce),
      ),
    );
    if (outcome instanceof Promise) {
      const all = Promise.all([this.#reassessing, outcome]).then(() => {
        if (this.#reassessing === all) this.#reassessing = undefined;
      });
      this.#reassessing = all;
    }
    return outcome;
  }

  /** What a service asserted cannot be looked up again here, so its stream has to be opened anew. */
  invalidated(): Outcome {
    return this.caller?.identity.actors.length ? this.#refuse(new AuthError("CALLER_CHANGED")) : this.reassess(true);
  }

  /** Whether roles or callers have changed since this call last asked. */
  #catchUp(): boolean {
    const seen = this.#epoch;
    this.#epoch = this.#core.epoch;
    return seen !== this.#epoch;
  }

  #authenticate(route: Route): MaybePromise<void> {
    const core = this.#core;
    if (core.closed) throw new AuthError("GATE_CLOSED");
    const presented = core.sources.find(this.request);
    if (!presented) {
      if (!route.anonymous) throw new AuthError("CREDENTIAL_MISSING");
      if (this.#tenant() !== undefined) throw new AuthError("TENANT_DENIED");
      return;
    }
    if (presented.source.ambient) refuseCrossOrigin(this.request, core.settings.trustedOrigins);
    const entry = core.callers.resolve(presented);
    if (!(entry instanceof Promise)) return this.#authorize(entry, route);
    return entry.then((loaded) => {
      this.#assertStanding(loaded);
      return this.#authorize(loaded, route);
    });
  }

  #authorize(entry: Entry, route: Route): MaybePromise<void> {
    this.entry = entry;
    this.#core.revocations.assertClear(entry.revocable);
    const caller = this.#core.callers.callerIn(entry, this.#tenant());
    if (!(caller instanceof Promise)) return this.#apply(entry, caller, route);
    return caller.then((found) => {
      this.#assertStanding(entry);
      return this.#apply(entry, found, route);
    });
  }

  #apply(entry: Entry, caller: Caller, route: Route): MaybePromise<void> {
    this.caller = caller;
    entry.hooks.used?.(this);
    return this.#enforce(route.onCall);
  }

  #assertStanding(entry: Entry): void {
    this.entry = entry;
    if (this.#core.closed) throw new AuthError("GATE_CLOSED");
    this.#core.revocations.assertClear(entry.revocable);
    const standing = entry.hooks.standing?.();
    if (standing instanceof AuthError) throw standing;
  }

  #tenant(): string | undefined {
    const { tenantHeader } = this.#core.settings;
    return tenantHeader === undefined ? undefined : this.request.header(tenantHeader);
  }

  /** Applies clauses to a message, or to the call. `null` is a stream that ended without a message. */
  #enforce(clauses: readonly Clause[], message?: unknown): MaybePromise<void> {
    let failure: MaybePromise<Failure | undefined>;
    try {
      failure =
        message === null
          ? { clause: clauses[0] as Clause, why: "the stream ended without a message" }
          : firstFailure(clauses, this.caller as Caller, message);
    } catch (error) {
      return this.#deny(error);
    }
    if (!(failure instanceof Promise)) return failure && this.#deny(denialOf(failure));
    return (
      failure
        .then((found) => found && Promise.reject(denialOf(found)))
        .catch((error) => this.#deny(error))
        // The credential may have been revoked while user code ran.
        .then(() => this.#assertStanding(this.entry as Entry))
    );
  }

  /** Throws, unless this is a permission denial under a rule in shadow. */
  #deny(error: unknown): void {
    const isShadow = this.#core.settings.shadow || this.route?.rule.shadow;
    if (!isShadow || !(error instanceof AuthError) || error.code !== "permission_denied") throw error;
    this.#core.report(this, "shadow", error);
  }

  #guarded(work: () => MaybePromise<void>): Outcome {
    return orElse<AuthError | undefined>(
      () => andThen(work(), () => undefined),
      (error) => this.#refuse(error),
    );
  }

  #allow(started: number | undefined): undefined {
    if (started !== undefined) this.#core.report(this, "allowed", undefined, started);
  }

  #refuse(error: unknown, started?: number): AuthError {
    const refusal = asAuthError(error, "CALLBACK_FAILED");
    this.#refusal = refusal;
    this.#core.report(this, "refused", refusal, started);
    return refusal;
  }
}
