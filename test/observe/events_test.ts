import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { otelListener } from "edge-lock/otel";
import { MeterProvider, MetricReader } from "npm:@opentelemetry/sdk-metrics@2.12.1";
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from "npm:@opentelemetry/sdk-trace-base@2.12.2";
import { consoleLogger, type LockEvent, LockLostError, sample, UsageStats } from "../../mod.ts";
import { aborted, sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("one acquisition's events share an id, and carry the time waited and held", async (world) => {
  await (await (await world.another()).locker.acquire("k", { ttl: 300 })).detach();
  await world.locker.tryAcquire("k");
  await world.locker.withLock("k", (lease) => lease.extend().then(() => sleep(50)), { tags: { route: "r" } });
  const [busy, ...rest] = world.events;
  assertEquals(world.events.map(({ type }) => type), ["busy", "queued", "acquired", "renewed", "released"]);
  assert(rest.every(({ id, key, tags }) => id === rest[0].id && id !== busy.id && key === "k" && tags.route === "r"));
  assert(rest[3].waited > 100 && rest[3].held >= 49 && rest[1].held < rest[3].held);
});

test("a listener that throws, rejects or hangs harms no lock and no other listener", async (world) => {
  const types: string[] = [];
  const onEvent = [
    () => JSON.parse(""),
    () => Promise.reject(new Error()),
    () => new Promise(() => {}),
    (e: LockEvent) => types.push(e.type),
  ];
  assertEquals([await world.lockerWith({ onEvent }).withLock("k", () => 1), types], [1, ["acquired", "released"]]);
});

test("sampling keeps or drops an acquisition whole, and never drops a loss", async (world) => {
  const [some, none]: LockEvent[][] = [[], []];
  const locker = world.lockerWith({ onEvent: [sample((e) => some.push(e), 0.5), sample((e) => none.push(e), 0)] });
  await Promise.all(times(100, (i) => locker.withLock(`k${i}`, () => {})));
  const kept = [...Map.groupBy(some, ({ id }) => id).values()];
  assert(kept.length > 15 && kept.length < 85 && kept.every((events) => events.length === 2));
  await assertRejects(() => locker.withLock("k", (l) => aborted(l.signal), { ttl: 150, renew: false }), LockLostError);
  world.proxy.inject("quota");
  await locker.acquire("k").catch(() => {});
  assertEquals(none.map(({ type }) => type), ["lost", "error"]);
});

test("the console logger writes one line an event", async (world) => {
  const lines: string[] = [];
  const onEvent = consoleLogger({ log: (line) => lines.push(line), warn: (line) => lines.push(line) });
  await world.lockerWith({ onEvent }).withLock("a\n\u009b", () => {});
  assertEquals(lines.length, 2);
  assertMatch(lines[1], /^edge-lock released "a\\n\\u009b" fence=\d{16} waited=\d+ms held=\d+ms$/);
});

test("OpenTelemetry gets wait and hold spans, and histograms without the key, with the type of each error", async (world) => {
  const spans = new InMemorySpanExporter();
  const reader = new class extends MetricReader {
    onShutdown = () => Promise.resolve();
    onForceFlush = () => Promise.resolve();
  }();
  const tracer = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }).getTracer("test");
  const meter = new MeterProvider({ readers: [reader] }).getMeter("test");
  const locker = world.lockerWith({ onEvent: otelListener({ tracer, meter }), tags: { route: "r" } });
  await locker.withLock("secret", () => locker.tryAcquire("secret").then(() => sleep(50)));

  const finished = spans.getFinishedSpans();
  const summary = finished.map(({ name, attributes }) =>
    `${name} ${attributes["lock.outcome"]} ${attributes["lock.keys"]}`
  );
  assertEquals(summary, ["lock.wait acquired secret", "lock.wait busy secret", "lock.hold released secret"]);
  assert(finished[2].duration[0] * 1e9 + finished[2].duration[1] > 48e6);
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  assertEquals(metrics.map(({ descriptor }) => descriptor.name), ["lock.wait.duration", "lock.hold.duration"]);
  assertEquals(metrics[1].dataPoints[0].attributes, { "lock.tag.route": "r", "lock.outcome": "released" });
  assert(!JSON.stringify(metrics).includes("secret"));

  await assertRejects(() => locker.withLock("k", (l) => aborted(l.signal), { ttl: 150, renew: false }), LockLostError);
  world.proxy.inject("quota");
  await locker.acquire("k").catch(() => {});
  const errorTypes = (points: { attributes: Record<string, unknown> }[]) =>
    points.flatMap(({ attributes }) => attributes["error.type"] ?? []);
  assertEquals(errorTypes(spans.getFinishedSpans()), ["lost", "quota"]);
  const later = (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics;
  assertEquals(later.map(({ dataPoints }) => errorTypes(dataPoints)), [["quota"], ["lost"]]);
});

test("each listener reports an interrupted waiter and an interrupted holder", async (world) => {
  const lines: string[] = [];
  const spans = new InMemorySpanExporter();
  const tracer = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }).getTracer("test");
  const stats = new UsageStats({ redis: world.redis });
  const logger = consoleLogger({ log: (line) => lines.push(line), warn() {} });
  const locker = world.lockerWith({ onEvent: [logger, otelListener({ tracer }), stats.listener], interruptible: true });
  const holder = await locker.acquire("k");
  const { result } = await world.enqueue("k", 1, () => locker.acquire("k"));
  await locker.interrupt("k", { reason: "stop\x1b" });
  await Promise.all([aborted(holder.signal), result.catch(() => {})]);
  await holder.release();

  const logged = lines.filter((line) => line.includes("interrupted")).map((line) => line.replace(/=\d+/g, "=0"));
  assertEquals(logged.sort(), [
    'edge-lock interrupted "k" fence=0 waited=0ms held=0ms reason="stop\\u001b"',
    'edge-lock interrupted "k" waited=0ms held=0ms reason="stop\\u001b"',
  ]);
  const traced = spans.getFinishedSpans().map(({ name, attributes }) => `${name} ${attributes["lock.outcome"]}`);
  assertEquals(traced.sort(), [
    "lock.hold released",
    "lock.interrupt interrupted",
    "lock.wait acquired",
    "lock.wait interrupted",
  ]);
  await stats.flush();
  const { requests, grants, refusals } = await stats.totals();
  assertEquals([requests, grants, refusals], [2, 1, 0]);
});

test("statistics add up by tag, once each, and no lock waits for them", async (world) => {
  const side = await world.another();
  const stats = new UsageStats({ redis: side.redis });
  const locker = world.lockerWith({ onEvent: stats.listener });
  side.proxy.inject("twice", { ms: 0 });
  const kept: Promise<unknown>[] = [];
  const options = { tags: { team: "a:1", route: "r" }, waitUntil: (work: Promise<unknown>) => void kept.push(work) };
  await locker.withLock("k", () => locker.tryAcquire("k", { ...options, wait: 100 }), options);
  await Promise.all(kept);
  const { waited, held, ...counts } = await stats.totals("team", "a:1");
  assertEquals([counts, waited >= 100, held >= 100], [{ requests: 2, grants: 1, refusals: 1 }, true, true]);

  await locker.withLock("k", () => {}, { tags: { team: "b" } });
  await stats.flush();
  assertEquals([await stats.tags(), await stats.values("team")], [["route", "team"], ["a:1", "b"]]);
  assertEquals([(await stats.totals()).requests, (await stats.totals("team", "none")).requests], [3, 0]);

  side.proxy.inject("hang");
  assertEquals(await Promise.race([locker.withLock("k", () => "locked"), sleep(2_000)]), "locked");
});
