import { type LanguageModel, simulateReadableStream } from "npm:ai@^7.1.5";
import { MockLanguageModelV4 } from "npm:ai@^7.1.5/test";

const PACE = { initialDelayInMs: 600, chunkDelayInMs: 120 };
const FILLER = "I am a mock model, and I write slowly so that you have time to interrupt me. " +
  "Press Stop, or send another message, in this window or the other one. The end.";

const FINISH = {
  type: "finish",
  finishReason: { unified: "stop", raw: undefined },
  usage: {
    inputTokens: { total: 0, noCache: 0, cacheRead: 0, cacheWrite: 0 },
    outputTokens: { total: 0, text: 0, reasoning: 0 },
  },
} as const;

/** Stands for a provider's model. It says what it was given, which shows whether the last reply was saved in time. */
export function mockModel(): LanguageModel {
  return new MockLanguageModelV4({
    doStream({ prompt }) {
      const [messages, replies] = ["user", "assistant"].map((role) => prompt.filter((each) => each.role === role));
      const words = `Messages read: ${messages.length}. Replies read: ${replies.length}. ${FILLER}`
        .split(/(?= )/);
      const chunks = [
        { type: "text-start", id: "reply" } as const,
        ...words.map((delta) => ({ type: "text-delta", id: "reply", delta }) as const),
        { type: "text-end", id: "reply" } as const,
        FINISH,
      ];
      return Promise.resolve({ stream: simulateReadableStream({ chunks, ...PACE }) });
    },
  });
}
