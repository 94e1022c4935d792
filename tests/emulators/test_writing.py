"""Replacing, merging, and the columns that do not come from a file's records."""

import time

from harness.world import ticks

STOCK = """
    - name: stock
      write: merge
      primary_key: [shop, sku]
      %s
      schema:
        - {name: shop, type: STRING}
        - {name: sku, type: INT64, mode: REQUIRED}
        - {name: units, type: INT64}
        - {name: day, type: DATE}
        - {name: gone, type: BOOL}
"""


def stock(*rows):
    return [dict(zip(("shop", "sku", "units", "day", "gone"), row)) for row in rows]


def units(world):
    return [tuple(row.values()) for row in world.query("SELECT shop, sku, units FROM stock ORDER BY 1, 2")]


def test_replace_keeps_the_newest_file_whatever_the_order_of_events(world):
    world.schemas("- {name: ticks, write: replace, description: Kept, schema: [{name: id, type: INT64}]}")
    first, second, third = (world.upload(f"ticks/{n}.json", ticks(n, n * 10)) for n in (1, 2, 3))
    with world.serve() as service:
        outcomes = [service.deliver(upload)["outcome"] for upload in (first, third, second, first)]
        assert outcomes == ["loaded", "loaded", "superseded", "already_loaded"]
        assert world.column("ticks") == [3, 30]

        service.deliver(world.upload("ticks/4.json", "[]"))
        assert world.column("ticks") == []
    assert world.table("ticks")["description"] == "Kept"


def test_a_bad_file_replaces_nothing(world):
    world.schemas("- {name: ticks, write: replace, schema: [{name: id, type: INT64}]}")
    world.load("ticks.json", ticks(1))
    world.load("ticks.json", ticks(2, "three"), status=1)
    assert world.column("ticks") == [1]


def test_merge_keeps_the_last_record_of_a_file_and_of_a_batch(world):
    world.schemas(STOCK % "")
    world.load("stock/0.json", stock(("a", 1, 1), ("a", 2, 1), (None, 1, 1), ("a", 1, 2)))
    assert units(world) == [(None, 1, 1), ("a", 1, 2), ("a", 2, 1)]

    # The order of uploads counts, and not that of names.
    world.upload("stock/2.json", stock(("b", 1, 3), (None, 1, 3), ("a", 2, 3)))
    world.upload("stock/1.json", stock(("a", 2, 4)))
    assert world.outcomes("load", world.url()) == ["already_loaded", "loaded", "loaded"]
    assert units(world) == [(None, 1, 3), ("a", 1, 2), ("a", 2, 4), ("b", 1, 3)]
    versions, *others = world.table_names()
    assert (len(world.load_jobs()), others) == (2, ["stock"])
    assert versions.startswith("_bqloader_versions_")
    assert list(world.types("stock")) == ["shop", "sku", "units", "day", "gone"]


def test_merge_follows_order_by_and_the_delete_marker(world):
    world.schemas(STOCK % "order_by: day\n      delete_marker: gone")
    old, mid, new = "2024-01-01", "2024-01-02", "2024-01-03"
    world.load("stock/1.json", stock(*(("a", sku, 1, mid) for sku in (1, 2, 3, 4)), ("a", 1, 0, old)))
    changes = [(1, 2, old), (2, 2, new), (3, 2, new, True), (4, 2, old, True), (5, 2, new, True)]
    world.load("stock/2.json", stock(*(("a", *change) for change in changes)))
    assert units(world) == [("a", 1, 1), ("a", 2, 2), ("a", 4, 1)]


def test_metadata_columns_say_where_and_when(world):
    world.schemas("- {name: ticks, metadata_columns: true, schema: [{name: id, type: INT64}]}")
    upload, started = world.upload("ticks.json", '{"id": 1}\n\n{"id": 2}'), int(time.time())
    world.run("load", world.url())

    rows = world.query(
        "SELECT _source_object, _source_generation, _source_line, UNIX_SECONDS(_loaded_at) AS second "
        "FROM ticks ORDER BY id"
    )
    assert all(started <= row.pop("second") <= time.time() for row in rows)
    source = (world.url("ticks.json"), int(upload["generation"]))
    assert [tuple(row.values()) for row in rows] == [(*source, 1), (*source, 3)]


def test_values_come_from_the_path_and_from_a_lookup_beside_the_schemas(world):
    world.upload("config/codes.csv", "code,meaning\n1,open\n2,shut\n")
    schemas = r"""
- name: doors
  lookups: [{file: codes.csv, key: code, on: state, columns: [meaning]}]
  schema:
    - {name: state, type: INT64}
    - {name: region, type: STRING, from_path: region}
    - {name: day, type: DATE, from_path: 'doors_(.+)\.json'}
"""
    world.upload("config/schemas.yaml", schemas)
    world.env["BQLOADER_SCHEMAS"] = world.url("config/schemas.yaml")
    world.load("region=eu/doors_2024-02-29.json", [{"state": 2}, {"state": 7}])
    rows = [tuple(row.values()) for row in world.rows("doors")]
    assert rows == [(2, "eu", "2024-02-29", "shut"), (7, "eu", "2024-02-29", None)]
