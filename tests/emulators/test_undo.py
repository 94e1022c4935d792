"""The SQL of corrected files, late events, `unload`, `reload` and `audit`."""

import json

import pytest
from harness.world import ticks

FEED = "- {name: ticks, max_bad_rows: all, %s, schema: [{name: id, type: INT64}, {name: v, type: STRING}]}"
SOURCE = "metadata_columns: [_source_object, _source_generation]"


def values(world):
    return [tuple(row.values()) for row in world.query("SELECT id, v FROM ticks ORDER BY 1, 2")]


def findings(world, status):
    audit = json.loads(world.run("audit", world.url(), "--json", status=status).stdout)
    return [(finding["kind"], finding["object"]) for finding in audit["tables"][0]["findings"]]


def test_a_corrected_file_takes_the_place_of_the_first(world):
    world.schemas(FEED % "dedupe: latest")
    world.load("ticks/it's.json", ticks(1, 2))
    world.load("ticks/other.json", ticks(9))
    world.load("ticks/it's.json", ticks(3))
    assert world.column("ticks") == [3, 9]
    assert findings(world, 0) == []


def test_a_late_event_brings_back_neither_an_old_value_nor_a_deleted_row(world):
    world.schemas(FEED % "write: merge, primary_key: id, delete_marker: v")
    old = world.upload("ticks/old.json", [{"id": 1, "v": "0"}, {"id": 2, "v": "0"}, {"id": 3, "v": "0"}])
    new = world.upload("ticks/new.json", [{"id": 1, "v": "false"}, {"id": 2, "v": "true"}])
    with world.serve() as service:
        service.deliver(new)
        service.deliver(old)
    assert values(world) == [(1, "false"), (3, "0")]
    assert findings(world, 0) == []


@pytest.mark.parametrize("keys", ["write: append", SOURCE, "write: replace", "write: merge, primary_key: id"])
def test_unload_leaves_what_the_other_files_give(world, keys):
    world.schemas(FEED % keys)
    wrong = "ticks/it's `wrong`.json"
    world.load("ticks/right.json", [{"id": 1, "v": "right"}])
    world.load(wrong, [{"id": 1, "v": "wrong"}, {"id": 2, "v": "wrong"}, {"id": "bad"}])
    world.run("unload", world.url(wrong), "--yes")
    assert world.outcomes("load", world.url(wrong)) == ["unloaded"]
    assert (values(world), world.rows("ticks__rejects")) == ([(1, "right")], [])
    assert findings(world, 0) == []


def test_audit_names_the_file_whose_rows_are_missing_and_reload_brings_them_back(world):
    world.schemas(FEED % SOURCE)
    world.load("ticks/1.json", ticks(1, 2))
    world.load("ticks/2.json", ticks(3))
    world.query("DELETE FROM ticks WHERE id = 2")
    assert findings(world, 1) == [("missing_rows", world.url("ticks/1.json"))]

    world.schemas((FEED % SOURCE).replace("INT64", "STRING"))
    world.run("reload", "ticks", "--yes")
    assert world.column("ticks") == ["1", "2", "3"]
    assert findings(world, 0) == []
