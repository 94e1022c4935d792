use std::io::Write;
use std::process::{ChildStdin, Stdio};

use serde_json::{Value, json};

use super::{feed, lines, record, schema};
use crate::support::{Running, Workspace, next_line};

const ORDERS: &str = "SELECT id, item FROM staging.orders ORDER BY id, item";

fn items(stream: &str, keys: &[&str]) -> Value {
    schema(stream, keys, json!({"id": {"type": "integer"}, "item": {"type": ["null", "string"]}}))
}

fn order(id: u32, item: &str) -> Value {
    record("orders", json!({"id": id, "item": item}))
}

fn state(number: u32) -> Value {
    json!({"type": "STATE", "value": number})
}

/// A target that has read `messages`, and whose input stays open.
fn started(workspace: &Workspace, config: &Value, messages: &[Value]) -> (Running, ChildStdin) {
    workspace.write("target.json", config.to_string()).write("tmp/.keep", "");
    let mut command = workspace.command(&["target", "-c", "target.json"]);
    let mut target = Running::start(command.stdin(Stdio::piped()).env("TMPDIR", workspace.path("tmp")));
    let mut input = target.0.stdin.take().unwrap();
    input.write_all(lines(messages).as_bytes()).unwrap();
    (target, input)
}

#[test]
fn the_last_record_of_a_key_wins_within_and_across_batches() {
    let workspace = Workspace::new("");
    let records = [(1, "a"), (1, "b"), (2, "c"), (2, "d"), (3, "e")].map(|(id, item)| order(id, item));
    let input = lines(&[&[items("orders", &["id"])], &records[..], &[state(1), state(2)]].concat());
    let ran = feed(&workspace, &json!({"batch_size_rows": 3, "typo": 1}), &input).exits(0);
    assert_eq!(ran.says(&["warning: the config key typo has no effect"]).out.lines().last(), Some("2"));
    assert_eq!(workspace.rows(ORDERS), ["1,b", "2,d", "3,e"]);
}

#[test]
fn composite_keys_are_compared_part_by_part() {
    let workspace = Workspace::new("");
    let declared = schema("pairs", &["a", "b"], json!({"a": {"type": "string"}, "b": {"type": "string"}}));
    let [one, other] = [("a,b", "c"), ("a", "b,c")].map(|(a, b)| record("pairs", json!({"a": a, "b": b})));
    feed(&workspace, &json!({}), &lines(&[declared, one, other])).exits(0);
    assert_eq!(workspace.rows("SELECT count(*) FROM staging.pairs"), ["2"]);
}

#[test]
fn appending_keeps_every_record_also_of_two_equal_batches() {
    for (config, keys) in [("append_only", &["id"][..]), ("primary_key_required", &[])] {
        let workspace = Workspace::new("");
        let config = json!({config: !keys.is_empty(), "batch_size_rows": 1});
        feed(&workspace, &config, &lines(&[items("orders", keys), order(1, "a"), order(1, "a")])).exits(0);
        assert_eq!(workspace.rows(ORDERS), ["1,a", "1,a"]);
    }
}

#[test]
fn a_changed_type_gets_a_versioned_column_and_a_new_property_a_new_one() {
    for config in [json!({}), json!({"append_only": true})] {
        let workspace = Workspace::new("");
        let integer = json!({"type": "integer"});
        let changed =
            schema("orders", &["id"], json!({"id": integer, "item": integer, "Paid?": {"type": "boolean"}}));
        let later = record("orders", json!({"id": 2, "item": 7, "Paid?": true}));
        feed(&workspace, &config, &lines(&[items("orders", &["id"]), order(1, "a"), changed, later]))
            .exits(0);
        let rows = workspace.rows("SELECT id, item, item__it, paid_ FROM staging.orders ORDER BY id");
        assert_eq!(rows, ["1,a,,", "2,,7,true"]);
    }
}

#[test]
fn nested_values_get_safe_names_and_shapeless_ones_become_json_text() {
    let workspace = Workspace::new("");
    let line = json!({"type": "object", "properties": {"Unit Price": {"type": "number"}, "extra": {"type": "object"}}});
    let properties = json!({
        "id": {"type": "integer"},
        "lines": {"type": "array", "items": line},
        "grid": {"type": "array", "items": {"type": "array"}},
        "to": {"type": "object", "properties": {"City": {"type": "string"}, "any": {}}},
    });
    let values = json!({
        "id": 1,
        "lines": [{"Unit Price": 1.5, "extra": {"K": 1}, "undeclared": 0}],
        "grid": [[1, 2], []],
        "to": {"City": "Oslo", "any": [true]},
        "stray": 1,
    });
    let config =
        json!({"data_flattening_max_level": 1, "table_prefix": "shop_", "default_target_schema": "raw"});
    let input = lines(&[schema("db-Orders", &["id"], properties), record("db-Orders", values)]);
    feed(&workspace, &config, &input).exits(0).says(&["line 2: stray is left out"]);
    let row = workspace.ok(&["query", "--format", "json", "SELECT * FROM raw.shop_orders"]);
    let expected = json!({
        "grid": ["[1,2]", "[]"],
        "id": 1,
        "lines": [{"unit_price": "1.5", "extra": "{\"K\":1}"}],
        "to__any": "[true]",
        "to__city": "Oslo",
    });
    assert_eq!(row.trim(), expected.to_string());
}

#[test]
fn a_marked_row_stays_until_hard_deletes_are_on() {
    for keys in [&["id"][..], &[]] {
        let workspace = Workspace::new("");
        let deleted = |id| record("orders", json!({"id": id, "_sdc_deleted_at": "2024-01-02T03:04:05Z"}));
        let mut kept = order(1, "a");
        kept["time_extracted"] = "2024-05-06T07:08:09Z".into();
        let soft = json!({"add_metadata_columns": true, "primary_key_required": false});
        feed(&workspace, &soft, &lines(&[items("orders", keys), kept, deleted(2)])).exits(0);
        assert_eq!(workspace.ids(), ["1", "2"]);

        let hard = json!({"hard_delete": true, "primary_key_required": false, "batch_size_rows": 1});
        feed(&workspace, &hard, &lines(&[items("orders", keys), deleted(3), deleted(4)])).exits(0);
        let rows = workspace
            .rows("SELECT id, _sdc_extracted_at, _sdc_batched_at > _sdc_extracted_at FROM staging.orders");
        assert_eq!(rows, ["1,2024-05-06T07:08:09Z,true"]);
    }
}

#[test]
fn activating_a_version_deletes_the_others_only_under_hard_deletes() {
    let of_version = |id, version: u32| json!({"type": "RECORD", "stream": "orders", "record": {"id": id}, "version": version});
    let activate = json!({"type": "ACTIVATE_VERSION", "stream": "orders", "version": 2});
    let input =
        lines(&[items("orders", &["id"]), of_version(1, 1), of_version(2, 1), of_version(2, 2), activate]);
    for (deletes, ids) in [(true, &["2"][..]), (false, &["1", "2"])] {
        let workspace = Workspace::new("");
        feed(&workspace, &json!({"hard_delete": true, "hard_delete_mapping": {"orders": deletes}}), &input)
            .exits(0);
        assert_eq!(workspace.ids(), ids);
    }
}

#[test]
fn a_bad_message_or_value_stops_it_with_its_line_and_no_later_state() {
    let properties = json!({"id": {"type": "integer"}, "at": {"type": "string", "format": "date-time"}, "n": {"type": "number"}});
    let good = |id| record("orders", json!({"id": id}));
    let before =
        lines(&[schema("orders", &["id"], properties), good(1), state(1), good(2), good(3), state(2)]);
    let bad = |values| record("orders", values).to_string();
    for (line, told) in [
        (bad(json!({"id": 4, "at": "0000-00-00"})), &["stream orders, line 8: column at", "0000-00-00"][..]),
        (bad(json!({"id": 4, "n": 1e40})), &["stream orders, line 8: column n", "NUMERIC"]),
        (bad(json!({"n": 1})), &["stream orders, line 8: the record lacks its key id"]),
        (bad(json!([])), &["stream orders, line 8: `record` must be an object"]),
        (record("other", json!({})).to_string(), &["stream other, line 8: a RECORD comes before its SCHEMA"]),
        ("Traceback".into(), &["line 8: this is no Singer message"]),
    ] {
        let workspace = Workspace::new("");
        let input = format!("{before}\n{line}\n{}\n", state(3));
        assert_eq!(feed(&workspace, &json!({"batch_size_rows": 2}), &input).exits(1).says(told).out, "1\n");
        assert_eq!(workspace.ids(), ["1", "2"]);
    }
}

#[test]
fn rounding_is_told_once_and_no_advice_names_a_key_of_schemas_yaml() {
    let properties = json!({"n": {"type": "number"}, "at": {"type": "string", "format": "time"}});
    let values = [json!({"n": 0.5}), json!({"n": 1e-12}), json!({"n": 2e-12}), json!({"at": "noon"})];
    let input =
        lines(&[&[schema("s", &[], properties)], &values.map(|values| record("s", values))[..]].concat());
    let ran = feed(&Workspace::new(""), &json!({"append_only": true}), &input).exits(1);
    let told = ran.says(&["line 3: n is rounded to 9 places", "line 5: column at"]).err;
    assert!(told.matches("rounded").count() == 1 && !told.contains('`'), "{told}");
}

#[test]
fn a_config_that_cannot_be_used_is_wrong_usage() {
    feed(&Workspace::new(""), &json!({"batch_size_rows": 0}), "")
        .exits(2)
        .says(&["cannot read target.json", "line 1"]);
}

#[test]
fn a_batch_is_loaded_at_its_age_while_the_tap_is_silent() {
    let workspace = Workspace::new("");
    let messages = [items("orders", &["id"]), order(1, "a"), state(1)];
    let (mut target, _input) = started(&workspace, &json!({"batch_wait_limit_seconds": 0.2}), &messages);
    assert_eq!(next_line(&mut target.output()), "1");
    assert_eq!(workspace.ids(), ["1"]);
}

#[test]
fn a_full_batch_takes_along_the_streams_that_hold_back_its_state() {
    let other = record("other", json!({"id": 9}));
    let left_over = [other.clone(), order(1, "a"), state(1), order(2, "b")];
    let interleaved = [order(1, "a"), other, state(1), order(2, "b")];
    for (messages, all) in [(left_over, false), (interleaved, true)] {
        let workspace = Workspace::new("");
        let messages = [&[items("orders", &["id"]), items("other", &["id"])], &messages[..]].concat();
        let config = json!({"batch_size_rows": 2, "flush_all_streams": all, "parallelism": 1});
        let (mut target, _input) = started(&workspace, &config, &messages);
        assert_eq!(next_line(&mut target.output()), "1");
        assert_eq!(workspace.rows("SELECT id FROM staging.other"), ["9"]);
    }
}

#[cfg(unix)]
#[test]
fn a_terminated_target_fails_and_leaves_no_files() {
    let workspace = Workspace::new("");
    let (mut target, _input) =
        started(&workspace, &json!({}), &[items("orders", &["id"]), state(1), order(1, "a")]);
    assert_eq!(next_line(&mut target.output()), "1");
    assert_eq!(workspace.path("tmp").read_dir().unwrap().count(), 2);
    target.terminate();
    assert_eq!(target.0.wait().unwrap().code(), Some(1));
    assert_eq!(workspace.path("tmp").read_dir().unwrap().count(), 1);
}

#[test]
fn a_schema_without_key_properties_appends_unless_keys_are_required() {
    let (workspace, mut declared) = (Workspace::new(""), items("orders", &[]));
    declared.as_object_mut().unwrap().remove("key_properties");
    let input = lines(&[declared, order(1, "a"), order(1, "b")]);
    feed(&workspace, &json!({"primary_key_required": true}), &input).exits(1).says(&["key_properties"]);
    feed(&workspace, &json!({}), &input).exits(0).says(&["its records are appended"]);
    assert_eq!(workspace.rows(ORDERS), ["1,a", "1,b"]);
}

#[test]
fn validate_records_stops_at_a_record_that_breaks_its_schema() {
    let declared = schema("orders", &["id"], json!({"id": {"type": "integer"}, "item": {"enum": ["a"]}}));
    let (workspace, input) = (Workspace::new(""), lines(&[declared, order(1, "a"), order(2, "b"), state(1)]));
    let ran = feed(&workspace, &json!({"validate_records": true}), &input).exits(1);
    assert_eq!(ran.says(&["stream orders, line 3", r#"item is "b", which breaks "enum""#]).out, "");
    feed(&workspace, &json!({}), &input).exits(0);
    assert_eq!(workspace.rows(ORDERS), ["1,a", "2,b"]);
}
