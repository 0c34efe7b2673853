const MAX_TEXT = 2000;
const MAX_SECRETS = 100;
/** A longer secret is found by this much of its start. */
const MAX_NEEDLE = 256;

/**
 * The start of a text, with `label` in place of each secret. A client chooses the secrets and, through an error that
 * quotes them, the text. So each is looked for in the original alone, and both the work and the result are bounded.
 */
export function redact(text: string, secrets: readonly string[], label = "[secret]"): string {
  if (secrets.length > MAX_SECRETS) return label;
  const searched = text.slice(0, MAX_TEXT + MAX_NEEDLE);
  const hidden = new Uint8Array(Math.min(text.length, MAX_TEXT));
  for (const secret of secrets.filter(Boolean)) {
    const needle = secret.slice(0, MAX_NEEDLE);
    for (let at = searched.indexOf(needle); at >= 0; at = searched.indexOf(needle, at + 1)) {
      hidden.fill(1, at, at + secret.length);
    }
  }
  return hidden.reduce((shown, isHidden, at) => shown + (!isHidden ? text[at] : hidden[at - 1] ? "" : label), "");
}
