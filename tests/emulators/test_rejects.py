"""Bad files and bad rows are recorded, shown by `status`, and loaded by `retry`."""

import json

from harness import events
from harness.net import wait_until
from harness.world import TICKS, ticks

ORDERS = "- {name: orders, max_bad_rows: %s, schema: [{name: id, type: INT64}, {name: size, type: %s}]}"
SIZES = [{"id": 1, "size": 38}, {"id": 2, "size": "XL"}, {"id": 3, "size": 42}]


def status(world, *arguments):
    return json.loads(world.run("status", "--json", *arguments).stdout)


def test_a_bad_file_loads_nothing_until_it_is_retried_under_a_fixed_schema(world):
    world.schemas(ORDERS % (0, "INT64"))
    upload = world.upload("orders.json", SIZES)
    with world.serve() as service:
        first, second = service.deliver(upload), service.deliver(upload)
    assert first["outcome"] == second["outcome"] == "rejected"
    assert all(part in first["results"][0]["detail"] for part in ("line 2", "size", "XL", "INT64"))
    assert world.load_jobs() == []
    assert world.outcomes("retry", status=1) == ["rejected"]

    world.schemas(ORDERS.replace("schema:", "on_type_change: version, schema:") % (0, "STRING"))
    assert world.outcomes("retry", world.url("orders.json")) == ["loaded"]
    assert world.outcomes("retry") == []
    assert world.outcomes("load", world.url()) == ["already_loaded"]
    assert world.column("orders") == [1, 2, 3]


def test_bad_rows_go_to_the_rejects_table_once_and_a_retry_loads_only_them(world):
    world.schemas(ORDERS % (1, "INT64"))
    report = world.load("orders.json", SIZES)
    assert (report["outcome"], report["rows"], report["bad_rows"]) == ("loaded", 2, 1)
    assert world.outcomes("load", world.url()) == ["already_loaded"]
    assert world.column("orders") == [1, 3]
    (refused,) = world.rows("orders__rejects")
    assert (refused["object"], refused["line"]) == (world.url("orders.json"), 2)
    assert json.loads(refused["raw"]) == SIZES[1]

    world.schemas(ORDERS.replace("schema:", "on_type_change: version, schema:") % (1, "STRING"))
    assert [report["rows"] for report in world.reports("retry")] == [1]
    assert world.outcomes("retry") == []
    assert world.column("orders") == [1, 2, 3]


def test_a_rejected_file_that_was_replaced_is_not_retried(world):
    world.schemas(TICKS)
    world.load("ticks.json", ticks("one"), status=1)
    world.load("ticks.json", ticks(1))
    world.run("retry")
    assert world.column("ticks") == [1]
    assert status(world)["tables"][0]["rejected_files"] == 0


def test_status_shows_each_table_and_each_files_story(world):
    world.schemas(TICKS)
    job = world.load("ticks/good.json", ticks(1, 2))["job"]
    world.load("ticks/bad.json", ticks("three"), status=1)

    (table,) = status(world)["tables"]
    assert (table["waiting"], table["rejected_files"], table["jobs_left"]) == (0, 1, 199)
    assert [batch["job"] for batch in table["batches"]] == [job]
    assert [file["object"] for file in table["rejected"]] == [world.url("ticks/bad.json")]
    assert "three" in world.run("status").stdout

    for name in (world.url("ticks/good.json"), "ticks/good.json"):
        (load,) = status(world, name)["history"]
        assert (load["outcome"], load["rows"], load["job"]) == ("loaded", 2, job)
    assert "no record" in world.run("status", world.url("ticks/never.json")).stdout


def test_a_file_waits_when_the_tables_jobs_are_used_up(world):
    world.schemas(TICKS)
    world.env["BQLOADER_TABLE_JOBS_PER_DAY"] = "2"
    world.load("ticks/1.json", ticks(1))
    with world.serve("--deadline", 1) as service:
        assert service.post(events.binary(world.upload("ticks/2.json", ticks(2)))).status == 503
        wait_until(lambda: status(world, "ticks/2.json")["waiting"], "the file to be staged")

    (table,) = status(world)["tables"]
    assert (table["waiting"], table["jobs_left"]) == (1, 0)
    assert world.column("ticks") == [1]
