"""As much of Cloud Storage and BigQuery as loading takes, at as little cost as possible.

Objects in the bucket `inbox` are generated from their names. `GET /loaded` counts the rows that load jobs
have taken, and `GET /usage` tells what the calls so far have cost. The server prints its port, and serves
for ever.
"""

import argparse
import gzip
import itertools
import json
import math
import threading
import time
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import workload

JOB_SECONDS = 1
SOCKET_BUFFER_SECONDS = 0.02

Json = dict[str, Any]


@dataclass
class Stored:
    resource: Json
    content: bytes


@dataclass
class Usage:
    """Cloud Storage bills writes and listings as class A, and reads as class B. Deletions are free."""

    class_a: int = 0
    class_b: int = 0
    downloaded: int = 0
    uploaded: int = 0
    job_submitted_at: float = 0
    job_seen_done_at: float = 0


@dataclass
class Link:
    """A connection that all calls share, in both directions. Its speed is in MB/s."""

    speed: float
    free_at: float = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def carry(self, size: int) -> None:
        with self.lock:
            self.free_at = max(self.free_at, time.monotonic() - SOCKET_BUFFER_SECONDS)
            self.free_at += size / workload.MEGABYTE / self.speed
            wait = self.free_at - time.monotonic()
        time.sleep(max(wait, 0))


def resource(name: str, generation: int, size: int) -> Json:
    created = datetime.now(UTC).isoformat()
    return {"name": name, "generation": str(generation), "size": str(size), "timeCreated": created}


class Cloud(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, upload_speed: float, link_speed: float, latency: float) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.upload_speed, self.link, self.latency = upload_speed, Link(link_speed), latency
        self.usage = Usage()
        self.lock = threading.Lock()
        self.generations = itertools.count(1)
        self.objects: dict[str, Stored] = {}
        self.uploads: dict[str, list[bytes]] = {}
        self.table: Json | None = None
        self.job_ends: dict[str, float] = {}
        self.loaded: list[bytes] = []

    def handle_error(self, request: object, client_address: object) -> None:
        """A service that is killed breaks its connections. Any other fault fails the count of rows."""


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
        self.server.link.carry(len(self.body))
        time.sleep(self.server.latency + len(self.body) / workload.MEGABYTE / self.server.upload_speed)
        self.bill(url.path)
        match [self.command, *map(unquote, url.path.split("/")[1:])]:
            case ["GET", "storage", "v1", "b", "inbox", "o", name]:
                self.generate(name)
            case ["PUT", "session", name]:
                self.take_chunk(name)
            case call:
                with self.server.lock:
                    self.change_state(call)

    do_GET = do_POST = do_PUT = do_DELETE = handle_call

    def bill(self, path: str) -> None:
        with self.server.lock:
            usage = self.server.usage
            usage.uploaded += len(self.body)
            usage.class_a += "/storage/" in path and path.endswith("/o")
            usage.class_b += "/storage/" in path and not path.endswith("/o") and self.command == "GET"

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
                texts = (gzip.decompress(part) if part[:2] == b"\x1f\x8b" else part for part in cloud.loaded)
                self.reply({"rows": sum(text.count(b"\n") for text in texts), "jobs": len(cloud.job_ends)})
            case ["GET", "usage"]:
                self.reply(asdict(cloud.usage))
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
                cloud.usage.job_seen_done_at = now = time.monotonic()
                self.reply({"status": {"state": "DONE" if now > cloud.job_ends[job] else "RUNNING"}})
            case _:
                self.refuse(404)

    def generate(self, name: str) -> None:
        block, repetitions = workload.content(name)
        size = len(block.data) * repetitions
        checksum = block.checksum(repetitions)
        if self.query.get("alt") != "media":
            fixed = {"timeCreated": "2026-01-01T00:00:00Z", "crc32c": checksum}
            return self.reply(resource(name, 1, size) | fixed)
        headers = {"x-goog-generation": "1", "x-goog-hash": f"crc32c={checksum}"}
        start = int(self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")[0])
        if start:
            headers["Content-Range"] = f"bytes {start}-{size - 1}/{size}"
        self.send_head(206 if start else 200, size - start, headers)
        while start < size:
            piece = memoryview(block.data)[start % len(block.data) :]
            self.server.link.carry(len(piece))
            self.wfile.write(piece)
            self.server.usage.downloaded += len(piece)
            start += len(piece)

    def is_unchanged(self, name: str) -> bool:
        live = self.server.objects[name].resource["generation"] if name in self.server.objects else "0"
        return self.query.get("ifGenerationMatch", live) == live

    def write(self, name: str) -> None:
        if not self.is_unchanged(name):
            return self.refuse(412)
        if self.query["uploadType"] == "resumable":
            self.server.uploads[name] = []
            session = f"http://127.0.0.1:{self.server.server_port}/session/{name.replace('/', '%2F')}"
            return self.send_head(200, 0, {"Location": session})
        # The content is the second of two parts.
        start = self.body.index(b"\r\n\r\n", self.body.index(b"\r\n\r\n") + 4) + 4
        self.store(name, self.body[start : self.body.rindex(b"\r\n--")])

    def take_chunk(self, name: str) -> None:
        self.server.uploads[name].append(self.body)
        span, size = self.headers["Content-Range"].split("/")
        if size == "*":
            return self.send_head(308, 0, {"Range": f"bytes=0-{span.split('-')[1]}"})
        with self.server.lock:
            self.store(name, b"".join(self.server.uploads.pop(name)))

    def store(self, name: str, content: bytes) -> None:
        stored = Stored(resource(name, next(self.server.generations), len(content)), content)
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
        cloud.usage.job_submitted_at = time.monotonic()
        uris = job["configuration"]["load"]["sourceUris"]
        cloud.loaded += [cloud.objects[uri.split("/", 3)[3]].content for uri in uris]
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--upload-speed", type=float, default=math.inf, help="MB/s for each upload")
    parser.add_argument("--link-speed", type=float, default=math.inf, help="MB/s for all calls together")
    parser.add_argument("--latency", type=float, default=0, help="seconds for each call")
    with Cloud(**vars(parser.parse_args())) as cloud:
        print(cloud.server_port, flush=True)
        cloud.serve_forever()
