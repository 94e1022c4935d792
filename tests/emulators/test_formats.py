"""A file of each format ends as the right values in its table."""

import gzip
import io
import json
import shutil
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest
from harness.world import TICKS, ticks

ROOT = Path(__file__).parents[2]

PEOPLE = [
    {"id": 1, "name": "Zoë", "homes": [{"city": "Köln", "zip": 50667}, {"city": "Lyon", "zip": 69001}]},
    {"id": 2, "name": 'a "b",\nc', "homes": [{"city": "Oslo", "zip": None}]},
]
FLAT = "{name: id, type: INT64}, {name: name, type: STRING}"
HOMES = "{name: homes, type: RECORD, mode: REPEATED, fields: [{name: city, type: STRING}, {name: zip, type: INT64}]}"


def deliver(world, file_format, columns, content):
    world.schemas(f"- {{name: people, format: {file_format}, schema: [{columns}]}}")
    with world.serve() as service:
        assert service.deliver(world.upload("people/1", content))["outcome"] == "loaded"


@pytest.mark.parametrize(
    ("file_format", "content"),
    [
        ("NEWLINE_DELIMITED_JSON", PEOPLE),
        ("OUTER_ARRAY_JSON", json.dumps(PEOPLE, indent=2)),
        ("OBJECT_STRING", "".join(map(json.dumps, PEOPLE))),
        ("JSON", gzip.compress(json.dumps(PEOPLE, ensure_ascii=False).encode("utf-16"))),
    ],
    ids=["lines", "array", "concatenated", "gzip of UTF-16"],
)
def test_json_keeps_its_nested_values(world, file_format, content):
    deliver(world, file_format, f"{FLAT}, {HOMES}", content)
    assert world.rows("people") == PEOPLE


@pytest.mark.parametrize("kind", ["STRING", "JSON"])
def test_src_keeps_each_record_whole(world, kind):
    deliver(world, "SRC", f"{{name: src, type: {kind}}}", PEOPLE)
    records = [json.loads(row["src"]) for row in world.query("SELECT src FROM people")]
    assert sorted(records, key=lambda record: record["id"]) == PEOPLE


def test_df_takes_its_columns_and_keeps_a_nested_value_as_text(world):
    deliver(world, "DF", "{name: id, type: INT64}, {name: homes, type: STRING}", PEOPLE)
    rows = [(row["id"], json.loads(row["homes"])) for row in world.rows("people")]
    assert rows == [(person["id"], person["homes"]) for person in PEOPLE]


def test_df_normalized_makes_a_row_for_each_element(world):
    deliver(world, "DF_NORMALIZED", "{name: id, type: INT64}, {name: homes_city, type: STRING}", PEOPLE)
    rows = [tuple(row.values()) for row in world.rows("people", order_by="1, 2")]
    assert rows == [(1, "Köln"), (1, "Lyon"), (2, "Oslo")]


def test_csv_finds_its_columns_by_header(world):
    deliver(world, "CSV", FLAT, 'name,id\r\nZoë,1\r\n"a ""b"",\nc",2\r\n')
    assert world.rows("people") == [{"id": person["id"], "name": person["name"]} for person in PEOPLE]


def test_each_type_arrives_with_its_value(world):
    # The column's type, the value in the file, and the value as BigQuery casts it to text.
    cases = [
        ("INT64", "9223372036854775807", "9223372036854775807"),
        ("FLOAT64", '"-1.5e2"', "-150"),
        ("NUMERIC", "12345678901234567890.1234567885", "12345678901234567890.123456789"),
        ("BOOL", '"yes"', "true"),
        ("BYTES", '"aGk="', "hi"),
        ("DATE", '"2024-02-29"', "2024-02-29"),
        ("TIME", '"23:59:59.1234567"', "23:59:59.123456"),
        ("DATETIME", '"2024-02-29T12:30:00"', "2024-02-29 12:30:00"),
        ("TIMESTAMP", '"2024-03-01T00:30:00+01:00"', "2024-02-29 23:30:00+00"),
        ("TIMESTAMP", "1709249400000", "2024-02-29 23:30:00+00"),
    ]
    columns = ", ".join(f"{{name: c{n}, type: {case[0]}}}" for n, case in enumerate(cases))
    deliver(world, "JSON", columns, "{" + ",".join(f'"c{n}":{case[1]}' for n, case in enumerate(cases)) + "}")

    casts = ", ".join(f"CAST(c{n} AS STRING) AS c{n}" for n in range(len(cases)))
    (row,) = world.query(f"SELECT {casts} FROM people")
    assert list(row.values()) == [case[2] for case in cases]


def test_a_file_of_many_upload_chunks_arrives_whole(world):
    world.schemas(f"- {{name: people, schema: [{FLAT}]}}")
    report = world.load("people.json", [{"id": n, "name": "x" * 1000} for n in range(14_000)])
    assert report["rows"] == 14_000
    totals = world.query("SELECT COUNT(DISTINCT id) AS ids, SUM(LENGTH(name)) AS letters FROM people")
    assert totals == [{"ids": 14_000, "letters": 14_000_000}]


def parquet(records):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), file)
    return file.getvalue()


def test_parquet_files_share_a_job_that_reads_copies_of_them(world):
    world.schemas("- {name: ticks, format: PARQUET, schema: [{name: id, type: INT64}]}")
    world.upload("ticks/a*.parquet", parquet(ticks(1, 2)))
    world.upload("ticks/b.parquet", parquet(ticks(3)))

    assert world.outcomes("load", world.url()) == ["loaded"] * 2
    assert world.outcomes("load", world.url()) == ["already_loaded"] * 2
    assert world.column("ticks") == [1, 2, 3]
    (job,) = world.load_jobs()
    assert job["sourceFormat"] == "PARQUET"
    assert [uri.split("/")[2] for uri in job["sourceUris"]] == [world.state_bucket] * 2


def test_a_file_that_bigquery_refuses_is_rejected_and_its_neighbours_load(world):
    world.schemas("- {name: ticks, format: PARQUET, schema: [{name: id, type: INT64}]}")
    sound = parquet(ticks(2))
    damaged = sound[:6] + bytes(24) + sound[30:]  # Only BigQuery reads past the schema.
    for name, content in {"a": parquet(ticks(1)), "b": damaged, "c": parquet(ticks(3))}.items():
        world.upload(f"ticks/{name}.parquet", content)

    assert world.outcomes("load", world.url(), status=1) == ["loaded", "rejected", "loaded"]
    assert world.column("ticks") == [1, 3]


def test_ndjson_above_the_limit_goes_to_bigquery_unread(world):
    world.schemas(TICKS.replace("schema:", "direct_above: 1 KB, schema:"))
    small, large = world.load("ticks/small", ticks(0)), world.load("ticks/large", ticks(*range(1, 500)))
    assert (small["rows"], large["rows"]) == (1, None)
    assert world.column("ticks") == list(range(500))


def test_the_sample_files_load_into_the_sample_tables(world):
    shutil.copy(ROOT / "schemas.yaml", world.folder)
    bucket = ROOT / "test_files/bucket"
    files = [path for path in bucket.rglob("*") if path.is_file()]
    for path in files:
        world.upload(path.relative_to(bucket).as_posix(), path.read_bytes())

    reports = world.reports("load", world.url())
    assert [report["outcome"] for report in reports] == ["loaded"] * len(files)
    for table in {report["table"] for report in reports}:
        rows = sum(report["rows"] for report in reports if report["table"] == table)
        assert world.query(f"SELECT COUNT(*) AS n FROM {table}") == [{"n": rows}], table
