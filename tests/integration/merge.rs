//! Which record wins a key.

use crate::support::{ORDERS, Workspace, item, orders_with};

const MERGE: &str = "write: merge, primary_key: id";

fn changes(marker_type: &str, keys: &str) -> Workspace {
    Workspace::new(&format!(
        "- {{name: orders, {MERGE}, delete_marker: gone, {keys} schema: [{{name: id, type: INT64}}, \
         {{name: item, type: STRING}}, {{name: seq, type: INT64}}, {{name: gone, type: {marker_type}}}]}}"
    ))
}

#[test]
fn the_order_of_uploads_decides_in_every_order_of_loads() {
    let files = [
        r#"{"id":1,"item":"a"} {"id":2,"item":"a"} {"id":3,"item":"a","seq":5} {"id":4,"gone":true}"#,
        r#"{"id":1,"item":"b"} {"id":2,"gone":true} {"id":3,"item":"b","seq":4}"#,
        r#"{"id":1,"item":"c"} {"id":3,"item":"c"} {"id":4,"item":"c"}"#,
    ];
    for (keys, third) in [("", "3,c"), ("order_by: seq,", "3,a")] {
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            let workspace = changes("BOOL", keys);
            // The names sort the other way round.
            let names = ["orders/z.json", "orders/y.json", "orders/x.json"];
            for (name, content) in names.iter().zip(files) {
                workspace.upload(name, content);
            }
            for index in order {
                workspace.ok(&["load", names[index]]);
            }
            assert_eq!(workspace.items(), ["1,c", third, "4,c"], "{keys} {order:?}");
            workspace.run(&["audit", "orders"]).exits(0);
        }
    }
}

#[test]
fn a_marker_that_says_no_deletes_nothing() {
    for (kind, kept, deleted) in [
        ("STRING", &[r#""false""#, r#""0""#, r#""N""#, r#""""#, "null"][..], r#""true""#),
        ("INT64", &["0", "null"], "1"),
        ("TIMESTAMP", &["null"], r#""2026-01-01T00:00:00Z""#),
    ] {
        let workspace = changes(kind, "");
        let rows = kept.iter().chain([&deleted]).enumerate();
        let rows: String = rows.map(|(id, gone)| format!("{{\"id\":{id},\"gone\":{gone}}}\n")).collect();
        workspace.load("orders.json", rows).exits(0);
        assert_eq!(workspace.ids(), Vec::from_iter((0..kept.len()).map(|id| id.to_string())), "{kind}");
    }
}

#[test]
fn a_retry_puts_nothing_old_over_something_new() {
    for tolerance in ["0", "all"] {
        let schemas = orders_with(&format!("{MERGE}, max_bad_rows: {tolerance}"));
        let workspace = Workspace::new(&schemas);
        workspace.load("orders/1.json", r#"{"id":1,"item":"old","x":1} {"id":2,"item":"old","x":1}"#);
        workspace.load("orders/2.json", item(1, "new")).exits(0);
        workspace.write("schemas.yaml", schemas.replace("schema:", "unknown_fields: ignore, schema:"));
        workspace.ok(&["retry"]);
        assert_eq!(workspace.items(), ["1,new", "2,old"], "{tolerance}");
    }
}

#[test]
fn a_late_file_does_not_overwrite_rows_from_before_the_feed_merged() {
    let workspace = Workspace::new(ORDERS);
    workspace.upload("orders/late.json", item(1, "old") + &item(2, "old"));
    workspace.load("orders/new.json", item(1, "new")).exits(0);
    workspace.write("schemas.yaml", orders_with(MERGE));
    workspace.run(&["load", "orders/late.json"]).exits(0).says(&["bqloader reload"]);
    assert_eq!(workspace.items(), ["1,new", "2,old"]);
    workspace.load("orders/newest.json", item(1, "newest")).exits(0);
    assert_eq!(workspace.items(), ["1,newest", "2,old"]);

    workspace.run(&["audit", "orders"]).exits(1).prints(&["out of order: orders/late.json"]);
    workspace.ok(&["reload", "orders", "--yes"]);
    workspace.run(&["audit", "orders"]).exits(0);
}

#[test]
fn a_retry_does_not_bring_back_a_row_whose_delete_has_no_version() {
    let workspace = changes("BOOL", "max_bad_rows: 1,");
    workspace.load("orders/1.json", r#"{"id":1} {"id":2} {"id":"x"}"#).exits(0);
    workspace.load("orders/2.json", r#"{"id":1,"gone":true}"#).exits(0);
    let schemas = std::fs::read_to_string(workspace.path("schemas.yaml")).unwrap();
    workspace.write("schemas.yaml", schemas.replace("max_bad_rows", "order_by: seq, max_bad_rows"));
    workspace.run(&["retry"]).exits(1).says(&["bqloader reload"]);
    assert_eq!(workspace.ids(), ["2"]);
}
