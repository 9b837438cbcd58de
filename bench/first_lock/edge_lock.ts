import { Locker } from "../../mod.ts";
import { firstLock } from "./program.ts";

export default firstLock((redis, key) => new Locker({ redis }).withLock(key, () => {}));
