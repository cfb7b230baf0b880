// An upload service that enforces limits through `quota serve --api`.
//
//   QUOTA_API_TOKEN=... node service.mjs PORT FOLDER http://127.0.0.1:7070 [MORE_SERVERS]
//   curl -i -H 'X-User: 42' --data-binary @cat.png 127.0.0.1:PORT
//
// It believes the X-User header, and so listens on loopback only.

import { randomInt, randomUUID } from "node:crypto";
import { mkdir, rm, writeFile } from "node:fs/promises";
import http from "node:http";
import https from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const [port, folder, ...servers] = process.argv.slice(2);
const headers = { authorization: `Bearer ${process.env.QUOTA_API_TOKEN}` };
const pauses = [0, 100, 500, 2000, 5000, 10000]; // milliseconds, which add up to more than a failover

/** @typedef {{files: number, bytes: number}} Amount */
/** @typedef {{status: number, body?: string, retryAfter?: string}} Answer */

/** @param {string} segment */
const escape = (segment) => encodeURIComponent(segment).replaceAll(".", "%2E");

/**
 * Does without fetch, which takes a user ".." out of the path even if it is escaped.
 * @type {(server: string, method: string, path: string, amount?: Amount) => Promise<Answer>}
 */
async function send(server, method, path, amount) {
  const { request } = server.startsWith("https:") ? https : http;
  /** @type {http.IncomingMessage} */
  const response = await new Promise((resolve, reject) => {
    request(server, { method, path, headers, signal: AbortSignal.timeout(30000) }, resolve)
      .on("error", reject)
      .end(JSON.stringify(amount));
  });
  return { status: response.statusCode ?? 502, body: await text(response), retryAfter: response.headers["retry-after"] };
}

/**
 * Tries the servers in turn. The path has the upload's id, so a repeat is safe.
 * @type {(method: string, path: string, amount?: Amount) => Promise<Answer>}
 */
async function call(method, path, amount) {
  /** @type {Answer} */
  let answer = { status: 502 };
  let turn = randomInt(servers.length);
  for (const pause of pauses) {
    await sleep(pause);
    turn = (turn + 1) % servers.length;
    const wasUnknown = answer.status === 504;
    try {
      answer = await send(servers[turn], method, path, amount);
    } catch {
      continue;
    }
    // On Redis without scripts, an unknown outcome stays unknown.
    if (answer.status < 502 || (answer.status === 504 && wasUnknown)) break;
  }
  return answer;
}

/** @type {(request: http.IncomingMessage) => Promise<Answer>} */
async function receive(request) {
  const length = request.headers["content-length"];
  if (length === undefined) return { status: 411 };
  const name = randomUUID();
  const user = escape(String(request.headers["x-user"] ?? ""));
  const upload = `/v1/users/${user}/uploads/${name}`;
  const amount = { files: 1, bytes: Number(length) };

  const reserved = await call("PUT", upload, amount);
  if (reserved.status !== 200) return reserved;
  try {
    await writeFile(join(folder, name), request);
  } catch (error) {
    console.error(error);
    await call("DELETE", upload);
    await rm(join(folder, name), { force: true });
    return { status: 500 };
  }
  const committed = await call("POST", `${upload}/commit`, amount);
  if (committed.status !== 200) console.error("may not have counted:", upload, amount);
  return { status: 201, body: name };
}

await mkdir(folder, { recursive: true });
const server = http.createServer(async (request, response) => {
  const answer = request.method === "POST" ? await receive(request) : { status: 405 };
  if (answer.retryAfter) response.setHeader("retry-after", answer.retryAfter);
  response.writeHead(answer.status).end(answer.body);
});
server.listen(Number(port), "127.0.0.1", () => {
  const address = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`http://127.0.0.1:${address.port}/`);
});
