/** Imports an optional peer, and says how to install it if it is missing. */
export async function needs<Module>(name: string, load: () => Promise<Module>): Promise<Module> {
  try {
    return await load();
  } catch (cause) {
    throw new Error(`edge-lock/testing needs the package ${name}. Install it: npm install --save-dev ${name}`, {
      cause,
    });
  }
}
