import type { AuditNote } from "../model/audit.js";
import type { Inbound } from "../model/call.js";
import { type AuthError, describeError } from "../model/errors.js";
import { parseEntries } from "../options/parse.js";
import { type Route, Rulebook } from "../policy/rulebook.js";
import { Admission } from "./admission.js";
import { Callers } from "./callers.js";
import { type Decision, type GateOptions, parseSettings, type Settings } from "./options.js";
import { LiveRevocations } from "./revocations.js";
import { Sources } from "./sources.js";
import { OpenStreams } from "./streams.js";

/** The parts of one gate, wired together. Adapters work with this; users see only `Gate`. */
export class Core {
  readonly settings: Settings;
  readonly rulebook: Rulebook;
  readonly sources: Sources;
  readonly callers: Callers;
  readonly revocations: LiveRevocations;
  readonly streams: OpenStreams = new OpenStreams();
  readonly observers: Set<(decision: Decision) => void> = new Set();
  /** Counts changes to roles and callers, so that a stream can tell whether one came while it was being admitted. */
  epoch = 0;
  closed = false;

  constructor(options: GateOptions) {
    const settings = parseSettings(options);
    this.settings = settings;
    this.rulebook = new Rulebook(settings.policy, parseEntries("rules", options.rules));
    this.sources = new Sources(settings.authenticators);
    this.callers = new Callers(settings, () => this.revocations);
    const { logger, audit, store, privateStore } = settings;
    for (const part of [...settings.authenticators, ...settings.enrichers])
      part.attach?.({ logger, audit, store, privateStore });
    if (settings.failOpen) logger.warn({}, "dangerouslyFailOpen is on: a store outage will let revoked credentials in");
    if (settings.shadow) logger.warn({}, "shadow mode is on: denials are recorded but not enforced");
    // Last, so that a mistake in the options leaves nothing running.
    this.revocations = new LiveRevocations(settings, {
      revoked: (revocations) => this.streams.revoked(revocations),
      invalidated: (subject) => this.invalidate(subject),
    });
  }

  /** Starts one call. Without a route, it will be denied. */
  begin(request: Inbound, route: Route | undefined): Admission {
    return new Admission(this, request, route);
  }

  /** Forgets what this node knows of a subject, or of everyone. */
  invalidate(subject: string | undefined): void {
    this.epoch++;
    const { enrichers, policy } = this.settings;
    for (const cache of [...enrichers, policy.masks]) this.#shielded(() => cache?.invalidate?.(subject));
    this.callers.invalidate(subject);
    this.streams.invalidated(subject);
  }

  rolesChanged(): void {
    this.epoch++;
    this.streams.rolesChanged();
  }

  record(note: AuditNote): void {
    const { audit } = this.settings;
    if (audit) this.#shielded(() => audit.record(note));
  }

  /** Tells observers, the log and the audit trail of a decision. */
  report(call: Admission, outcome: Decision["outcome"], error: AuthError | undefined, started?: number): void {
    const duration = started === undefined ? undefined : performance.now() - started;
    const decision = { call, route: call.route?.name, outcome, error, duration };
    for (const observer of this.observers) this.#shielded(() => observer(decision));
    if (!error) return;

    const { code, reason } = error;
    const who = (call.caller ?? call.entry?.verified)?.identity;
    const cause = error.cause === undefined ? undefined : describeError(error.cause);
    const fields = { method: call.request.method, reason, cause, subject: who?.subject, requestId: call.requestId };
    const { logger } = this.settings;
    if (outcome === "shadow") logger.warn(fields, "call would be denied");
    else if (code === "internal" || reason === "PROVIDER_FAILED") logger.error(fields, "call refused");
    else if (reason === "CALLBACK_TIMEOUT") logger.warn(fields, "call refused");
    else logger.debug(fields, "call refused");

    if (code !== "unauthenticated" && code !== "permission_denied") return;
    const type = code === "unauthenticated" ? "authentication_failed" : "denial";
    this.record({ type, outcome: outcome === "shadow" ? "shadow" : "failure", who, call, reason });
  }

  /** Whoever only listens must not change a decision by throwing. */
  #shielded(listener: () => void): void {
    try {
      listener();
    } catch (error) {
      this.settings.logger.error({ cause: describeError(error) }, "a listener of the gate threw");
    }
  }
}
