/** Throws a `TypeError` or `RangeError` that names the option, unless the value is good. */
export type Check = (name: string, value: unknown) => void;

export function expect(holds: unknown, name: string, what: string): asserts holds {
  if (!holds) throw new TypeError(`${name} must be ${what}`);
}

/** For a value of the right type. The caller tests it, so that a good value costs no message. */
export function outOfRange(name: string, what: string): never {
  throw new RangeError(`${name} must be ${what}`);
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function number(min: number, max = Infinity, unit = ""): Check {
  return (name, value) => {
    expect(typeof value === "number", name, "a number");
    if (!(value >= min && value <= max)) {
      outOfRange(name, `${max < Infinity ? `from ${min} to ${max}` : `at least ${min}`}${unit}: ${value}`);
    }
  };
}

export function duration(min: number, max?: number): Check {
  return number(min, max, " ms");
}

/** A whole number, or `Infinity` where `max` allows it. */
export function whole(min: number, max = Infinity): Check {
  return (name, value) => {
    number(min, max)(name, value);
    if (Math.floor(value as number) !== value) outOfRange(name, `a whole number: ${value}`);
  };
}

/** A whole number up to `Number.MAX_SAFE_INTEGER`. */
export function safeInteger(min: number): Check {
  return whole(min, 2 ** 53 - 1);
}

export function oneOf(...choices: unknown[]): Check {
  return (name, value) =>
    expect(choices.includes(value), name, choices.map((choice) => JSON.stringify(choice)).join(" or "));
}

export const boolean: Check = oneOf(true, false);

export const callable: Check = (name, value) => expect(typeof value === "function", name, "a function");

export function orFunction(check: Check): Check {
  return (name, value) => typeof value === "function" || check(name, value);
}

export function byteLength(text: string): number {
  return new TextEncoder().encode(text).length;
}

/** Half of a surrogate pair has no UTF-8 form, so two such texts would be one key in Redis. */
export function text(minBytes: number, maxBytes: number): Check {
  return (name, value) => {
    expect(typeof value === "string", name, "a string");
    const tooLong = value.length * 3 > maxBytes && byteLength(value) > maxBytes;
    if (value.length < minBytes || tooLong || /\p{Cs}/u.test(value)) {
      outOfRange(name, `${minBytes} to ${maxBytes} bytes of well-formed text`);
    }
  };
}

/** Checks each option by its rule, and gives those that are set. A name without a rule is taken for a typo. */
export function checkOptions<T extends object>(options: T, rules: Record<string, Check>, required: string[] = []): T {
  expect(isObject(options), "options", "an object");
  const set: Record<string, unknown> = {};
  for (const name of [...required, ...Object.keys(options)]) {
    if (options[name] === undefined && !required.includes(name)) continue;
    if (!Object.hasOwn(rules, name)) throw new TypeError(`unknown option: ${name}`);
    rules[name](name, set[name] = options[name]);
  }
  return set as T;
}
