// Takes the place of the chat example's model, so that no test in a browser has to outrun a reply.
// It finishes only if the last message ends with a full stop. Otherwise it waits, until it is stopped.
export const mockModel = () => ({
  specificationVersion: "v2",
  provider: "test",
  modelId: "waiting",
  supportedUrls: {},
  doStream: ({ prompt, abortSignal }) => ({
    stream: new ReadableStream({
      async start(controller) {
        const [messages, replies] = ["user", "assistant"].map((role) => prompt.filter((each) => each.role === role));
        const write = (delta) => controller.enqueue({ type: "text-delta", id: "reply", delta });
        abortSignal.addEventListener("abort", () => controller.error(abortSignal.reason));
        await new Promise((resolve) => setTimeout(resolve, 600));
        abortSignal.throwIfAborted();
        controller.enqueue({ type: "text-start", id: "reply" });
        write(`Messages read: ${messages.length}. Replies read: ${replies.length}.`);
        if (!messages.at(-1).content[0].text.endsWith(".")) return;
        write(" The end.");
        controller.enqueue({ type: "finish", finishReason: "stop", usage: {} });
        controller.close();
      },
    }),
  }),
});
