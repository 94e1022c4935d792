"""Runs `audit`, `unload` and `reload` on a local table of many files. Start it with `benches/undo/run`."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

MOST_MIB = 256
# What a table's default budget allows without waiting.
MOST_JOBS = 200
FOLDERS = 10
SCHEMAS = """
- name: orders
  metadata_columns: [_source_object, _source_generation]
  schema: [{name: id, type: %s}]
"""


class Table:
    def __init__(self, binary: Path, folder: Path, files: int) -> None:
        self.binary, self.folder = binary, folder
        for number in range(files):
            path = folder / "orders" / f"part={number % FOLDERS}" / f"orders-2026-01-31-{number:06}.json"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f'{{"id":{number}}}\n')

    def declare(self, kind: str) -> None:
        (self.folder / "schemas.yaml").write_text(SCHEMAS % kind)

    def count(self, table: str) -> int:
        path = self.folder / ".bqloader" / "tables.sqlite"
        if not path.exists():
            return 0
        with closing(sqlite3.connect(path)) as database:
            return int(database.execute(f'SELECT COUNT(*) FROM "{table}"').fetchone()[0])

    def measure(self, command: str, rows: int) -> bool:
        """Prints a row of the table, and tells whether the command kept its limits."""
        jobs, started = self.count("_bqloader_jobs"), time.monotonic()
        arguments = [str(self.binary), *command.split()]
        process = subprocess.Popen(arguments, cwd=self.folder, env={}, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        seconds, mib = time.monotonic() - started, usage.ru_maxrss / 1024
        jobs, found = self.count("_bqloader_jobs") - jobs, self.count("staging.orders")
        if process.returncode != 0 or found != rows:
            sys.exit(
                f"`{command}` exited with {process.returncode}, and left {found} rows in place of {rows}"
            )
        print(f"| `{command}` | {rows:,} | {seconds:.0f} s | {mib:.0f} MiB | {jobs} |", flush=True)
        return mib <= MOST_MIB and jobs <= MOST_JOBS

    def receipt_bytes(self) -> float:
        sizes = [path.stat().st_size for path in self.folder.glob(".bqloader/*/tables/*/receipts/*/*")]
        return sum(sizes) / len(sizes)


def main(binary: Path, files: int) -> None:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        table = Table(binary, Path(folder), files)
        print("| command | rows afterwards | time | peak memory | jobs |\n|---|--:|--:|--:|--:|")
        table.declare("INT64")
        kept = [table.measure("load orders", files), table.measure("audit orders", files)]
        receipt_bytes = table.receipt_bytes()
        table.declare("STRING")
        kept.append(table.measure("reload orders --yes", files))
        kept.append(table.measure("unload orders/part=0 --yes", files - files // FOLDERS))
        kept.append(table.measure("unload orders --yes", 0))
        print(f"\nA receipt has {receipt_bytes:.0f} bytes.")
    if not all(kept):
        sys.exit(f"a command took more than {MOST_MIB} MiB or {MOST_JOBS} jobs")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if len(sys.argv) > 2 else 100_000)
