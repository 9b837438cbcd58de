/** Makes a table by name, of which each database has one in this process, however many Lockers use it. */
export function perScope<Value>(): (database: { scope: object }) => Map<string, Value> {
  const tables = new WeakMap<object, Map<string, Value>>();
  return ({ scope }) => tables.get(scope) ?? tables.set(scope, new Map()).get(scope)!;
}
