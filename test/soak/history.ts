// What a soak run records. Every time is in milliseconds on the one clock of the process that makes the calls.

export const NODES = [0, 1, 2];
/** One node is never restarted, so that its heap sees the whole run. Another can be cut off from the store. */
export const [STEADY, REMOTE] = [0, 1];
export const TRANSPORTS = ["grpc", "connect"] as const;

/** The settings of every node, shortened so that a few seconds of fault outlast them. */
export const SETTINGS = { maxRevocationLag: 2000, refreshGrace: 5000 };

/** How long a fault lasts. */
export const HOLD = SETTINGS.maxRevocationLag + 700;

/** The kinds of fault that a run on each store must have. A fault's name starts with its kind. */
export const STORE_FAULTS = {
  sentinel: ["redis kill", "redis freeze", "failover", "partition"],
  cluster: ["reshard at full speed", "reshard that stalls", "partition"],
  postgres: ["postgres kill", "standby away", "failover", "partition"],
};
export const OTHER_FAULTS = ["key outage", "key rotation", "node restart"];

export const BOUNDS = {
  /** A call that starts this long after a revocation was acknowledged must be refused. There is no allowance on top. */
  revocation: SETTINGS.maxRevocationLag,
  /** For the gate's sweep, and for the end of a stream to reach a client on a busy machine. */
  streamSlack: 3000,
  hang: 15_000,
  recovery: 30_000,
  /** Bytes of heap that a node may gain in the second half of a run, for calls in flight and late warm-up. */
  heapGrowth: 2 * 1024 * 1024,
  bytesPerRevocation: 200,
};

export interface Call {
  kind: "login" | "refresh" | "logout" | "logoutAll" | "unary" | "stream";
  node: number;
  transport: (typeof TRANSPORTS)[number];
  subject: string;
  /** Names the sign-in, or the one token of the outside issuer. */
  session: string;
  /** The key that signed a token of the outside issuer. */
  kid?: string;
  start: number;
  /** When the answer came, or a stream's first message. */
  end: number;
  /** `ok`, a refusal's code, `broken` for a failure that no gate explained, or `hung`. */
  outcome: string;
  reason?: string;
  /** Digests of the refresh token that was sent, and of the one that came back. */
  sent?: string;
  received?: string;
  /** How a stream that was accepted ended. With `ok`, the client closed it. */
  closed?: { at: number; outcome: string; reason?: string };
}

export interface Fault {
  kind: string;
  node?: number;
  start: number;
  end: number;
  /** For a rotation: the key that stopped being published, and when. */
  withdrawn?: { kid: string; at: number };
}

export interface Sample {
  node: number;
  pid: number;
  at: number;
  /** After a full collection, without compiled code. */
  heap: number;
  openStreams: number;
}

export interface History {
  seed: number;
  store: keyof typeof STORE_FAULTS;
  calls: Call[];
  faults: Fault[];
  /** The spans between faults. */
  calms: { start: number; end: number }[];
  /** The last of each node is taken when the load has stopped. */
  samples: Sample[];
  /** What became of processes that nobody stopped. */
  crashes: string[];
}
