//! `status` and `retry`: where a file is, and loading it after all.

use serde_json::{Value, json};

use crate::support::{ORDERS, Workspace, orders};

const WIDER: &str = "{name: id, type: INT64}, {name: colour, type: STRING}";

fn status(workspace: &Workspace, args: &[&str]) -> Value {
    serde_json::from_str(&workspace.ok(&[&["status", "--json"], args].concat())).unwrap()
}

#[test]
fn a_rejected_file_is_listed_until_a_retry_loads_it() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("in/orders-1.json", orders(1..2)).write("in/orders-2.json", r#"{"id":2,"colour":"red"}"#);
    workspace.run(&["load", "in"]).exits(1);
    let table = &status(&workspace, &[])["tables"][0];
    assert_eq!((&table["waiting"], &table["rejected_files"]), (&json!(0), &json!(1)));
    assert_eq!(table["rejected"][0]["object"], "in/orders-2.json");
    let text = workspace.ok(&["status"]);
    assert!(text.contains("colour") && text.contains(table["batches"][0]["job"].as_str().unwrap()), "{text}");

    workspace.run(&["retry"]).exits(1).says(&["colour"]);
    workspace.write("schemas.yaml", ORDERS.replace("{name: id, type: INT64}", WIDER));
    assert_eq!(workspace.outcomes(&["load", "in/orders-2.json"]), ["rejected"]);
    assert_eq!(workspace.outcomes(&["retry", "in/orders-2.json"]), ["loaded"]);
    workspace.run(&["retry"]).exits(0).says(&["nothing is waiting"]);
    assert_eq!(workspace.outcomes(&["load", "in"]), ["already_loaded"; 2]);
    assert_eq!(workspace.rows("SELECT id, colour FROM staging.orders ORDER BY id"), ["1,", "2,red"]);

    let history = &status(&workspace, &["orders-2.json"])["history"];
    let outcomes: Vec<_> = history.as_array().unwrap().iter().map(|entry| &entry["outcome"]).collect();
    assert_eq!(outcomes, ["loaded", "rejected", "rejected"]);
}

#[test]
fn bad_rows_reach_the_rejects_table_once_and_a_retry_loads_only_them() {
    let tolerant = ORDERS.replace("schema:", "max_bad_rows: 2, schema:");
    let workspace = Workspace::new(&tolerant);
    workspace.write("orders.json", "{\"id\":1}\n{\"id\":2,\"colour\":\"red\"}\n{\"id\":\"x\"}\n{\"id\":4}\n");
    for _ in 0..2 {
        assert!(workspace.ok(&["load", "orders.json"]).contains("2 rows, 2 refused"));
    }
    workspace.write("schemas.yaml", tolerant.replace("{name: id, type: INT64}", WIDER));
    for _ in 0..2 {
        workspace.ok(&["retry"]);
        assert_eq!(workspace.ids(), ["1", "2", "4"]);
    }
    let rejects =
        workspace.rows("SELECT object, line, `column`, raw FROM staging.orders__rejects ORDER BY line");
    assert_eq!(
        rejects,
        [r#"orders.json,2,colour,"{""id"":2,""colour"":""red""}""#, r#"orders.json,3,id,"{""id"":""x""}""#]
    );
}

#[test]
fn status_says_why_it_knows_nothing_of_a_file() {
    let workspace = Workspace::new(ORDERS);
    assert!(workspace.ok(&["status", "orders/1.json"]).contains("it belongs to staging.orders"));
    let story = status(&workspace, &["reorders.json"]);
    assert_eq!(story["tables"], json!([]));
    assert!(story["why_no_table"].as_str().unwrap().contains("orders"), "{story}");
}

#[test]
fn a_ledger_of_a_later_format_is_refused_and_left_alone() {
    let workspace = Workspace::new(ORDERS);
    let head = ".bqloader/_bqloader/tables/staging.orders/head";
    workspace.write(head, r#"{"version":3}"#).write("orders.json", orders(1..2));
    workspace.run(&["load", "orders.json"]).exits(1).says(&["format 3", "newer bqloader"]);
    assert_eq!(std::fs::read_to_string(workspace.path(head)).unwrap(), r#"{"version":3}"#);
}

#[test]
fn completions_know_the_commands() {
    assert!(Workspace::new("").ok(&["completions", "bash"]).contains("--bucket-dir"));
}
