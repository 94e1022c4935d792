//! The service, on the local back end.

use serde_json::{Value, json};

use crate::support::{ORDERS, Service, Workspace, eventually, orders, orders_with};

fn serve(workspace: &Workspace, args: &[&str]) -> Service {
    Service::start(workspace.command(&["serve", "--bucket-dir", "bucket"]).args(args))
}

fn upload(name: &str) -> Value {
    json!({"bucket": "inbox", "name": name, "generation": "1"})
}

fn outcome(service: &Service, event: &Value) -> (u16, String) {
    let (status, reply) = service.post(event);
    (status, reply["outcome"].as_str().unwrap().to_owned())
}

#[test]
fn a_redelivered_event_adds_no_rows() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders/1.json", orders(1..3));
    let service = serve(&workspace, &[]);
    assert!(service.url.starts_with("http://127.0.0.1:"));
    assert_eq!(service.request(|client| client.get(format!("{}/health", service.url))).0, 200);

    let (status, reply) = service.post(&upload("orders/1.json"));
    let result = &reply["results"][0];
    assert_eq!((status, &reply["outcome"]), (200, &json!("loaded")));
    assert_eq!((&result["table"], &result["rows"]), (&json!("staging.orders"), &json!(2)));
    assert_eq!(outcome(&service, &upload("orders/1.json")), (200, "already_loaded".into()));
    assert_eq!(workspace.ids(), ["1", "2"]);
}

#[test]
fn what_no_retry_can_fix_is_acknowledged_with_its_outcome() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders/bad.json", r#"{"id":"one"}"#).write("orders-outside.json", orders(1..2));
    workspace
        .write("bucket/_bqloader/orders.json", orders(1..2))
        .write("bucket/orders/good.json", orders(1..2));
    let service = serve(&workspace, &["--bucket", "inbox"]);
    let deleted = json!({"message": {"attributes": {"eventType": "OBJECT_DELETE", "bucketId": "inbox", "objectId": "orders/good.json"}}});
    for (event, expected) in [
        (upload("orders/bad.json"), "rejected"),
        (upload("../orders-outside.json"), "rejected"),
        (upload(workspace.path("orders-outside.json").to_str().unwrap()), "rejected"),
        (upload("orders/gone.json"), "superseded"),
        (upload("orders/"), "ignored"),
        (upload("reorders.json"), "ignored"),
        (upload("_bqloader/orders.json"), "ignored"),
        (json!({"bucket": "other", "name": "orders/good.json"}), "ignored"),
        (deleted, "ignored"),
    ] {
        assert_eq!(outcome(&service, &event), (200, expected.into()), "{event}");
    }
    assert_eq!(workspace.ids(), [""; 0]);
}

#[test]
fn a_body_that_is_no_event_is_refused() {
    let workspace = Workspace::new(ORDERS);
    let service = serve(&workspace, &[]);
    let status = |body: Vec<u8>| service.request(|client| client.post(&service.url).body(body)).0;
    assert_eq!(status("hello".into()), 400);
    assert_eq!(status(r#"{"bucket": "inbox"}"#.into()), 400);
    assert_eq!(status(vec![b' '; (1 << 20) + 1]), 413);
}

#[test]
fn a_conflict_with_the_table_answers_503_until_an_edit_fixes_it() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders/1.json", orders(1..2)).write("bucket/orders/2.json", orders(2..3));
    workspace.ok(&["load", "bucket/orders/1.json"]);
    workspace.write("schemas.yaml", ORDERS.replace("INT64", "STRING"));
    let service = serve(&workspace, &[]);
    let (status, reply) = service.post(&upload("orders/2.json"));
    assert_eq!(status, 503);
    assert!(reply["results"][0]["detail"].as_str().unwrap().contains("INT64"), "{reply}");

    workspace.write("schemas.yaml", ORDERS);

    assert_eq!(outcome(&service, &upload("orders/2.json")), (200, "loaded".into()));
    assert_eq!(workspace.ids(), ["1", "2"]);
}

#[test]
fn a_new_feed_needs_no_restart_and_a_broken_edit_changes_nothing() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/returns.json", orders(1..2)).write("bucket/returns-2.json", orders(2..3));
    let service = serve(&workspace, &[]);
    assert_eq!(outcome(&service, &upload("returns.json")).1, "ignored");
    workspace.write("schemas.yaml", ORDERS.replace("orders", "returns"));
    assert_eq!(outcome(&service, &upload("returns.json")).1, "loaded");

    workspace.write("schemas.yaml", "- {name: returns, shema: []}");

    assert_eq!(outcome(&service, &upload("returns-2.json")).1, "loaded");
    let errors: Vec<_> = service.stop().into_iter().filter(|line| line["severity"] == "ERROR").collect();
    assert!(errors.len() == 1 && errors[0]["message"].as_str().unwrap().contains("shema"), "{errors:?}");
}

#[test]
fn each_file_gets_one_log_line_with_its_trace_and_no_row() {
    const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders/a\"b.json", orders(1..3));
    workspace.write("bucket/orders/bad.json", r#"{"item":"confidential","id":"one"}"#);
    let service = serve(&workspace, &[]);
    let traced = format!("00-{TRACE}-00f067aa0ba902b7-01");
    service.request(|client| {
        client.post(&service.url).header("traceparent", traced).json(&upload("orders/a\"b.json"))
    });
    service.post(&upload("orders/bad.json"));

    let lines: Vec<_> = service.stop().into_iter().filter(|line| line.get("outcome").is_some()).collect();
    let [loaded, rejected] = &lines[..] else { panic!("{lines:?}") };
    let expected = json!({
        "severity": "INFO", "outcome": "loaded", "table": "staging.orders", "object": "bucket/orders/a\"b.json",
        "rows": 2, "bytes": orders(1..3).len(), "logging.googleapis.com/trace": format!("projects/local/traces/{TRACE}"),
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&loaded[key], value, "{key}"));
    assert!(loaded["duration_ms"].is_u64() && loaded["staging_ms"].is_u64());
    assert_eq!((&rejected["severity"], &rejected["outcome"]), (&json!("ERROR"), &json!("rejected")));
    assert!(
        rejected["detail"].as_str().unwrap().contains("one")
            && !rejected.to_string().contains("confidential")
    );
}

#[test]
fn work_goes_on_after_the_deadline_and_the_next_delivery_finds_it_done() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders.json", orders(0..20_000));
    let service = serve(&workspace, &["--deadline", "0"]);
    assert_eq!(outcome(&service, &upload("orders.json")), (503, "failed".into()));
    eventually(|| workspace.ok(&["status", "bucket/orders.json"]).contains(" loaded "));
    assert_eq!(outcome(&serve(&workspace, &[]), &upload("orders.json")), (200, "already_loaded".into()));
    assert_eq!(workspace.rows("SELECT COUNT(*) FROM staging.orders"), ["20000"]);
}

#[test]
fn sigterm_lets_a_load_finish_and_be_acknowledged() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders.json", orders(0..5_000));
    let service = serve(&workspace, &[]);
    std::thread::scope(|scope| {
        let request = scope.spawn(|| outcome(&service, &upload("orders.json")));
        eventually(|| workspace.path(".bqloader").exists());
        service.terminate();
        assert_eq!(request.join().unwrap(), (200, "loaded".into()));
    });
    service.stop();
}

#[test]
fn it_does_not_start_in_a_way_that_would_lose_data() {
    let workspace = Workspace::new(ORDERS);
    let on_cloud_run = workspace.command(&["serve"]).env("K_SERVICE", "bqloader").output().unwrap();
    crate::support::Ran::from(on_cloud_run).exits(2).says(&["BQLOADER_PROJECT"]);
    workspace.run(&["serve", "--project", "p"]).exits(2).says(&["--state"]);
    workspace.run(&["serve", "--state", "gs://state"]).exits(2).says(&["--project"]);
    workspace.run(&["serve", "--project", "p", "--state", "gs://state/a*"]).exits(2).says(&["`*`"]);
    workspace
        .write("schemas.yaml", "- name: orders\n  shema: []\n")
        .run(&["serve"])
        .exits(2)
        .says(&["schemas.yaml", "shema"]);
}

#[test]
fn the_file_of_a_feed_that_a_broken_edit_adds_is_refused_until_that_is_fixed() {
    let workspace = Workspace::new(ORDERS);
    let service = serve(workspace.write("bucket/returns.json", orders(1..2)), &[]);
    workspace.write("schemas.yaml", "- {name: returns, shema: []}");
    assert_eq!(outcome(&service, &upload("returns.json")), (503, "failed".into()));
    workspace.write("schemas.yaml", ORDERS.replace("orders", "returns"));
    assert_eq!(outcome(&service, &upload("returns.json")), (200, "loaded".into()));
}

#[test]
fn one_event_of_a_failing_table_is_refused_and_loads_the_held_ones_even_if_it_is_no_longer_matched() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("bucket/orders/0.json", orders(0..1)).exits(0);
    workspace.write("schemas.yaml", ORDERS.replace("INT64", "STRING"));
    let service = serve(&workspace, &["--hold"]);
    let replies = [1, 2, 3].map(|id| {
        workspace.write(&format!("bucket/orders/{id}.json"), orders(id..id + 1));
        outcome(&service, &upload(&format!("orders/{id}.json")))
    });
    assert_eq!(replies, [(503, "failed".into()), (200, "held".into()), (200, "held".into())]);
    workspace.run(&["status"]).prints(&["at least 3 events held", "loads fail", "INT64"]);

    workspace.write("schemas.yaml", orders_with("skip: ['1.json']"));
    assert_eq!(service.post(&upload("orders/1.json")).0, 200);
    assert_eq!(workspace.ids(), ["0", "2", "3"]);
    assert_eq!(service.stop().iter().filter(|line| line["outcome"] == "loaded").count(), 2);
}

#[test]
fn held_files_follow_their_feed_to_a_table_of_another_name() {
    let workspace = Workspace::new(ORDERS);
    workspace.load("bucket/orders/0.json", orders(0..1)).exits(0);
    workspace.write("bucket/orders/1.json", orders(1..2)).write("bucket/orders/2.json", orders(2..3));
    let service = serve(workspace.write("schemas.yaml", ORDERS.replace("INT64", "STRING")), &["--hold"]);
    assert_eq!([1, 2].map(|id| service.post(&upload(&format!("orders/{id}.json"))).0), [503, 200]);

    workspace.write("schemas.yaml", orders_with("dataset: other"));
    let (status, reply) = service.post(&upload("orders/1.json"));
    assert_eq!((status, reply["results"].as_array().unwrap().len()), (200, 1));
    assert_eq!(workspace.rows("SELECT id FROM other.orders ORDER BY id"), ["1", "2"]);
}

#[test]
fn a_file_that_is_held_during_a_broken_edit_also_reaches_the_table_that_the_edit_adds() {
    let workspace = Workspace::new(ORDERS);
    workspace.write("bucket/orders/1.json", orders(1..2)).write("bucket/orders/2.json", orders(2..3));
    let service = serve(&workspace, &["--hold"]);
    workspace.write("schemas.yaml", format!("{ORDERS}- {{name: copy, match: 'orders/*', shema: []}}"));
    assert_eq!(outcome(&service, &upload("orders/1.json")), (503, "failed".into()));
    assert_eq!(outcome(&service, &upload("orders/2.json")), (200, "held".into()));
    assert_eq!(workspace.ids(), ["1", "2"]);

    workspace.write(
        "schemas.yaml",
        ORDERS.to_owned() + &orders_with("match: 'orders/*'").replacen("orders", "copy", 1),
    );
    assert_eq!(service.post(&upload("orders/1.json")).0, 200);
    assert_eq!(workspace.rows("SELECT id FROM staging.copy ORDER BY id"), ["1", "2"]);
    assert_eq!(workspace.ids(), ["1", "2"]);
}
