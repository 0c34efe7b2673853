// The parts of a caller that an authenticator's options spell out. They are checked and copied at construction.
import type { Authorization, Identity } from "../../gen/sallyport/v1/identity_pb.js";
import { type AuthorizationInit, type IdentityInit, toAuthorization, toIdentity } from "../model/caller.js";
import { checkOptions } from "../options/parse.js";

function parseMessage<Init extends object, Message extends object>(
  name: string,
  init: Init,
  build: (init: Init) => Message,
): Message {
  let message: Message;
  try {
    message = build(init);
  } catch (error) {
    throw new TypeError(`${name}: ${(error as Error).message}`);
  }
  checkOptions(name, init, Object.keys(message) as (keyof Init)[]);
  return message;
}

export function parseAuthorization(name: string, init: AuthorizationInit): Authorization {
  return parseMessage(name, init, toAuthorization);
}

export function parseIdentity(name: string, init: IdentityInit, defaults: IdentityInit): Identity {
  return parseMessage(name, init, (given) => toIdentity({ ...defaults, ...given }));
}
