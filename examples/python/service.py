"""An upload service that enforces limits through `quota serve --api`.

    QUOTA_API_TOKEN=... python3 service.py PORT FOLDER http://127.0.0.1:7070 [MORE_SERVERS]
    curl -i -H 'X-User: 42' --data-binary @cat.png 127.0.0.1:PORT

It believes the X-User header, and so listens on loopback only.
"""

import json
import logging
import os
import random
import sys
import time
import uuid
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

PORT, FOLDER, *SERVERS = sys.argv[1:]
TOKEN = os.environ["QUOTA_API_TOKEN"]
PAUSES = [0, 0.1, 0.5, 2, 5, 10]  # seconds, which add up to more than a failover
log = logging.getLogger("uploads")


class Answer(NamedTuple):
    status: int
    body: bytes = b""
    retry_after: str | None = None


def escape(text: str) -> str:
    return quote(text, safe="").replace(".", "%2E")


def send(method: str, url: str, amount: dict[str, int] | None) -> Answer:
    body = json.dumps(amount).encode() if amount else None
    request = Request(url, body, {"Authorization": f"Bearer {TOKEN}"}, method=method)
    try:
        with urlopen(request, timeout=30) as response:
            return Answer(response.status, response.read())
    except HTTPError as error:
        return Answer(error.code, error.read(), error.headers["Retry-After"])


def call(method: str, path: str, amount: dict[str, int] | None = None) -> Answer:
    """Tries the servers in turn. The path has the upload's id, so a repeat is safe."""
    answer = Answer(502)
    for turn, pause in enumerate(PAUSES, random.randrange(len(SERVERS))):
        time.sleep(pause)
        was_unknown = answer.status == 504
        try:
            answer = send(method, SERVERS[turn % len(SERVERS)] + path, amount)
        except (OSError, HTTPException):
            continue
        # On Redis without scripts, an unknown outcome stays unknown.
        if answer.status < 502 or (answer.status == 504 and was_unknown):
            break
    return answer


class Uploads(BaseHTTPRequestHandler):
    timeout = 60

    def do_POST(self) -> None:
        if "Content-Length" not in self.headers:
            self.reply(Answer(411))
            return
        name = uuid.uuid4().hex
        user = escape(self.headers.get("X-User", ""))
        upload = f"/v1/users/{user}/uploads/{name}"
        amount = {"files": 1, "bytes": int(self.headers["Content-Length"])}

        reserved = call("PUT", upload, amount)
        if reserved.status != 200:
            self.reply(reserved)
            return
        try:
            self.save(Path(FOLDER, name), amount["bytes"])
        except (OSError, EOFError):
            call("DELETE", upload)
            raise
        committed = call("POST", upload + "/commit", amount)
        if committed.status != 200:
            log.error("may not have counted: %s %s", upload, amount)
        self.reply(Answer(201, name.encode()))

    def save(self, path: Path, size: int) -> None:
        content = self.rfile.read(size)
        if len(content) < size:
            raise EOFError("the upload broke off")
        path.write_bytes(content)

    def reply(self, answer: Answer) -> None:
        self.send_response(answer.status)
        self.send_header("Content-Length", str(len(answer.body)))
        if answer.retry_after:
            self.send_header("Retry-After", answer.retry_after)
        self.end_headers()
        self.wfile.write(answer.body)


if __name__ == "__main__":
    Path(FOLDER).mkdir(exist_ok=True)
    server = ThreadingHTTPServer(("127.0.0.1", int(PORT)), Uploads)
    print(f"http://127.0.0.1:{server.server_port}/", flush=True)
    server.serve_forever()
