"""`query` and `status --partitions`, with real SQL behind them."""

import json
from pathlib import Path

import pytest

SCHEMAS = """
    - name: orders
      partition_field: day
      schema: &columns
        - {name: id, type: INT64}
        - {name: day, type: DATE}
        - {name: item, type: STRING}
        - {name: price, type: NUMERIC}
        - {name: ratio, type: FLOAT64}
        - {name: at, type: TIMESTAMP}
        - {name: raw, type: BYTES}
        - {name: extra, type: JSON}
        - name: lines
          type: RECORD
          mode: REPEATED
          fields: [{name: sku, type: STRING}, {name: paid, type: BOOL}, {name: due, type: DATETIME}]
    - {name: copy, schema: *columns}
"""

FULL = {
    "id": "9007199254740993",
    "day": "2024-01-31",
    "item": 'é "x"\n',
    "price": "12345678901234567890.123456789",
    "ratio": 0.30000000000000004,
    "at": "2024-01-31T12:00:00.000001Z",
    "raw": "AP8=",
    "extra": {"a": [1, None]},
    "lines": [{"sku": "a", "paid": True, "due": "2024-02-29T00:00:00"}],
}
SPARSE = [
    {"id": 1, "day": "2024-01-30", "item": "10%"},
    {"id": 2, "day": "2024-01-30", "item": "100"},
    {"id": 3, "day": "2024-01-31", "item": "x' OR '1'='1"},
]
NUMBERS = "SELECT n FROM UNNEST(GENERATE_ARRAY(1, 25)) AS n ORDER BY n"


@pytest.fixture
def shop(world):
    world.schemas(SCHEMAS)
    world.upload("orders.json", [FULL, *SPARSE])
    world.run("load", world.url())
    return world


def lines(world, *arguments):
    """The lines of a query's CSV, without the header."""
    return world.run("query", "--format", "csv", *arguments).stdout.splitlines()[1:]


def test_printed_json_is_exact_and_loads_back_unchanged(shop):
    printed = shop.run("query", "--format", "json", "--table", "orders", "--sort", "id").stdout
    assert json.loads(printed.splitlines()[-1]) == FULL
    shop.upload("copy.json", printed)
    shop.run("load", shop.url("copy.json"))
    assert shop.rows("copy") == shop.rows("orders")


def test_every_page_is_streamed(world):
    assert lines(world, NUMBERS, "--page-size", 4, "--max-rows", 25) == [str(n) for n in range(1, 26)]
    assert "has 25 rows" in world.run("query", NUMBERS, "--max-rows", 24, status=1).stderr


def test_parameters_are_bound_with_their_types(shop):
    def ids(condition, *parameters):
        sql = f"SELECT id FROM {shop.dataset}.orders WHERE {condition} ORDER BY id"
        return lines(shop, sql, *(f"--param={parameter}" for parameter in parameters))

    assert ids("item = @item", "item::x' OR '1'='1") == ["3"]
    assert ids("day < ? AND id > ?", ":DATE:2024-01-31", ":INT64:1") == ["2"]
    assert ids("id IN UNNEST(@ids)", "ids:ARRAY<INT64>:[1,3]") == ["1", "3"]
    assert ids("`at` = @t", "t:TIMESTAMP:2024-01-31 13:00:00.000001+01:00") == [FULL["id"]]
    assert ids("id = 1 AND @n IS NULL", "n:INT64:NULL") == ["1"]


def test_a_search_needs_no_sql(shop):
    search = ["--table", "orders", "--columns", "id"]
    assert lines(shop, *search, "--where", "item^=10%") == ["1"]
    assert lines(shop, *search, "--where", "day>=2024-01-31", "--sort", "id", "--limit", 1) == ["3"]


def test_pages_agree_although_the_table_changes(shop):
    search = ["--table", "orders", "--columns", "id", "--sort", "id", "--page-size", 2]
    assert lines(shop, *search, "--page", 1) == ["1", "2"]
    shop.run("query", f"DELETE FROM {shop.dataset}.orders WHERE id = 1")
    assert shop.column("orders")[0] == 2
    assert lines(shop, *search, "--page", 2) == ["3", FULL["id"]]


def test_a_job_is_read_later_and_a_key_is_freed(world):
    job = world.run("query", "--async", "--batch", stdin=NUMBERS).stdout.strip()
    assert len(lines(world, "--job", job)) == 25
    assert len(lines(world, NUMBERS, "--resume", "nightly", "--page-size", 10)) == 25
    assert world.cloud.names(world.state_bucket) == []


def test_a_destination_is_created_appended_to_and_replaced(shop):
    sql = f"SELECT id, day FROM {shop.dataset}.orders WHERE id < 3"
    shop.run("query", sql, "--destination", "few", "--partition-field", "day", "--partition-type", "month")
    assert shop.table("few")["timePartitioning"] == {"type": "MONTH", "field": "day"}
    shop.run("query", sql, "--destination", "few", status=1)
    shop.run("query", sql, "--destination", "few", "--append")
    assert shop.column("few") == [1, 1, 2, 2]
    shop.run("query", sql, "--destination", "few", "--replace")
    assert shop.column("few") == [1, 2]


def test_a_dry_run_finds_mistakes_and_changes_nothing(shop):
    assert (
        shop.run("query", "--dry-run", f"DELETE FROM {shop.dataset}.orders WHERE TRUE")
        .stdout.strip()
        .isdigit()
    )
    assert len(shop.column("orders")) == 4
    assert (
        "nope" in shop.run("query", "--dry-run", f"SELECT nope FROM {shop.dataset}.orders", status=1).stderr
    )


def test_partitions_are_listed_with_their_rows(shop):
    listed = json.loads(shop.run("status", "--partitions", "orders", "--json").stdout)["partitions"]
    assert listed == [{"partition": "20240130", "rows": 2}, {"partition": "20240131", "rows": 2}]


SQL = Path(__file__).parent.parent / "sql"
# Queries on which the emulator, whose engine is DuckDB, is known to agree with ZetaSQL.
SHARED = [
    "SELECT ts > '2024-03-01T12:00:00Z', day < '2024-01-01', price > 9.9, NOT paid FROM {t} ORDER BY id",
    "SELECT day + 1, DATE(ts, 'Asia/Tokyo'), DATE_TRUNC(day, MONTH), EXTRACT(DAYOFWEEK FROM day) FROM {t} ORDER BY id",
    "SELECT TIMESTAMP_DIFF(ts, TIMESTAMP '2024-02-29 23:45:00', HOUR), FORMAT_DATE('%Y/%m', day) FROM {t} ORDER BY id",
    "SELECT price + price + price, price * 3, id / 2, CAST(id + 0.5 AS INT64) FROM {t} ORDER BY price",
    "SELECT CONCAT('a', v), UPPER(v), LENGTH(v), SUBSTR(v, 2, 3), v LIKE 'C%', SPLIT(v, ' ')[SAFE_OFFSET(1)] FROM {t} ORDER BY id",
    "SELECT who.name, tags[SAFE_OFFSET(1)], (SELECT COUNT(*) FROM UNNEST(tags)) FROM {t} ORDER BY id",
    "SELECT id, tag, n FROM {t}, UNNEST(tags) AS tag WITH OFFSET AS n ORDER BY id, n",
    "SELECT l.sku, SUM(l.cost), COUNTIF(paid) FROM {t}, UNNEST(lines) AS l GROUP BY 1 ORDER BY 1",
    "SELECT SUM(price), MIN(price), MAX(ts), LOGICAL_AND(paid), STRING_AGG(v, ';' ORDER BY id) FROM {t}",
    "SELECT id, SUM(price) OVER (ORDER BY id) FROM {t} QUALIFY ROW_NUMBER() OVER (ORDER BY price) < 4 ORDER BY id",
]


def test_local_tables_answer_as_the_emulator_does(world):
    world.schemas((SQL / "schemas.yaml").read_text().replace("  dataset: d\n", ""))
    world.write("t.json", (SQL / "t.json").read_text())
    local = ["--project=", "--state="]
    world.run("load", "t.json")
    world.run("load", "t.json", *local)
    for sql in (sql.format(t=f"{world.dataset}.t") for sql in SHARED):
        answer = world.run("query", "--format", "json", sql).stdout
        assert answer and world.run("query", "--format", "json", sql, *local).stdout == answer, sql
    for options in ([], local):
        assert "zero" in world.run("query", "SELECT 1 / 0", *options, status=1).stderr


def test_a_glob_picks_objects_and_what_finds_nothing_fails(world):
    world.schemas(SCHEMAS)
    for number, name in enumerate(["a.json", "b.txt", "deep/c.json", "[x].json", "x.json"]):
        world.upload(f"orders/{name}", [{"id": number}])
    world.run("load", world.url("orders/[x].json"))
    assert world.column("orders") == [3]
    world.run("load", world.url("orders/?.json"))
    assert world.column("orders") == [0, 3, 4]
    world.run("audit", world.url("orders/*.json"))
    assert "nothing matches" in world.run("load", world.url("*.json"), status=1).stderr
    assert "no object's name starts" in world.run("load", world.url("order/"), status=1).stderr
    assert "<meter" in world.run("status", "--html").stdout
    assert "lines.sku" in world.run("tables").stdout
