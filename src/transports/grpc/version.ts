import manifest from "@grpc/grpc-js/package.json" with { type: "json" };

const FIRST_SAFE = "1.14.5";

/** Whether grpc-js keeps back a client's certificate that TLS did not verify. An interceptor cannot see the socket. */
export const VERIFIES_CERTIFICATES: boolean = manifest.version.localeCompare(FIRST_SAFE, "en", { numeric: true }) >= 0;

export function requireVerifiedCertificates(): void {
  if (VERIFIES_CERTIFICATES) return;
  throw new TypeError(
    `client certificates need @grpc/grpc-js ${FIRST_SAFE} or later: ` +
      `${manifest.version} hands over certificates that TLS did not verify`,
  );
}
