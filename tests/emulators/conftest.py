"""Fixtures. Start the suite with `tests/emulators/run`."""

import os
import signal
from collections.abc import Iterator
from pathlib import Path

import pytest
from harness.analyzer import refusal
from harness.cloud import Cloud, started
from harness.world import World

# A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def cloud(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cloud]:
    with started(tmp_path_factory.mktemp("emulators")) as running:
        yield running


@pytest.fixture
def world(cloud: Cloud, tmp_path: Path) -> Iterator[World]:
    """After the test, ZetaSQL must accept every statement that the binary has generated."""
    cloud.gateway.job_seconds, cloud.gateway.runs_dml, cloud.gateway.statements = 0, True, []
    world = World(cloud, Path(os.environ["BQLOADER_BINARY"]).resolve(strict=True), tmp_path)
    yield world
    for statement in {each.sql: each for each in world.generated_statements()}.values():
        why = refusal(statement)
        assert why is None, f"{why}\n{statement.sql}"
