// For `deno task imports`. docs/architecture.md draws these layers.

/** A folder of src/ may import from those in the rows below its own. A folder that is not named here is a feature. */
const ABOVE_FEATURES = [["hono", "fetch", "tcp", "cli", "observe"], ["idempotency"], ["http"]];
const BELOW_FEATURES = [["lock"], ["redis"], ["support"]];

const inside = (rows) => `^src/(${rows.flat().join("|")})/`;
const FEATURE = `^src/(?!(?:${
  [...ABOVE_FEATURES, ...BELOW_FEATURES, "generated", "proxy"].flat().join("|")
})/)([^/]+)/`;
const forbid = (name, from, to) => ({ name, severity: "error", from, to });

const downward = [
  ...ABOVE_FEATURES.slice(1).map((row, i) =>
    forbid("imports-run-down", { path: inside([row]) }, { path: inside(ABOVE_FEATURES.slice(0, i + 1)) })
  ),
  forbid("imports-run-down", { path: FEATURE }, { path: inside(ABOVE_FEATURES) }),
  ...BELOW_FEATURES.map((row, i) =>
    forbid("imports-run-down", { path: inside([row]) }, {
      path: "^src/",
      pathNot: [inside(BELOW_FEATURES.slice(i)), "^src/generated/"],
    })
  ),
];

export default {
  options: { tsPreCompilationDeps: true, includeOnly: "^(mod\\.ts|src/)" },
  forbidden: [
    forbid("no-circle", {}, { circular: true }),
    ...downward,
    forbid("features-are-independent", { path: FEATURE }, { path: FEATURE, pathNot: "^src/$1/" }),
    forbid("own-scripts-only", { path: "^src/(?!generated/)([^/]+)/" }, {
      path: "^src/generated/",
      pathNot: "^src/generated/$1\\.ts$",
    }),
    // The command `proxy` serves one. Nothing imports the command line, so mod.ts cannot reach them that way.
    forbid("no-test-stores", { pathNot: "^src/(proxy/|cli/main\\.ts$)" }, { path: "^src/proxy/" }),
    forbid("nothing-imports-the-command-line", { pathNot: "^src/cli/" }, { path: "^src/cli/" }),
    forbid("only-the-command-line-imports-tcp", { pathNot: "^src/(tcp|cli)/" }, { path: "^src/tcp/" }),
    forbid("nothing-imports-mod", {}, { path: "^mod\\.ts$" }),
    // Others name the type of their argument, and only the command line makes a Locker.
    forbid("locker-is-on-top", { path: "^src/(?!cli/)" }, {
      path: "^src/locker\\.ts$",
      dependencyTypesNot: ["type-only"],
    }),
  ],
};
