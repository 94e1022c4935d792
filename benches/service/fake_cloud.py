"""As much of Cloud Storage and BigQuery as loading takes, at as little cost as possible.

Objects in the bucket `inbox` are generated from their names. Staged rows are counted and discarded, and
a load job adds their count to the total that `GET /loaded` gives. It prints its port, and serves for ever.
Its argument is the MB/s at which it takes each upload.
"""

import itertools
import json
import sys
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import workload

JOB_SECONDS = 1

Json = dict[str, Any]


@dataclass
class Stored:
    resource: Json
    content: bytes
    rows: int


def resource(name: str, generation: int, size: int) -> Json:
    created = datetime.now(UTC).isoformat()
    return {"name": name, "generation": str(generation), "size": str(size), "timeCreated": created}


class Cloud(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, upload_speed: float) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.upload_speed = upload_speed
        self.lock = threading.Lock()
        self.generations = itertools.count(1)
        self.objects: dict[str, Stored] = {}
        self.uploaded_rows: dict[str, int] = {}
        self.table: Json | None = None
        self.job_ends: dict[str, float] = {}
        self.rows = 0


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Cloud

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def handle_call(self) -> None:
        url = urlsplit(self.path)
        self.query = dict(parse_qsl(url.query))
        self.body = self.read_body()
        time.sleep(len(self.body) / workload.MEGABYTE / self.server.upload_speed)
        match [self.command, *map(unquote, url.path.split("/")[1:])]:
            case ["GET", "storage", "v1", "b", "inbox", "o", name]:
                self.generate(name)
            case ["PUT", "session", name]:
                self.take_chunk(name)
            case call:
                with self.server.lock:
                    self.change_state(call)

    do_GET = do_POST = do_PUT = do_DELETE = handle_call

    def read_body(self) -> bytes:
        if "Transfer-Encoding" not in self.headers:
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        chunks: list[bytes] = []
        while not chunks or chunks[-1]:
            chunks.append(self.rfile.read(int(self.rfile.readline(), 16)))
            self.rfile.readline()
        return b"".join(chunks)

    def change_state(self, call: list[str]) -> None:
        cloud = self.server
        match call:
            case ["GET", "loaded"]:
                self.reply({"rows": cloud.rows, "jobs": len(cloud.job_ends)})
            case ["GET", "storage", "v1", "b", _, "o"]:
                names = sorted(name for name in cloud.objects if name.startswith(self.query["prefix"]))
                self.reply({"items": [cloud.objects[name].resource for name in names]})
            case ["POST", "upload", "storage", "v1", "b", _, "o"]:
                self.write(self.query["name"])
            case [_, "storage", "v1", "b", _, "o", name] if name in cloud.objects:
                self.read_or_delete(name)
            case ["POST", "bigquery", *_, "tables"]:
                cloud.table = json.loads(self.body) | {"type": "TABLE"}
                self.reply(cloud.table)
            case ["GET", "bigquery", *_, "tables", _] if cloud.table:
                self.reply(cloud.table)
            case ["POST", "bigquery", *_, "jobs"]:
                self.start_job(json.loads(self.body))
            case ["GET", "bigquery", *_, "jobs", job] if job in cloud.job_ends:
                self.reply(
                    {"status": {"state": "DONE" if time.monotonic() > cloud.job_ends[job] else "RUNNING"}}
                )
            case _:
                self.refuse(404)

    def generate(self, name: str) -> None:
        block, repetitions = workload.content(name)
        size = len(block.data) * repetitions
        if self.query.get("alt") != "media":
            return self.reply(resource(name, 1, size))
        self.send_head(
            200, size, {"x-goog-generation": "1", "x-goog-hash": f"crc32c={block.checksum(repetitions)}"}
        )
        for _ in range(repetitions):
            self.wfile.write(block.data)

    def is_unchanged(self, name: str) -> bool:
        live = self.server.objects[name].resource["generation"] if name in self.server.objects else "0"
        return self.query.get("ifGenerationMatch", live) == live

    def write(self, name: str) -> None:
        if not self.is_unchanged(name):
            return self.refuse(412)
        if self.query["uploadType"] == "resumable":
            self.server.uploaded_rows[name] = 0
            session = f"http://127.0.0.1:{self.server.server_port}/session/{name.replace('/', '%2F')}"
            return self.send_head(200, 0, {"Location": session})
        # The content is the second of two parts. It is not copied, since most are only counted.
        start = self.body.index(b"\r\n\r\n", self.body.index(b"\r\n\r\n") + 4) + 4
        end = self.body.rindex(b"\r\n--")
        content = b"" if "/rows/" in name else self.body[start:end]
        self.store(name, content, end - start, self.body.count(b"\n", start, end))

    def take_chunk(self, name: str) -> None:
        self.server.uploaded_rows[name] += self.body.count(b"\n")
        span, size = self.headers["Content-Range"].split("/")
        if size == "*":
            return self.send_head(308, 0, {"Range": f"bytes=0-{span.split('-')[1]}"})
        with self.server.lock:
            self.store(name, b"", int(size), self.server.uploaded_rows.pop(name))

    def store(self, name: str, content: bytes, size: int, rows: int) -> None:
        stored = Stored(resource(name, next(self.server.generations), size), content, rows)
        self.server.objects[name] = stored
        self.reply(stored.resource)

    def read_or_delete(self, name: str) -> None:
        stored = self.server.objects[name]
        if not self.is_unchanged(name):
            self.refuse(412)
        elif self.command == "DELETE":
            del self.server.objects[name]
            self.send_head(204, 0, {})
        elif self.query.get("alt") == "media":
            self.send_head(200, len(stored.content), {"x-goog-generation": stored.resource["generation"]})
            self.wfile.write(stored.content)
        else:
            self.reply(stored.resource)

    def start_job(self, job: Json) -> None:
        cloud, job_id = self.server, job["jobReference"]["jobId"]
        if job_id in cloud.job_ends:
            return self.refuse(409)
        cloud.job_ends[job_id] = time.monotonic() + JOB_SECONDS
        cloud.rows += sum(
            cloud.objects[uri.split("/", 3)[3]].rows for uri in job["configuration"]["load"]["sourceUris"]
        )
        self.reply({"status": {"state": "RUNNING"}})

    def send_head(self, status: int, length: int, headers: dict[str, str]) -> None:
        self.send_response_only(status)
        for name, value in (headers | {"Content-Length": str(length)}).items():
            self.send_header(name, value)
        self.end_headers()

    def reply(self, value: object, status: int = 200) -> None:
        body = json.dumps(value).encode()
        self.send_head(status, len(body), {"Content-Type": "application/json"})
        self.wfile.write(body)

    def refuse(self, status: int) -> None:
        self.reply({"error": {"code": status, "message": self.path}}, status)


if __name__ == "__main__":
    with Cloud(float(sys.argv[1])) as cloud:
        print(cloud.server_port, flush=True)
        cloud.serve_forever()
