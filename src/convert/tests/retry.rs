//! A retry reads the text that bad rows covered, all of it and nothing else.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Converted, NS, convert_with, converted, table};
use crate::convert::limits::RAW_BYTES;
use crate::convert::{Extents, Options};

const CSV: &str =
    "format: CSV, schema: [{name: n, type: INT64}, {name: s, type: STRING}, {name: t, type: STRING}]";
const MISALIGNED: &str = "no longer start and end where its bad rows did";

fn bad_rows(keys: &str, input: &[u8]) -> String {
    converted(&format!("max_bad_rows: all, {keys}"), input).bad_rows
}

/// The bad rows without the columns that the first release did not write.
fn without_ends(bad_rows: &str) -> String {
    let strip = |line| {
        let mut row: Value = serde_json::from_str(line).unwrap();
        row.as_object_mut().unwrap().retain(|column, _| !column.starts_with("end_"));
        row.to_string()
    };
    bad_rows.lines().map(strip).collect()
}

fn retry(bad_rows: &str, keys: &str, input: &[u8]) -> Result<Converted, String> {
    let stored = serde_json::to_string(&Extents::of_bad_rows(bad_rows.as_bytes()).unwrap()).unwrap();
    let options =
        Options { only: Some(Arc::new(serde_json::from_str(&stored).unwrap())), ..Options::default() };
    convert_with(&table(keys), input, &options).map_err(|error| error.to_string())
}

/// The values of `n` that a retry under `after` loads, of a file that was loaded under `before`.
fn retried(before: &str, after: &str, input: impl AsRef<[u8]>) -> Result<Vec<u64>, String> {
    let (input, stored) = (input.as_ref(), bad_rows(before, input.as_ref()));
    let [new, old] =
        [stored.clone(), without_ends(&stored)].map(|stored| retry(&stored, after, input).map(numbers));
    assert_eq!(new, old);
    new
}

fn numbers(converted: Converted) -> Vec<u64> {
    converted
        .rows
        .lines()
        .map(|row| serde_json::from_str::<Value>(row).unwrap()["n"].as_u64().unwrap())
        .collect()
}

#[test]
fn only_the_bad_records_are_converted() {
    let input = b"{\"n\":1}{\"n\":2,\"x\":0}{\"n\":3}\nbroken\n{\"n\":4}\n";
    let again = retry(&bad_rows(NS, input), &format!("unknown_fields: ignore, {NS}"), input).unwrap();
    assert_eq!((again.joined(), again.rejects("line")), (r#"{"n":2}"#.into(), vec![json!(2)]));
}

#[test]
fn every_record_within_a_bad_one_is_converted() {
    let unquoted = format!("csv: {{quote: none}}, {CSV}");
    assert_eq!(retried(CSV, &unquoted, "n,s,t\n1,a,b\n2,\",b\r\n3,a,b\n4,a,\"\n5,a,b\n"), Ok(vec![2, 3, 4]));
    let page = r#"{"items":[{"n":1},{"n":2}]}"#;
    assert_eq!(retried(NS, &format!("records_at: items, {NS}"), page), Ok(vec![1, 2]));
}

#[test]
fn bad_lines_in_a_row_may_become_one_record() {
    let unquoted = format!("csv: {{quote: none}}, {CSV}");
    assert_eq!(retried(&unquoted, CSV, "n,s,t\n1,a,b\n2,\"a\nb\",c\n3,a,b\n"), Ok(vec![2]));
}

#[test]
fn text_that_was_loaded_is_never_loaded_again() {
    let unquoted = format!("csv: {{quote: none}}, {CSV}");
    for input in ["n,s,t\n1,\"a\n2,a,b\n\",c\n", "n,s,t\n1,a,\"b\nc\"\n"] {
        let error = retried(&unquoted, CSV, input).unwrap_err();
        assert!(error.starts_with("line 2: ") && error.contains(MISALIGNED), "{error}");
    }
    let [a, b] = ["a", "b"].map(|key| format!("records_at: {key}, {NS}"));
    assert!(retried(&a, &b, r#"{"a":[{"x":1}],"b":[{"n":1}]}"#).unwrap_err().contains(MISALIGNED));
}

#[test]
fn bytes_that_were_no_text_do_not_stretch_a_record_over_the_next() {
    let [strict, fixed] = ["utf-8", "windows-1252"].map(|name| format!("encoding: {name}, {NS}"));
    let input = b"[{\"n\":1,\"s\":\"\xE9\xE9\xE9\"},{\"n\":2}]";
    assert_eq!(retried(&strict, &strict, input), Ok(vec![]));
    assert_eq!(retried(&strict, &fixed, input), Ok(vec![1]));
}

#[test]
fn a_record_that_is_longer_than_its_stored_text_keeps_its_end() {
    let line = format!("3,a,{}\n", "b".repeat(RAW_BYTES / 2));
    let input = format!("n,s,t\n2,\",b\n{line}{line}4,a,\"\n5,a,b\n").into_bytes();
    let (stored, unquoted) = (bad_rows(CSV, &input), format!("csv: {{quote: none}}, {CSV}"));
    assert_eq!(retry(&stored, &unquoted, &input).map(numbers), Ok(vec![2, 3, 3, 4]));
    // Without the end, the record can be retried only as a whole.
    assert!(retry(&without_ends(&stored), &unquoted, &input).unwrap_err().contains(MISALIGNED));
    assert_eq!(retry(&without_ends(&stored), CSV, &input).unwrap().summary.bad_rows, 1);
}
