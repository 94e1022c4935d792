//! `unload`, `reload` and `dismiss`, on the local back end.

use std::process::Command;

use crate::support::{ORDERS, Ran, Running, Workspace, eventually, item, orders, orders_with};

const SOURCE: &str = "metadata_columns: [_source_object, _source_generation]";

#[test]
fn unloading_gives_the_table_that_the_other_files_would() {
    let feeds = [
        "write: append",
        SOURCE,
        "dedupe: latest",
        "dedupe: content",
        "write: replace",
        "write: merge, primary_key: id",
    ];
    // The name would end a string or start a comment, if it reached SQL as text.
    let wrong = "orders/it's \"wrong\" `); --.json";
    for keys in feeds {
        let workspace = Workspace::new(&orders_with(&format!("max_bad_rows: all, {keys}")));
        workspace
            .load("orders/first.json", item(1, "first") + &item(2, "first") + "{\"id\":\"kept\"}")
            .exits(0);
        workspace.load(wrong, item(1, "wrong") + &item(3, "wrong") + "{\"id\":\"gone\"}").exits(0);

        workspace.run(&["unload", wrong, "--yes"]).exits(0).prints(&["2 rows", "1 file"]);
        assert_eq!(workspace.outcomes(&["load", wrong]), ["unloaded"], "{keys}");
        assert_eq!(workspace.items(), ["1,first", "2,first"], "{keys}");
        assert_eq!(
            workspace.rows("SELECT raw LIKE '%kept%' FROM staging.orders__rejects"),
            ["true"],
            "{keys}"
        );
        workspace.run(&["status", wrong]).prints(&["unloaded"]);
        workspace.run(&["audit", "orders"]).exits(0);

        workspace.ok(&["load", "--again", wrong]);
        assert!(workspace.items().contains(&"3,wrong".into()), "{keys}");
        workspace.run(&["audit", "orders"]).exits(0);
    }
}

#[test]
fn nothing_changes_without_a_yes() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders/1.json", orders(1..3)).exits(0);
    workspace.write("orders/2.json", orders(3..4));
    for command in [["unload", "orders"], ["reload", "orders"], ["dismiss", "orders"]] {
        workspace.run(&command).exits(1).says(&["--yes"]).prints(&["staging.orders", "file"]);
        workspace.run(&[&command[..], &["--dry-run"]].concat()).exits(0).prints(&["staging.orders"]);
    }
    assert_eq!(workspace.outcomes(&["load", "orders"]), ["already_loaded", "loaded"]);
    assert_eq!(workspace.ids(), ["1", "2", "3"]);
}

#[test]
fn a_reload_applies_a_new_type_and_the_printed_command_brings_the_old_rows_back() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders/1.json", r#"{"id":"007"}"#).exits(0);
    workspace.load("orders/2.json", r#"{"id":"A8"}"#).exits(1);
    workspace.write("schemas.yaml", ORDERS.replace("INT64", "STRING"));
    workspace.load("orders/3.json", r#"{"id":"009"}"#).exits(1).says(&["reload"]);

    let printed = workspace.ok(&["reload", "orders", "--yes"]);
    workspace.ok(&["load", "orders"]);
    assert_eq!(workspace.ids(), ["007", "009", "A8"]);
    workspace.run(&["audit", "orders"]).exits(0);

    let restore = printed.lines().last().unwrap().replace("bqloader", env!("CARGO_BIN_EXE_bqloader"));
    let shell =
        Command::new("/bin/sh").args(["-c", &restore]).current_dir(workspace.path("")).env_clear().output();
    Ran::from(shell.unwrap()).exits(0);
    assert_eq!(workspace.ids(), ["7"]);
}

#[test]
fn a_reload_that_would_lose_rows_stops_and_leaves_the_table_as_it_was() {
    let workspace = Workspace::new(ORDERS);
    workspace
        .write("orders/1.json", orders(1..2))
        .write("orders/2.json", item(2, "7"))
        .ok(&["load", "orders"]);
    workspace.write("schemas.yaml", ORDERS.replace("STRING", "INT64"));
    workspace.run(&["reload", "orders", "--yes"]).exits(1).says(&["orders/1.json", "bolt"]);
    workspace.remove("orders/1.json");
    workspace.run(&["reload", "orders", "--yes"]).exits(1).says(&["orders/1.json", "--without-missing"]);
    assert_eq!(workspace.ids(), ["1", "2"]);

    workspace
        .run(&["reload", "orders", "--yes", "--without-missing"])
        .exits(0)
        .prints(&["lose the rows of 1 file"]);
    assert_eq!(workspace.ids(), ["2"]);
}

#[test]
fn a_reload_tells_of_rows_that_came_from_no_file() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders.json", orders(1..3)).exits(0);
    workspace.ok(&["query", "--destination", "staging.orders", "--append", "SELECT * FROM staging.orders"]);
    workspace.run(&["reload", "orders", "--yes"]).exits(0).prints(&["lose 2 rows that came from no file"]);
    assert_eq!(workspace.ids(), ["1", "2"]);
}

#[test]
fn a_reload_from_a_prefix_has_the_files_there_and_no_others() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("old/orders.json", orders(1..2)).write("new/orders-1.json", orders(2..3));
    workspace.ok(&["load", "old", "new"]);
    workspace.upload("new/orders-2.json", orders(3..4)).ok(&["reload", "orders", "--from", "new", "--yes"]);
    workspace.ok(&["load", "old", "new"]);
    assert_eq!(workspace.ids(), ["2", "3"]);
}

#[test]
fn a_killed_reload_changes_nothing_and_resumes_with_the_files_that_came_meanwhile() {
    const COUNT: &str = "SELECT COUNT(*), COUNT(DISTINCT id) FROM staging.orders";
    let workspace = Workspace::new(ORDERS);
    for file in 0..30 {
        workspace.write(&format!("orders/{file}.json"), orders(file * 300..file * 300 + 300));
    }
    workspace.ok(&["load", "orders"]);
    let reloading = Running::start(&mut workspace.command(&["reload", "orders", "--yes"]));
    eventually(|| workspace.path(".bqloader/_bqloader/tables/staging.orders/work").exists());
    drop(reloading);
    assert_eq!(workspace.rows(COUNT), ["9000,9000"]);

    workspace.load("orders/more.json", orders(9000..9001)).exits(0);
    workspace.ok(&["reload", "orders", "--yes"]);
    assert_eq!(workspace.rows(COUNT), ["9001,9001"]);
    workspace.run(&["audit", "orders"]).exits(0);
}

#[test]
fn a_dismissed_file_leaves_status_and_retry_until_it_is_asked_for_again() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders.json", r#"{"id":1,"note":"n"}"#).exits(1);
    workspace.ok(&["dismiss", "orders.json", "--yes"]);
    workspace.write("schemas.yaml", orders_with("unknown_fields: ignore"));
    assert_eq!(workspace.json(&["status", "--json"])["tables"][0]["rejected_files"], 0);
    assert_eq!(workspace.outcomes(&["retry"]), [""; 0]);
    assert_eq!(workspace.outcomes(&["load", "orders.json"]), ["dismissed"]);
    assert_eq!(workspace.outcomes(&["load", "orders.json", "--again"]), ["loaded"]);
}

#[test]
fn a_cut_over_dismisses_only_what_was_uploaded_before_it() {
    let workspace = Workspace::new(ORDERS);
    workspace.upload("orders/old.json", orders(1..2)).upload("notes.txt", "");
    let cut_over = jiff::Timestamp::now().to_string();
    workspace.upload("orders/new.json", orders(2..3));
    workspace.ok(&["dismiss", "orders", "--before", &cut_over, "--yes"]);
    workspace.ok(&["load", "orders"]);
    assert_eq!(workspace.ids(), ["2"]);
    workspace.run(&["audit", "orders"]).exits(0);
}

#[test]
fn content_that_was_unloaded_loads_when_it_is_uploaded_again() {
    let workspace = Workspace::new(&orders_with("write: replace"));
    workspace.load("orders.json", item(1, "A")).exits(0);
    workspace.ok(&["unload", "orders.json", "--yes"]);
    for content in ["B", "A"] {
        workspace.load("orders.json", item(1, content)).exits(0);
    }
    assert_eq!(workspace.items(), ["1,A"]);
}

#[test]
fn the_plan_warns_that_rows_change_their_ingestion_time() {
    let workspace = Workspace::new(&orders_with("partition_type: DAY"));
    workspace.load("orders.json", orders(1..2)).exits(0);
    workspace.run(&["reload", "orders", "--dry-run"]).prints(&["today's partition"]);
}
