// `deno task test:package`. It needs npm and its registry, so `deno task test` leaves it out.
import "./install.ts";
import "./command.ts";
import "./runtimes.ts";
import "./invisible.ts";
import "./frameworks.ts";
import "./recipes.ts";
import "./examples.ts";
import "./tus.ts";
import "./chat.ts";
