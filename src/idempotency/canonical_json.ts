/** A string, with the colon that makes it a name; or a number. */
const TOKEN = /"([^"\\]*(?:\\.[^"\\]*)*)"(\s*:)?|-?\d[\d.eE+-]*/g;

/**
 * One text for all layouts of a JSON value. A number stays as it was written, since parsing would round two long ones
 * to the same. Undefined if this is not JSON, or if an object has a name twice, which parsers read in different ways.
 */
export function canonicalJson(json: string): string | undefined {
  let namesLeft = 0;
  const tag = (token: string, text?: string, colon?: string) => {
    if (colon) namesLeft++;
    return colon ? token : text === undefined ? `"number ${token}"` : `"string ${text}"`;
  };
  const write = (value: unknown): string => {
    if (Array.isArray(value)) return `[${value.map(write).join()}]`;
    if (typeof value !== "object" || value === null) return JSON.stringify(value);
    const fields = Object.entries(value).map(([name, item]) => `${JSON.stringify(name)}:${write(item)}`);
    namesLeft -= fields.length;
    return `{${fields.sort().join()}}`;
  };
  try {
    JSON.parse(json);
    const canonical = write(JSON.parse(json.replace(TOKEN, tag)));
    return namesLeft === 0 ? canonical : undefined;
  } catch {
    // It is not JSON, or it is nested more deeply than the stack allows.
    return undefined;
  }
}
