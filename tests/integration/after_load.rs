//! `where`, `mask` and `after_load`, beyond the examples of the guide.

use std::fs;

use base64::Engine;
use serde_json::{Value, json};

use crate::cloud::Cloud;
use crate::fake::storage::Call;
use crate::support::{ORDERS, Workspace, item, orders_with};

fn two_tables(first: &str, second: &str) -> String {
    let entry = |keys| orders_with(&format!("match: '**/*.json', {keys}"));
    entry(first) + &entry(second).replace("name: orders", "name: rest")
}

#[test]
fn tables_that_share_out_a_file_download_it_once() {
    let cloud = Cloud::new(&two_tables("where: {item: a}", "where: {item: {not: a}}"));
    let event = cloud.upload("mixed.json", [item(1, "a"), item(2, "b"), item(3, "a")].join("\n"));
    // A second download would meet the fault that is left.
    cloud.storage.inject_under(Call::Download, "mixed.json", [crate::fake::storage::Fault::Pass; 2]);
    let (status, reply) = cloud.serve().post(&event);
    assert_eq!(
        (status, &reply["results"][0]["left_out"], &reply["results"][1]["left_out"]),
        (200, &json!(1), &json!(2))
    );
    assert_eq!((cloud.ids(), cloud.bigquery.rows("staging.rest").len()), (vec![1, 3], 1));
    assert_eq!(cloud.storage.faults_left(), 1);
}

#[test]
fn a_masked_value_is_in_no_output_and_a_retry_reads_the_source_again() {
    let masked = orders_with("max_bad_rows: all").replace("type: STRING", "type: STRING, mask: redact");
    let work = Workspace::new(&masked);
    let content =
        "{\"id\":\"x\",\"item\":\"secret\"}\n{\"id\":2,\"item\":\"secret}\n{\"id\":3,\"item\":\"secret\"}\n";
    let ran = work.load("orders.json", content).exits(0);
    let mut written = ran.out + &ran.err + &work.run(&["status", "--html"]).out;
    for entry in walkdir::WalkDir::new(work.path(".bqloader")) {
        written += &String::from_utf8_lossy(&fs::read(entry.unwrap().path()).unwrap_or_default());
    }
    assert!(written.contains("expected INT64") && !written.contains("secret"));

    work.write("schemas.yaml", masked.replace("INT64", "INT64, null_values: [x]")).run(&["retry"]);
    assert_eq!(work.items(), [",", "3,"]);
}

#[test]
fn a_statement_that_fails_keeps_the_rows_shows_in_status_and_runs_once_when_mended() {
    let feed = |sql: &str| {
        orders_with(&format!("metadata_columns: [_source_object], after_load: {{sql: \"{sql}\"}}"))
    };
    let work = Workspace::new(&feed("UPDATE staging.orders SET nothing = 1 WHERE TRUE"));
    let name = "orders/it's \"1\".json";
    work.load(name, item(1, "a")).exits(1);
    work.load("orders/2.json", item(2, "a")).exits(1);
    assert_eq!(work.ids(), ["1", "2"]);
    work.run(&["status"]).prints(&["`after_load.sql` has yet to run for 2 load jobs", "nothing"]);
    work.run(&["check"]).exits(1).prints(&["`after_load.sql` would fail"]);

    work.write(
        "schemas.yaml",
        feed("UPDATE staging.orders SET id = id + 10 WHERE _source_object IN UNNEST(@objects)"),
    );
    for _ in 0..2 {
        work.ok(&["load", "orders/2.json"]);
        assert_eq!(work.ids(), ["11", "12"]);
    }
    assert_eq!(work.json(&["status", "--json"])["tables"][0]["owed_sql"], Value::Null);
}

#[test]
fn each_outcome_is_published_once_it_is_new_and_not_for_files_from_before() {
    let work = Workspace::new(ORDERS);
    work.load("orders/0.json", item(0, "a")).exits(0);
    work.write("schemas.yaml", orders_with("after_load: {notify: loads}"))
        .write("orders/1.json", r#"{"id":1,"x":1}"#);
    work.run(&["load", "orders"]).exits(1);
    work.run(&["load", "orders"]).exits(1);
    work.write("schemas.yaml", orders_with("after_load: {notify: loads}, unknown_fields: ignore"))
        .ok(&["retry"]);
    let notices = fs::read_to_string(work.path(".bqloader/notices/loads.jsonl")).unwrap();
    let notices: Vec<Value> = notices.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        Vec::from_iter(notices.iter().map(|notice| &notice["type"])),
        ["bqloader.file.rejected", "bqloader.file.loaded"]
    );
    assert_ne!(notices[0]["id"], notices[1]["id"]);
}

#[test]
fn an_event_is_not_acknowledged_until_pub_sub_has_its_notice() {
    let cloud = Cloud::new(&orders_with("after_load: {notify: projects/other/topics/loads}"));
    let (sender, received) = std::sync::mpsc::channel();
    let is_granted = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let publish = async move |axum::Json(body): axum::Json<Value>| {
        sender.send(body).unwrap();
        let was_granted = is_granted.swap(true, std::sync::atomic::Ordering::SeqCst);
        (if was_granted { http::StatusCode::OK } else { http::StatusCode::FORBIDDEN }, "{}")
    };
    let router =
        axum::Router::new().route("/v1/projects/other/topics/loads:publish", axum::routing::post(publish));
    let listener = cloud.runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let host = listener.local_addr().unwrap().to_string();
    cloud.runtime.spawn(axum::serve(listener, router).into_future());

    let service = crate::support::Service::start(cloud.command(&["serve"]).env("PUBSUB_EMULATOR_HOST", host));
    let event = cloud.upload("orders.json", item(1, "a"));
    let (status, reply) = service.post(&event);
    assert!(status == 503 && reply.to_string().contains("roles/pubsub.publisher"), "{reply}");
    assert_eq!([service.post(&event).0, service.post(&event).0], [200, 200]);

    let [refused, accepted] = <[Value; 2]>::try_from(Vec::from_iter(received.try_iter())).unwrap();
    let message = &accepted["messages"][0];
    let data = base64::engine::general_purpose::STANDARD.decode(message["data"].as_str().unwrap()).unwrap();
    let notice: Value = serde_json::from_slice(&data).unwrap();
    assert_eq!(
        (&refused, &message["attributes"]["ce-id"], &notice["data"]["rows"]),
        (&accepted, &notice["id"], &json!(1))
    );
}

#[test]
fn a_file_is_archived_once_every_table_has_it_and_never_over_another() {
    let feeds = |keys| two_tables("after_load: {archive: done/}, unknown_fields: ignore", keys);
    let cloud = Cloud::new(&feeds("max_bad_rows: 0"));
    cloud.upload("a.json", r#"{"id":1,"x":1}"#);
    cloud.run(&["load", "gs://inbox/"]).exits(1);
    assert_eq!(cloud.storage.names("inbox"), ["a.json"]);

    cloud.workspace.write("schemas.yaml", feeds("unknown_fields: ignore"));
    cloud.run(&["retry"]).exits(0);
    let second = cloud.upload("a.json", item(2, "b"))["generation"].clone();
    for _ in 0..2 {
        cloud.run(&["load", "gs://inbox/"]).exits(0);
    }
    assert_eq!(cloud.storage.names("inbox"), [format!("done/{second}/a.json"), "done/a.json".into()]);
    assert_eq!(cloud.ids(), [1, 2]);
    cloud.run(&["status", "gs://inbox/a.json"]).prints(&["has been moved to gs://inbox/done/a.json"]);
}

#[test]
fn retry_and_reload_find_an_archived_file() {
    let feed = |keys: &str| orders_with(&format!("after_load: {{archive: in/done}}, {keys}"));
    let work = Workspace::new(&feed("max_bad_rows: 1"));
    work.write("in/orders/a.json", "{\"id\":1}\n{\"id\":2,\"x\":1}").ok(&["load", "in"]);
    assert!(work.path("in/done/in/orders/a.json").exists() && !work.path("in/orders/a.json").exists());
    work.write("schemas.yaml", feed("unknown_fields: ignore")).ok(&["retry"]);
    work.ok(&["load", "in"]);
    assert_eq!(work.ids(), ["1", "2"]);
    work.ok(&["reload", "orders", "--yes"]);
    work.ok(&["audit", "in"]);
    assert_eq!(work.ids(), ["1", "2"]);
}

#[test]
fn a_local_archive_is_one_folder_and_takes_no_link_or_open_file() {
    let work = Workspace::new(&orders_with("after_load: {archive: 'gs://in/done/'}"));
    work.write("in/orders_1.json", item(1, "a"))
        .write("in/orders_2.json", item(2, "a"))
        .write("master.txt", item(3, "a"));
    let _writer = fs::OpenOptions::new().append(true).open(work.path("in/orders_2.json")).unwrap();
    std::os::unix::fs::symlink(work.path("master.txt"), work.path("in/orders_3.json")).unwrap();
    let inside = ["load", ".", "--schemas", "../schemas.yaml", "--data-dir", "../.bqloader"];
    assert!(work.command(&inside).current_dir(work.path("in")).output().unwrap().status.success());
    work.ok(&["load", "in"]);
    assert_eq!(work.ids(), ["1", "2", "3"]);
    let there =
        ["in/done/orders_1.json", "in/orders_2.json", "master.txt"].map(|name| work.path(name).exists());
    assert_eq!(there, [true, cfg!(target_os = "linux"), true]);
}

#[test]
fn an_upload_that_was_overwritten_while_its_statement_failed_gets_its_notice() {
    let feed = |sql| orders_with(&format!("after_load: {{sql: '{sql}', notify: loads}}"));
    let work = Workspace::new(&feed("SELECT nothing"));
    work.load("orders.json", item(1, "a")).exits(1);
    work.write("schemas.yaml", feed("SELECT 1")).load("orders.json", item(2, "a")).exits(0);
    assert_eq!(fs::read_to_string(work.path(".bqloader/notices/loads.jsonl")).unwrap().lines().count(), 2);
}
