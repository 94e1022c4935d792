use serde_json::json;

use super::*;

#[test]
fn values_get_the_narrowest_type_that_changes_none_in_either_order() {
    let cases: &[(&[&str], &str)] = &[
        (&["1", "null", "-9223372036854775808"], "INT64"),
        (&["1", "2.5", "NaN", "1e300", "0.30000000000000004"], "FLOAT64"),
        (&["9007199254740993", "0.5"], "NUMERIC"),
        (&["12345678901234567890"], "NUMERIC"),
        (&["0.1234567890123456789"], "BIGNUMERIC"),
        (&["1234567890123456789012345678901234567890"], "STRING"),
        (&["1e999"], "STRING"),
        (&["true", "false"], "BOOL"),
        (&["true", "1"], "STRING"),
        (&[r#""007""#, r#""1700000000""#], "STRING"),
        (&[r#""20240131""#], "STRING"),
        (&[r#""2024-01-31""#, r#""""#, r#""2 Jan 2024""#], "DATE"),
        (&[r#""2024-01-31""#, r#""2024-01-31T00:00:00Z""#], "TIMESTAMP"),
        (&[r#""2024-01-31""#, r#""2023-02-29""#], "STRING"),
        (&[r#""2024-01-31""#, "1700000000"], "STRING"),
        (&[r#""09:30""#, r#""23:59:59.5""#], "TIME"),
        (&["[]", "[1]", "2.5"], "REPEATED FLOAT64"),
        (&[r#"["2024-01-31", ""]"#], "REPEATED STRING"),
        (&[r#"{"a":1}"#, r#"[{"a":[2.5]}]"#], "REPEATED RECORD(a REPEATED FLOAT64)"),
        (&["[[1]]"], "JSON"),
        (&["[1, null]"], "JSON"),
        (&["{}"], "JSON"),
        (&[r#"{"a":1}"#, "1"], "JSON"),
        (&["null"], "STRING"),
    ];
    for (values, kind) in cases {
        let mut lines: Vec<_> = values.iter().map(|value| format!("{{\"v\":{value}}}\n")).collect();
        for _ in 0..2 {
            assert_eq!(outline(&table(lines.concat()).columns), format!("v {kind}"), "{lines:?}");
            lines.reverse();
        }
    }
}

#[test]
fn day_and_month_are_told_apart_only_by_a_value_that_shows_them() {
    let certain = "{\"d\":\"01/02/2024\"}{\"d\":\"13/02/2024\"}";
    assert_eq!(loaded(certain), json!([{"d": "2024-02-01"}, {"d": "2024-02-13"}]));
    assert_eq!(loaded(r#"{"t":"2/13/2024 1:05 PM"}"#), json!([{"t": "2024-02-13T13:05:00Z"}]));
    let unsure = yaml("{\"d\":\"01/02/2024\"}");
    assert!(
        unsure.contains("# d: day and month could be") && unsure.contains("{name: d, type: STRING}"),
        "{unsure}"
    );
}

#[test]
fn times_without_a_zone_are_pointed_out() {
    let entry = yaml(r#"{"local":"2024-01-31 09:30:00","utc":"2024-01-31T09:30:00Z"}"#);
    assert!(entry.contains("  # local: the times name no zone"), "{entry}");
}

#[test]
fn odd_keys_get_legal_names_and_keep_their_values() {
    let record = r#"{"a-b":1,"a_b":2,"ID":3,"id":4,"":5,"1st":6,"_TABLE_x":7,"Größe (m²)":8,"名前":9,"no\n\"x\"":10,"null":11}"#;
    let expected = json!([{
        "a_b_2": 1, "a_b": 2, "ID": 3, "id_2": 4, "column_5": 5, "_1st": 6, "table_x": 7, "grosse_m²": 8, "名前": 9, "no_x": 10, "null": 11,
    }]);
    assert_eq!(loaded(record), expected);
    assert_eq!(loaded("{\"userId\":1}\n{\"userid\":2}"), json!([{"userId": 1}, {"userId": 2}]));
}

#[test]
fn an_envelope_is_told_from_a_record_that_has_an_array() {
    let cases = [
        (r#"{"meta":{"tags":[{"a":1}]},"data":{"items":[{"n":1},{"n":2}]},"next":null}"#, "data.items"),
        (r#"{"count":1,"sensors":[{"n":1}]}"#, "sensors"),
        (r#"{"type":"FeatureCollection","features":[{"n":1}]}"#, "features"),
        ("{\"page\":1,\"results\":[{\"n\":1}]}\n{\"page\":2,\"results\":[]}", "results"),
        (r#"{"order_id":1,"items":[{"n":1},{"n":2}]}"#, ""),
        ("{\"till\":1,\"items\":[{\"n\":1}]}\n{\"till\":2,\"items\":[]}", ""),
        ("{\"items\":[{\"n\":1}]}\n{\"other\":2}", ""),
        (r#"[{"items":[{"n":1}]}]"#, ""),
    ];
    for (file, path) in cases {
        assert_eq!(table(file).records_at.join("."), path, "{file}");
    }
    assert_eq!(table(r#"{"a.b":[{"n":1}]}"#).records_at, ["a.b"]);
}

#[test]
fn an_envelope_that_outgrows_the_first_look_is_found() {
    let record = format!("{{\"s\":\"{}\"}},", "x".repeat(50_000));
    let found = table(format!("{{\"export_id\":1,\"parcels\":[{}{{\"last\":true}}]}}", record.repeat(100)));
    assert_eq!(
        (found.records_at.join("."), outline(&found.columns)),
        ("parcels".into(), "s STRING, last BOOL".into())
    );
}

#[test]
fn what_outgrows_bigquerys_limits_becomes_json() {
    let object = |keys: usize, value: &str| {
        format!("{{{}}}", (0..keys).map(|n| format!("\"k{n}\":{value}")).collect::<Vec<_>>().join(","))
    };
    assert_eq!(outline(&table(format!("{{\"map\":{}}}", object(501, "1"))).columns), "map JSON");
    let wide = table(format!("[{}]", object(26, &object(400, "1")))).columns;
    assert_eq!(wide.iter().filter(|column| column.members.is_empty()).count(), 2);
    let deep = outline(&table(format!("{}1{}", "{\"a\":".repeat(40), "}".repeat(40))).columns);
    assert_eq!((deep.matches("RECORD").count(), deep.matches("JSON").count()), (15, 1));
    assert_eq!(table(object(10_001, "1")).format, config::Format::Source);
    assert_eq!(loaded("[[1,2],{\"a\":3}]"), json!([{"src": [1, 2]}, {"src": {"a": 3}}]));
}

#[test]
fn a_broken_line_is_reported_and_allowed_for() {
    let inferred = try_infer(&[("t", b"{\"n\":1}\n{\"n\":\n{\"n\":2}\n")], None).unwrap();
    assert_eq!(config::table(&inferred.yaml).max_bad_rows, Tolerance::Rows(1));
    assert!(inferred.notes[0].starts_with("t: line 2"), "{:?}", inferred.notes);
    assert_eq!(loaded("# exported at noon\n{\"n\":1}\n"), json!([{"n": 1}]));
}
