"""Tables are laid out, and change, as schemas.yaml says."""

import pytest
from harness import events
from harness.world import TICKS, ticks

ID, NOTE = "{name: id, type: INT64}", "{name: note, type: STRING}"
KEY = "projects/p/locations/us/keyRings/r/cryptoKeys/k"


def define(world, columns, keys="format: JSON"):
    world.schemas(f"- {{name: ticks, {keys}, schema: [{columns}]}}")


@pytest.mark.parametrize(
    ("keys", "layout"),
    [
        (
            "partition_field: at, partition_type: MONTH, partition_expiration_days: 2, cluster_by: [id, at]",
            {
                "timePartitioning": {"type": "MONTH", "field": "at", "expirationMs": "172800000"},
                "clustering": {"fields": ["id", "at"]},
            },
        ),
        (
            "partition_type: HOUR, require_partition_filter: true",
            {"timePartitioning": {"type": "HOUR"}, "requirePartitionFilter": True},
        ),
        (
            "partition_field: id, partition_range: {start: 0, end: 100, interval: 10}",
            {"rangePartitioning": {"field": "id", "range": {"start": "0", "end": "100", "interval": "10"}}},
        ),
        (
            f"description: Ticks, labels: {{team: data}}, kms_key: {KEY}",
            {
                "description": "Ticks",
                "labels": {"team": "data"},
                "encryptionConfiguration": {"kmsKeyName": KEY},
            },
        ),
    ],
    ids=["column", "ingestion time", "range", "attributes"],
)
def test_a_table_is_created_with_its_layout(world, keys, layout):
    define(world, f"{ID}, {{name: at, type: TIMESTAMP}}", keys)
    assert world.load("ticks.json", ticks(1))["outcome"] == "loaded"
    table = world.table("ticks")
    assert table["labels"].pop("bqloader_ledger")
    assert {key: table.get(key) for key in layout} == layout
    assert world.run("check").stdout.endswith("is up to date\n")


def test_a_table_expires_counting_from_its_creation(world):
    define(world, ID, "table_expiration_days: 3")
    world.load("ticks.json", ticks(1))
    table = world.table("ticks")
    assert int(table["expirationTime"]) - int(table["creationTime"]) == pytest.approx(
        3 * 86_400_000, abs=60_000
    )


def test_a_batch_is_split_before_it_touches_4000_partitions(world):
    define(world, ID, "partition_field: id, partition_range: {start: 0, end: 5000, interval: 1}")
    world.upload("ticks/1.json", ticks(*range(2500)))
    world.upload("ticks/2.json", ticks(*range(2500, 5000)))
    assert world.outcomes("load", world.url()) == ["loaded"] * 2
    assert len(world.load_jobs()) == 2


def test_a_new_column_is_added_and_what_others_set_is_kept(world):
    world.schemas(TICKS)
    world.load("ticks/1.json", ticks(1))
    theirs = [{"name": "id", "type": "INTEGER", "description": "Theirs"}, {"name": "own", "type": "DATE"}]
    world.cloud.bigquery("PATCH", f"/datasets/{world.dataset}/tables/ticks", {"schema": {"fields": theirs}})

    define(world, f"{ID}, {NOTE}")
    world.load("ticks/2.json", [{"id": 2, "note": "new"}])
    assert world.rows("ticks") == [
        {"id": 1, "own": None, "note": None},
        {"id": 2, "own": None, "note": "new"},
    ]
    assert world.table("ticks")["schema"]["fields"][0]["description"] == "Theirs"


def test_an_old_revision_keeps_loading_beside_a_new_one(world):
    world.schemas(TICKS)
    with world.serve() as old:
        define(world, f"{ID}, {NOTE}")
        with world.serve() as new:
            old.deliver(world.upload("ticks/1.json", ticks(1)))
            new.deliver(world.upload("ticks/2.json", [{"id": 2, "note": "new"}]))
            old.deliver(world.upload("ticks/3.json", ticks(3)))
    assert [tuple(row.values()) for row in world.rows("ticks")] == [(1, None), (2, "new"), (3, None)]


def test_unknown_keys_become_columns(world):
    define(world, ID, "unknown_fields: add")
    world.load("ticks/1.json", [{"id": 1}, {"id": 2, "day": "2024-02-29", "price": 1.5}])
    world.load("ticks/2.json", [{"id": 3, "price": 2, "paid": True}])
    assert world.types("ticks") == {"id": "INT64", "day": "DATE", "price": "FLOAT64", "paid": "BOOL"}
    rows = [tuple(row.values()) for row in world.rows("ticks")]
    assert rows == [(1, None, None, None), (2, "2024-02-29", 1.5, None), (3, None, 2.0, True)]


def test_a_changed_type_rejects_no_file_and_heals_with_a_versioned_column(world):
    world.schemas(TICKS)
    world.load("ticks/1.json", ticks(1))
    upload = world.upload("ticks/2.json", ticks("two"))

    define(world, "{name: id, type: STRING}")
    with world.serve() as service:
        reply = service.post(events.binary(upload))
    assert reply.status == 503
    assert all(part in reply.json()["results"][0]["detail"] for part in ("id", "INT64", "STRING"))
    assert len(world.load_jobs()) == 1

    define(world, "{name: id, type: STRING}", "on_type_change: version")
    with world.serve() as service:
        assert service.deliver(upload)["outcome"] == "loaded"
    assert world.rows("ticks", order_by="id__st") == [
        {"id": 1, "id__st": None},
        {"id": None, "id__st": "two"},
    ]


def test_check_tells_what_would_happen_to_each_table_and_changes_none(world):
    entry = "- {{name: {}, schema: [{}]}}\n".format
    world.schemas("".join(entry(name, ID) for name in ("same", "grows", "clashes")))
    world.upload("same grows clashes.json", ticks(1))
    world.run("load", world.url())
    before = [world.table(name)["schema"] for name in world.table_names()]

    changed = {"same": ID, "grows": f"{ID}, {NOTE}", "clashes": "{name: id, type: DATE}", "new": ID}
    world.schemas("".join(entry(name, columns) for name, columns in changed.items()))
    lines = world.run("check", status=1).stdout.replace(f"{world.dataset}.", "").splitlines()
    findings = dict(line.split(": ", 1) for line in lines[1:])

    assert (findings["same"], findings["new"]) == ("is up to date", "would be created")
    assert findings["grows"].startswith("would add") and "note" in findings["grows"]
    assert findings["clashes"].startswith("conflict") and "DATE" in findings["clashes"]
    assert [world.table(name)["schema"] for name in world.table_names()] == before
