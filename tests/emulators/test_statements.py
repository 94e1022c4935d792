"""Makes the binary generate each kind of statement, for each type that it can be about.

The `world` fixture has ZetaSQL judge them. The emulator cannot run all of them, and here it runs no DML.
"""

import json

import pytest
from harness.analyzer import Statement, refusal

# The emulator cannot load values of two of these types.
KEYS = {
    "BIGNUMERIC": "1",
    "BOOL": True,
    "BYTES": "AA==",
    "DATE": "2024-01-01",
    "DATETIME": "2024-01-01 00:00:00",
    "INT64": 1,
    "INTERVAL": None,
    "NUMERIC": "1",
    "RANGE<DATE>": None,
    "STRING": "a",
    "TIME": "00:00:00",
    "TIMESTAMP": "2024-01-01 00:00:00",
}
OTHERS = [
    {"name": "FLOAT64", "type": "FLOAT64"},
    {"name": "JSON", "type": "JSON"},
    {"name": "GEOGRAPHY", "type": "GEOGRAPHY"},
    {"name": "select", "type": "RECORD", "mode": "REPEATED", "fields": [{"name": "a", "type": "INT64"}]},
]
# Each column is named after its type, so some names are reserved words.
ROW = {kind.partition("<")[0]: value for kind, value in KEYS.items()}
SCHEMA = [{"name": name, "type": kind} for name, kind in zip(ROW, KEYS, strict=True)] + OTHERS
FILTERED = {"partition_field": "DATE", "require_partition_filter": True}


def declare(world, *feeds):
    world.cloud.gateway.runs_dml = False
    world.schemas(json.dumps([{"name": "t", "match": "*.json", "schema": SCHEMA} | feed for feed in feeds]))


def generated(world, *parts):
    sent = "\n".join(statement.sql for statement in world.generated_statements())
    assert [part for part in parts if part not in sent] == []


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [
        ("SELECT missing FROM `d.t`", "Unrecognized name"),
        ("SELECT 1; SELECT j FROM `p.d.t` ORDER BY j", "ORDER BY does not support"),
        ("MERGE `d.t` AS a USING `d.t` AS b ON a.j = @n WHEN MATCHED THEN DELETE", "No matching signature"),
    ],
)
def test_the_analyzer_refuses_what_bigquery_would(sql, complaint):
    table = {
        "tableReference": {"projectId": "p", "datasetId": "d", "tableId": "t"},
        "schema": {"fields": [{"name": "j", "type": "JSON"}]},
    }
    assert complaint in refusal(Statement(sql, [{"name": "n", "parameterType": {"type": "INT64"}}], [table]))


def test_a_merge_by_keys_of_every_type_also_of_a_file_older_than_the_table(world):
    world.upload("older.json", [ROW])
    by_ingestion = {"partition_type": "DAY", "require_partition_filter": True}
    declare(world, by_ingestion)
    world.load("newer.json", [ROW])
    declare(world, by_ingestion | {"write": "merge", "primary_key": list(ROW), "order_by": "FLOAT64"})
    world.run("load", world.url("older.json"))
    generated(world, "@floor", "_PARTITIONTIME", "IS_NAN", "BETWEEN @least_")


def test_a_merge_in_each_order_and_with_each_kind_of_delete_marker(world):
    orders = [name for name in ROW if name != "TIME"]
    markers = [
        "BOOL",
        "INT64",
        "FLOAT64",
        "NUMERIC",
        "BIGNUMERIC",
        "STRING",
        "JSON",
        "GEOGRAPHY",
        "DATE",
        "RANGE",
        "BYTES",
    ]
    merge = FILTERED | {"write": "merge", "primary_key": "TIME"}
    pairs = zip(orders, markers, strict=True)
    declare(
        world,
        *[merge | {"name": f"by_{by}_", "order_by": by, "delete_marker": marker} for by, marker in pairs],
    )
    world.upload("a.json", [ROW])
    world.run("load", world.url())
    generated(world, "TO_JSON_STRING", *[f"ORDER BY `{by}` DESC" for by in orders])


def test_the_statements_that_take_rows_back(world):
    declare(world, FILTERED | {"dedupe": "latest"})
    world.load("a.json", [ROW])
    world.load("a.json", [ROW, ROW])
    declare(world, FILTERED | {"metadata_columns": True})
    world.run("unload", world.url("a.json"), "--yes")
    declare(world, {"metadata_columns": True, "cluster_by": "INT64"})
    world.load("b.json", [ROW])
    world.run("reload", "t", "--yes")
    generated(world, "@objects", "@uploads", "GROUP BY `_source_object`", "DROP TABLE")


def test_the_statements_that_read_rows(world):
    declare(world, FILTERED)
    world.load("a.json", [ROW])
    unnamed = "SELECT [1], 2 AS b, STRUCT(3 AS a), 'c';"
    for command in [
        ["export", "--table", "t", world.url("t-*.csv"), "--spreadsheet-safe"],
        ["export", "--query", unnamed, world.url("q-*.csv")],
        ["status", "--partitions", "t"],
    ]:
        with world.start(*command) as process:
            process.communicate()
    generated(world, "REGEXP_CONTAINS", "NULL AS `f0_`", "INFORMATION_SCHEMA")
