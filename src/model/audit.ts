import type { Call } from "./call.js";
import type { Reason } from "./errors.js";

/** The kinds of event in the audit trail. */
export type AuditType =
  | "login_started"
  | "login"
  | "logout"
  | "refresh"
  | "token_reuse"
  | "revocation"
  | "authentication_failed"
  | "denial"
  | "role_change"
  | "api_key_created"
  | "api_key_used"
  | "api_key_revoked";

/** Something that happened, as the library reports it to the audit trail. */
export interface AuditNote {
  readonly type: AuditType;
  /** `shadow` is a denial that was not enforced. */
  readonly outcome: "success" | "failure" | "shadow";
  /** Whom it concerns. The call's caller, who may be someone else, is who did it. */
  readonly who?: { readonly issuer?: string; readonly subject?: string; readonly tenantId?: string };
  readonly call?: Call;
  readonly reason?: Reason;
  /** Ids and names, never a credential. */
  readonly details?: Readonly<Record<string, string>>;
}

/** What a gate needs of an audit trail. */
export interface Auditor {
  /** Takes a note without waiting and without throwing. */
  record(note: AuditNote): void;
  /** Resolves once everything recorded so far has been delivered or dropped. */
  flush(): Promise<void>;
}
