"""Sends a service many small files at once that each need much memory. Start it with `benches/feeds/run`."""

import gzip
import io
import json
import lzma
import re
import subprocess
import sys
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FILES = 24
MOST_MIB = 512
MB = 1_000_000
ROW = b'{"id":1,"unused":"%s"}\n'
ENTRY = "- {name: %s, unknown_fields: ignore, schema: [{name: id, type: INT64}], %s}\n"


def long_lines(megabytes: int) -> bytes:
    return ROW % (b"x" * 100_000) * (10 * megabytes)


def zipped() -> bytes:
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("rows.json", long_lines(120))
    return gzip.compress(content.getvalue(), 1)


def avro() -> bytes:
    def sized(content: bytes) -> bytes:
        number, encoded = 2 * len(content), b""
        while number > 127:
            number, encoded = number >> 7, encoded + bytes([number & 127 | 128])
        return encoded + bytes([number]) + content

    fields = [{"name": "id", "type": "long"}, {"name": "unused", "type": "string"}]
    schema = json.dumps({"type": "record", "name": "r", "fields": fields}).encode()
    header = (
        b"Obj\x01\x04" + b"".join(map(sized, [b"avro.schema", schema, b"avro.codec", b"deflate"])) + b"\0"
    )
    block = zlib.compress((b"\x02" + sized(b"x" * MB)) * 60, wbits=-15)
    return header + b"s" * 16 + bytes([2 * 60]) + sized(block) + b"s" * 16


# What each file has, the keys of its feed, the outcome that it must have, and its bytes.
KINDS: list[tuple[str, str, str, Callable[[], bytes]]] = [
    ("a record of 95 MB, in gzip", "", "loaded", lambda: gzip.compress(ROW % (b"x" * 95 * MB), 1)),
    ("a record beyond the limit, in gzip", "", "rejected", lambda: gzip.compress(ROW % (b"x" * 120 * MB), 1)),
    (
        "a document of 90 MB with `shape: columns`, in gzip",
        "shape: columns",
        "loaded",
        lambda: gzip.compress(json.dumps({"id": [1] * 90, "unused": ["x" * MB] * 90}).encode(), 1),
    ),
    ("a zip archive of 120 MB, in gzip", "", "loaded", zipped),
    (
        "100 MB in xz, with a window of 64 MiB",
        "",
        "loaded",
        lambda: lzma.compress(
            long_lines(100), filters=[{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 64 << 20}]
        ),
    ),
    ("an Avro block of 60 MB", "format: AVRO", "loaded", avro),
]


def peak_mebibytes(binary: Path, kinds: list[tuple[str, str, bytes]]) -> float:
    """Each kind is the keys of a feed, the outcome of its files, and their bytes."""
    with tempfile.TemporaryDirectory() as name:
        folder, expected = Path(name), {}
        entries = [ENTRY % (f"feed{number}", keys) for number, (keys, _, _) in enumerate(kinds)]
        (folder / "schemas.yaml").write_text("".join(entries))
        for number in range(FILES):
            file = f"feed{number % len(kinds)}_{number}"
            _, expected[file], content = kinds[number % len(kinds)]
            (folder / file).write_bytes(content)
        command = [str(binary), "serve", "--port", "0"]
        with subprocess.Popen(command, cwd=folder, env={}, stdout=subprocess.PIPE) as service:
            try:
                assert service.stdout
                url = f"http://127.0.0.1:{json.loads(service.stdout.readline())['port']}"
                opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

                def outcome(file: str) -> str:
                    event = json.dumps({"bucket": "inbox", "name": file}).encode()
                    return str(json.load(opener.open(url, event))["outcome"])

                with ThreadPoolExecutor(FILES) as pool:
                    if (found := list(pool.map(outcome, expected))) != list(expected.values()):
                        sys.exit(f"the outcomes were {found}")
                return (
                    int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.pid}/status").read_text())[0])
                    / 1024
                )
            finally:
                service.kill()


def main(binary: Path) -> None:
    kinds = {title: (keys, outcome, make()) for title, keys, outcome, make in KINDS}
    runs = {title: [kind] for title, kind in kinds.items()} | {"all of these, mixed": list(kinds.values())}
    print(f"| {FILES} files at once, each with | peak memory |\n|---|--:|")
    peaks = []
    for title, mix in runs.items():
        peaks.append(peak_mebibytes(binary, mix))
        print(f"| {title} | {peaks[-1]:.0f} MiB |", flush=True)
    if max(peaks) > MOST_MIB:
        sys.exit(f"the service took more than {MOST_MIB} MiB")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
