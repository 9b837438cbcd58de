// `deno doc --lint`, less its complaint that our signatures name the peers' types and a few helpers, without exporting them.
const args = [
  "doc",
  "--lint",
  "mod.ts",
  "src/fetch/mod.ts",
  "src/tcp/mod.ts",
  "src/proxy/mod.ts",
  "src/observe/otel.ts",
];
const { stderr } = await new Deno.Command(Deno.execPath(), { args, env: { NO_COLOR: "1" } }).output();
const peers = "Context|Env|Input|Next|Redis|Tracer|Meter";
const helpers = "Open|OpenInput|Hook|Hooks|HookedMiddleware|Reply|StatusOf|AlwaysKeyed|Interruptible|OptionArgs";
const allowed = new RegExp(`private type '(${peers}|${helpers})'|^error: Found \\d+ documentation`);
const errors = new TextDecoder().decode(stderr).split(/^(?=error)/m)
  .filter((report) => report.startsWith("error") && !allowed.test(report));
if (errors.length) {
  console.error(errors.join(""));
  Deno.exit(1);
}
