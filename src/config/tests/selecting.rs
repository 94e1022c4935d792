//! `skip`, `wait_for`, and the keys that go with one way of writing.

use super::{assert_says, column_names, parse, refusal};
use crate::config::select::DEFAULT_SKIP;

fn entry(keys: &str) -> String {
    format!("- {{name: t, {keys}, schema: [{{name: id, type: INT64}}]}}")
}

#[test]
fn work_files_are_skipped_and_data_with_a_similar_name_is_not() {
    let config = parse(entry("write: append"));
    let skipped = [
        "t/_SUCCESS",
        "t/_temporary/0/task/part-00000.json",
        "t/.part-00000.json.crc",
        "t/_started_8123",
        "t/.temp-beam-1f/a",
        "t/.part-0-0.inprogress.5d",
        "t/~$book.xlsx",
        "t/a.csv.crdownload",
    ];
    let data = ["t/_orders.json", "t/temporary/a.json", "t/_started_at.json", "t/a.partition.csv", "t/part"];
    for name in skipped.iter().chain(&data) {
        assert_eq!(config.tables[0].skips(name).is_some(), skipped.contains(name), "{name}");
    }
}

#[test]
fn the_manual_lists_every_skipped_name() {
    let page = include_str!("../../../docs/tables.md");
    for pattern in DEFAULT_SKIP {
        assert!(page.contains(&format!("`{pattern}`")), "docs/tables.md lacks {pattern}");
    }
}

#[test]
fn a_key_that_cannot_work_is_refused_with_what_to_write() {
    for (keys, parts) in [
        ("skip: ['!*.csv']", ["skip", "*.tmp"]),
        ("wait_for: out/_SUCCESS", ["wait_for", "without a folder"]),
        ("allow_empty: true", ["allow_empty", "replace"]),
        ("write: replace, dedupe: latest", ["latest", "appended"]),
    ] {
        assert_says(&refusal(entry(keys)), &parts);
    }
}

#[test]
fn dedupe_latest_adds_the_source_columns_once() {
    for keys in ["dedupe: latest", "dedupe: latest, metadata_columns: [_source_object]"] {
        let config = parse(entry(keys));
        assert_eq!(column_names(&config.tables[0]), ["id", "_source_object", "_source_generation"]);
    }
}
