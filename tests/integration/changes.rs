//! Changes of mind: edits of `schemas.yaml` while files wait, retries, and another state or project.

use serde_json::json;

use crate::cloud::Cloud;
use crate::fake::bigquery::{Call, Fault};
use crate::support::{ORDERS, Workspace, orders, orders_with};

const LOAD: [&str; 2] = ["load", "gs://inbox/"];
const WITH_KEY: &str = r#"{"id":1,"note":"n"}"#;

/// A table with the row 1, and the file `orders/2.json`, which was staged with `keys` and whose job failed.
fn with_waiting_file(keys: &str) -> Cloud {
    let cloud = Cloud::new(ORDERS);
    cloud.upload("orders/1.json", orders(1..2));
    cloud.run(&LOAD).exits(0);
    cloud.workspace.write("schemas.yaml", orders_with(keys));
    cloud.upload("orders/2.json", orders(2..3));
    cloud.bigquery.script(Call::InsertJob, [Fault::FailJob("accessDenied")]);
    cloud.run(&LOAD).exits(1);
    cloud.upload("orders/3.json", orders(3..4));
    cloud
}

#[test]
fn a_file_that_was_staged_to_replace_is_appended_once_the_mistake_is_fixed() {
    let cloud = with_waiting_file("write: replace");
    cloud.workspace.write("schemas.yaml", ORDERS);
    cloud.run(&["load", "gs://inbox/orders/3.json"]).exits(0);
    assert_eq!(cloud.ids(), [1, 2, 3]);
}

#[test]
fn a_waiting_file_that_was_excluded_since_is_dropped_with_a_record() {
    let cloud = with_waiting_file("match: ['orders/*']");
    cloud.workspace.write("schemas.yaml", orders_with("match: ['orders/*', '!*/2.json']"));
    cloud.run(&LOAD).exits(0);
    assert_eq!(cloud.ids(), [1, 3]);
    cloud.run(&["status", "gs://inbox/orders/2.json"]).prints(&["skipped"]);

    cloud.workspace.write("schemas.yaml", ORDERS);
    cloud.run(&LOAD).exits(0);
    assert_eq!(cloud.ids(), [1, 2, 3]);
}

#[test]
fn a_waiting_file_does_not_bring_back_a_setting_that_was_changed_since() {
    let cloud = with_waiting_file("description: wrong");
    cloud.workspace.write("schemas.yaml", orders_with("description: right"));
    cloud.run(&["load", "gs://inbox/orders/3.json"]).exits(0);
    assert_eq!(cloud.bigquery.table("staging.orders").unwrap()["description"], "right");
    assert_eq!(cloud.ids(), [1, 2, 3]);
}

#[test]
fn a_retry_heeds_match_and_its_dry_run_changes_nothing() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("orders/test.json", WITH_KEY).write("orders/real.json", WITH_KEY.replace('1', "2"));
    workspace.run(&["load", "orders"]).exits(1);
    workspace.write("schemas.yaml", orders_with("unknown_fields: ignore, match: ['**/*', '!**/test.json']"));
    let outcomes = |args| {
        let mut outcomes = workspace.outcomes(args);
        outcomes.sort();
        outcomes
    };
    assert_eq!(outcomes(&["retry", "--dry-run"]), ["ignored", "would_load"]);
    assert_eq!(outcomes(&["retry"]), ["ignored", "loaded"]);
    assert_eq!(workspace.ids(), ["2"]);
}

#[test]
fn a_retry_does_not_double_a_file_that_was_sent_again() {
    let cloud = Cloud::new(ORDERS);
    cloud.upload("orders.json", WITH_KEY);
    cloud.run(&LOAD).exits(1);
    cloud.upload("orders.json", orders(1..2));
    cloud.run(&LOAD).exits(0);
    cloud.workspace.write("schemas.yaml", orders_with("unknown_fields: ignore"));
    cloud.run(&["retry"]).exits(0);
    assert_eq!(cloud.ids(), [1]);
}

#[test]
fn a_file_that_was_away_during_a_retry_loads_once_it_is_back() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("orders.json", WITH_KEY).exits(1);
    workspace.write("schemas.yaml", orders_with("unknown_fields: ignore")).remove("orders.json");
    workspace.run(&["retry"]);
    workspace.write("orders.json", WITH_KEY).ok(&["retry"]);
    assert_eq!(workspace.ids(), ["1"]);
}

#[test]
fn the_same_bytes_under_one_name_load_again_with_a_warning() {
    let cloud = Cloud::new(ORDERS);
    let [first, second] = [0, 1].map(|_| {
        cloud.upload("orders.json", orders(1..2));
        cloud.run(&LOAD).exits(0).err
    });
    assert!(!first.contains("dedupe") && second.contains("dedupe: latest"), "{first}{second}");
    assert_eq!(cloud.ids(), [1, 1]);
}

#[test]
fn another_state_is_refused_until_it_adopts_the_table() {
    let cloud = Cloud::new(ORDERS);
    cloud.upload("orders/1.json", orders(1..2));
    cloud.run(&LOAD).exits(0);
    let elsewhere = |args: &[&str]| cloud.run(&[args, &["--state", "gs://state/typo"]].concat());
    elsewhere(&LOAD).exits(1).says(&["another state", "--adopt"]);
    elsewhere(&["audit", "gs://inbox/"]).exits(1).prints(&["other state"]);
    assert_eq!(cloud.ids(), [1]);

    elsewhere(&["dismiss", "gs://inbox/", "--adopt", "--yes"]).exits(0);
    cloud.upload("orders/2.json", orders(2..3));
    cloud.run(&LOAD).exits(1).says(&["another state"]);
    elsewhere(&LOAD).exits(0);
    assert_eq!(cloud.ids(), [1, 2]);
}

#[test]
fn a_renamed_table_keeps_its_records_once_it_is_adopted() {
    let cloud = Cloud::new(&ORDERS.replace("name: orders", "name: old, match: '*'"));
    cloud.upload("1.json", orders(1..2));
    cloud.run(&LOAD).exits(0);
    let old = cloud.bigquery.table("staging.old").unwrap();
    let renamed = json!({"schema": old["schema"], "labels": old["labels"]});
    cloud.bigquery.add_table("staging.orders", "US", renamed, cloud.bigquery.rows("staging.old"));
    cloud.workspace.write("schemas.yaml", orders_with("match: '*'"));

    cloud.upload("2.json", orders(2..3));
    cloud.run(&LOAD).exits(1).says(&["was loaded as staging.old", "--adopt"]);
    cloud.run(&["load", "gs://inbox/", "--adopt"]).exits(0).says(&["1 already loaded", "1 loaded"]);
    cloud.run(&LOAD).exits(0).says(&["2 already loaded"]);
    assert_eq!(cloud.ids(), [1, 2]);
}
