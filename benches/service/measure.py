"""Runs `bqloader serve` against a fake cloud on loopback, and prints its speed and memory in Markdown.

Every run checks that each row was loaded once. The exit status is 1 if a goal is missed.
"""

import argparse
import asyncio
import contextlib
import json
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import workload

HERE = Path(__file__).resolve().parent
LARGE_MEGABYTES, LOCAL_MEGABYTES, EVENTS, STARTS = 2000, 500, 1000, 21
HEALTH_INTERVAL = 0.02
SLOW_UPLOAD_SPEED = 5
LINK_SPEED, LINK_MEGABYTES = 75, 1000
DELIVERIES = 5
LATENCY, LONE_FILES = 0.03, 5


@dataclass
class Figure:
    what: str
    value: float
    unit: str
    at_most: float | None = None


async def call(port: int, path: str, body: object = None) -> Any:
    """GETs, or POSTs `body`, on a new connection. Any status but 200 ends the benchmark."""
    method, content = ("GET", "") if body is None else ("POST", json.dumps(body))
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        head = (
            f"{method} {path} HTTP/1.1\r\nHost: bench\r\nConnection: close\r\nContent-Length: {len(content)}"
        )
        writer.write(f"{head}\r\nContent-Type: application/json\r\n\r\n{content}".encode())
        reply = (await reader.read()).decode()
    if not reply.startswith("HTTP/1.1 200"):
        raise RuntimeError(f"{method} {path}: {reply}")
    return json.loads(reply.partition("\r\n\r\n")[2])


@dataclass
class Service:
    pid: int
    port: int
    log: Path
    seconds_to_healthy: float

    async def load(self, name: str, generation: str | None = "1") -> None:
        reply = await call(self.port, "/", {"bucket": "inbox", "name": name, "generation": generation})
        if reply["outcome"] != "loaded":
            raise RuntimeError(f"{name} was not loaded: {reply}")

    def peak_mebibytes(self) -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) / 1024

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def staging_seconds(self) -> float:
        return float(json.loads(self.log.read_text().splitlines()[-1])["staging_ms"]) / 1000


@contextlib.contextmanager
def running(command: list[str | Path], **options: Any) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.asynccontextmanager
async def serving(binary: Path, folder: Path, env: dict[str, str]) -> AsyncIterator[Service]:
    log = folder / "serve.log"
    command: list[str | Path] = [binary, "serve", "--port", "0", "--schemas", HERE / "schemas.yaml"]
    started = time.perf_counter()
    with log.open("w") as output, running(command, env=env, cwd=folder, stdout=output) as process:
        while not (first_line := log.read_text()).endswith("\n"):
            if process.poll() is not None:
                raise RuntimeError(f"the service did not start: {first_line}")
            await asyncio.sleep(0.001)
        port = json.loads(first_line)["port"]
        await call(port, "/health")
        yield Service(process.pid, port, log, time.perf_counter() - started)


@contextlib.contextmanager
def fake_cloud(*options: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Its port, and a whole environment that sends the service there."""
    command: list[str | Path] = [sys.executable, HERE / "fake_cloud.py", *options]
    with running(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        port = int(process.stdout.readline())
        hosts = dict.fromkeys(["STORAGE_EMULATOR_HOST", "BIGQUERY_EMULATOR_HOST"], f"127.0.0.1:{port}")
        yield port, hosts | {"BQLOADER_PROJECT": "bench", "BQLOADER_STATE": "gs://state"}


def check_rows(rows: int, megabytes: int) -> None:
    if rows != megabytes * workload.ROWS_PER_MEGABYTE:
        raise RuntimeError(f"{rows} rows were loaded, of {megabytes * workload.ROWS_PER_MEGABYTE}")


def storage_calls(title: str, usage: dict[str, float]) -> list[Figure]:
    return [Figure(f"{title}: class {kind} calls", usage[f"class_{kind.lower()}"], "") for kind in "AB"]


async def start(binary: Path, folder: Path) -> list[Figure]:
    times = []
    with fake_cloud() as (_, env):
        for _ in range(STARTS):
            async with serving(binary, folder, env) as service:
                times.append(service.seconds_to_healthy * 1000)
    return [
        Figure(f"Start to healthy, median of {STARTS}", statistics.median(times), "ms"),
        Figure(f"Start to healthy, slowest of {STARTS}", max(times), "ms", 100),
    ]


async def one_object(binary: Path, folder: Path, title: str, ending: str) -> list[Figure]:
    with fake_cloud() as (cloud, env):
        async with serving(binary, folder, env) as service:
            await service.load(workload.name(LARGE_MEGABYTES, ending=ending))
            check_rows((await call(cloud, "/loaded"))["rows"], LARGE_MEGABYTES)
            return [
                Figure(
                    f"{title}: download, convert and stage",
                    LARGE_MEGABYTES / service.staging_seconds(),
                    "MB/s",
                ),
                Figure(f"{title}: the service's processor time", service.cpu_seconds(), "s"),
                Figure(f"{title}: peak memory", service.peak_mebibytes(), "MiB", 128),
            ]


async def large(binary: Path, folder: Path) -> list[Figure]:
    return await one_object(binary, folder, f"One {LARGE_MEGABYTES / 1000:g} GB object", "json")


async def gzipped(binary: Path, folder: Path) -> list[Figure]:
    return await one_object(binary, folder, "The same rows, gzipped", "gz")


async def link(binary: Path, folder: Path) -> list[Figure]:
    figures = []
    for kind, ending in [("plain", "json"), ("gzip", "gz")]:
        title = f"{LINK_MEGABYTES / 1000:g} GB of {kind} text over a link of {LINK_SPEED} MB/s"
        with fake_cloud(f"--link-speed={LINK_SPEED}") as (cloud, env):
            async with serving(binary, folder, env) as service:
                await service.load(workload.name(LINK_MEGABYTES, ending=ending))
                check_rows((await call(cloud, "/loaded"))["rows"], LINK_MEGABYTES)
                figures.append(Figure(title, LINK_MEGABYTES / service.staging_seconds(), "MB/s"))
                if kind == "plain":
                    figures += storage_calls(title, await call(cloud, "/usage"))
    return figures


async def deliver_and_kill(service: Service, cloud: int, name: str, after_bytes: int) -> bool:
    """Delivers an event, and gives up once so much is downloaded. Tells whether the file was loaded."""
    limit = (await call(cloud, "/usage"))["downloaded"] + after_bytes
    delivery = asyncio.ensure_future(service.load(name))
    while not delivery.done() and (await call(cloud, "/usage"))["downloaded"] < limit:
        await asyncio.wait([delivery], timeout=HEALTH_INTERVAL)
    if delivery.cancel():
        return False
    delivery.result()
    return True


async def resumed(binary: Path, folder: Path) -> list[Figure]:
    """Each instance is killed when it has downloaded a quarter of the file, and a new one gets the event."""
    figures = []
    for kind, ending in [("plain", "json"), ("gzip", "gz")]:
        title = f"{LARGE_MEGABYTES / 1000:g} GB of {kind} text, each instance killed after a quarter"
        name, peaks, is_loaded = workload.name(LARGE_MEGABYTES, ending=ending), list[float](), False
        block, repetitions = workload.content(name)
        size = len(block.data) * repetitions
        with fake_cloud() as (cloud, env):
            while not is_loaded and len(peaks) < 2 * DELIVERIES:
                async with serving(binary, folder, env) as service:
                    is_loaded = await deliver_and_kill(service, cloud, name, size // (DELIVERIES - 1))
                    peaks.append(service.peak_mebibytes())
            check_rows((await call(cloud, "/loaded"))["rows"], LARGE_MEGABYTES)
            figures += [
                Figure(f"{title}: deliveries", len(peaks), ""),
                Figure(f"{title}: downloaded", (await call(cloud, "/usage"))["downloaded"] / size * 100, "%"),
                Figure(f"{title}: peak memory", max(peaks), "MiB", 64),
            ]
    return figures


async def lone(binary: Path, folder: Path) -> list[Figure]:
    """The first file creates the table, and is not counted."""
    title = f"A lone small file, with {LATENCY * 1000:g} ms for each call"
    with fake_cloud(f"--latency={LATENCY}") as (cloud, env):
        async with serving(binary, folder, env) as service:
            await service.load(workload.name(1))
            first, times = await call(cloud, "/usage"), []
            for number in range(1, LONE_FILES + 1):
                started = time.monotonic()
                await service.load(workload.name(1, number))
                seconds, usage = time.monotonic() - started, await call(cloud, "/usage")
                times.append(seconds - (usage["job_seen_done_at"] - usage["job_submitted_at"]))
            check_rows((await call(cloud, "/loaded"))["rows"], LONE_FILES + 1)
    each = {key: (usage[key] - first[key]) / LONE_FILES for key in usage}
    outside = Figure(f"{title}: time outside the load job", statistics.median(times) * 1000, "ms")
    return [outside, *storage_calls(title, each)]


async def burst(binary: Path, folder: Path) -> list[Figure]:
    title = f"{EVENTS:,} events at once for 1 MB files"
    with fake_cloud() as (cloud, env):
        async with serving(binary, folder, env) as service:
            started, waits = time.perf_counter(), []
            loads = asyncio.gather(*(service.load(workload.name(1, number)) for number in range(EVENTS)))
            while not loads.done():
                asked = time.perf_counter()
                await call(service.port, "/health")
                waits.append((time.perf_counter() - asked) * 1000)
                await asyncio.wait([loads], timeout=HEALTH_INTERVAL)
            await loads
            seconds, loaded = time.perf_counter() - started, await call(cloud, "/loaded")
            usage = await call(cloud, "/usage")
            check_rows(loaded["rows"], EVENTS)
            return [
                Figure(f"{title}: all acknowledged after", seconds, "s"),
                Figure(f"{title}: load jobs", loaded["jobs"], ""),
                *storage_calls(title, usage),
                Figure(f"{title}: peak memory", service.peak_mebibytes(), "MiB", 400),
                Figure(f"{title}: `/health`, median", statistics.median(waits), "ms"),
                Figure(f"{title}: `/health`, slowest", max(waits), "ms", 1000),
            ]


async def slow(binary: Path, folder: Path) -> list[Figure]:
    """Gzip files that count as small and unpack to much, with large files beside them, take every turn."""
    files = [(40, "gz")] * 48 + [(200, "json")] * 2
    title = f"{len(files)} files of 40 to 200 MB at once, each upload held to {SLOW_UPLOAD_SPEED} MB/s"
    with fake_cloud(f"--upload-speed={SLOW_UPLOAD_SPEED}") as (cloud, env):
        async with serving(binary, folder, env) as service:
            names = [workload.name(size, number, ending) for number, (size, ending) in enumerate(files)]
            await asyncio.gather(*map(service.load, names))
            check_rows((await call(cloud, "/loaded"))["rows"], sum(size for size, _ in files))
            return [Figure(f"{title}: peak memory", service.peak_mebibytes(), "MiB", 400)]


def local_rows(binary: Path, folder: Path) -> int:
    count: list[str | Path] = [binary, "query", "--format", "csv", "SELECT COUNT(*) FROM staging.orders"]
    return int(subprocess.check_output(count, cwd=folder, env={}).split()[1])


async def local(binary: Path, folder: Path) -> list[Figure]:
    title = f"Local back end, one {LOCAL_MEGABYTES} MB file"
    with (folder / "orders.json").open("wb") as file:
        file.writelines([workload.ORDERS] * LOCAL_MEGABYTES)
        os.fsync(file)
    async with serving(binary, folder, {}) as service:
        started = time.perf_counter()
        await service.load("orders.json", generation=None)
        seconds, peak = time.perf_counter() - started, service.peak_mebibytes()
    check_rows(local_rows(binary, folder), LOCAL_MEGABYTES)
    return [
        Figure(f"{title}: event to committed rows", LOCAL_MEGABYTES / seconds, "MB/s"),
        Figure(f"{title}: peak memory", peak, "MiB"),
    ]


SCENARIOS: dict[str, Callable[[Path, Path], Awaitable[list[Figure]]]] = {
    scenario.__name__: scenario
    for scenario in (link, large, gzipped, resumed, lone, burst, slow, start, local)
}


async def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--only", choices=SCENARIOS, action="append", help="run only this scenario")
    arguments = parser.parse_args()
    # Each open event takes a descriptor here and in the service, which inherits the limit.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    print("| Measure | Result | Goal |\n|---|---:|---|")
    all_met = True
    for name in arguments.only or SCENARIOS:
        with tempfile.TemporaryDirectory() as folder:
            figures = await SCENARIOS[name](arguments.binary.resolve(), Path(folder))
        for figure in figures:
            is_met = figure.at_most is None or figure.value <= figure.at_most
            goal = "" if figure.at_most is None else f"at most {figure.at_most:,} {figure.unit}"
            value = f"{figure.value:,.1f}".removesuffix(".0") if figure.value < 10 else f"{figure.value:,.0f}"
            print(
                f"| {figure.what} | {f'{value} {figure.unit}'.strip()} | {goal}{'' if is_met else ': missed'} |"
            )
            all_met &= is_met
    return all_met


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
