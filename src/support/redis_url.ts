// The address of a Redis as a user types it, for the command line and the proxy.

export const REDIS_URL_FORM =
  "a redis:// or rediss:// URL with a host, in which the password's punctuation is percent-encoded";

/**
 * Whether every client reads `text` in one way. A bare `/`, `?`, `#` or `%` in a password would make some take part
 * of it for the host, or quote it in an error.
 */
export function isRedisUrl(text: string): boolean {
  try {
    decodeURIComponent(text);
    return /^rediss?:\/\/([^\s/?#\\]*@)?[^\s/?#\\@]+(\/\d*)?(\?[^\s#@]*)?$/.test(text) && new URL(text).hostname !== "";
  } catch {
    return false;
  }
}

/** A server's error may quote the password that it was sent. ioredis also takes one from the query. */
export function withoutPassword(message: string, url: string): string {
  const { password, searchParams } = new URL(url);
  const secrets = [decodeURIComponent(password), ...searchParams.getAll("password")].filter(Boolean);
  return secrets.reduce((text, secret) => text.replaceAll(secret, "[password]"), message);
}
