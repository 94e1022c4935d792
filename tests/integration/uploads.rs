//! What counts as an upload: work files, exports in parts, empty files, and names that come again.

use std::time::{Duration, SystemTime};

use crate::support::{ORDERS, Workspace, item, orders, orders_with};

const WORK_FILES: [&str; 5] =
    ["_SUCCESS", "_temporary/0/part-00000.json", "a.json.tmp", "a.json.filepart", "_committed_123"];

#[test]
fn work_files_are_skipped_unless_the_table_has_its_own_list() {
    let with = |schemas: &str| {
        let workspace = Workspace::new(schemas);
        for (id, name) in (10..).zip(WORK_FILES) {
            workspace.write(&format!("orders/{name}"), orders(id..id + 1));
        }
        workspace.write("orders/_data.json", orders(1..2)).ok(&["load", "orders"]);
        workspace
    };
    let workspace = with(ORDERS);
    assert_eq!(workspace.ids(), ["1"]);
    workspace.run(&["status", "orders/a.json.tmp"]).prints(&["skipped", "*.tmp"]);
    workspace.run(&["audit", "orders"]).exits(0);
    assert_eq!(with(&orders_with("skip: []")).ids().len(), 6);
    assert_eq!(with(&orders_with("skip: ['_*']")).ids(), ["12", "13"]);
}

#[test]
fn the_parts_of_an_export_load_together_once_its_marker_is_there() {
    let workspace = Workspace::new(&orders_with("wait_for: _SUCCESS"));
    workspace.load("orders/1/day=1/part-0.json", orders(1..2)).exits(0).prints(&["waiting"]);
    workspace.load("orders/1/day=2/part-0.json", orders(2..3)).exits(0).prints(&["waiting"]);
    workspace.run(&["status"]).prints(&["orders/1/day=1/", "_SUCCESS"]);

    // The event of a part can come before that of the marker.
    workspace.upload("orders/1/_SUCCESS", "").ok(&["load", "orders/1/day=2/part-0.json"]);
    assert_eq!(workspace.ids(), ["1", "2"]);
    assert_eq!(workspace.json(&["status", "--json"])["tables"][0]["batches"].as_array().unwrap().len(), 1);
    assert!(!workspace.ok(&["status"]).contains("_SUCCESS"));

    workspace.load("orders/1/day=2/part-1.json", orders(3..4)).prints(&["waiting"]);
    workspace.load("orders/1/_SUCCESS", "").exits(0);
    assert_eq!(workspace.ids(), ["1", "2", "3"]);
}

#[test]
fn a_replace_feed_without_wait_for_rejects_one_of_several_parts() {
    let workspace = Workspace::new(&orders_with("write: replace"));
    workspace.load("orders/all.json", orders(1..2)).exits(0);
    for name in ["orders/part-00001.json", "orders/data-00001-of-00004.json"] {
        workspace.load(name, orders(2..3)).exits(1).says(&["wait_for"]);
    }
    assert_eq!(workspace.ids(), ["1"]);
}

#[test]
fn a_failed_export_empties_a_table_only_if_that_is_allowed() {
    let cases = [
        ("", "", 1),
        ("", "\n \n", 1),
        ("", r#"{"id":"x"}"#, 1),
        ("", "[]", 0),
        (", allow_empty: true", "", 0),
    ];
    for (keys, content, rows) in cases {
        let workspace = Workspace::new(&orders_with(&format!("write: replace, max_bad_rows: all{keys}")));
        workspace.load("orders/1.json", orders(1..2)).exits(0);
        workspace.load("orders/2.json", content).exits(i32::from(rows > 0));
        assert_eq!(workspace.ids().len(), rows, "{keys} {content:?}");
    }
}

#[test]
fn a_corrected_file_takes_the_place_of_the_first_and_a_bad_one_does_not() {
    let workspace = Workspace::new(&orders_with("dedupe: latest"));
    workspace.load("orders/b.json", item(9, "other")).exits(0);
    workspace.load("orders/a.json", item(1, "typo") + &item(2, "gone")).exits(0);
    workspace.load("orders/a.json", item(1, "right")).exits(0);
    workspace.load("orders/a.json", r#"{"id":"x"}"#).exits(1);
    assert_eq!(workspace.items(), ["1,right", "9,other"]);
    workspace.load("orders/a.json", "[]").exits(0);
    assert_eq!(workspace.items(), ["9,other"]);
    workspace.load("orders/b.json", "").exits(0).says(&["has none under this name"]);
}

#[test]
fn rows_without_a_source_are_never_doubled_by_a_corrected_file() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders/a.json", item(1, "typo")).exits(0);
    workspace.write("schemas.yaml", orders_with("dedupe: latest"));
    workspace.load("orders/a.json", item(1, "right")).exits(1).says(&["_source_object", "bqloader reload"]);
    assert_eq!(workspace.items(), ["1,typo"]);
    workspace.ok(&["reload", "orders", "--yes"]);
    assert_eq!(workspace.items(), ["1,right"]);
}

#[test]
fn content_that_comes_back_counts_where_the_newest_upload_wins() {
    let merge = "write: merge, primary_key: id";
    let feeds = ["write: replace", "write: replace, dedupe: content", merge, "dedupe: latest"];
    for keys in feeds.map(str::to_owned).into_iter().chain([format!("{merge}, dedupe: content")]) {
        let workspace = Workspace::new(&orders_with(&keys));
        for content in ["A", "B", "A"] {
            workspace.load("orders.json", item(1, content)).exits(0);
            assert_eq!(workspace.items(), [format!("1,{content}")], "{keys}");
        }
        assert_eq!(workspace.outcomes(&["load", "orders.json"]), ["already_loaded"], "{keys}");
    }
}

#[test]
fn a_file_dated_in_the_future_does_not_freeze_a_replace_feed() {
    let workspace = Workspace::new(&orders_with("write: replace"));
    let file = std::fs::File::options()
        .write(true)
        .open(workspace.write("orders/1.json", orders(1..2)).path("orders/1.json"));
    file.unwrap().set_modified(SystemTime::now() + Duration::from_hours(24 * 365)).unwrap();
    workspace.ok(&["load", "orders"]);
    workspace.load("orders/2.json", orders(2..3)).exits(0);
    workspace.ok(&["load", "orders"]);
    assert_eq!(workspace.ids(), ["2"]);
}

#[test]
#[cfg(unix)]
fn a_file_loads_once_through_any_symbolic_link() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("in/orders.json", orders(1..2)).ok(&["load", "in"]);
    std::fs::create_dir(workspace.path("disk")).unwrap();
    std::fs::rename(workspace.path(".bqloader"), workspace.path("disk/data")).unwrap();
    for (target, link) in [("disk/data", ".bqloader"), ("in", "link")] {
        std::os::unix::fs::symlink(workspace.path(target), workspace.path(link)).unwrap();
    }
    for args in [&["load", "in"][..], &["load", "link"]] {
        assert_eq!(workspace.outcomes(args), ["already_loaded"], "{args:?}");
    }
    assert_eq!(workspace.ids(), ["1"]);
}

#[test]
fn the_bad_rows_of_one_upload_are_not_looked_for_in_another() {
    let workspace = Workspace::new(&orders_with("dedupe: name, max_bad_rows: 1"));
    workspace.load("orders.json", "{\"id\":1}\n{\"id\":\"x\"}\n").exits(0);
    workspace.upload("orders.json", "{\"id\":0}\n{\"id\":1}\n").ok(&["load", "--again", "orders.json"]);
    assert_eq!(workspace.ids(), ["1"]);
}

#[test]
fn a_reload_counts_an_upload_that_an_earlier_dedupe_took_for_a_repeat() {
    let workspace = Workspace::new(&orders_with("dedupe: name"));
    for content in ["typo", "right"] {
        workspace.load("orders.json", item(1, content)).exits(0);
    }
    workspace.write("schemas.yaml", orders_with("dedupe: latest")).ok(&["reload", "orders", "--yes"]);
    assert_eq!(workspace.items(), ["1,right"]);
    workspace.run(&["audit", "orders.json"]).exits(0);
}
