export async function hexDigest(algorithm: "SHA-1" | "SHA-256", data: string | BufferSource): Promise<string> {
  const digest = await crypto.subtle.digest(
    algorithm,
    typeof data === "string" ? new TextEncoder().encode(data) : data,
  );
  return Array.from(new Uint8Array(digest), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** FNV-1a, for names that may collide without harm. Unlike a digest it takes no time, so it suits fake timers. */
export function quickHash(text: string): string {
  let hash = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return (hash >>> 0).toString(16);
}
