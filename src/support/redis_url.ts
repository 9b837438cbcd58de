// The address of a Redis as a user types it, for the command line and the proxy.

export const REDIS_URL_FORM =
  "a URL like redis://USER:PASSWORD@HOST:PORT/0 or rediss://..., with the password's punctuation percent-encoded";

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
