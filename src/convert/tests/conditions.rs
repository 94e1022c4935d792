//! `where`.

use super::*;

fn kept(keys: &str, input: &str) -> (String, u64, u64) {
    let done = converted(&format!("{keys}, max_bad_rows: all"), input);
    (done.joined(), done.summary.left_out, done.summary.bad_rows)
}

#[test]
fn rows_are_kept_by_equal_one_of_not_and_null() {
    let input = r#"{"n":1,"s":"a"} {"n":2,"s":"\u0062"} {"n":3} {"n":4,"s":null} {"n":5,"s":""}"#;
    for (conditions, numbers) in [
        ("{s: a}", "1"),
        ("{s: [a, b]}", "12"),
        ("{s: {not: a}}", "2345"),
        ("{s: null}", "34"),
        ("{s: ''}", "5"),
        ("{s: {not: [null, b]}}", "15"),
        ("{s: {not: null}, n: [2, 3]}", "2"),
    ] {
        let (rows, left_out, bad) = kept(&format!("{NS}, where: {conditions}"), input);
        let found: String = rows.split(' ').map(|row| &row[5..6]).collect();
        assert_eq!((&*found, left_out, bad), (numbers, 5 - numbers.len() as u64, 0), "{conditions}");
    }
}

#[test]
fn values_are_compared_by_their_type() {
    for (kind, wanted, same, other) in [
        ("INT64", "7", r#"[7, "7", "007", 7.0]"#, "70"),
        ("BOOL", "true", r#"[true, "yes", 1]"#, "false"),
        ("NUMERIC", "1.5", r#"[1.5, "1.50", 15e-1]"#, "15"),
        ("NUMERIC", "100", r#"[100, "100.00"]"#, "1"),
        ("FLOAT64", "1000", r#"[1e3, 1000.0, "1000"]"#, "1000.5"),
        ("DATE", "2024-03-05", r#"["2024-03-05", "20240305"]"#, r#""2024-03-06""#),
        (
            "DATETIME",
            "2024-03-05 10:00",
            r#"["2024-03-05T10:00:00", "2024-03-05 10:00:00.000"]"#,
            r#""2024-03-05 10:00:01""#,
        ),
        (
            "TIMESTAMP",
            "2024-03-05T10:00:00Z",
            r#"["2024-03-05 11:00:00+01:00", "2024-03-05T10:00:00.000Z"]"#,
            r#""2024-03-05T10:00:00.1Z""#,
        ),
    ] {
        let same: Vec<&serde_json::value::RawValue> = serde_json::from_str(same).unwrap();
        let lines: String =
            same.iter().map(|value| value.get()).chain([other]).map(|v| format!("{{\"v\":{v}}}\n")).collect();
        let keys = format!("schema: [{{name: v, type: {kind}}}], where: {{v: '{wanted}'}}");
        let Summary { rows, left_out, .. } = converted(&keys, lines + &"\n".repeat(200)).summary;
        assert_eq!((rows, left_out), (same.len() as u64, 1), "{kind} {wanted}");
    }
}

#[test]
fn another_tables_record_is_no_bad_row_whatever_it_holds() {
    let keys = "schema: [{name: n, type: INT64, mode: REQUIRED}, {name: s, type: STRING}], where: {s: a, n: {not: 9}}";
    let input = "{\"n\":\"x\",\"s\":\"b\"}\n{\"other\":[{}],\"s\":\"b\"}\n{\"n\":9,\"s\":{}}\n{\"n\":1,\"s\":\"a\"}\n{\"n\":\"x\",\"s\":\"a\"}\n{\"s\":\"b\",\n";
    assert_eq!(kept(keys, input), (r#"{"n":1,"s":"a"}"#.into(), 3, 2));
    gives(
        &format!("{NS}, where: {{s: a}}, unknown_fields: add"),
        r#"{"new":1,"s":"b"} {"s":"a"}"#,
        r#"{"s":"a"}"#,
    );
}

#[test]
fn a_csv_row_of_another_width_is_left_out_only_by_its_first_cell() {
    let input = "s,n\nH,x\nD,1\nT,1,2,3\nT\nD,2\n";
    let by = |conditions| {
        kept(&format!("{NS}, format: CSV, csv: {{header: true, delimiter: ','}}, where: {conditions}"), input)
    };
    assert_eq!(by("{s: D}"), (r#"{"s":"D","n":1} {"s":"D","n":2}"#.into(), 3, 0));
    assert_eq!(by("{n: 2}"), (r#"{"s":"D","n":2}"#.into(), 1, 3));
}

#[test]
fn each_row_of_a_flattened_record_is_judged_alone() {
    let keys = "format: DF_NORMALIZED, schema: [{name: id, type: INT64}, {name: items_n, type: INT64}], where: {items_n: [2, 4]}";
    let input = r#"{"id":1,"items":[{"n":1},{"n":2},{"n":3},{"n":4},{"n":5}]} {"id":"x","items":[{"n":1}]}"#;
    assert_eq!(kept(keys, input), (r#"{"id":1,"items_n":2} {"id":1,"items_n":4}"#.into(), 4, 0));
}

#[test]
fn a_delete_event_passes_a_condition_on_a_column_that_it_lacks() {
    let keys = "schema: [{name: n, type: INT64}, {name: s, type: STRING}, {name: t, type: STRING, from: source.table}], \
                envelope: debezium, write: merge, primary_key: n, where: {s: a, t: ours}";
    let event = |table| format!(r#"{{"op":"d","before":{{"n":1}},"source":{{"table":"{table}"}}}}"#);
    let (rows, left_out, bad) = kept(keys, &(event("ours") + &event("theirs")));
    assert_eq!((rows.matches("ours").count(), rows.contains("theirs"), left_out, bad), (1, false, 1, 0));
}

#[test]
fn a_value_that_does_not_fit_its_column_is_refused_with_the_feed() {
    let error = Converter::new(&table(&format!("{NS}, where: {{n: many}}"))).unwrap_err().to_string();
    assert!(
        error.starts_with("the `where` of staging.t, column n: expected INT64, found \"many\""),
        "{error}"
    );
}
