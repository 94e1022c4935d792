//! JSON's shapes, keys and treatments.

use super::{NS, convert_with, gives, refuses, refuses_exactly, table};
use crate::convert::{Error, Options};

const TWO: &str = r#"{"n":1} {"n":2}"#;

#[test]
fn every_shape_gives_the_same_rows() {
    for input in [
        "{\"n\":1}\n{\"n\":2}",
        "\r\n{\"n\":1}\r\n\r\n{\"n\":2}\r\n",
        "{\"n\":1}\r{\"n\":2}\r",
        "{\"n\":1},\n{\"n\":2},\n",
        "\x1e{\"n\":1}\n\x1e{\"n\":2}\n",
        "{\"n\":1}\n\u{FEFF}{\"n\":2}\n\x1a",
        "{\n  \"n\" : 1\n}\n{\n\t\"n\": 2\n}\n",
        r#"{"n":1}{"n":2}"#,
        r#"[{"n":1},{"n":2}]"#,
        r#"[] [{"n":1}] [ {"n":2} ]"#,
    ] {
        gives(NS, input, TWO);
    }
    for input in ["", " \n", "[ ]"] {
        gives(NS, input, "");
    }
}

#[test]
fn records_are_found_under_their_keys() {
    let keys = format!("records_at: data.items, {NS}");
    gives(&keys, r#"{"items":[9],"data":{"a":12,"Items":[{"n":1},{"n":2}],"z":"]"},"next":null}"#, TWO);
    gives(&keys, "{\"data\":{\"items\":[{\"n\":1}]}}\n{\"data\":{\"items\":[{\"n\":2}]}}", TWO);
    gives(&keys, r#"[{"data":{"items":[{"n":1},{"n":2}]}},{"data":{"items":null}}]"#, TWO);
    refuses(&keys, r#"{"error":"quota"}"#, "no array at data.items");
    refuses(&keys, r#"{"data":{"items":{"n":1}}}"#, "no array at data.items");
    refuses(&keys, r#"{"data":{"items":[{"n":1}]}"#, "cut short");
}

#[test]
fn a_wrapper_is_never_loaded_as_one_empty_row() {
    for keys in ["", "format: DF,", "format: DF_NORMALIZED,"] {
        refuses(&format!("{keys} {NS}"), r#"{"data":{"results":[{"n":1}]}}"#, "`records_at`");
    }
    gives(&format!("format: DF, {NS}"), r#"{"n":null,"more":[{"n":1}]} {"other":1}"#, "{} {}");
}

#[test]
fn no_tolerance_lets_a_broken_structure_load_in_part() {
    let keys = format!("max_bad_rows: all, {NS}");
    for input in [r#"[{"n":1},{"n":2}"#, r#"[{"n":1},"#, "{\"n\":1}\n{\"n\":2", "{\"n\":1}\n{\"s\":\"a", "[1"]
    {
        refuses_exactly(&keys, input, "cut short");
    }
    refuses(&keys, "[{\"n\":1}\n{\"n\":2}]", "line 2: this is not JSON: expected a comma or ]");
    refuses(&keys, r#"[{"n":1},]"#, "expected a value");
    refuses(&keys, r#"{"n":x}{"n":2}{"n":3}"#, "line 1: this is not JSON");
    refuses(&keys, "{\n  \"n\": x,\n  \"a\": [\n{\"n\":5}\n  ]\n}\n", "line 2: this is not JSON");
    refuses(&keys, "{\"a\":[\n{\"n\":5},\n{\"n\":6}\n", "cut short");
}

#[test]
fn keys_find_their_columns_however_they_are_spelled() {
    let keys = "schema: [{name: userId, type: INT64}, {name: a_b, type: INT64}, {name: _0, type: INT64}, \
                {name: kind, type: INT64}, {name: at, type: INT64, from: when}]";
    gives(
        keys,
        r#"{"USERID":1,"a.b":2,"0":3,"@kind":4,"When":5}"#,
        r#"{"userId":1,"a_b":2,"_0":3,"kind":4,"at":5}"#,
    );
    gives(keys, r#"{"user\u0049d":1}"#, r#"{"userId":1}"#);
    refuses(keys, r#"{"_kind":1}"#, "column _kind: no column matches this key");
    refuses(keys, r#"{"at":1}"#, "no column matches this key");
    refuses(keys, r#"{"a-b":1,"a b":2}"#, r#"column a_b: the key "a b" is the second"#);
    refuses(keys, r#"{"kind":null,"kind":2}"#, "is the second");
    let twins = "schema: [{name: a, type: INT64}, {name: upper, type: INT64, from: A}]";
    gives(twins, r#"{"A":1,"a":2}"#, r#"{"upper":1,"a":2}"#);
}

#[test]
fn keys_are_still_matched_when_there_are_too_many_to_remember() {
    let input: String = (0..3_000)
        .map(|n| format!("{{\"k{n}\":0,\"{}\":{n}}}\n", if n < 2_500 { "n" } else { "N" }))
        .collect();
    let rows: Vec<_> = (0..3_000).map(|n| format!("{{\"n\":{n}}}")).collect();
    gives(&format!("unknown_fields: ignore, {NS}"), input, &rows.join(" "));
}

#[test]
fn a_key_that_is_expected_is_still_checked() {
    let (long, longer) = ("k".repeat(40), "k".repeat(70));
    let keys = format!(
        "schema: [{{name: {long}a, type: INT64}}, {{name: {long}b, type: INT64}}, {{name: {longer}, type: INT64}}]"
    );
    let rows = ["a", "a", "b", "a"].map(|last| format!("{{\"{long}{last}\":1,\"{longer}\":2}}")).join(" ");
    gives(&keys, &rows, &rows);
    refuses(NS, r#"{"n":1,"s":""} {"s":"","n":1} {"n":1,"s":"","n":2}"#, "is the second");
}

#[test]
fn text_of_any_length_is_copied_whole() {
    let rows: Vec<_> = (0..200).map(|n| format!("{{\"s\":\"{}\",\"n\":{n}}}", "x".repeat(n))).collect();
    gives(NS, rows.concat(), &rows.join(" "));
    let cells: String = (0..200).map(|n| format!("\"{}\",{n}\n", "x".repeat(n))).collect();
    gives(&format!("format: CSV, {NS}"), format!("s,n\n{cells}"), &rows.join(" "));
}

#[test]
fn unknown_keys_are_refused_ignored_rescued_or_reported() {
    let schema = "schema: [{name: e, type: RECORD, mode: REPEATED, fields: [{name: a, type: INT64}]}]";
    let input = r#"{"x\"": [1, 2], "e":[{"a":1},{"b":null}]} {"e":[]}"#;
    refuses(schema, r#"{"e":{"b":1}}"#, "line 1, column e.b: no column matches this key");
    gives(&format!("unknown_fields: ignore, {schema}"), input, r#"{"e":[{"a":1},{}]} {"e":[]}"#);
    let rescued = r#"{"e":[{"a":1},{}],"_rescued":{"x\"":[1,2],"e[1].b":null}} {"e":[]}"#;
    gives(&format!("unknown_fields: rescue, {schema}"), input, rescued);
    let adding = convert_with(&table(&format!("unknown_fields: add, {schema}")), input, &Options::default());
    assert!(matches!(adding, Err(Error::NewFields)));
}

#[test]
fn src_keeps_the_whole_record() {
    let input = "[{\"a\": \"x\\\"\\n\",\n \"b\": [1.10, NaN]}, \"s\"]";
    let as_text = r#"{"src":"{\"a\":\"x\\\"\\n\",\"b\":[1.10,\"NaN\"]}"} {"src":"\"s\""}"#;
    gives("format: SRC, schema: [{name: src, type: STRING}]", input, as_text);
    let as_json = r#"{"src":{"a":"x\"\n","b":[1.10,"NaN"]}} {"src":"s"}"#;
    gives("format: SRC, schema: [{name: src, type: JSON}]", input, as_json);
}

#[test]
fn members_of_any_length_are_copied_whole() {
    let members = (0..60).flat_map(|length| [(length, 0), (length, 9), (1, length)]);
    let members: Vec<_> =
        members.map(|(key, value)| format!("\"{}\":\"{}\"", "k".repeat(key), "v".repeat(value))).collect();
    let record = format!("{{{}}}", members.join(","));
    for input in [record.clone(), record.replace(':', ": "), record.replace(':', " :")] {
        gives("format: SRC, schema: [{name: s, type: JSON}]", &input, &format!("{{\"s\":{record}}}"));
        gives("format: SRC, schema: [{name: s, type: STRING}]", &input, &format!("{{\"s\":{record:?}}}"));
    }
    refuses("format: SRC, schema: [{name: s, type: JSON}]", r#"{"a":1"b"}"#, "this is not JSON");
}

#[test]
fn df_keeps_nested_values_as_text() {
    gives(
        &format!("format: DF, {NS}"),
        r#"{"x":1,"s":[{"b": true}],"n":2}"#,
        r#"{"s":"[{\"b\":true}]","n":2}"#,
    );
}

#[test]
fn flattening_makes_a_row_of_each_element() {
    let schema = "format: DF_NORMALIZED, schema: [{name: id, type: INT64}, {name: a_x, type: INT64}, \
                  {name: a_y_z, type: INT64}, {name: b_x, type: INT64}, {name: tags, type: STRING}]";
    let rows = r#"{"b_x":7,"id":5} {"b_x":7,"id":5,"a_x":1,"a_y_z":2} {"b_x":7,"id":5}"#;
    gives(schema, r#"{"a":[{},{"x":1,"y":{"z":2}},null],"b":{"x":7},"id":5}"#, rows);
    gives(schema, r#"{"a":[{},{"x":1}]}"#, r#"{} {"a_x":1}"#);
    gives(schema, r#"{"id":1,"a":[]} {"id":2,"a":null,"tags":[1]}"#, r#"{"id":1} {"id":2,"tags":"[1]"}"#);
    refuses(schema, r#"{"a":[{"x":1}],"b":[{"x":2}]}"#, "`explode`");
    gives(schema, r#"{"b":[{"k":1},{"k":2}],"b_x":2}"#, r#"{"b_x":2}"#);
    refuses(schema, r#"{"a":[{"y":[{"z":1}]}]}"#, "`explode`");
    refuses(schema, r#"{"a":[{"x":1}],"a_x":2}"#, "is the second");
    gives(
        &format!("explode: b, {schema}"),
        r#"{"a":[{"x":1}],"b":[{"x":2},{"x":3}]}"#,
        r#"{"b_x":2} {"b_x":3}"#,
    );
    gives(&format!("explode: a.y, {schema}"), r#"{"a":{"y":[{"z":1}],"x":2}}"#, r#"{"a_x":2,"a_y_z":1}"#);
    gives(&format!("explode: tags, {schema}"), r#"{"tags":["p","q"]}"#, r#"{"tags":"p"} {"tags":"q"}"#);
    let rescued = r#"{"_rescued":{"k":0,"a.q":1}} {"a_x":2,"_rescued":{"k":0}}"#;
    gives(&format!("unknown_fields: rescue, {schema}"), r#"{"a":[{"q":1},{"x":2}],"k":0}"#, rescued);
}
