export async function hexDigest(algorithm: "SHA-1" | "SHA-256", data: string | BufferSource): Promise<string> {
  const digest = await crypto.subtle.digest(
    algorithm,
    typeof data === "string" ? new TextEncoder().encode(data) : data,
  );
  return Array.from(new Uint8Array(digest), (byte) => byte.toString(16).padStart(2, "0")).join("");
}
