import process from "node:process";
import { readEnvFile } from "./env_file.ts";
import { EXIT, Failure } from "./failure.ts";

/** In the order that `Redis.fromEnv()` prefers them. Each is followed by `_URL` or `_TOKEN`. */
const FAMILIES = ["UPSTASH_REDIS_REST", "KV_REST_API"];
const ENVIRONMENT = "the environment";
/** Within a group, the names decide. `.env` is with the environment, since most apps load it there. */
const USUAL_GROUPS = [[ENVIRONMENT, ".env"], [".env.local"], [".dev.vars"]];

/** A variable that was found. `origin` names it and its place, for messages. */
export interface Setting {
  value: string;
  origin: string;
}

export interface Credentials {
  url: Setting;
  token: Setting;
  /** Another file names a different database. */
  warning?: string;
}

interface Place {
  family: string;
  source: string;
}

/** A file that is named comes first, then the environment, then the usual files. */
export function readCredentials(namedFile?: string): Credentials {
  const groups = namedFile ? [[namedFile], [ENVIRONMENT]] : USUAL_GROUPS;
  const places = groups.flatMap((sources) =>
    FAMILIES.flatMap((family) => sources.map((source) => ({ family, source })))
  );
  const variables = new Map([[ENVIRONMENT, process.env]]);

  const read = ({ family, source }: Place, part: "URL" | "TOKEN"): Setting => {
    if (!variables.has(source)) variables.set(source, readEnvFile(source, source === namedFile) as typeof process.env);
    const name = `${family}_${part}`;
    return { value: variables.get(source)![name]?.trim() ?? "", origin: `${name} in ${source}` };
  };
  const find = (part: "URL" | "TOKEN", among: Place[]): Place => {
    const place = among.find((place) => read(place, part).value);
    if (place) return place;
    const [first, second] = FAMILIES.map((family) => `${family}_${part}`);
    throw bad(`${first} is not set, nor is ${second}; looked in ${groups.flat().join(", ")}`);
  };

  const urlPlace = find("URL", places);
  const tokenPlace = find("TOKEN", [...places.filter(({ family }) => family === urlPlace.family), ...places]);
  const [url, token] = [read(urlPlace, "URL"), read(tokenPlace, "TOKEN")];
  check(url, token);

  const isGuess = !namedFile && urlPlace.source !== ENVIRONMENT;
  const rival = isGuess && places.map((place) => read(place, "URL")).find(({ value }) => value && value !== url.value);
  if (!rival) return { url, token };
  return { url, token, warning: `using ${url.origin}, though ${rival.origin} differs; choose with --dotenv` };
}

function check({ value: url, origin }: Setting, token: Setting): void {
  if (/^rediss?:/i.test(url)) throw bad(`${origin} is a ${url.split(":")[0]}:// address; use the https:// REST URL`);
  if (!/^https?:\/\/[!-~]+$/.test(url) || !URL.canParse(url) || new URL(url).password) {
    throw bad(`${origin} must be an https:// URL, without a password`);
  }
  if (!/^[!-~]+$/.test(token.value)) throw bad(`${token.origin} has a space or a character that no token has`);
}

function bad(message: string): Failure {
  return new Failure(message, EXIT.settings);
}
