// `deno doc --lint`, less its complaint that our signatures name the peers' types, and two defaults, without exporting them.
const args = ["doc", "--lint", "mod.ts", "src/fetch/mod.ts", "src/proxy/mod.ts", "src/observe/otel.ts"];
const { stderr } = await new Deno.Command(Deno.execPath(), { args, env: { NO_COLOR: "1" } }).output();
const allowed =
  /private type '(Context|Env|Input|Next|Open|OpenInput|Hook|StatusOf|Redis|Tracer|Meter)'|^error: Found \d+ documentation/;
const errors = new TextDecoder().decode(stderr).split(/^(?=error)/m)
  .filter((report) => report.startsWith("error") && !allowed.test(report));
if (errors.length) {
  console.error(errors.join(""));
  Deno.exit(1);
}
