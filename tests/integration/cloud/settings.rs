//! Loading into projects whose buckets and tables have settings of their own: policies, keys, tags.

use serde_json::{Value, json};

use super::Cloud;
use crate::fake::bigquery::{Answer, Deviation};
use crate::fake::storage::{Call, Restriction};
use crate::support::{ORDERS, orders, orders_with};

const LOAD: [&str; 2] = ["load", "gs://inbox/"];

#[test]
fn a_write_that_a_policy_refuses_is_no_lost_race() {
    for reason in ["orgPolicyConstraintFailed", "conditionNotMet"] {
        let cloud = Cloud::new(ORDERS);
        cloud.upload("orders.json", orders(0..1));
        cloud.storage.restrict("state/_bqloader/tables/staging.orders/head", Restriction::Policy(reason));
        cloud.run(&LOAD).exits(1).says(&["restrictNonCmekServices", "a policy forbids it"]);
        assert!(cloud.storage.calls(Call::Write) < 10);

        cloud.storage.lift_restrictions();
        cloud.run(&LOAD).exits(0);
        assert_eq!(cloud.ids(), [0]);
    }
}

#[test]
fn an_object_that_cannot_be_read_is_rejected_with_its_cause_and_loads_once_it_can() {
    let causes =
        [(Restriction::SuppliedKey, "customer-supplied"), (Restriction::DisabledKey, "KMS key is disabled")];
    let feeds = ["dedupe: generation", "dedupe: content", "dedupe: name", "dedupe: latest", "write: replace"];
    let formats = ["format: ORC", "format: ORC, dedupe: content"];
    for (restriction, cause) in causes {
        for keys in feeds.iter().chain(&formats) {
            let cloud = Cloud::new(&orders_with(keys));
            cloud.workspace.write("event.json", cloud.upload("orders.json", orders(0..1)).to_string());
            cloud.storage.restrict("inbox/", restriction);
            cloud.bigquery.answer("GROUP BY `_source_object`", Answer::of(json!([]), Vec::new()));
            for command in [["replay", "event.json"], LOAD] {
                let ran = cloud.run(&[&command[..], &["--json"]].concat());
                let report: Value = serde_json::from_str(&ran.out).unwrap();
                assert!(report["outcome"] == "rejected" && ran.out.contains(cause), "{keys}: {ran:#?}");
            }
            cloud.storage.lift_restrictions();
            cloud.run(&["retry"]).exits(0);
            cloud.run(&LOAD).exits(0);
            let loads =
                cloud.bigquery.jobs().into_iter().filter(|job| job["configuration"]["load"].is_object());
            assert_eq!(loads.count(), 1, "{keys}, {cause}");
        }
    }
}

#[test]
fn a_disabled_key_on_the_state_rejects_no_file() {
    for format in ["format: JSON", "format: ORC"] {
        let cloud = Cloud::new(&orders_with(format));
        cloud.upload("orders.json", orders(0..1));
        cloud.storage.restrict("state/_bqloader/tables/staging.orders/rows/", Restriction::DisabledKey);
        cloud.run(&LOAD).exits(1).says(&["failed", "roles/cloudkms.cryptoKeyEncrypterDecrypter"]);
        cloud.storage.lift_restrictions();
        cloud.run(&LOAD).exits(0).says(&["1 loaded"]);
    }
}

#[test]
fn a_requester_pays_bucket_is_read_only_once_a_project_is_named_to_pay() {
    let cloud = Cloud::new(ORDERS);
    cloud.workspace.write("event.json", cloud.upload("orders.json", orders(0..1)).to_string());
    cloud.storage.restrict("", Restriction::RequesterPays);
    cloud.run(&["replay", "event.json"]).exits(1).says(&["failed", "--billing-project"]);
    cloud.run(&["load", "gs://inbox/", "--billing-project", "a\nb"]).exits(2).says(&["must be the id"]);
    cloud.run(&["load", "gs://inbox/", "--billing-project", "acme-data"]).exits(0);
    assert_eq!(cloud.ids(), [0]);
}

fn tag_column(cloud: &Cloud, index: usize) {
    let tag =
        |table: &mut Value| table["schema"]["fields"][index]["policyTags"] = json!({"names": ["private"]});
    cloud.bigquery.edit_table("staging.orders", tag);
}

#[test]
fn a_tagged_column_has_its_tag_in_the_temporary_table_and_in_the_versions() {
    let cloud = Cloud::new(&orders_with("write: merge, primary_key: id"));
    cloud.upload("orders/1.json", orders(0..1));
    cloud.run(&LOAD).exits(0);
    tag_column(&cloud, 0);
    cloud.upload("orders/2.json", orders(1..2));
    cloud.run(&LOAD).exits(0);

    let load =
        cloud.bigquery.jobs().into_iter().rfind(|job| job["configuration"]["load"].is_object()).unwrap();
    let versions = cloud.bigquery.names().into_iter().find(|name| name.contains("_versions_")).unwrap();
    for table in [&load["configuration"]["load"], &cloud.bigquery.table(&versions).unwrap()] {
        assert_eq!(table["schema"]["fields"][0]["policyTags"]["names"], json!(["private"]));
    }
}

#[test]
fn an_account_that_may_not_set_tags_is_told_the_roles() {
    let tagged = "- {name: orders, schema: [{name: id, type: INT64, policyTags: {names: [private]}}]}";
    let cloud = Cloud::new(tagged);
    cloud.bigquery.deviate(Deviation::DeniesPolicyTags);
    cloud.upload("orders.json", r#"{"id":1}"#);
    cloud.run(&LOAD).exits(1).says(&["roles/bigquery.dataOwner", "roles/datacatalog.viewer"]);
}

#[test]
fn the_rejects_of_a_tagged_table_quote_nothing_and_can_still_be_retried() {
    let cloud = Cloud::new(&orders_with("max_bad_rows: 1"));
    cloud.add_table(
        "orders",
        json!([{"name": "id", "type": "INT64"}, {"name": "item", "type": "STRING"}]),
        Vec::new(),
    );
    tag_column(&cloud, 1);
    cloud.upload("orders.json", r#"{"id":1}{"id":2,"item":["secret"]}"#);
    cloud.run(&LOAD).exits(0);
    let [reject] = &cloud.bigquery.rows("staging.orders__rejects")[..] else { panic!("one row is bad") };
    assert_eq!((&reject["column"], &reject["line_offset"]), (&json!("item"), &json!(8)));
    assert!(!reject.to_string().contains("secret"), "{reject}");

    cloud.workspace.write("schemas.yaml", orders_with("max_bad_rows: 1, format: DF"));
    cloud.run(&["retry"]).exits(0);
    assert_eq!(cloud.ids(), [1, 2]);
}

#[test]
fn a_key_that_reads_back_with_its_version_is_the_declared_key() {
    let key = "projects/p/locations/us/keyRings/r/cryptoKeys/k";
    let cloud = Cloud::new(&orders_with(&format!("write: merge, primary_key: id, kms_key: {key}")));
    cloud.upload("orders.json", orders(0..1));
    cloud.run(&LOAD).exits(0);
    assert!(!cloud.run(&["check"]).exits(0).out.contains("KMS"));
}

#[test]
fn a_feed_with_a_project_has_all_its_tables_there_and_its_jobs_here() {
    let cloud =
        Cloud::new(&orders_with("project: acme-sales, max_bad_rows: 1, write: merge, primary_key: id"));
    cloud.upload("orders.json", r#"{"id":1}{"id":"two"}"#);
    cloud.run(&LOAD).exits(0).prints(&["acme-sales.staging.orders"]);
    cloud.workspace.write("schemas.yaml", orders_with("project: acme-sales, max_bad_rows: 1"));
    cloud.run(&["reload", "acme-sales.staging.orders", "--yes"]).exits(0);

    let names = cloud.bigquery.names();
    assert!(names.contains(&"acme-sales.staging.orders__rejects".into()), "{names:?}");
    assert!(names.iter().all(|name| name.starts_with("acme-sales.staging")), "{names:?}");
    assert_eq!(cloud.run(&["check", "--list-datasets"]).exits(0).out, "");
}

#[test]
fn local_tables_ignore_a_feeds_project() {
    let workspace =
        crate::support::Workspace::new(&orders_with("project: acme-sales, write: merge, primary_key: id"));
    workspace.load("orders.json", orders(0..2)).exits(0);
    workspace.ok(&["reload", "orders", "--yes"]);
    workspace.ok(&["audit", "."]);
    assert_eq!(workspace.ids(), ["0", "1"]);
}
