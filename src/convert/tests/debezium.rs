//! Change events, as Debezium writes them.

use super::{converted, gives, refuses, table};
use crate::convert::extend;

fn keys(more_keys: &str, more_columns: &str) -> String {
    format!(
        "envelope: debezium, write: merge, primary_key: id, {more_keys} \
         schema: [{{name: id, type: INT64}}, {{name: v, type: STRING, mode: REQUIRED}}, {more_columns}]"
    )
}

#[test]
fn the_row_is_after_or_for_a_delete_before() {
    let events = r#"{"op":"r","before":null,"after":{"id":1,"v":"a"}}
        {"schema":{"type":"struct"},"payload":{"before":null,"after":{"id":2,"v":"b"},"op":"c"}}
        {"op":"u","before":{"id":1,"v":"a"},"after":{"id":1,"v":"c"}}
        {"op":"u","before":null,"after":{"id":1,"v":"d"}}
        {"op":"d","before":{"id":2,"v":"b"},"after":null}"#;
    let rows = r#"{"id":1,"v":"a"} {"id":2,"v":"b"} {"id":1,"v":"c"} {"id":1,"v":"d"} {"id":2,"_bqloader_deleted":true}"#;
    gives(&keys("", ""), events, rows);
}

#[test]
fn tombstones_and_messages_are_neither_rows_nor_bad_rows() {
    for events in ["null\nnull", "[null]", r#"{"schema":null,"payload":null}"#, r#"{"op":"m","message":{}}"#]
    {
        gives(&keys("", ""), events, "");
    }
}

#[test]
fn an_event_that_cannot_be_followed_is_a_bad_row() {
    for (event, words) in [
        (r#"{"op":"t"}"#, "truncates its table"),
        (r#"{"op":"x","after":{"id":1,"v":"a"}}"#, "`op` is \"x\""),
        (r#"{"id":1,"v":"a"}"#, "expected a change event"),
        (r#"{"op":"c","after":null}"#, "no object in `after`"),
        (r#"{"op":"d","before":null}"#, "its key is unknown"),
        (r#"{"op":"d","before":{"v":"a"}}"#, "no value for `primary_key`"),
        (r#"{"op":"c","after":{"id":1}}"#, "column v: the column is a REQUIRED"),
        (r#"{"op":"u","after":{"id":1,"v":"__debezium_unavailable_value"}}"#, "REPLICA IDENTITY FULL"),
    ] {
        refuses(&keys("", ""), event, words);
    }
}

#[test]
fn an_update_of_the_key_deletes_the_old_one() {
    let event = r#"{"op":"u","before":{"id":1},"after":{"id":2,"v":"a"}}"#;
    gives(&keys("", ""), event, r#"{"id":1,"_bqloader_deleted":true} {"id":2,"v":"a"}"#);
    let half_good = converted(&keys("max_bad_rows: 1,", ""), event.replace("\"a\"", "null"));
    assert_eq!((half_good.joined().as_str(), half_good.summary.bad_rows), ("", 1));
}

#[test]
fn a_delete_needs_only_its_key() {
    let event = r#"{"op":"d","before":{"id":1,"v":null,"at":0,"gone":1}}"#;
    gives(
        &keys("", "{name: at, type: TIMESTAMP, mode: REQUIRED}"),
        event,
        r#"{"id":1,"_bqloader_deleted":true}"#,
    );
}

#[test]
fn a_column_may_come_from_the_event() {
    let keys = keys(
        "order_by: lsn,",
        "{name: lsn, type: INT64, from: source.lsn}, {name: o, type: STRING, from: after.op}",
    );
    let events = r#"{"op":"c","after":{"id":1,"v":"a","op":"x"},"source":{"lsn":7}}
        {"payload":{"source":{"lsn":8},"op":"d","before":{"id":1}}}"#;
    gives(&keys, events, r#"{"id":1,"v":"a","o":"x","lsn":7} {"id":1,"lsn":8,"_bqloader_deleted":true}"#);
    refuses(
        &keys,
        r#"{"op":"d","before":{"id":1},"source":{"pos":8}}"#,
        "the change event has no source.lsn",
    );
}

#[test]
fn a_delete_that_would_lose_for_want_of_an_order_is_a_bad_row() {
    let keys = keys("order_by: version,", "{name: version, type: INT64}");
    let delete = |before: &str| format!(r#"{{"op":"d","before":{{"id":1,{before}}}}}"#);
    gives(&keys, delete(r#""v":"a","version":0"#), r#"{"id":1,"version":0,"_bqloader_deleted":true}"#);
    refuses(&keys, delete(r#""v":null,"version":null"#), "`from: source.lsn`");
    refuses(&keys, delete(r#""v":"","version":0"#), "`from: source.lsn`");
}

#[test]
fn new_columns_come_from_the_row_and_not_from_the_event() {
    let mut event = &br#"{"op":"c","ts_ms":1,"after":{"id":1,"v":"a","w":2}}"#[..];
    let wider = extend(&table(&keys("unknown_fields: add,", "")), &mut event).unwrap();
    assert_eq!(wider.columns.iter().map(|column| &column.field.name).collect::<Vec<_>>(), ["id", "v", "w"]);
}
