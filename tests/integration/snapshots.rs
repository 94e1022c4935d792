//! Folders that replace a table together: `write: replace` with `wait_for`.

use crate::support::{Workspace, item, orders, orders_with};

const SNAPSHOTS: &str = "wait_for: _SUCCESS, write: replace";

/// Uploads a part for each id, and then the marker.
fn export(workspace: &Workspace, folder: &str, ids: std::ops::Range<u32>) {
    for id in ids {
        workspace.upload(&format!("orders/{folder}/part-{id:05}.json"), item(id, "bolt"));
    }
    workspace.upload(&format!("orders/{folder}/_SUCCESS"), "");
}

/// The table has these ids, `audit` agrees, and neither a load nor a reload changes that.
#[track_caller]
fn holds(workspace: &Workspace, ids: &[&str]) {
    assert_eq!(workspace.ids(), ids);
    for args in [&["load", "orders"][..], &["reload", "orders", "--yes"], &["load", "orders"]] {
        workspace.run(&["audit", "orders"]).exits(0);
        workspace.ok(args);
        assert_eq!(workspace.ids(), ids, "{args:?}");
    }
    assert_eq!(workspace.json(&["status", "--json"])["tables"][0]["waiting"], 0);
}

/// The folder 1 has loaded with the id 1. The folder 2 has the ids 2 and 3, and a part that is rejected.
fn held_back() -> Workspace {
    let workspace = Workspace::new(&orders_with(SNAPSHOTS));
    export(&workspace, "1", 1..2);
    workspace.upload("orders/2/bad.json", r#"{"id":"x"}"#);
    export(&workspace, "2", 2..4);
    workspace.run(&["load", "orders"]).exits(1);
    assert_eq!(workspace.ids(), ["1"]);
    workspace
}

#[test]
fn a_rejected_part_holds_back_its_snapshot_until_it_is_corrected_or_dismissed() {
    let workspace = held_back();
    workspace.load("orders/2/bad.json", orders(4..5)).exits(0);
    holds(&workspace, &["2", "3", "4"]);

    let workspace = held_back();
    workspace
        .run(&["dismiss", "orders/2/bad.json", "--yes"])
        .exits(0)
        .prints(&["load the other parts"])
        .says(&["no longer held back"]);
    holds(&workspace, &["2", "3"]);
}

#[test]
fn a_deleted_part_shrinks_a_snapshot_only_once_the_marker_is_written_again() {
    let workspace = Workspace::new(&orders_with(SNAPSHOTS));
    export(&workspace, "1", 1..4);
    workspace.ok(&["load", "orders"]);
    workspace.remove("orders/1/part-00001.json").ok(&["load", "orders"]);
    assert_eq!(workspace.ids(), ["1", "2", "3"]);
    workspace.run(&["audit", "orders"]).exits(0);

    workspace.upload("orders/1/_SUCCESS", "");
    workspace.run(&["audit", "orders"]).exits(1).prints(&["never loaded: orders/1/_SUCCESS"]);
    workspace.ok(&["audit", "orders", "--fix"]);
    holds(&workspace, &["2", "3"]);
}

#[test]
fn a_snapshot_that_was_held_back_does_not_load_without_a_part_that_has_gone() {
    let workspace = held_back();
    workspace.remove("orders/2/part-00002.json");
    workspace.write("schemas.yaml", orders_with(&format!("{SNAPSHOTS}, max_bad_rows: all"))).run(&["retry"]);
    assert_eq!(workspace.ids(), ["1"]);
    workspace.run(&["status"]).prints(&["a part of its snapshot has gone"]);
}

#[test]
fn parts_can_be_unloaded_and_asked_for_again() {
    let workspace = Workspace::new(&orders_with(SNAPSHOTS));
    export(&workspace, "1", 0..1);
    export(&workspace, "2", 1..5);
    workspace.ok(&["load", "orders"]);
    for (name, without) in
        [("orders/2/part-00002.json", &["1", "3", "4"][..]), ("orders/2", &["0"])].repeat(2)
    {
        workspace.ok(&["unload", name, "--yes"]);
        holds(&workspace, without);
        workspace.ok(&["load", "--again", name]);
        holds(&workspace, &["1", "2", "3", "4"]);
    }
}

#[test]
fn a_reload_makes_snapshots_of_files_that_were_tried_in_another_way() {
    for before in ["wait_for: _SUCCESS", "write: append", "write: replace", "skip: []"] {
        let workspace = Workspace::new(&orders_with(before));
        export(&workspace, "1", 1..3);
        export(&workspace, "2", 3..6);
        workspace.upload("orders/no-marker/a.json", orders(9..10)).run(&["load", "orders"]);
        workspace.write("schemas.yaml", orders_with(SNAPSHOTS)).ok(&["reload", "orders", "--yes"]);
        assert_eq!(workspace.ids(), ["3", "4", "5"], "{before}");
        workspace.ok(&["unload", "orders/2", "--yes"]);
        holds(&workspace, &["1", "2"]);
    }
}

#[test]
fn a_partition_follows_its_folder_back_to_earlier_contents_and_the_others_are_left_alone() {
    let workspace =
        Workspace::new(&orders_with(&format!("{SNAPSHOTS}, partition_type: DAY, partition_path: 'd=%F'")));
    workspace
        .upload("orders/d=2026-01-01/a.json", orders(1..2))
        .upload("orders/d=2026-01-02/a.json", orders(2..3));
    workspace.load("orders/_SUCCESS", "").exits(0);
    workspace.upload("orders/d=2026-01-02/b.json", orders(3..4)).load("orders/_SUCCESS", "").exits(0);
    assert_eq!(workspace.ids(), ["1", "2", "3"]);
    workspace.remove("orders/d=2026-01-02/b.json").load("orders/_SUCCESS", "").exits(0);
    assert_eq!(workspace.json(&["status", "--json"])["tables"][0]["batches"].as_array().unwrap().len(), 4);
    holds(&workspace, &["1", "2"]);
}

#[test]
fn files_that_are_copied_after_their_marker_load() {
    for keys in [SNAPSHOTS, "wait_for: _SUCCESS"] {
        let workspace = Workspace::new(&orders_with(keys));
        workspace.load("orders/_SUCCESS", "").exits(0);
        for id in 1..3 {
            workspace.load(&format!("orders/part-{id}.json"), orders(id..id + 1)).exits(0);
        }
        holds(&workspace, &["1", "2"]);
    }
}

#[test]
fn parts_that_are_overwritten_in_place_wait_for_their_marker() {
    let workspace = Workspace::new(&orders_with(SNAPSHOTS));
    export(&workspace, "1", 1..3);
    workspace.ok(&["load", "orders"]);
    for id in 1..3 {
        workspace.load(&format!("orders/1/part-{id:05}.json"), orders(id + 2..id + 3)).prints(&["waiting"]);
        assert_eq!(workspace.ids(), ["1", "2"]);
    }
    workspace.load("orders/1/_SUCCESS", "").exits(0);
    holds(&workspace, &["3", "4"]);
}
