import { assert, assertEquals, assertThrows } from "@std/assert";
import fc from "npm:fast-check@4.11.1";
// The reader has no public door through which its chunks could be cut at will.
import { dataLines } from "../../src/redis/stream.ts";

Deno.test("the event-stream reader gives the same data however the bytes are cut", () => {
  const data = fc.string({ unit: "binary" }).map((text) => text.replace(/[\r\n]/g, ""));
  const event = fc.tuple(
    data,
    fc.constantFrom("\n", "\r\n", "\r"),
    fc.constantFrom("", ": ping", "event: x", "id: data: 1"),
  );
  fc.assert(
    fc.property(fc.array(event), fc.array(fc.nat(400)), (events, cuts) => {
      const text = events.map(([value, end, noise]) => `${noise}${end}data: ${value}${end}${end}`).join("");
      const bytes = new TextEncoder().encode(`${text}data: unfinished`);
      const edges = [0, ...cuts.sort((a, b) => a - b), Infinity];
      const read = dataLines();
      assertEquals(
        edges.slice(1).flatMap((end, i) => read(bytes.slice(edges[i], end))),
        events.map(([value]) => value),
      );
    }),
    { numRuns: 1_000 },
  );
});

Deno.test("the event-stream reader takes any bytes, and refuses a line without end", () => {
  const encode = (text: string) => [...new TextEncoder().encode(text)];
  const piece = fc.oneof(fc.constantFrom("\ndata: ", "\rdata:", "\n", "\r\n").map(encode), fc.array(fc.nat(255)));
  let lines = 0;
  fc.assert(fc.property(fc.array(piece, { minLength: 4 }), (pieces) => {
    const bytes = new Uint8Array([...pieces.flat(), 10]);
    const read = dataLines()(bytes);
    lines += read.length;
    assertEquals(read.length, new TextDecoder().decode(bytes).match(/(^|[\r\n])data:/g)?.length ?? 0);
    assert(read.every((line) => !/[\r\n]/.test(line)));
  }));
  assert(lines > 50, `only ${lines} lines were generated`);
  assertThrows(() => dataLines()(new Uint8Array(70_000)), RangeError);
});
