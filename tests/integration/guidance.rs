//! That no command leaves its user at a dead end.

use crate::support::{ORDERS, Ran, Workspace, item, orders_with};

/// Runs the command that `ran` ends with.
fn follow(workspace: &Workspace, ran: &Ran) -> Ran {
    let (_, command) = ran.err.lines().last().unwrap().split_once(": bqloader ").unwrap();
    workspace.run(&Vec::from_iter(shlex::split(command).unwrap().iter().map(String::as_str)))
}

#[test]
fn each_step_ends_with_a_next_one_that_works_under_the_same_options() {
    let workspace = Workspace::new("");
    workspace.write("my feeds.yaml", ORDERS).write("orders.json", r#"{"id":1,"extra":2}"#);
    let load = || {
        workspace.run(&[
            "load",
            "orders.json",
            "--schemas",
            "my feeds.yaml",
            "--data-dir=it's",
            "--dataset=raw",
        ])
    };
    assert!(!load().exits(1).err.contains("rejected earlier"));
    workspace.write("my feeds.yaml", orders_with("unknown_fields: ignore"));
    let again = load().exits(1).says(&["rejected earlier is not read again"]);
    let retried = follow(&workspace, &again).exits(0);
    follow(&workspace, &retried).exits(0).prints(&[" 1  NULL"]);
}

#[test]
fn a_file_that_no_feed_takes_leads_to_infer() {
    Workspace::new(ORDERS)
        .load("rates 1.csv", "a\n1\n")
        .exits(0)
        .says(&["bqloader infer 'rates 1.csv' >> schemas.yaml\n"]);
}

#[test]
fn a_glob_picks_files_unless_one_has_that_very_name() {
    let workspace = Workspace::new(ORDERS);
    for (id, name) in (1..).zip(["a1.json", "a[1].json", "b.txt", "deep/c.json"]) {
        workspace.write(&format!("orders/{name}"), item(id, "x"));
    }
    workspace.ok(&["load", "orders/a[1].json"]);
    assert_eq!(workspace.ids(), ["2"]);
    workspace.ok(&["load", "orders/*.json"]);
    assert_eq!(workspace.ids(), ["1", "2"]);
    workspace.run(&["audit", "orders/*.json"]).exits(0);
    workspace.run(&["audit", "**.json"]).exits(1).prints(&["never loaded: orders/deep/c.json"]);
    workspace.ok(&["load", "orders"]);
    workspace.remove("orders/a1.json").ok(&["unload", "--yes", "orders/a*"]);
    assert_eq!(workspace.ids(), ["3", "4"]);
}

#[test]
fn an_argument_that_finds_nothing_fails_after_the_others_have_loaded() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("orders.json", item(1, "a")).write("empty/.hidden", "");
    workspace.run(&["load", "*.csv", "orders.json"]).exits(1).says(&["1 loaded", "nothing matches *.csv"]);
    workspace.run(&["load", "empty"]).exits(0).says(&["there is no file in empty"]);
    workspace.run(&["load", "a[.json"]).exits(2).says(&["is no glob"]);
}

#[test]
fn a_cloud_url_is_not_taken_for_a_local_file() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders.json", item(1, "a")).exits(0);
    for command in [&["status"][..], &["retry"], &["audit"], &["unload", "--yes"], &["dismiss", "--yes"]] {
        workspace.run(&[command, &["gs://b/orders.json"]].concat()).exits(2).says(&["needs --project"]);
    }
    let ran = workspace.run(&["status", "gs://b/orders.json", "--bucket-dir", "."]);
    ran.exits(0).prints(&["loaded"]).says(&["about the local tables", "--project"]);
}

#[test]
fn help_shows_the_options_that_matter_and_the_others_are_still_accepted() {
    let workspace = Workspace::new(ORDERS);
    let shows = |command, option| workspace.ok(&[command, "--help"]).contains(&format!("      {option} <"));
    assert!(!shows("infer", "--project") && !shows("query", "--schemas") && !shows("status", "--location"));
    assert!(
        shows("query", "--project")
            && shows("load", "--bucket-dir")
            && shows("serve", "--table-jobs-per-day")
    );
    workspace.run(&["query", "SELECT 1", "--schemas", "none.yaml", "--bucket-dir", "x"]).exits(0);
    // A hidden option still has its effect, before the command's name or after it.
    workspace.write("orders.json", item(1, "a")).ok(&["load", "orders.json", "--dataset", "raw"]);
    for arguments in [["convert", "--dataset=raw"], ["--dataset=raw", "convert"]] {
        workspace.run(&[&arguments[..], &["orders.json", "--table", "raw.orders"]].concat()).exits(0);
    }
}
