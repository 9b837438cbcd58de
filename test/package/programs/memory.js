// Uses `memoryRedis` and never closes it. It prints whether the lock works, and whether a large script stays compiled.
import { Locker } from "edge-lock";
import { memoryRedis } from "edge-lock/testing";

const redis = await memoryRedis();
const locker = new Locker({ redis });
const fences = await Promise.all([1, 2, 3].map(() => locker.withLock("k", (lease) => lease.fence)));

// Garbage that nobody collects measures the work: compiling this makes 5,000 strings.
const strings = Array.from({ length: 5000 }, (_, i) => `'text ${i}'`).join();
const script =
  `local function unused() return { ${strings} } end collectgarbage('stop') return collectgarbage('count')`;
const [first, second] = [await redis.eval(script, [], []), await redis.eval(script, [], [])];
console.log(JSON.stringify({ holders: new Set(fences).size, staysCompiled: Math.abs(second - first) < 10 }));
