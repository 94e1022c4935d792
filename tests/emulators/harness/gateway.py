"""One address in front of both emulators, which fixes the gaps that matter to loading exactly once.

- fake-gcs-server takes a resumable upload's URL from `Host`, and ignores most generation preconditions.
- local-bigquery lets concurrent inserts of one job id all succeed, and finishes small jobs at once.

It also records each statement with its tables, for the analyzer.
"""

import json
import re
import sys
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, quote, urlsplit

from .analyzer import Statement
from .net import HOST, JSON, Reply, call

HOP_HEADERS = ("connection", "content-length", "host", "transfer-encoding")
PAGE_SIZE = 25
"""Google may end a listing's page anywhere. With short ones, a few files are enough to need several."""


@dataclass
class Job:
    configuration: dict[str, Any]
    started: float


def refusal(status: int, reason: str) -> Reply:
    error = {"code": status, "message": reason, "errors": [{"reason": reason, "message": reason}]}
    return Reply(status, json.dumps({"error": error}).encode(), list(JSON.items()))


class Gateway(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, storage_port: int, bigquery_port: int) -> None:
        super().__init__((HOST, 0), Relay)
        self.storage_port, self.bigquery_port = storage_port, bigquery_port
        self.storage_lock, self.bigquery_lock = threading.Lock(), threading.Lock()
        self.jobs: dict[str, Job] = {}
        self.job_seconds = 0.0
        """A job reads as RUNNING for this long."""
        self.statements: list[Statement] = []
        self.runs_dml = True
        """If not, a MERGE or DELETE is only recorded, and succeeds."""

    def handle_error(self, request: Any, client_address: Any) -> None:
        # Tests kill the binary in the middle of its calls.
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Gateway

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def relay(self) -> None:
        body = self.read_body()
        is_for_bigquery = self.path.removeprefix("/upload").startswith("/bigquery/")
        reply = self.to_bigquery(body) if is_for_bigquery else self.to_storage(body)
        self.send_response_only(reply.status)
        for name, value in reply.headers:
            if name.lower() not in HOP_HEADERS:
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(reply.body)))
        self.end_headers()
        self.wfile.write(reply.body)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = relay

    def read_body(self) -> bytes:
        if "chunked" not in self.headers.get("Transfer-Encoding", ""):
            return self.read_exactly(int(self.headers.get("Content-Length", 0)))
        chunks: list[bytes] = []
        while line := self.rfile.readline():
            size = int(line.split(b";")[0], 16)
            chunks.append(self.read_exactly(size + len(b"\r\n"))[:size])
            if size == 0:
                return b"".join(chunks)
        raise ConnectionError

    def read_exactly(self, size: int) -> bytes:
        data = self.rfile.read(size)
        if len(data) < size:
            raise ConnectionError
        return data

    def forward(self, port: int, body: bytes) -> Reply:
        headers = {name: value for name, value in self.headers.items() if name.lower() not in HOP_HEADERS}
        headers["Host"] = f"{HOST}:{self.server.server_port}"
        return call(port, self.command, self.path, body, headers)

    def to_storage(self, body: bytes) -> Reply:
        if self.command == "GET":
            if (url := urlsplit(self.path)).path.endswith("/o"):
                self.path = f"{url.path}?{url.query}&maxResults={PAGE_SIZE}"
            return self.forward(self.server.storage_port, body)
        with self.server.storage_lock:
            return self.failed_precondition() or self.forward(self.server.storage_port, body)

    def failed_precondition(self) -> Reply | None:
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        wanted = query.get("ifGenerationMatch")
        if wanted is None or "upload_id" in query:
            return None
        if url.path.startswith("/upload/"):
            target = f"{url.path.removeprefix('/upload')}/{quote(query['name'], safe='')}"
        elif "/rewriteTo/" in url.path:
            target = f"/storage/v1/{url.path.partition('/rewriteTo/')[2]}"
        else:
            target = url.path.removesuffix("/compose")
        live = call(self.server.storage_port, "GET", target)
        exists = live.status == 200
        if wanted == (live.json()["generation"] if exists else "0"):
            return None
        return (
            refusal(412, "conditionNotMet")
            if exists or self.command != "DELETE"
            else refusal(404, "notFound")
        )

    def record_statement(self, request: dict[str, Any]) -> bytes:
        """Returns the request to pass on."""
        query = request.get("configuration", {}).get("query", request)
        if sql := query.get("query"):
            self.server.statements.append(
                Statement(sql, query.get("queryParameters", []), self.tables_in(sql))
            )
            if not self.server.runs_dml and sql.startswith(("MERGE", "DELETE")):
                query["query"] = "SELECT 1"
        return json.dumps(request).encode()

    def tables_in(self, sql: str) -> list[dict[str, Any]]:
        def get(path: str) -> Any:
            datasets = urlsplit(self.path).path.rpartition("/")[0] + "/datasets"
            return call(self.server.bigquery_port, "GET", datasets + path).json()

        datasets = [
            each["datasetReference"]["datasetId"] for each in get("?maxResults=10000").get("datasets", [])
        ]
        names = [
            f"/{dataset}/tables/{quote(each['tableReference']['tableId'])}"
            for dataset in datasets
            if dataset in sql
            for each in get(f"/{dataset}/tables").get("tables", [])
            if each["tableReference"]["tableId"] in sql or "INFORMATION_SCHEMA" in sql
        ]
        return [get(name) for name in names]

    def to_bigquery(self, body: bytes) -> Reply:
        with self.server.bigquery_lock:
            if self.command == "POST" and re.match("/bigquery/.*/(jobs|queries)$", urlsplit(self.path).path):
                body = self.record_statement(json.loads(body))
            reply = self.forward(self.server.bigquery_port, body)
            resource = reply.json() if reply.status == 200 and reply.body and "/jobs" in self.path else {}
            if job_id := resource.get("jobReference", {}).get("jobId"):
                job = self.server.jobs.setdefault(job_id, Job(resource["configuration"], time.monotonic()))
                if time.monotonic() < job.started + self.server.job_seconds:
                    running = {**resource, "status": {"state": "RUNNING"}, "statistics": {}}
                    reply.body = json.dumps(running).encode()
            return reply
