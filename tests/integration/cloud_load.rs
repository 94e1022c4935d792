//! Loading on Google Cloud, where the emulators cannot show it: faults, limits, and what they get wrong.

use std::io::Write;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::cloud::Cloud;
use crate::fake::{bigquery, storage};
use crate::support::{ORDERS, Service, orders};

const LOAD: [&str; 2] = ["load", "gs://inbox/"];

#[track_caller]
fn expect(service: &Service, event: &Value, status: u16, outcome: &str) -> String {
    let (got, reply) = service.post(event);
    assert_eq!((got, &reply["outcome"]), (status, &json!(outcome)), "{reply}");
    reply["results"][0]["detail"].as_str().unwrap_or_default().to_owned()
}

#[test]
fn a_lost_reply_to_any_write_adds_no_rows() {
    let cloud = Cloud::new(ORDERS);
    for record in ["/shapes/", "/rows/", "/pending/", "/receipts/"] {
        cloud.storage.inject_under(storage::Call::Write, record, [storage::Fault::LoseReply]);
    }
    // The first write of the head seals the batch, and one that follows settles it.
    let twice = [storage::Fault::LoseReply, storage::Fault::Pass, storage::Fault::LoseReply];
    cloud.storage.inject_under(storage::Call::Write, "/head", twice);
    cloud.storage.inject(storage::Call::Delete, [storage::Fault::LoseReply; 2]);
    for call in [bigquery::Call::InsertDataset, bigquery::Call::InsertJob] {
        cloud.bigquery.script(call, [bigquery::Fault::LoseReply]);
    }
    cloud.upload("orders.json", orders(0..2));

    cloud.run(&LOAD).exits(0).says(&["1 loaded"]);
    cloud.run(&LOAD).exits(0).says(&["1 already loaded"]);
    assert_eq!((cloud.ids(), cloud.bigquery.jobs().len()), (vec![0, 1], 1));
    assert_eq!(cloud.storage.faults_left(), 0);
}

#[test]
fn files_in_quick_succession_load_under_one_write_a_second() {
    let cloud = Cloud::new(ORDERS);
    cloud.storage.set_write_interval(Duration::from_secs(1));
    let service = cloud.serve();
    for id in 0..2 {
        expect(&service, &cloud.upload(&format!("orders/{id}.json"), orders(id..id + 1)), 200, "loaded");
    }
    assert_eq!(cloud.ids(), [0, 1]);
}

#[test]
fn a_damaged_download_is_neither_loaded_nor_blamed_on_the_file() {
    let cloud = Cloud::new(ORDERS);
    let service = cloud.serve();
    // The middle byte is damaged: in one file to another digit, in the other to broken JSON.
    for (name, content) in [("orders/1.json", r#"{"id":1}    "#), ("orders/2.json", r#"{"id":2}  "#)] {
        let event = cloud.upload(name, content);
        cloud.storage.inject_under(storage::Call::Download, name, [storage::Fault::Corrupt]);
        assert!(expect(&service, &event, 503, "failed").contains("damaged"));
        expect(&service, &event, 200, "loaded");
    }
    assert_eq!(cloud.ids(), [1, 2]);
}

#[test]
fn gzip_encoded_objects_load_whether_or_not_google_decompresses_them() {
    let cloud = Cloud::new(ORDERS);
    for (id, content_type) in [(0, "application/json"), (1, "application/gzip")] {
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(orders(id..id + 1).as_bytes()).unwrap();
        cloud.storage.insert_encoded(
            "inbox",
            &format!("orders/{id}.json.gz"),
            content_type,
            gzip.finish().unwrap(),
        );
    }
    cloud.storage.inject_under(storage::Call::Download, "orders/0", [storage::Fault::CutAfter(9)]);
    cloud.run(&LOAD).exits(0);
    assert_eq!(cloud.ids(), [0, 1]);
}

#[test]
fn a_missing_permission_names_its_role_and_rejects_nothing() {
    let cloud = Cloud::new(ORDERS);
    let (service, event) = (cloud.serve(), cloud.upload("orders.json", orders(0..1)));
    cloud.storage.inject_under(storage::Call::Stat, "orders.json", [storage::Fault::Status(403)]);
    cloud.bigquery.script(bigquery::Call::InsertJob, [bigquery::Fault::Refuse(403, "accessDenied")]);

    assert!(expect(&service, &event, 503, "failed").contains("roles/storage.objectViewer"));
    assert!(expect(&service, &event, 503, "failed").contains("roles/bigquery.jobUser"));
    expect(&service, &event, 200, "loaded");
    assert_eq!(cloud.ids(), [0]);
}

#[test]
fn a_job_that_fails_in_passing_is_followed_by_one_with_a_new_id() {
    let cloud = Cloud::new(ORDERS);
    cloud.bigquery.script(bigquery::Call::InsertJob, [bigquery::Fault::FailJob("backendError")]);
    cloud.upload("orders.json", orders(0..1));
    cloud.run(&LOAD).exits(0);
    assert_eq!((cloud.ids(), cloud.bigquery.jobs().len()), (vec![0], 2));
}

#[test]
fn a_nested_column_is_added_and_a_required_one_relaxed_in_a_table_outside_the_us() {
    let buyer =
        "{name: buyer, type: RECORD, fields: [{name: city, type: STRING}, {name: zip, type: STRING}]}";
    let cloud = Cloud::new(&format!("- {{name: orders, schema: [{{name: id, type: INT64}}, {buyer}]}}"));
    let city = json!({"name": "city", "type": "STRING", "policyTags": {"names": ["private"]}});
    let id = json!({"name": "id", "type": "INTEGER", "mode": "REQUIRED"});
    cloud.add_table("orders", json!([id, {"name": "buyer", "type": "RECORD", "fields": [city]}]), Vec::new());
    let row = json!({"buyer": {"city": "Oslo", "zip": "0150"}});
    cloud.upload("orders.json", row.to_string());

    cloud.run(&LOAD).exits(0);
    assert_eq!(cloud.bigquery.rows("staging.orders"), [row]);
    let fields = &cloud.bigquery.table("staging.orders").unwrap()["schema"]["fields"];
    assert_eq!((&fields[0]["mode"], &fields[1]["fields"][0]), (&json!("NULLABLE"), &city));
}

#[test]
fn a_file_replaces_only_the_partition_in_its_path_and_never_a_newer_file() {
    let cloud = Cloud::new(
        "- {name: orders, write: replace, partition_field: day, partition_path: 'dt=%F',
            schema: [{name: id, type: INT64}, {name: day, type: DATE}]}",
    );
    let service = cloud.serve();
    let upload = |id: u32, path_day: u32, row_day: u32| {
        let row = json!({"id": id, "day": format!("2024-03-0{row_day}")});
        cloud.upload(&format!("orders/dt=2024-03-0{path_day}/{id}.json"), row.to_string())
    };
    let [first, late, other_day, newest] =
        [(1, 1), (2, 1), (3, 2), (4, 1)].map(|(id, day)| upload(id, day, day));
    for event in [first, newest, other_day] {
        expect(&service, &event, 200, "loaded");
    }
    expect(&service, &late, 200, "superseded");
    expect(&service, &upload(5, 1, 2), 200, "rejected");
    assert_eq!(cloud.ids(), [3, 4]);
}

#[test]
fn a_merge_reads_only_its_keys_satisfies_a_partition_filter_and_drops_its_temporary_table() {
    let cloud = Cloud::new(
        "- {name: orders, write: merge, primary_key: id, partition_type: DAY, require_partition_filter: true,
            schema: [{name: id, type: INT64}, {name: item, type: STRING}]}",
    );
    let fields = json!([{"name": "a", "type": "BOOL"}, {"name": "b", "type": "INT64"}, {"name": "c", "type": "INT64"}]);
    let range = bigquery::Answer::of(fields, vec![json!({"a": false, "b": 0, "c": 1})]);
    cloud.bigquery.answer("SELECT COUNT(*) > COUNT(`id`)", range);
    cloud.upload("orders.json", orders(0..2));
    cloud.run(&LOAD).exits(0);

    let mut jobs = cloud.bigquery.jobs();
    jobs.retain(|job| job["jobReference"]["jobId"].as_str().unwrap().starts_with("bqloader_"));
    let [load, merge, versions] = &jobs[..] else { panic!("{jobs:#?}") };
    let sql = merge["configuration"]["query"]["query"].as_str().unwrap();
    assert!(sql.contains("`id` BETWEEN @least_0 AND @greatest_0") && !sql.contains("`id` IS NULL"), "{sql}");
    assert!(versions["configuration"]["query"]["query"].as_str().unwrap().contains("_bqloader_versions_"));
    assert_eq!(merge["status"], json!({"state": "DONE"}));
    let temporary = load["configuration"]["load"]["destinationTable"]["tableId"].as_str().unwrap();
    assert!(sql.contains(temporary));
    assert_eq!(cloud.bigquery.table(&format!("staging.{temporary}")), None);
}

#[test]
fn orc_files_are_copied_inside_cloud_storage_and_never_downloaded() {
    let cloud = Cloud::new(&ORDERS.replace("schema:", "format: ORC, schema:"));
    cloud.upload("orders/a,b*.bin", "native bytes");
    cloud.storage.inject_under(storage::Call::Download, "a,b*.bin", [storage::Fault::Status(403)]);
    cloud.storage.set_rewrite_bytes(5);

    cloud.run(&LOAD).exits(0);
    assert_eq!(cloud.last_job()["load"]["sourceFormat"], "ORC");
    assert_eq!(cloud.storage.calls(storage::Call::Rewrite), 3);
}

#[test]
fn avro_goes_to_bigquery_as_it_is_unless_that_would_drop_a_column() {
    let cloud = Cloud::new("- {name: orders, format: AVRO, schema: [{name: id, type: INT64}]}");
    let upload = |field: &str| {
        let schema =
            format!(r#"{{"type":"record","name":"r","fields":[{{"name":"{field}","type":"long"}}]}}"#);
        let schema = apache_avro::Schema::parse_str(&schema).unwrap();
        let mut writer = apache_avro::Writer::new(&schema, Vec::new()).unwrap();
        writer.append_value(apache_avro::types::Value::Record(vec![(field.into(), 1_i64.into())])).unwrap();
        cloud.storage.insert("inbox", &format!("orders/{field}.avro"), writer.into_inner().unwrap());
    };
    upload("id");
    cloud.run(&LOAD).exits(0);
    assert_eq!(cloud.last_job()["load"]["sourceFormat"], "AVRO");

    upload("surprise");
    cloud.run(&LOAD).exits(1).says(&["record 1, column surprise: no column matches"]);
    assert_eq!(cloud.bigquery.jobs().len(), 1);
}
