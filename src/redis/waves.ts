const MOST_COMMANDS = 100;
const MOST_CHARACTERS = 1_000_000;

interface Wave {
  commands: number;
  characters: number;
  /** Undefined for the first wave of a burst, which goes at once. */
  start?: Promise<void>;
  /** Resolves when the SDK has sent it. */
  sent: Promise<void>;
}

const lastWaveOf = new WeakMap<object, Wave>();

/**
 * The SDK sends all commands of a few microtasks as one request. This cuts a burst into waves, so that a request stays
 * under the size limit, and the store works on one wave while we read the answers to another. It uses no timer.
 *
 * Gives the promise to await before sending a command of this size, if there is one.
 */
export function joinWave(client: object, characters: number): Promise<void> | undefined {
  let wave = lastWaveOf.get(client);
  if (!wave || wave.commands >= MOST_COMMANDS || wave.characters + characters > MOST_CHARACTERS) {
    const start = wave?.sent;
    const next: Wave = { commands: 0, characters: 0, start, sent: afterPipelining(start) };
    next.sent.then(() => lastWaveOf.get(client) === next && lastWaveOf.delete(client));
    lastWaveOf.set(client, wave = next);
  }
  wave.commands++;
  wave.characters += characters;
  return wave.start;
}

async function afterPipelining(start?: Promise<void>): Promise<void> {
  await start;
  for (let microtasks = 0; microtasks < 6; microtasks++) await undefined;
}
