"""Folders with a history of loads, for the status page to show."""

import datetime
import json
import os
import subprocess
from pathlib import Path

HOSTILE_NAME = "orders/<img src=x onerror=alert(1)> $(touch pwned) 'q' " + "long" * 30 + ".json"
HOSTILE_VALUE = "</p><script>alert(1)</script>"


class Folder:
    def __init__(self, path: Path, feeds: dict[str, dict[str, object]]) -> None:
        self.path, self.binary = path, Path(os.environ["BQLOADER_BINARY"]).resolve()
        self.declare(feeds)

    def declare(self, feeds: dict[str, dict[str, object]], kind: str = "INT64") -> None:
        entries = [
            {"name": name, "schema": [{"name": "id", "type": kind}], **keys} for name, keys in feeds.items()
        ]
        (self.path / "schemas.yaml").write_text(json.dumps(entries))

    def run(self, *arguments: str) -> str:
        command = [str(self.binary), *arguments]
        done = subprocess.run(command, cwd=self.path, env={}, capture_output=True, text=True, check=False)
        assert done.returncode in (0, 1), done.stderr
        return done.stdout

    def write(self, name: str, *ids: object) -> None:
        path = self.path / "in" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(json.dumps({"id": value}) + "\n" for value in ids))

    def backdate(self, hours_ago: dict[str, float]) -> None:
        """Moves the receipts of these files into the past, and each table's batches to its latest receipt."""
        now = datetime.datetime.now(datetime.UTC)
        for table in (self.path / ".bqloader/_bqloader/tables").iterdir():
            times = []
            for path in table.glob("receipts/*/*"):
                receipt = json.loads(path.read_text())
                ago = datetime.timedelta(hours=hours_ago.get(receipt["file"]["url"].removeprefix("in/"), 0))
                times.append((now - ago).isoformat())
                path.write_text(json.dumps(receipt | {"at": times[-1]}))
            if (path := table / "head").exists():
                head = json.loads(path.read_text())
                batches = [batch | {"ended_at": max(times)} for batch in head["recent"]]
                path.write_text(json.dumps(head | {"recent": batches}))


THREE: dict[str, dict[str, object]] = {
    "clicks": {"expect_every": "6h"},
    "orders": {},
    "rates": {"expect_every": "1d"},
}


def three(path: Path, rejected_name: str, bad_value: str) -> Folder:
    """A week of a healthy feed, of one that has a rejected file, and of one that is late."""
    folder, hours_ago = Folder(path, THREE), {}
    for table, hours, rows in [
        ("clicks", range(1, 160, 4), 90),
        ("orders", range(9, 160, 12), 300),
        ("rates", range(55, 160, 24), 30),
    ]:
        for hour in hours:
            folder.write(f"{table}/{hour}.json", *range(rows + hour * 37 % rows))
            hours_ago[f"{table}/{hour}.json"] = float(hour)
    folder.write(rejected_name, 1, bad_value)
    folder.run("load", "in")
    folder.backdate(hours_ago)
    return folder


def thousand(path: Path) -> Folder:
    """Of these, 10 have a rejected file, 10 are late, and 10 others have loaded a file."""
    feeds: dict[str, dict[str, object]] = {f"feed_{n:04}": {} for n in range(1_000)}
    folder = Folder(path, feeds | {f"feed_{n:04}": {"expect_every": "1h"} for n in range(2, 1_000, 100)})
    for n in range(0, 1_000, 100):
        folder.write(f"feed_{n:04}/a.json", 1)
        folder.write(f"feed_{n + 1:04}/a.json", "x")
    folder.run("load", "in")
    return folder
