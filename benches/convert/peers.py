"""The same work in other tools. Prints the seconds that it took, or nothing if the tool cannot do it.

peers.py PEER TABLE SOURCE OUT
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped, unused-ignore]

SCHEMAS = Path(__file__).with_name("schemas.yaml")
TABLES = {table["name"]: table for table in yaml.safe_load(SCHEMAS.read_text())}
PEOPLE = TABLES["people_lines"]["schema"]
ADDRESS = [field["name"] for field in PEOPLE[-1]["fields"]]
LOCAL_TIME, ZONE = "%d.%m.%Y %H:%M", "Europe/Berlin"
Field = dict[str, Any]
Job = Callable[[], object] | None  # None: the peer has no way to read this shape


def sql_type(field: Field, scalars: dict[str, str], record: str, repeated: str) -> str:
    if field["type"] == "RECORD":
        inner = (f"{f['name']} {sql_type(f, scalars, record, repeated)}" for f in field["fields"])
        name = record.format(", ".join(inner))
    else:
        name = scalars[field["type"]]
    return repeated.format(name) if field.get("mode") == "REPEATED" else name


def source_fields(table: str) -> list[Field]:
    fields: list[Field] = PEOPLE if table == "people_flat" else TABLES[table]["schema"]
    return fields


def duckdb_query(table: str, source: str) -> str:
    scalars = {"INT64": "BIGINT", "STRING": "VARCHAR", "DATE": "DATE", "TIMESTAMP": "TIMESTAMP",
               "FLOAT64": "DOUBLE", "BOOL": "BOOLEAN", "NUMERIC": "DECIMAL(18,2)"}  # fmt: skip
    columns = {f["name"]: sql_type(f, scalars, "STRUCT({})", "{}[]") for f in source_fields(table)}
    layout = {"NEWLINE_DELIMITED_JSON": "newline_delimited", "OBJECT_STRING": "unstructured"}
    shape = layout.get(TABLES[table]["format"], "array")
    query = f"SELECT * FROM read_json('{source}', format='{shape}', columns={columns})"
    if table == "orders":
        query = f"SELECT * FROM read_csv('{source}', header=true, auto_detect=false, columns={columns})"
    if table == "people_src":
        query = f"SELECT json::VARCHAR AS src FROM read_json_objects('{source}', format='array')"
    if table == "people_flat":
        lifted = ", ".join(f"a.{name} AS addresses_{name}" for name in ADDRESS)
        query = f"SELECT * EXCLUDE (a), {lifted} FROM (SELECT * EXCLUDE (addresses), unnest(addresses) a FROM ({query}))"
    if table == "local_orders":
        options = f"delim=';', decimal_separator=',', timestampformat='{LOCAL_TIME}'"
        rows = f"read_csv('{source}', header=true, auto_detect=false, {options}, columns={columns})"
        query = (
            f"SELECT * REPLACE (placed_at AT TIME ZONE '{ZONE}' AT TIME ZONE 'UTC' AS placed_at) FROM {rows}"
        )
    return f"SELECT * FROM read_parquet('{source}')" if table == "orders_parquet" else query


def duckdb_job(table: str, source: str, out: str) -> Job:
    import duckdb

    return lambda: duckdb.sql(f"COPY ({duckdb_query(table, source)}) TO '{out}' (FORMAT json)")


def write_parquet(table: str, source: Path, out: Path) -> None:
    import duckdb

    duckdb.sql(f"COPY ({duckdb_query(table, str(source))}) TO '{out}' (FORMAT parquet)")


def clickhouse_job(table: str, source: str, out: str) -> Job:
    import chdb

    plain = {"INT64": "Int64", "STRING": "String", "DATE": "Date32", "TIMESTAMP": "DateTime64(6)",
             "FLOAT64": "Float64", "BOOL": "Bool", "NUMERIC": "Decimal(18,2)"}  # fmt: skip
    scalars = {name: f"Nullable({kind})" for name, kind in plain.items()}
    columns = ", ".join(
        f"{f['name']} {sql_type(f, scalars, 'Tuple({})', 'Array({})')}" for f in source_fields(table)
    )
    shape = {"orders": "CSVWithNames", "people_src": "JSONAsString", "orders_parquet": "Parquet"}.get(
        table, "JSONEachRow"
    )
    query = f"SELECT * FROM file('{source}', {shape}, '{columns}')"
    if table == "people_flat":
        lifted = ", ".join(f"a.{name} AS addresses_{name}" for name in ADDRESS)
        query = f"SELECT id, first_name, last_name, dob, {lifted} FROM ({query}) ARRAY JOIN addresses AS a"
    settings = "date_time_input_format='best_effort', engine_file_truncate_on_insert=1"
    if table == "local_orders":
        columns = columns.replace(plain["TIMESTAMP"], "String").replace(plain["NUMERIC"], "String")
        placed = f"toTimeZone(parseDateTime(placed_at, '%d.%m.%Y %H:%i', '{ZONE}'), 'UTC') AS placed_at"
        amount = "toDecimal64(replaceOne(amount, ',', '.'), 2) AS amount"
        query = f"SELECT * REPLACE ({placed}, {amount}) FROM file('{source}', CSVWithNames, '{columns}')"
        settings += ", format_csv_delimiter=';'"
    return lambda: chdb.query(f"INSERT INTO FUNCTION file('{out}', JSONEachRow) {query} SETTINGS {settings}")


def polars_job(table: str, source: str, out: str) -> Job:
    import polars as pl

    scalars = {"INT64": pl.Int64, "STRING": pl.String, "DATE": pl.Date, "TIMESTAMP": pl.Datetime("us", "UTC"),
               "FLOAT64": pl.Float64, "BOOL": pl.Boolean, "NUMERIC": pl.Decimal(18, 2)}  # fmt: skip

    def types(fields: list[Field], as_text: bool = False) -> dict[str, Any]:
        result = {}
        for f in fields:
            kind: Any = (
                pl.Struct(types(f["fields"], as_text))
                if "fields" in f
                else scalars["STRING" if as_text else f["type"]]
            )
            result[f["name"]] = pl.List(kind) if f.get("mode") == "REPEATED" else kind
        return result

    typed, text = types(source_fields(table)), types(PEOPLE, as_text=True)
    casts = [
        pl.col(n).str.to_date("%Y-%m-%d") if t == pl.Date else pl.col(n).cast(t) for n, t in typed.items()
    ]

    text_id = typed | {"id": pl.String}

    def array() -> Any:
        return pl.read_json(source, schema=text).with_columns(casts)

    def local() -> Any:
        rows = pl.scan_csv(source, separator=";", decimal_comma=True, schema=typed | {"placed_at": pl.String})
        placed = pl.col("placed_at").str.to_datetime(LOCAL_TIME, time_zone=ZONE).dt.convert_time_zone("UTC")
        return rows.with_columns(placed)

    lifted = pl.col("addresses").name.prefix_fields("addresses_")
    jobs: dict[str, Job] = {
        "people_lines": lambda: pl.scan_ndjson(source, schema=text).with_columns(casts).sink_ndjson(out),
        "people_array": lambda: array().write_ndjson(out),
        "people_flat": lambda: (
            array().explode("addresses").with_columns(lifted).unnest("addresses").write_ndjson(out)
        ),
        "clicks": lambda: pl.scan_ndjson(source, schema=typed).sink_ndjson(out),
        "orders": lambda: pl.scan_csv(source, schema=typed).sink_ndjson(out),
        "local_orders": lambda: local().sink_ndjson(out),
        "posts": lambda: pl.scan_ndjson(source, schema=text_id).with_columns(casts).sink_ndjson(out),
        "orders_parquet": lambda: pl.scan_parquet(source).sink_ndjson(out),
    }
    return jobs.get(table)


PEERS = {"DuckDB": duckdb_job, "ClickHouse": clickhouse_job, "Polars": polars_job}

if __name__ == "__main__":
    peer, table, source, out = sys.argv[1:]
    if job := PEERS[peer](table, source, out):
        start = time.perf_counter()
        job()
        print(time.perf_counter() - start)
