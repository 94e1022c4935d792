"""Runs the README's console sessions in the current folder, and compares what they print with what it shows."""

import re
import subprocess
import sys
from pathlib import Path


def steps(readme: str) -> list[tuple[str, list[str]]]:
    """Each command, and the lines that the README shows after it."""
    sessions = "".join(re.findall(r"```console\n(.*?)```", readme, re.DOTALL))
    blocks = [block.splitlines() for block in re.split(r"^\$ ", sessions, flags=re.MULTILINE)[1:]]
    return [(command, shown) for command, *shown in blocks]


def main() -> None:
    all_steps = steps(Path(sys.argv[1]).read_text())
    if not all_steps:
        sys.exit("the README has no console session")
    for command, shown in all_steps:
        done = subprocess.run(
            ["bash", "-c", command], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )
        printed = (done.stdout + done.stderr).splitlines()
        if done.returncode or any(line not in printed for line in shown):
            sys.exit("\n".join([f"$ {command}", *printed, "The README shows:", *shown]))
    print(f"The README's {len(all_steps)} steps do what it shows.")


if __name__ == "__main__":
    main()
