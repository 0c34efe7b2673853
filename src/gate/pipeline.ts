import type { Rulebook } from "../policy/rulebook.js";
import type { ConcurrencyLimit } from "./concurrency-limit.js";
import type { CredentialCache } from "./credential-cache.js";
import type { EnrichmentCache } from "./enrichment-cache.js";
import type { Settings } from "./options.js";
import type { Reporter } from "./reporter.js";
import type { LiveRevocations } from "./revocations.js";
import type { Sources } from "./sources.js";
import type { OpenStreams } from "./streams.js";
import type { Versions } from "./versions.js";

/** The parts of a gate, in the order in which a call meets them. */
export interface Pipeline {
  readonly closed: boolean;
  readonly settings: Settings;
  readonly rulebook: Rulebook;
  readonly sources: Sources;
  readonly lookups: ConcurrencyLimit;
  readonly credentials: CredentialCache;
  readonly revocations: LiveRevocations;
  readonly enrichments: EnrichmentCache;
  readonly reporter: Reporter;
  readonly versions: Versions;
  readonly streams: OpenStreams;
}
