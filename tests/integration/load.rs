//! `load` and `replay`, on the local back end.

use std::io::{BufRead, Write};

use serde_json::json;

use crate::support::{ORDERS, Running, Workspace, orders};

#[test]
fn a_file_loads_once_however_it_is_reached() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders/1.json", orders(1..3));
    workspace.write(
        "event.json",
        json!({"bucket": "b", "name": "orders/1.json", "timeCreated": "2019-09-24 15:54:54"}).to_string(),
    );
    let printed = workspace.ok(&["load", "bucket"]);
    assert_eq!(
        Vec::from_iter(printed.split_whitespace()),
        ["loaded", "staging.orders", "2", "rows", "bucket/orders/1.json"]
    );

    let absolute = workspace.path("bucket/orders");
    for again in [
        &["load", "./bucket/../bucket/orders/1.json"][..],
        &["load", absolute.to_str().unwrap()],
        &["replay", "event.json", "--bucket-dir", "bucket"],
    ] {
        assert_eq!(workspace.outcomes(again), ["already_loaded"], "{again:?}");
    }
    workspace.write("bucket/orders/1.json", orders(3..4));
    assert_eq!(workspace.outcomes(&["load", "bucket"]), ["loaded"]);
    assert_eq!(workspace.ids(), ["1", "2", "3"]);
}

#[test]
fn a_moved_folder_is_not_loaded_again() {
    let (before, after) = (Workspace::new(ORDERS), Workspace::new(ORDERS));
    before.write("orders.json", orders(1..2)).ok(&["load", "orders.json"]);
    for name in ["orders.json", ".bqloader"] {
        std::fs::rename(before.path(name), after.path(name)).unwrap();
    }
    assert_eq!(after.outcomes(&["load", "orders.json"]), ["already_loaded"]);
}

#[test]
fn a_bad_file_loads_nothing_and_its_neighbours_load() {
    let workspace = Workspace::new(ORDERS);
    workspace
        .write("in/orders-1.json", orders(1..2))
        .write("in/orders-2.json", "{\"id\":2}\n{\"id\":\"s1\"}\n");
    workspace.write("in/notes.txt", "").write("in/.hidden/orders.json", orders(9..10));
    workspace.run(&["load", "in"]).exits(1).says(&[
        "in/orders-2.json",
        "line 2",
        "id",
        "s1",
        "INT64",
        "1 ignored, 1 loaded, 1 rejected",
    ]);
    assert_eq!(workspace.ids(), ["1"]);
}

#[test]
fn a_folder_picks_the_table_only_if_the_files_name_does_not() {
    let workspace = Workspace::new(&[ORDERS, &ORDERS.replace("orders", "returns")].concat());
    workspace
        .write("orders/1.json", orders(1..2))
        .write("orders/returns.json", orders(2..3))
        .write("x.json", orders(3..4));
    workspace.ok(&["load", "orders"]);
    workspace.ok(&["load", "x.json", "--table", "orders"]);
    assert_eq!(workspace.ids(), ["1", "3"]);
    assert_eq!(workspace.rows("SELECT id FROM staging.returns"), ["2"]);
}

#[test]
fn a_thousand_files_share_one_job() {
    let workspace = Workspace::new(ORDERS);
    for id in 0..1_000 {
        workspace.write(&format!("orders/{id}.json"), orders(id..id + 1));
    }
    workspace.ok(&["load", "orders"]);
    let status: serde_json::Value = serde_json::from_str(&workspace.ok(&["status", "--json"])).unwrap();
    assert_eq!(status["tables"][0]["batches"][0]["files"], 1_000);
    assert_eq!(workspace.rows("SELECT COUNT(DISTINCT id), COUNT(*) FROM staging.orders"), ["1000,1000"]);
}

#[test]
fn a_dry_run_changes_nothing() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("orders/1.json", orders(1..2)).write("orders/2.json", orders(2..3));
    assert_eq!(workspace.outcomes(&["load", "orders", "--dry-run"]), ["would_load"; 2]);
    assert!(!workspace.path(".bqloader").exists());
    workspace.ok(&["load", "orders/1.json"]);
    assert_eq!(workspace.outcomes(&["load", "orders", "--dry-run"]), ["already_loaded", "would_load"]);
}

#[test]
fn tasks_divide_the_files_among_them() {
    let workspace = Workspace::new(ORDERS);
    for id in 0..20 {
        workspace.write(&format!("orders/{id}.json"), orders(id..id + 1));
    }
    let share = |index| workspace.outcomes(&["load", "orders", "--task-count", "3", "--task-index", index]);
    let shares = ["0", "1", "2"].map(share);
    assert!(shares.iter().all(|share| !share.is_empty()));
    assert_eq!(shares.concat(), ["loaded"; 20]);
}

#[test]
fn dedupe_by_name_loads_only_the_first_good_upload() {
    let workspace = Workspace::new(&ORDERS.replace("schema:", "dedupe: name, schema:"));
    for (content, outcome) in
        [("oops".into(), "rejected"), (orders(1..2), "loaded"), (orders(2..3), "already_loaded")]
    {
        assert_eq!(workspace.write("orders.json", content).outcomes(&["load", "orders.json"]), [outcome]);
    }
    assert_eq!(workspace.ids(), ["1"]);
    let told = workspace.ok(&["status", "orders.json"]);
    let story: Vec<_> = told
        .lines()
        .filter(|line| line.ends_with("orders.json"))
        .filter_map(|line| line.split_whitespace().nth(1))
        .collect();
    assert_eq!(story, ["already_loaded", "loaded", "rejected"]);
    workspace.run(&["retry"]).says(&["nothing is waiting"]);
}

#[test]
fn an_older_file_never_replaces_a_newer_one() {
    let workspace = Workspace::new(&ORDERS.replace("schema:", "write: replace, schema:"));
    for (id, outcome) in [(2, "loaded"), (3, "loaded"), (1, "superseded")] {
        let name = format!("orders-{id}.json");
        let file =
            std::fs::File::options().write(true).open(workspace.write(&name, orders(id..id + 1)).path(&name));
        file.unwrap()
            .set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_hours(id.into()))
            .unwrap();
        assert_eq!(workspace.outcomes(&["load", &name]), [outcome]);
    }
    assert_eq!(workspace.ids(), ["3"]);
}

#[test]
fn the_last_record_for_a_key_wins_within_a_file_and_across_a_batch() {
    let workspace = Workspace::new(&ORDERS.replace("schema:", "write: merge, primary_key: [id], schema:"));
    workspace.write("orders/1.json", orders(1..4)).ok(&["load", "orders"]);
    workspace.write("orders/2.json", r#"{"id":1,"item":"a"} {"id":1,"item":"b"} {"id":2,"item":"c"}"#);
    workspace.write("orders/3.json", r#"{"id":2,"item":"d"}"#).ok(&["load", "orders"]);
    assert_eq!(workspace.rows("SELECT id, item FROM staging.orders ORDER BY id"), ["1,b", "2,d", "3,bolt"]);
}

#[test]
fn orc_is_plainly_refused_locally() {
    let workspace = Workspace::new(&ORDERS.replace("schema:", "format: ORC, schema:"));
    workspace.write("orders.orc", "ORC").run(&["load", "orders.orc"]).exits(1).says(&["cannot read ORC"]);
}

#[test]
fn a_fixture_that_is_no_event_is_named_and_the_others_load() {
    let workspace = Workspace::new(ORDERS);
    workspace
        .write("orders.json", orders(1..2))
        .write("events/a.json", "{")
        .write("events/b.json", r#"{"bucket":"b","name":"orders.json"}"#);
    workspace.run(&["replay", "events"]).exits(1).says(&["events/a.json", "not an event"]);
    assert_eq!(workspace.ids(), ["1"]);
    workspace.run(&["replay", "missing"]).exits(2).says(&["missing"]);
    workspace.run(&["load", "gs://inbox/orders"]).exits(2).says(&["--project"]);
}

#[test]
#[cfg(target_os = "linux")]
fn watch_waits_until_a_file_is_completely_written() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("in/orders-3.json.part", orders(9..10));
    let mut slow = std::fs::File::create(workspace.path("in/orders-1.json")).unwrap();
    slow.write_all(orders(1..2).as_bytes()).unwrap();
    let mut watching = Running::start(&mut workspace.command(&["load", "--watch", "in"]));
    let printed = watching.output();

    workspace.write("in/orders-2.json", orders(3..4));
    let mut printed = printed.lines().map(Result::unwrap).filter(|line| !line.starts_with("ignored"));
    assert!(printed.next().unwrap().ends_with("orders-2.json"));
    slow.write_all(orders(2..3).as_bytes()).unwrap();
    drop(slow);
    assert!(printed.next().unwrap().ends_with("orders-1.json"));
    assert_eq!(workspace.ids(), ["1", "2", "3"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_name_that_is_not_utf_8_costs_only_its_file_or_its_snapshot() {
    use std::os::unix::ffi::OsStrExt;
    let with = |keys, name: &[u8]| {
        let workspace = Workspace::new(&ORDERS.replace("schema:", &format!("{keys}, schema:")));
        let misnamed = workspace.path("orders").join(std::ffi::OsStr::from_bytes(name));
        std::fs::create_dir_all(misnamed.parent().unwrap()).unwrap();
        std::fs::write(misnamed, orders(2..3)).unwrap();
        workspace.write("orders/1.json", orders(1..2)).upload("orders/_SUCCESS", "");
        workspace
    };
    for name in [&b"caf\xe9.json"[..], b"caf\xe9/2.json"] {
        let workspace = with("write: append", name);
        workspace.run(&["load", "orders"]).exits(1).says(&[
            "caf\u{fffd}",
            "not UTF-8",
            "1 loaded, 1 rejected",
        ]);
        workspace.run(&["audit", "orders"]).exits(1).prints(&["not UTF-8"]);
        assert_eq!(workspace.ids(), ["1"]);
    }
    with("write: append", b"caf\xe9.tmp").ok(&["load", "orders"]);
    let ran = with("write: replace, wait_for: _SUCCESS", b"caf\xe9.json").run(&["load", "orders"]).exits(1);
    assert!(!ran.out.contains("loaded"), "{ran:?}");
}
