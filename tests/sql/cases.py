"""Reads googlesql.txt, whose form its first lines describe."""

import json
from pathlib import Path

FOLDER = Path(__file__).parent


def cases() -> list[tuple[str, list[list[object]] | None]]:
    """Each query with its rows, or with None if it must fail."""
    lines = [
        line for line in (FOLDER / "googlesql.txt").read_text().splitlines() if line[:1] not in ("", "#")
    ]
    answers = [json.loads(line[4:]) if line.startswith("  = ") else None for line in lines[1::2]]
    return list(zip(lines[::2], answers, strict=True))
