//! `export`, to a bucket and to this machine.

use std::fs;
use std::io::Read as _;

use serde_json::json;

use crate::cloud::{Cloud, id_lines, signalled};
use crate::fake::bigquery::{Answer, Call, Fault};
use crate::fake::storage;
use crate::support::{ORDERS, Workspace};

fn text(name: &str, content: &[u8]) -> String {
    let mut text = String::new();
    if name.ends_with(".gz") {
        flate2::read::MultiGzDecoder::new(content).read_to_string(&mut text).unwrap();
    } else {
        text = String::from_utf8(content.into()).unwrap();
    }
    text
}

fn object(cloud: &Cloud, name: &str) -> String {
    text(name, &cloud.storage.content("out", name).unwrap())
}

fn file(workspace: &Workspace, name: &str) -> String {
    text(name, &fs::read(workspace.path(name)).unwrap())
}

#[test]
fn any_number_of_shards_become_one_file_with_one_header() {
    for (shards, composes) in [(0, 1), (1, 1), (31, 1), (32, 3), (33, 3), (1_100, 38)] {
        let cloud = Cloud::with_orders(shards * 2);
        cloud.bigquery.shard_extracts(shards as usize);
        assert_eq!(
            cloud.run(&["export", "--table", "orders", "gs://out/a/all.csv"]).exits(0).out,
            "gs://out/a/all.csv\n"
        );
        assert_eq!(object(&cloud, "a/all.csv"), format!("id\n{}", id_lines(0..shards * 2)));
        assert_eq!(cloud.storage.names("out"), ["a/all.csv"]);
        assert_eq!(cloud.storage.calls(storage::Call::Compose), composes, "{shards} shards");
    }
}

#[test]
fn one_file_can_be_gzip_or_ndjson_and_come_from_a_query() {
    let cloud = Cloud::with_orders(3);
    cloud.bigquery.shard_extracts(2);
    cloud.bigquery.keep_jobs_running(1);
    let json = "{\"id\":0}\n{\"id\":1}\n{\"id\":2}\n";
    for (name, expected) in [("all.csv.gz", "id\n0\n1\n2\n"), ("all.json", json), ("all.ndjson.gz", json)] {
        cloud
            .run(&["export", "--query", "SELECT * FROM `staging.orders`", &format!("gs://out/{name}")])
            .exits(0);
        assert_eq!(object(&cloud, name), expected);
    }
}

#[test]
fn lost_replies_double_nothing() {
    let cloud = Cloud::with_orders(40);
    cloud.bigquery.shard_extracts(40);
    cloud.bigquery.script(Call::InsertJob, [Fault::LoseReply]);
    for call in [storage::Call::Write, storage::Call::Compose, storage::Call::Delete] {
        cloud.storage.inject(call, [storage::Fault::LoseReply]);
    }
    cloud.run(&["export", "--table", "orders", "gs://out/all.csv"]).exits(0);
    assert_eq!(object(&cloud, "all.csv"), format!("id\n{}", id_lines(0..40)));
    assert_eq!((cloud.storage.names("out").len(), cloud.bigquery.jobs().len()), (1, 1));
}

#[test]
fn a_failed_export_leaves_the_old_file_and_nothing_else() {
    let cloud = Cloud::with_orders(70);
    cloud.bigquery.shard_extracts(70);
    cloud.storage.insert("out", "all.csv", "old");
    cloud.bigquery.script(Call::InsertJob, [Fault::FailJob("accessDenied")]);
    cloud.storage.inject(storage::Call::Compose, [storage::Fault::Pass, storage::Fault::Status(403)]);
    for cause in ["accessDenied", "403"] {
        cloud.run(&["export", "--table", "orders", "gs://out/all.csv"]).exits(1).says(&[cause]);
        assert_eq!((object(&cloud, "all.csv"), cloud.storage.names("out").len()), ("old".into(), 1));
    }
}

#[test]
fn temporary_objects_match_no_table_and_go_at_ctrl_c() {
    let cloud = Cloud::with_orders(1);
    cloud.bigquery.keep_jobs_running(usize::MAX);
    cloud
        .workspace
        .write("schemas.yaml", "- {name: t, match: ['**'], format: CSV, schema: [{name: id, type: INT64}]}");
    let ran = signalled(cloud.command(&["export", "--table", "orders", "gs://out/all.csv"]), "INT", || {
        let Some(name) = cloud.storage.names("out").pop() else { return false };
        cloud.workspace.write("event.json", json!({"bucket": "out", "name": name}).to_string());
        cloud.run(&["replay", "event.json"]).exits(0);
        true
    });
    ran.exits(1).says(&["is cancelled"]);
    assert_eq!((cloud.storage.names("out").len(), cloud.bigquery.table("staging.t")), (0, None));
}

#[test]
fn a_star_leaves_bigquerys_shards_and_old_ones_are_pointed_out() {
    let cloud = Cloud::with_orders(2);
    cloud.storage.insert("out", "p-0-notes.csv", "");
    let export = |shards, name: &str| {
        cloud.bigquery.shard_extracts(shards);
        cloud.run(&["export", "--table", "orders", &format!("gs://out/{name}")]).exits(0)
    };
    assert_eq!(export(2, "p-*.csv").out, "gs://out/p-000000000000.csv\ngs://out/p-000000000001.csv\n");
    assert_eq!(object(&cloud, "p-000000000001.csv"), "id\n1\n");
    let again = export(1, "p-*.csv").says(&["left 1 more file", "p-000000000001.csv"]);
    assert_eq!(again.out, "gs://out/p-000000000000.csv\n");
    for (extension, format) in [("parquet", "PARQUET"), ("avro", "AVRO")] {
        export(1, &format!("*.{extension}"));
        assert_eq!(cloud.last_job()["extract"]["destinationFormat"], format);
    }
}

#[test]
fn bigquery_is_asked_for_nested_columns_as_json_text() {
    let cloud = Cloud::with_orders(0);
    let nested = json!({"fields": [{"name": "tags", "type": "STRING", "mode": "REPEATED"}]});
    let table =
        json!({"schema": nested, "timePartitioning": {"type": "DAY"}, "requirePartitionFilter": true});
    cloud.bigquery.add_table("staging.nested", "", table, Vec::new());
    let flat = Answer::of(json!([{"name": "tags", "type": "STRING"}]), vec![json!({"tags": "[1]"})]);
    cloud.bigquery.answer("TO_JSON_STRING(`tags`)", flat);
    cloud.run(&["export", "--table", "nested", "gs://out/all.csv"]).exits(0);
    assert_eq!(object(&cloud, "all.csv"), "tags\n[1]\n");
    let sql = cloud.bigquery.jobs()[0]["configuration"]["query"]["query"].to_string();
    assert!(sql.contains("WHERE `_PARTITIONTIME` IS NULL OR `_PARTITIONTIME` IS NOT NULL"), "{sql}");
}

#[test]
fn a_wrong_destination_costs_no_query() {
    let cloud = Cloud::with_orders(1);
    cloud.workspace.write("file", "");
    for destination in ["gs://missing/all.csv", "gs://missing/*.csv", "file/all.csv"] {
        cloud.run(&["export", "--query", "SELECT * FROM `staging.orders`", destination]).exits(1);
    }
    assert_eq!(cloud.bigquery.calls(), []);
}

#[test]
fn a_local_file_needs_no_bucket_and_appears_whole_or_not_at_all() {
    let cloud = Cloud::with_orders(20_001);
    let export = || {
        let mut command = cloud.command(&["export", "--table", "orders", "new/all.csv"]);
        command.env_remove("BQLOADER_STATE").output().unwrap().status.code()
    };
    cloud.bigquery.script(Call::GetQueryResults, [Fault::Refuse(404, "notFound")]);
    assert_eq!((export(), cloud.workspace.path("new").read_dir().unwrap().count()), (Some(1), 0));
    assert_eq!(export(), Some(0));
    assert!(file(&cloud.workspace, "new/all.csv") == format!("id\n{}", id_lines(0..20_001)));
}

#[test]
fn parts_end_at_rows_keep_to_their_size_and_each_have_the_header() {
    let mut random = fastrand::Rng::with_seed(8);
    let mut item = || std::iter::repeat_with(|| random.alphanumeric()).take(40).collect::<String>();
    let rows: String = (0..2_000).map(|id| format!("{id},\"{}\n{}\"\n", item(), item())).collect();
    let workspace = Workspace::new(&ORDERS.replace("name: orders", "name: orders, format: CSV"));
    workspace.write("orders.csv", format!("id,item\n{rows}")).ok(&["load", "orders.csv"]);
    for (destination, first) in [("all.csv", "all-000000.csv"), ("p*.csv.gz", "p000000.csv.gz")] {
        let names = workspace.ok(&["export", "--table", "orders", destination, "--max-file-size", "20KB"]);
        let sizes: Vec<_> =
            names.lines().map(|name| fs::metadata(workspace.path(name)).unwrap().len()).collect();
        let (last, full) = sizes.split_last().unwrap();
        assert!(names.starts_with(first) && *last <= 20_000 && full.len() > 3, "{names}");
        assert!(full.iter().all(|size| (19_500..=20_000).contains(size)), "{sizes:?}");
        let bodies =
            names.lines().map(|name| file(&workspace, name).strip_prefix("id,item\n").unwrap().to_owned());
        let bodies: Vec<_> = bodies.collect();
        assert!(bodies.iter().all(|body| body.matches('"').count() % 2 == 0) && bodies.concat() == rows);
    }
    let fewer = workspace.run(&["export", "--table", "orders", "all.csv", "--max-file-size", "1MB"]);
    fewer.exits(0).says(&["an earlier export left", "all-000001.csv"]);
}

#[test]
fn a_row_larger_than_a_part_gets_its_own_and_no_rows_still_get_a_header() {
    let workspace = Workspace::new(ORDERS);
    let export = |sql, name| workspace.ok(&["export", "--query", sql, name, "--max-file-size", "1"]);
    assert_eq!(export("SELECT 1 AS n UNION ALL SELECT 2", "a.json"), "a-000000.json\na-000001.json\n");
    assert_eq!(file(&workspace, "a-000001.json"), "{\"n\":2}\n");
    export("-- no rows\nSELECT 1 AS n WHERE FALSE", "b.csv");
    assert_eq!(file(&workspace, "b-000000.csv"), "n\n");
}

#[test]
fn nested_values_are_json_and_formulas_stay_text() {
    let schema =
        "[{name: n, type: INT64}, {name: s, type: STRING}, {name: tags, type: STRING, mode: REPEATED}]";
    let workspace = Workspace::new(&format!("- {{name: t, schema: {schema}}}"));
    let rows = r#"{"n":-1,"s":"=1+1","tags":["=a"]} {"s":"@x"} {"s":"\t1"} {"s":"a=b"}"#;
    workspace.write("t.json", rows).ok(&["load", "t.json"]);
    workspace.ok(&["export", "--table", "t", "safe.csv", "--spreadsheet-safe"]);
    workspace.ok(&["export", "--table", "t", "plain.csv"]);
    let safe = "n,s,tags\n-1,'=1+1,\"[\"\"=a\"\"]\"\n,'@x,[]\n,'\t1,[]\n,a=b,[]\n";
    assert_eq!(
        [file(&workspace, "safe.csv"), file(&workspace, "plain.csv")],
        [safe, &safe.replace('\'', "")]
    );
}

#[test]
fn what_cannot_be_exported_is_wrong_usage_with_a_fix() {
    let workspace = Workspace::new(ORDERS);
    for (args, fix) in [
        (&["a.parquet"][..], "only BigQuery writes Parquet"),
        (&["gs://out/a.csv"], "needs --project"),
        (&["gs://out/a.csv", "--max-file-size", "1MB"], "put a *"),
        (&["a.json", "--spreadsheet-safe"], ".csv"),
    ] {
        workspace.run(&[&["export", "--table", "orders"], args].concat()).exits(2).says(&[fix]);
    }
}
