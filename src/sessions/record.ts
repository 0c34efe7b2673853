import { fromJson } from "@bufbuild/protobuf";
import { type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import type { Session } from "../../gen/sallyport/v1/auth_service_pb.js";
import { type SessionRecord_Exchange, SessionRecordSchema } from "../../gen/sallyport/v1/session_record_pb.js";
import { readStored } from "../model/store.js";

/** The hashes of the tokens that took part in a session's latest refresh. */
export type Exchange = Pick<SessionRecord_Exchange, "sent" | "replaced" | "issued">;

/** What a session's record carries from one step to the next. */
export interface Held {
  readonly session: Session;
  readonly claims: string;
  readonly sealedIdToken: string;
}

export function readRecord(text: string): Held & { lastExchange: Exchange | undefined } {
  return readStored("session", text, (json) => {
    const { session, claimsJson, ...rest } = fromJson(SessionRecordSchema, json, { ignoreUnknownFields: true });
    return (
      session && { session, claims: claimsJson, sealedIdToken: rest.sealedIdToken, lastExchange: rest.lastExchange }
    );
  });
}

export const millisOf = (timestamp: Timestamp | undefined): number => (timestamp ? timestampMs(timestamp) : 0);
