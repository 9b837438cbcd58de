import { Buffer } from "node:buffer";
import type { IncomingMessage } from "node:http";

/** A Redis command, its name in capitals. */
export type Command = [name: string, ...args: string[]];
export type Reply = { result: unknown } | { error: string };

/** What an HTTP request asks for. */
export type Call =
  | { route: "command" | "pipeline" | "multi-exec"; commands: Command[] }
  | { route: "subscribe"; commands: Command[]; channel: string };

/** A request that is answered with this status and `{ error }`. */
export class Refusal extends Error {
  constructor(readonly status: number, message: string) {
    super(message);
  }
}

const MAX_BODY = 10 * 1024 * 1024;

/** Reads past the cap without keeping the bytes, so that the client is listening when it is refused. */
export function readBody(request: IncomingMessage): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    request.on("data", (chunk: Buffer) => {
      size += chunk.length;
      if (size <= MAX_BODY) chunks.push(chunk);
    });
    request.on("error", reject);
    request.on("end", () => {
      if (size <= MAX_BODY) resolve(Buffer.concat(chunks));
      else reject(new Refusal(413, `ERR max request size exceeded. Limit: ${MAX_BODY} bytes, Actual: ${size} bytes`));
    });
  });
}

export function parseCall(url: URL, body: string): Call {
  const path = url.pathname === "/" ? [] : url.pathname.slice(1).split("/").map(decodeSegment);
  const route = path[0]?.toLowerCase();
  if (route === undefined) return { route: "command", commands: [toCommand(parseJson(body))] };
  if (route === "pipeline" || route === "multi-exec") {
    const list = parseJson(body);
    if (!Array.isArray(list) || !list.length) throw new Refusal(400, `ERR ${route} takes a list of commands`);
    return { route, commands: list.map(toCommand) };
  }
  if (route === "subscribe") {
    const channel = path.slice(1).join("/");
    if (!channel) throw new Refusal(400, "ERR wrong number of arguments for 'subscribe' command");
    return { route, channel, commands: [["SUBSCRIBE", channel]] };
  }
  // In the path form, the body is one more argument, and the query gives any after it.
  const query = [...url.searchParams].filter(([name]) => name !== "_token");
  const tail = query.flatMap(([name, value]) => value ? [name, value] : [name]);
  return { route: "command", commands: [toCommand([...path, ...(body ? [body] : []), ...tail])] };
}

function decodeSegment(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    throw new Refusal(400, "ERR failed to parse the path");
  }
}

function parseJson(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    throw new Refusal(400, "ERR failed to parse command: the body is not JSON");
  }
}

export function toCommand(value: unknown): Command {
  if (!Array.isArray(value) || !value.length || value.some((arg) => typeof arg === "object")) {
    throw new Refusal(400, "ERR failed to parse command: expected a list of strings and numbers");
  }
  const [name, ...args] = value.map(String);
  return [name.toUpperCase(), ...args];
}

/** Turns Redis's bytes into JSON values. */
export function encode(value: unknown, base64: boolean): unknown {
  if (Array.isArray(value)) return value.map((item) => encode(item, base64));
  // The embedded Redis gives a hash as an object, where the REST API gives a flat list.
  if (value?.constructor === Object) return encode(Object.entries(value as object).flat(), base64);
  if (!Buffer.isBuffer(value)) return value;
  const text = value.toString();
  return base64 && text !== "OK" ? value.toString("base64") : text;
}
