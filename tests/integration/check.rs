//! `check` and `convert`: the verdict without a load.

use crate::support::{ORDERS, Workspace, orders};

#[test]
fn an_error_names_its_file_line_and_fix() {
    let workspace = Workspace::new("- name: orders\n  schema:\n    - {name: id, type: INTEGR}\n");
    workspace.run(&["check"]).exits(2).says(&["schemas.yaml", "3", "INTEGR", "INTEGER"]);
    workspace.run(&["check", "--schemas", "other.yaml"]).exits(2).says(&["other.yaml", "--schemas"]);
}

#[test]
fn files_get_the_verdict_that_a_load_would_give() {
    let workspace = Workspace::new(ORDERS);
    workspace
        .write("orders-1.json", orders(1..3))
        .write("orders-2.json", r#"{"id":1.5}"#)
        .write("notes.txt", "");
    assert_eq!(
        workspace.ok(&["check", "orders-1.json"]),
        "orders-1.json: would load 2 rows into staging.orders\n"
    );
    workspace.run(&["check", "notes.txt"]).exits(0);
    let ran = workspace.run(&["check", "orders-2.json", "orders-1.json"]).exits(1).says(&[
        "orders-2.json",
        "line 1",
        "1.5",
    ]);
    assert!(ran.out.contains("would be rejected by staging.orders") && ran.out.contains("would load 2 rows"));
    assert!(!workspace.path(".bqloader").exists());
}

#[test]
fn it_tells_what_the_next_load_would_do_to_each_table() {
    let workspace = Workspace::new(ORDERS);
    assert!(workspace.ok(&["check"]).contains("staging.orders: would be created"));
    workspace.write("orders.json", orders(1..2)).ok(&["load", "orders.json"]);
    workspace.write("schemas.yaml", ORDERS.replace("item", "colour"));
    for _ in 0..2 {
        assert!(workspace.ok(&["check"]).contains("staging.orders: would add column colour STRING"));
    }
    workspace.write("schemas.yaml", ORDERS.replace("INT64", "DATE"));
    assert!(workspace.run(&["check"]).exits(1).out.contains("staging.orders: conflict"));
}

#[test]
fn other_files_are_found_beside_the_configuration() {
    let workspace = Workspace::new("");
    workspace.write("config/feeds.yaml", "- {name: orders, dataset: sales, schema: tables/orders.json}");
    workspace.write("config/tables/orders.json", r#"[{"name": "id", "type": "INTEGER"}]"#);
    let list = |what| workspace.ok(&["check", "--schemas", "config/feeds.yaml", what]);
    assert_eq!([list("--list-files"), list("--list-datasets")], ["tables/orders.json\n", "sales\n"]);
}

#[test]
fn an_output_file_appears_whole_or_not_at_all() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("orders.json", orders(1..3)).ok(&["convert", "orders.json", "--output", "rows.ndjson"]);
    workspace
        .write("orders.json", orders(5..6) + "oops")
        .run(&["convert", "orders.json", "--output", "rows.ndjson"])
        .exits(1);
    assert_eq!(std::fs::read_to_string(workspace.path("rows.ndjson")).unwrap(), orders(1..3));
}

#[test]
fn a_csv_file_in_a_json_feed_is_told_which_key_to_set() {
    Workspace::new(ORDERS)
        .write("orders.csv", "id,item\n1,bolt\n")
        .run(&["check", "orders.csv"])
        .exits(1)
        .says(&["`format: CSV`"]);
}
