import { createHash } from "node:crypto";
import type { Scene } from "./scene.ts";

const KEPT = 40;

export interface Violation {
  promise: string;
  detail: string;
  /** What led up to it. */
  trace: string[];
}

/** What has happened in a run, and the first promise that was broken. */
export class Trace {
  violation?: Violation;
  sections = 0;
  #lines: string[] = [];
  #hash = createHash("sha1");

  constructor(private scene: Scene) {}

  /** Equal for two runs only if the same things happened at the same times. */
  get digest(): string {
    return this.#hash.copy().digest("hex");
  }

  note(text: string): void {
    const line = `${String(this.scene.now).padStart(9)} ${text}`;
    this.#hash.update(line);
    if (this.#lines.push(line) > KEPT) this.#lines.shift();
  }

  require(holds: unknown, promise: string, detail: () => unknown): void {
    if (holds || this.violation) return;
    const shown = detail();
    this.violation = {
      promise,
      detail: typeof shown === "string" ? shown : JSON.stringify(shown),
      trace: [...this.#lines],
    };
  }
}
