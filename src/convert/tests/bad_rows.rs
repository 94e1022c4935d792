//! Which rows are set aside, and when a file is rejected for them.

use serde_json::{Value, json};

use super::{NS, converted, refuses};

#[test]
fn a_bad_row_is_recorded_with_its_place_and_text() {
    let converted =
        converted(&format!("max_bad_rows: 1, {NS}"), "[{\"n\":1},\r\n {\"s\":\"é\",\n\"n\":\"x\"}]");
    assert_eq!(converted.joined(), r#"{"n":1}"#);
    let expected = json!({
        "object": "gs://b/region=eu/day=2024-03-05/t.json",
        "generation": "7",
        "line": 2,
        "line_offset": 1,
        "column": "n",
        "reason": "expected INT64, found \"x\"",
        "raw": "{\"s\":\"é\",\n\"n\":\"x\"}",
        "rejected_at": "2024-03-06T11:00:00.500000Z",
    });
    assert_eq!(serde_json::from_str::<Value>(&converted.bad_rows).unwrap(), expected);
}

#[test]
fn a_broken_line_costs_one_row() {
    let keys = format!("max_bad_rows: 1, {NS}");
    for line in [
        r#"{"n":9,"s":"cut"#,
        r#"{"n":9,"#,
        r#"{"s":"#,
        "{",
        r#"{"n":9},"s":"x"}"#,
        "[INFO] done",
        "null",
        "{'n': 9}",
        "\x0C",
    ] {
        for (input, number) in [
            (format!("{{\"n\":1}}\n{line}\n{{\"n\":2}}"), 2),
            (format!("{line}\r\n{{\"n\":1}}\n{{\"n\":2}}\n"), 1),
        ] {
            let converted = converted(&keys, input);
            assert_eq!(converted.joined(), r#"{"n":1} {"n":2}"#);
            assert_eq!(
                (converted.rejects("line"), converted.rejects("raw")),
                (vec![json!(number)], vec![json!(line)])
            );
        }
    }
}

#[test]
fn a_bad_element_takes_back_all_rows_of_its_record() {
    let keys = "format: DF_NORMALIZED, max_bad_rows: 1, schema: [{name: a_x, type: INT64, mode: REQUIRED}]";
    assert_eq!(converted(keys, r#"{"a":[{"x":1},{}]} {"a":[{"x":2}]}"#).joined(), r#"{"a_x":2}"#);
}

#[test]
fn past_the_tolerance_the_first_errors_are_shown_and_the_rest_counted() {
    let input = "{\"n\":\"x\"}\n{}\n".repeat(8);
    assert_eq!(converted(&format!("max_bad_rows: 8, {NS}"), &input).summary.bad_rows, 8);
    assert_eq!(converted(&format!("max_bad_rows: 50%, {NS}"), &input).summary.rows, 8);
    let last =
        "line 9, column n: expected INT64, found \"x\"\nand 3 more: 8 bad rows, and `max_bad_rows` allows 7";
    refuses(&format!("max_bad_rows: 7, {NS}"), &input, last);
    refuses(&format!("max_bad_rows: 49%, {NS}"), &input, "allows 49% of the 16 records");
    refuses(NS, "x\n".repeat(10_001), "over 10000 bad rows");
}

#[test]
fn a_message_shows_no_control_characters_and_only_the_start_of_a_value() {
    refuses(&format!("format: CSV, {NS}"), "n,s\n\"\x1b[2J\n\",x\n", r#"found "\u{1b}[2J\n""#);
    refuses(NS, format!("{{\"n\":\"{}\"}}", "é".repeat(99)), &format!("found \"{}…", "é".repeat(59)));
}

#[test]
fn a_file_that_says_nothing_differs_from_one_that_says_no_rows() {
    let empty_gzip = b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x03\0\0\0\0\0\0\0\0\0";
    for format in ["JSON", "CSV"] {
        for input in [&b""[..], b" \r\n\t\n", b"\xEF\xBB\xBF\n", b"\xFF\xFE\n\0", b",,\n\x1A", empty_gzip] {
            assert!(
                converted(&format!("format: {format}, {NS}"), input).summary.is_blank,
                "{format} {input:?}"
            );
        }
    }
    for (keys, input) in [("", " []"), ("records_at: a,", r#"{"a":[]}"#), ("format: CSV,", "n,s"), ("", "{}")]
    {
        assert!(!converted(&format!("{keys} {NS}"), input).summary.is_blank, "{input}");
    }
}
