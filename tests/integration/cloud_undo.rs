//! `reload` on Google Cloud, where the emulators cannot show it: layouts, access rules and failing jobs.

use serde_json::{Value, json};

use crate::cloud::Cloud;
use crate::fake::bigquery::{Call, Fault};
use crate::support::{ORDERS, orders, orders_with};

const RELOAD: [&str; 3] = ["reload", "orders", "--yes"];

/// A table that someone else has made with `settings`, and that has loaded the rows 1 and 2.
fn loaded(mut settings: Value) -> Cloud {
    let cloud = Cloud::new(ORDERS);
    settings["schema"] = json!({"fields": [
        {"name": "id", "type": "INTEGER", "description": "theirs"},
        {"name": "item", "type": "STRING"},
    ]});
    cloud.bigquery.add_table("staging.orders", "asia-east1", settings, Vec::new());
    cloud.upload("orders.json", orders(1..3));
    cloud.run(&["load", "gs://inbox/"]).exits(0);
    cloud
}

#[test]
fn a_new_layout_keeps_the_description_the_labels_and_the_access() {
    let policy =
        json!({"bindings": [{"role": "roles/bigquery.dataViewer", "members": ["group:g@example.com"]}]});
    let cloud = loaded(json!({"description": "theirs", "labels": {"team": "a"}, "iamPolicy": policy}));
    cloud.workspace.write("schemas.yaml", orders_with("partition_type: DAY, cluster_by: [id]"));
    let ran = cloud.run(&RELOAD).exits(0).prints(&["missing for a moment", "DROP TABLE", "COPY"]);

    let table = cloud.bigquery.table("staging.orders").unwrap();
    assert_eq!(
        (&table["timePartitioning"]["type"], &table["clustering"]["fields"]),
        (&json!("DAY"), &json!(["id"]))
    );
    assert_eq!((&table["description"], &table["labels"]["team"]), (&json!("theirs"), &json!("a")));
    assert_eq!(table["schema"]["fields"][0]["description"], "theirs");
    assert_eq!(table["iamPolicy"]["bindings"], policy["bindings"]);
    assert_eq!(cloud.ids(), [1, 2]);

    let backup = ran.out.split(' ').find(|word| word.starts_with("staging.orders__before_")).unwrap();
    assert!(cloud.bigquery.table(backup).unwrap()["expirationTime"].is_string());
    assert_eq!(cloud.bigquery.rows(backup).len(), 2);
    cloud.run(&["load", "gs://inbox/"]).exits(0).says(&["1 already loaded"]);
}

#[test]
fn a_table_with_row_access_policies_is_not_reloaded() {
    let cloud = loaded(json!({"rowAccessPolicies": [{"filterPredicate": "id = 1"}]}));
    cloud.run(&RELOAD).exits(1).says(&["row access policies"]);
    assert_eq!(cloud.bigquery.jobs().len(), 1);
}

#[test]
fn a_job_that_fails_at_any_step_of_a_swap_loses_no_row() {
    // The jobs load the new table, keep the old rows, drop the table and copy the new one.
    for jobs_before in 0..4 {
        let cloud = loaded(json!({}));
        cloud.workspace.write("schemas.yaml", orders_with("cluster_by: [id], partition_type: DAY"));
        let faults = vec![Fault::Pass; jobs_before].into_iter().chain([Fault::FailJob("backendError")]);
        cloud.bigquery.script(Call::InsertJob, faults);
        cloud.run(&RELOAD).exits(0);
        assert_eq!(cloud.bigquery.table("staging.orders").unwrap()["timePartitioning"]["type"], "DAY");
        assert_eq!(cloud.ids(), [1, 2], "{jobs_before}");
    }
}

#[test]
fn the_new_table_and_the_old_rows_keep_the_tables_key() {
    let key = json!({"kmsKeyName": "projects/p/locations/asia-east1/keyRings/r/cryptoKeys/k"});
    let cloud = loaded(json!({"encryptionConfiguration": key}));
    cloud.run(&RELOAD).exits(0);
    let jobs = cloud.bigquery.jobs();
    let copies = jobs.iter().filter_map(|job| job["configuration"].get("copy"));
    assert_eq!(Vec::from_iter(copies.map(|copy| &copy["destinationEncryptionConfiguration"])), [&key; 2]);
}
