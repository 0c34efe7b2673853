import { randomUUID } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type AuditEvent, AuditEventSchema, AuditEventType, AuditOutcome } from "../../gen/sallyport/v1/audit_pb.js";
import { claimedActors } from "../model/actors.js";
import type { AuditNote } from "../model/audit.js";
import { boundId, boundText } from "./queryable-sink.js";

const TYPES: Record<AuditNote["type"], AuditEventType> = {
  login_started: AuditEventType.LOGIN_STARTED,
  login: AuditEventType.LOGIN,
  logout: AuditEventType.LOGOUT,
  refresh: AuditEventType.REFRESH,
  token_reuse: AuditEventType.TOKEN_REUSE,
  revocation: AuditEventType.REVOCATION,
  authentication_failed: AuditEventType.AUTHENTICATION_FAILED,
  denial: AuditEventType.DENIAL,
  role_change: AuditEventType.ROLE_CHANGE,
  api_key_created: AuditEventType.API_KEY_CREATED,
  api_key_used: AuditEventType.API_KEY_USED,
  api_key_revoked: AuditEventType.API_KEY_REVOKED,
};

const OUTCOMES: Record<AuditNote["outcome"], AuditOutcome> = {
  success: AuditOutcome.SUCCESS,
  failure: AuditOutcome.FAILURE,
  shadow: AuditOutcome.SHADOW,
};

const MAX_DETAIL_LENGTH = 4096;
const MAX_ITEMS = 16;

const text = (value: string | undefined, length = 256) => (value ? boundText(value, length) : "");
const id = (value: string | undefined) => (value ? boundId(value) : "");

/** A number for each pair of type and outcome. */
export function kindOf({ type, outcome }: AuditNote): number {
  const kind = TYPES[type] * 100 + OUTCOMES[outcome];
  if (!Number.isInteger(kind)) throw new TypeError("the note has an unknown type or outcome");
  return kind;
}

/** Reads the call at once, since its socket may be gone by the time of delivery. Sinks share the event, frozen. */
export function toEvent({ type, outcome, who, call, reason, details = {} }: AuditNote): AuditEvent {
  const caller = call?.caller?.identity;
  const event = create(AuditEventSchema, {
    version: 1,
    id: randomUUID(),
    time: timestampFromMs(Date.now()),
    type: TYPES[type],
    outcome: OUTCOMES[outcome],
    reason: text(reason),
    issuer: id(who?.issuer),
    subject: id(who?.subject),
    tenantId: id(who?.tenantId || caller?.tenantId),
    actor: call?.caller &&
      caller && {
        issuer: id(caller.issuer),
        subject: id(caller.subject),
        tenantId: id(caller.tenantId),
        services: caller.actors.slice(0, MAX_ITEMS).map(id),
        claimedActors: claimedActors(call.caller).map(id),
      },
    method: text(call?.request.method),
    address: text(call?.address),
    userAgent: text(call?.request.header("user-agent")),
    requestId: text(call?.requestId),
    details: Object.fromEntries(
      Object.entries(details)
        .slice(0, MAX_ITEMS)
        .map(([name, value]) => [text(name), text(value, MAX_DETAIL_LENGTH)]),
    ),
  });
  for (const part of [event.time, event.actor?.services, event.actor?.claimedActors, event.actor, event.details])
    Object.freeze(part);
  return Object.freeze(event);
}
