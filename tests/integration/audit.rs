//! `audit`, on the local back end.

use walkdir::WalkDir;

use crate::support::{ORDERS, Workspace, orders, orders_with};

const SOURCE: &str = "metadata_columns: [_source_object, _source_generation]";
const LEDGER: &str = ".bqloader/_bqloader/tables/staging.orders";

/// A table that has loaded two files of two rows each.
fn loaded(schemas: &str) -> Workspace {
    let workspace = Workspace::new(schemas);
    workspace
        .upload("orders/1.json", orders(1..3))
        .upload("orders/2.json", orders(3..5))
        .ok(&["load", "orders"]);
    assert_eq!(findings(&workspace), [""; 0]);
    workspace
}

/// Each as its kind and its object.
#[track_caller]
fn findings(workspace: &Workspace) -> Vec<String> {
    let ran = workspace.run(&["audit", "orders", "--json"]);
    let audit: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
    let found = audit["tables"][0]["findings"].as_array().unwrap();
    assert_eq!(
        (ran.status, &audit["differences"]),
        (Some(i32::from(!found.is_empty())), &found.len().into())
    );
    let line = |finding: &serde_json::Value| {
        format!("{} {}", finding["kind"].as_str().unwrap(), finding["object"].as_str().unwrap_or("table"))
    };
    found.iter().map(line).collect()
}

/// Does to the table what someone else might.
fn meddle(workspace: &Workspace, how: &str, condition: &str) {
    let rows = format!("SELECT * FROM staging.orders WHERE {condition}");
    workspace.ok(&["query", "--destination", "staging.orders", how, &rows]);
}

#[test]
fn missed_and_rejected_files_are_found_and_the_missed_are_loaded() {
    let workspace = loaded(ORDERS);
    workspace.load("orders/bad.json", "{\"id\":\"x\"}").exits(1);
    workspace.write("orders/missed.json", orders(5..6));
    assert_eq!(findings(&workspace), ["never_loaded orders/missed.json", "rejected orders/bad.json"]);
    assert_eq!(workspace.json(&["audit", "orders", "--json", "--grace", "1h"])["differences"], 1);
    assert_eq!(workspace.ids().len(), 4);

    workspace.run(&["audit", "orders", "--fix"]).exits(1);
    assert_eq!(findings(&workspace), ["rejected orders/bad.json"]);
    assert_eq!(workspace.ids().len(), 5);
}

#[test]
fn with_the_source_columns_rows_are_compared_for_each_file() {
    let workspace = loaded(&orders_with(SOURCE));
    meddle(&workspace, "--replace", "id != 1");
    meddle(&workspace, "--append", "id = 3");
    assert_eq!(findings(&workspace), ["missing_rows orders/1.json", "extra_rows orders/2.json"]);
    workspace.ok(&["reload", "orders", "--yes"]);
    assert_eq!(findings(&workspace), [""; 0]);
}

#[test]
fn without_them_the_total_is_compared_in_every_kind_of_feed() {
    for keys in ["write: append", "write: replace", "write: merge, primary_key: id"] {
        for (how, kind) in [("--replace", "missing_rows table"), ("--append", "extra_rows table")] {
            let workspace = loaded(&orders_with(keys));
            meddle(&workspace, how, "id = 3");
            assert_eq!(findings(&workspace), [kind], "{keys}");
        }
    }
}

#[test]
fn a_dropped_table_is_found_and_reloaded() {
    let workspace = loaded(ORDERS);
    workspace.remove(".bqloader/tables.sqlite");
    assert_eq!(findings(&workspace), ["dropped_table table"]);
    workspace.run(&["load", "orders"]).exits(1).says(&["bqloader reload"]);
    workspace.ok(&["reload", "orders", "--yes"]);
    assert_eq!(workspace.ids(), ["1", "2", "3", "4"]);
}

#[test]
fn any_damaged_record_is_set_aside_and_nothing_loads_twice() {
    for keys in ["write: append", SOURCE] {
        for record in ["head", "identity", "receipts", "shapes"] {
            let workspace = loaded(&orders_with(keys));
            let records = WalkDir::new(workspace.path(LEDGER).join(record)).into_iter().map(Result::unwrap);
            let record = records.into_iter().find(|entry| entry.file_type().is_file()).unwrap().into_path();
            std::fs::write(&record, "{\"vers").unwrap();
            workspace.write("orders/3.json", orders(5..6));

            assert!(findings(&workspace)[0].starts_with("damaged_record"), "{keys} {record:?}");
            workspace.run(&["audit", "orders", "--fix"]).exits(0).prints(&["aside"]);
            workspace.ok(&["load", "orders"]);
            assert_eq!(workspace.ids(), ["1", "2", "3", "4", "5"], "{keys} {record:?}");
        }
    }
}

#[test]
fn a_work_file_that_was_loaded_is_a_difference() {
    for keys in ["write: append", "write: replace"] {
        let workspace = loaded(&orders_with(&format!("{keys}, skip: []")));
        workspace.load("orders/3.json.tmp", orders(5..6)).exits(0);
        workspace.write("schemas.yaml", orders_with(keys));
        assert_eq!(findings(&workspace), ["skipped_file orders/3.json.tmp"]);
        workspace.ok(&["reload", "orders", "--yes"]);
        assert_eq!(findings(&workspace), [""; 0]);
    }
}

#[test]
fn a_file_that_was_rejected_and_dismissed_hides_no_doubled_rows() {
    for keys in ["write: append", "write: merge, primary_key: id"] {
        let workspace = Workspace::new(&orders_with(keys));
        workspace.load("orders/bad.json", "{\"id\":\"x\"}").exits(1);
        workspace.ok(&["dismiss", "orders/bad.json", "--yes"]);
        workspace.load("orders/1.json", orders(1..2).repeat(2)).exits(0);
        meddle(&workspace, "--append", "TRUE");
        assert_eq!(findings(&workspace), ["extra_rows table"], "{keys}");
    }
}

#[test]
fn a_rejected_snapshot_is_no_difference_once_a_newer_one_has_loaded() {
    let workspace = loaded(&orders_with("write: replace"));
    workspace.load("orders/3.json", "").exits(1);
    assert_eq!(findings(&workspace), ["rejected orders/3.json"]);
    workspace.load("orders/4.json", orders(1..2)).exits(0);
    assert_eq!(findings(&workspace), [""; 0]);
}

#[test]
fn a_file_stays_out_although_the_record_of_its_unloading_is_damaged() {
    for keys in ["write: append", SOURCE] {
        let workspace = loaded(&orders_with(keys));
        workspace.ok(&["unload", "orders/1.json", "--yes"]);
        let records = WalkDir::new(workspace.path(LEDGER).join("receipts")).into_iter().map(Result::unwrap);
        let is_it = |path: &_| std::fs::read_to_string(path).is_ok_and(|text| text.contains("unloaded"));
        std::fs::write(records.map(|entry| entry.into_path()).find(is_it).unwrap(), "{").unwrap();

        workspace.run(&["audit", "orders", "--fix"]).exits(1).prints(&["`bqloader dismiss` keeps it out"]);
        workspace.run(&["load", "orders"]);
        assert_eq!(workspace.ids(), ["3", "4"], "{keys}");
        workspace.ok(&["retry"]);
        assert_eq!(workspace.ids(), ["1", "2", "3", "4"], "{keys}");
    }
}
