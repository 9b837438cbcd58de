const MAX_LINE = 65_536;

/**
 * Makes a reader for a `text/event-stream`. Feed it chunks, cut anywhere; it gives the value of each complete
 * `data` line. Our messages are one line each, so it does not wait for the blank line that ends an event.
 *
 * @throws {RangeError} From the reader, on a line too long to be ours.
 */
export function dataLines(): (chunk: Uint8Array) => string[] {
  const decoder = new TextDecoder();
  let partial = "";
  return (chunk) => {
    const lines = (partial + decoder.decode(chunk, { stream: true })).split(/[\r\n]/);
    partial = lines.pop()!;
    if (partial.length > MAX_LINE) throw new RangeError("line too long");
    return lines.flatMap((line) => /^data: ?(.*)$/s.exec(line)?.[1] ?? []);
  };
}
