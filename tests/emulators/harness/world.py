"""One test's share of the emulators, and the binary set up to use it."""

import contextlib
import json
import os
import subprocess
import textwrap
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import events
from .analyzer import Statement
from .cloud import PROJECT, Cloud, Resource
from .net import HOST, Reply, call, free_port, server

Content = str | bytes | list[Resource]

TICKS = "- {name: ticks, schema: [{name: id, type: INT64}]}"
"""The least that a schemas.yaml can be."""


def ticks(*ids: object) -> list[Resource]:
    return [{"id": value} for value in ids]


@dataclass
class Service:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    def post(self, event: events.Event) -> Reply:
        return call(self.port, "POST", "/", json.dumps(event.body).encode(), event.headers)

    def deliver(self, upload: Resource) -> Any:
        """Posts the upload's event as Eventarc does, expects it acknowledged, and returns the JSON reply."""
        reply = self.post(events.binary(upload))
        assert reply.status == 200, reply.body.decode()
        return reply.json()

    def log_entries(self) -> list[Resource]:
        return [json.loads(line) for line in self.log.read_text().splitlines()]


class World:
    """A fresh bucket, state bucket, dataset name and working folder."""

    def __init__(self, cloud: Cloud, binary: Path, folder: Path) -> None:
        self.cloud, self.binary, self.folder = cloud, binary, folder
        self.given: set[str] = set()
        """Every argument and input that the binary has been given."""
        unique = uuid.uuid4().hex[:12]
        self.bucket, self.state_bucket, self.dataset = f"inbox-{unique}", f"state-{unique}", f"data_{unique}"
        cloud.make_bucket(self.bucket)
        cloud.make_bucket(self.state_bucket)
        # Nothing but PATH is inherited, so no run has credentials or a proxy. With a key file that does not
        # exist, a search for default credentials would fail before it asked the metadata server.
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "GOOGLE_APPLICATION_CREDENTIALS": str(folder / "no-credentials.json"),
            **{
                f"{api}_EMULATOR_HOST": cloud.url
                for api in ("STORAGE", "BIGQUERY", "RUN", "EVENTARC", "PUBSUB")
            },
            "BQLOADER_PROJECT": PROJECT,
            "BQLOADER_DATASET": self.dataset,
            "BQLOADER_STATE": f"gs://{self.state_bucket}",
        }

    def write(self, name: str, text: str) -> Path:
        """Writes a file in the working folder, without the indentation that its lines share."""
        path = self.folder / name
        path.write_text(textwrap.dedent(text))
        return path

    def schemas(self, text: str) -> None:
        self.write("schemas.yaml", text)

    def upload(self, name: str, content: Content) -> Any:
        """Uploads text, bytes, or records as JSON lines, and returns the object's resource."""
        if isinstance(content, list):
            content = "".join(json.dumps(record) + "\n" for record in content)
        return self.cloud.upload(self.bucket, name, content.encode() if isinstance(content, str) else content)

    def url(self, name: str = "") -> str:
        return f"gs://{self.bucket}/{name}"

    def start(self, *arguments: object) -> subprocess.Popen[str]:
        self.given.update(map(str, arguments))
        return subprocess.Popen(
            [self.binary, *map(str, arguments)],
            env=self.env,
            cwd=self.folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *arguments: object, stdin: str = "", status: int = 0) -> subprocess.CompletedProcess[str]:
        """Runs the binary to its end and expects the exit status."""
        self.given.add(stdin)
        with self.start(*arguments) as process:
            try:
                stdout, stderr = process.communicate(stdin, timeout=120)
            finally:
                process.kill()
        assert process.returncode == status, f"exit status {process.returncode}\n{stdout}{stderr}"
        return subprocess.CompletedProcess(process.args, status, stdout, stderr)

    def reports(self, command: str, *arguments: object, status: int = 0) -> list[Resource]:
        """What `load`, `replay` or `retry` says of each file."""
        printed = self.run(command, "--json", *arguments, status=status).stdout
        return [json.loads(line) for line in printed.splitlines()]

    def outcomes(self, command: str, *arguments: object, status: int = 0) -> list[str]:
        return [report["outcome"] for report in self.reports(command, *arguments, status=status)]

    def load(self, name: str, content: Content, status: int = 0) -> Resource:
        """Uploads one file and loads it."""
        self.upload(name, content)
        (report,) = self.reports("load", self.url(name), status=status)
        return report

    @contextlib.contextmanager
    def serve(self, *arguments: object) -> Iterator[Service]:
        port = free_port()
        log = self.folder / f"serve-{port}.log"
        command = [self.binary, "serve", "--host", HOST, *arguments]
        with server(command, self.env | {"PORT": str(port)}, log, port, "/health") as process:
            try:
                yield Service(process, port, log)
            finally:
                print(log.read_text())  # pytest shows it if the test fails

    def query(self, sql: str) -> list[Resource]:
        """The rows of a query, in which a bare table name means this dataset's."""
        return self.cloud.query(sql, self.dataset)

    def rows(self, table: str, order_by: str = "1") -> list[Resource]:
        return self.query(f"SELECT * FROM {table} ORDER BY {order_by}")

    def column(self, table: str, name: str = "id") -> list[Any]:
        return [row["value"] for row in self.query(f"SELECT {name} AS value FROM {table} ORDER BY 1")]

    def table(self, name: str) -> Any:
        """The table's resource."""
        return self.cloud.bigquery("GET", f"/datasets/{self.dataset}/tables/{name}")

    def types(self, table: str) -> dict[str, str]:
        """Each column's type, in its standard spelling."""
        standard = {"INTEGER": "INT64", "FLOAT": "FLOAT64", "BOOLEAN": "BOOL"}
        fields = self.table(table)["schema"]["fields"]
        return {field["name"]: standard.get(field["type"], field["type"]) for field in fields}

    def table_names(self) -> list[str]:
        datasets = self.cloud.bigquery("GET", "/datasets?maxResults=10000").get("datasets", [])
        if all(dataset["datasetReference"]["datasetId"] != self.dataset for dataset in datasets):
            return []
        tables = self.cloud.bigquery("GET", f"/datasets/{self.dataset}/tables").get("tables", [])
        return sorted(table["tableReference"]["tableId"] for table in tables)

    def load_jobs(self) -> list[Resource]:
        """The configuration of each load job into this dataset, in order."""
        loads = [job.configuration.get("load") for job in list(self.cloud.gateway.jobs.values())]
        return [load for load in loads if load and load["destinationTable"]["datasetId"] == self.dataset]

    def generated_statements(self) -> list[Statement]:
        """The SQL that the binary has sent, except what it passed on as it was given."""
        return [each for each in list(self.cloud.gateway.statements) if each.sql not in self.given]
