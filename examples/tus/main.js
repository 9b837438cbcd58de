import process from "node:process";
import { tus } from "./uploads.js";

const server = tus.listen(Number(process.env.PORT ?? 8000), "127.0.0.1", () => {
  console.log(`Uploads go to http://127.0.0.1:${server.address().port}/files`);
});
