//! `docs/feeds.md`, followed step by step.

use std::path::Path;
use std::process::Command;

use crate::support::{Ran, Workspace};

const GUIDE: &str = include_str!("../../docs/feeds.md");
const SAMPLE: &str = include_str!("../../test_files/samples/meters_2025-03-03.json");

/// The guide's code block that has `text`.
fn block(text: &str) -> &'static str {
    let mut blocks =
        GUIDE.split("```").skip(1).step_by(2).filter_map(|block| Some(block.split_once('\n')?.1));
    blocks.find(|block| block.contains(text)).unwrap()
}

/// The guide's feed with the keys of one more block, and its sample loaded.
fn feed_with(key: &str) -> Workspace {
    let work = Workspace::new(&[block("- name: meters"), block(key)].concat());
    work.write("tariffs.csv", include_str!("../../test_files/samples/tariffs.csv"));
    load(&work, "meters_2025-03-03.json", SAMPLE);
    work
}

fn load(work: &Workspace, name: &str, content: &str) {
    work.write(name, content).ok(&["load", name]);
}

fn select(work: &Workspace, columns: &str) -> Vec<String> {
    let mut rows = work.rows(&format!("SELECT {columns} FROM staging.meters"));
    rows.sort();
    rows
}

#[test]
fn three_commands_give_the_entry_shown_and_its_rows() {
    let work = Workspace::new("");
    work.write("meters_2025-03-03.json", SAMPLE);
    let mut shell = Command::new("/bin/sh");
    shell.args(["-ec", block("bqloader infer")]).current_dir(work.path("")).env_clear();
    shell.env("PATH", Path::new(env!("CARGO_BIN_EXE_bqloader")).parent().unwrap());
    Ran::from(shell.output().unwrap()).exits(0);
    assert_eq!(
        std::fs::read_to_string(work.path("schemas.yaml")).unwrap().trim_start(),
        block("- name: meters")
    );
    assert_eq!(select(&work, "meter, kWh = 96"), ["00417,false", "00418,true"]);
}

#[test]
fn a_new_key_and_a_new_type_each_get_a_column() {
    let work = feed_with("unknown_fields");
    load(&work, "meters_2.json", r#"{"items":[{"meter":"9","unit-price":3}]}"#);
    assert_eq!(select(&work, "meter, unit_price"), ["00417,", "00418,", "9,3"]);

    let retyped = block("- name: meters").replace("kWh, type: FLOAT64", "kWh, type: NUMERIC");
    work.write("schemas.yaml", retyped + block("on_type_change"));
    load(&work, "meters_3.json", r#"{"items":[{"meter":"8","kWh":1.25}]}"#);
    assert_eq!(
        select(&work, "meter, kWh IS NULL, kWh__de"),
        ["00417,false,", "00418,false,", "8,true,1.25", "9,true,"]
    );
}

#[test]
fn a_later_file_replaces_the_table_or_its_day_or_merges() {
    let cases: [(&str, &[&str]); 3] = [
        ("write: replace", &["00417,2025-03-03,X"]),
        ("partition_path", &["00417,2025-03-03,X", "9,2025-03-04,"]),
        ("write: merge", &["00417,2025-03-03,X", "00418,2025-03-03,N", "9,2025-03-04,"]),
    ];
    for (key, expected) in cases {
        let work = feed_with(key);
        load(&work, "meters_2025-03-04.json", r#"{"items":[{"meter":"9","day":"2025-03-04"}]}"#);
        load(
            &work,
            "meters_2025-03-03_b.json",
            r#"{"items":[{"meter":"00417","day":"2025-03-03","tariff":"X"}]}"#,
        );
        assert_eq!(select(&work, "meter, day, tariff"), expected, "{key}");
    }
}

#[test]
fn metadata_the_path_and_a_lookup_add_columns() {
    assert_eq!(select(&feed_with("metadata_columns"), "meter, _source_line"), ["00417,4", "00418,5"]);
    assert_eq!(select(&feed_with("lookups"), "label, eur_per_kwh"), ["Day rate,0.31", "Night rate,0.22"]);

    let work =
        Workspace::new(&block("- name: meters").replace("  partition_field: day\n", block("from_path")));
    load(&work, "region=eu/meters_2025-03-03.json", SAMPLE);
    assert_eq!(select(&work, "DISTINCT region"), ["eu"]);
}

#[test]
fn an_orc_file_needs_a_project() {
    let work =
        Workspace::new(&["- name: meters\n  schema: [{name: n, type: INT64}]\n", block("ORC")].concat());
    let ran = work.write("meters.orc", "ORC").run(&["load", "meters.orc"]).exits(1);
    assert!((ran.out + &ran.err).contains("--project"));
}

#[test]
fn where_keeps_some_rows_and_a_mask_hides_a_column() {
    assert_eq!(select(&feed_with("where:"), "meter"), ["00418"]);

    let masked =
        block("- name: meters").replace("    - {name: meter, type: STRING}\n", block("mask: sha256"));
    let work = Workspace::new(&(masked + block("mask_key")));
    work.write("meters.json", r#"{"items":[{"meter":"what do ya want for nothing?"}]}"#);
    work.run(&["load", "meters.json"]).says(&["METERS_KEY, which is not set"]);
    let run =
        |args: &[&str]| Ran::from(work.command(args).env("METERS_KEY", "Jefe").output().unwrap()).exits(0);
    run(&["load", "meters.json"]);
    // The second case of RFC 4231.
    run(&["query", "SELECT meter FROM staging.meters", "--format", "csv"])
        .prints(&["5bdcc146bf60754e6a042426089575c7"]);
}

#[test]
fn sql_a_notice_and_the_archive_follow_a_load() {
    assert_eq!(select(&feed_with("  sql:"), "meter, tariff"), ["00417,d", "00418,n"]);

    let notice =
        std::fs::read_to_string(feed_with("notify:").path(".bqloader/notices/meters-loaded.jsonl")).unwrap();
    let [notice, shown] =
        [&notice, block("specversion")].map(|text| serde_json::from_str::<serde_json::Value>(text).unwrap());
    for pointer in ["/specversion", "/type", "/source", "/data/outcome", "/data/table", "/data/rows"] {
        assert_eq!(notice.pointer(pointer).unwrap(), shown.pointer(pointer).unwrap());
    }

    let work = feed_with("archive:");
    assert!(
        work.path("done/meters_2025-03-03.json").exists() && !work.path("meters_2025-03-03.json").exists()
    );
}
