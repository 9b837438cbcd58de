/** Sends one payment five times at once, and gives how often it was charged. */
export async function payFiveTimes(instances: { name: string; url: string }[]): Promise<number> {
  const headers = { "Idempotency-Key": crypto.randomUUID() };
  const replies = await Promise.all(Array.from({ length: 5 }, async (_, i) => {
    const { name, url } = instances[i % instances.length];
    const response = await fetch(`${url}/payments`, { method: "POST", headers });
    if (!response.ok) throw new Error(`a payment was answered with ${response.status}`);
    const { receipt } = await response.json();
    console.log(
      `  ${name} receipt ${receipt}, ${response.headers.has("Idempotent-Replayed") ? "replayed" : "charged"}`,
    );
    return receipt;
  }));
  const charges = new Set(replies).size;
  console.log(`  sent 5 times, charged ${charges === 1 ? "once" : `${charges} times`}`);
  return charges;
}
