"""`bqloader doctor`."""

import json

from harness.world import TICKS, ticks

# The emulator knows no partition decorators, wants another form of partition filter, and lacks some values.
DIFFERENCES = [
    "a replace of one partition keeps the others and the schema",
    "a replace keeps row access policies",
    "`IS NULL OR IS NOT NULL` satisfies a required partition filter",
    *(
        f"{kind} keeps its extreme values"
        for kind in ("BIGNUMERIC", "JSON", "INTERVAL", "RANGE<DATE>", "RANGE<DATETIME>", "RANGE<TIMESTAMP>")
    ),
]


def findings(world, *options, status):
    before = world.table_names(), world.cloud.names(world.state_bucket)
    printed = world.run("doctor", "--json", *options, status=status).stdout
    assert (world.table_names(), world.cloud.names(world.state_bucket)) == before
    return [json.loads(line) for line in printed.splitlines()]


def test_a_load_and_a_merge_pass_and_leave_nothing(world):
    world.schemas(TICKS)
    world.load("ticks.json", ticks(1))
    found = findings(world, "--bucket", world.bucket, status=0)
    assert "a load and a MERGE work" in [finding["detail"] for finding in found]
    assert world.column("ticks") == [1]


def test_conformance_finds_where_the_emulator_differs_from_bigquery(world):
    world.schemas(TICKS)
    world.load("ticks.json", ticks(1))
    found = findings(world, "--conformance", status=1)
    assert [finding["subject"] for finding in found if finding["status"] == "failed"] == DIFFERENCES
