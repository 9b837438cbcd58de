// How a lease hears at once that another call of its owner, in this process, has extended it. It is plain data that
// the lease reads for itself, so that nothing of one lease runs in another's call.
import { type Extension, idOf, type Store } from "./store/protocol.ts";
import { perScope } from "../redis/knowledge.ts";

export interface ExtensionBox {
  latest?: Extension;
}

const boxesOf = perScope<ExtensionBox>();

export function openBox(store: Store, token: string): ExtensionBox {
  const box = {};
  boxesOf(store).set(idOf(token), box);
  return box;
}

export function closeBox(store: Store, token: string, box: ExtensionBox): void {
  if (boxesOf(store).get(idOf(token)) === box) boxesOf(store).delete(idOf(token));
}

export function deliver(store: Store, extensions: Extension[]): void {
  for (const extension of extensions) {
    const box = boxesOf(store).get(extension.id);
    if (box) box.latest = extension;
  }
}
