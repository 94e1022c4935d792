//! JSON whose rows are not objects.

use super::{NS, converted, gives, refuses, refuses_exactly};

const TWO: &str = r#"{"n":1,"s":"x"} {"n":2,"s":"y"}"#;
const WITH_KEY: &str = "schema: [{name: id, type: STRING, from: _key}, {name: n, type: INT64}]";

#[test]
fn every_shape_gives_the_same_rows() {
    for (keys, input) in [
        ("shape: arrays", "[1,\"x\"]\n[2,\n\"y\"]"),
        ("shape: arrays", r#" [ [1,"x"], [2,"y"] ] []"#),
        ("shape: arrays_with_header", "[\"N\",\"s\"]\n[1,\"x\"]\n[2,\"y\"]\n"),
        (
            "shape: arrays_with_header, records_at: a.b",
            r#"[{"z":1,"a":{"b":[["n","s"],[1,"x"]],"c":2}},{"a":{"b":[["n","s"],[2,"y"]]}}]"#,
        ),
        (
            "shape: arrays, records_at: data, names_at: columns",
            r#"{"data":[[1,"x"],[2,"y"]],"index":[0,1],"columns":["n","s"]}"#,
        ),
        (
            "shape: arrays, records_at: rows, names_at: a.b",
            r#"{"a":{"b":[{"name":"n"},{"name":"s"}]},"rows":[[1,"x"],[2,"y"]]}"#,
        ),
        ("shape: columns", r#"{"n":{"0":1,"1":2},"s":{"0":"x","1":"y"}}"#),
        ("shape: columns, records_at: hourly", r#"{"lat":5,"hourly":{"n":[1,2],"s":["x","y"]}}"#),
        ("shape: keyed", r#"{"0":{"n":1,"s":"x"},"1":{"n":2,"s":"y"}}"#),
    ] {
        gives(&format!("{keys}, {NS}"), input, TWO);
    }
}

#[test]
fn a_rows_id_is_never_lost_silently() {
    let rows = r#"{"id":"a","n":1} {"id":"b","n":2}"#;
    for (keys, input) in [
        ("shape: keyed", r#"{"a":{"n":1},"b":{"n":2}}"#),
        ("shape: columns", r#"{"n":{"a":1,"b":2}}"#),
        (
            "shape: arrays, records_at: data, names_at: columns",
            r#"{"columns":["n"],"index":["a","b"],"data":[[1],[2]]}"#,
        ),
    ] {
        gives(&format!("{keys}, {WITH_KEY}"), input, rows);
        refuses(&format!("{keys}, {NS}"), input, "record 1, column _key: no column matches");
    }
    gives(
        "shape: keyed, schema: [{name: _key, type: STRING}, {name: value, type: INT64}]",
        r#"{"0":5}"#,
        r#"{"_key":"0","value":5}"#,
    );
}

#[test]
fn a_bad_value_costs_one_row_and_a_broken_document_the_file() {
    let columns = format!("shape: columns, max_bad_rows: 1, {NS}");
    assert_eq!(converted(&columns, r#"{"n":[1,"bad",2],"s":["x","z","y"]}"#).joined(), TWO);
    refuses(&columns, r#"{"n":[1,2],"s":["x"]}"#, "do not have the same rows");
    refuses(&columns, r#"{"n":{"0":1,"1":2},"s":{"1":"y","0":"x"}}"#, "do not have the same rows");
    refuses(&columns, r#"{"n":1}"#, "is no column");
    let arrays = format!("shape: arrays, {NS}");
    refuses(&arrays, "[1,\"x\",3]", "record 1, column column_3");
    refuses(&arrays, "[[1],\n[2 3]]", "line 2: this is not JSON");
    refuses_exactly(&arrays, "[[1],[2]", "cut short");
    refuses(&format!("records_at: a, {arrays}"), r#"{"b":[]}"#, "there is no array at a");
    refuses(NS, "[[1]]", "set `shape`");
    assert!(converted(&arrays, " \n").summary.is_blank && !converted(&arrays, "[]").summary.is_blank);
}

#[test]
fn rows_are_streamed_across_reads() {
    let members: Vec<_> = (0..20_000).map(|n| format!("\"k{n}\":{{\"n\":{n}}}")).collect();
    let converted = converted(&format!("shape: keyed, {WITH_KEY}"), format!("{{{}}}", members.join(",")));
    assert!(converted.rows.lines().eq((0..20_000).map(|n| format!("{{\"id\":\"k{n}\",\"n\":{n}}}"))));
}

#[test]
fn from_may_be_a_path_unless_a_key_is_spelled_so() {
    let keys = |policy: &str| {
        format!(
            "unknown_fields: {policy}, schema: [{{name: c, type: STRING, from: a.b.c, mode: REQUIRED}}, {{name: n, type: INT64, from: l.1.n}}]"
        )
    };
    gives(
        &keys("reject"),
        r#"{"a":{"b":{"c":"x"}},"l":[{},{"n":2}]} {"A":"{\"b\":{\"c\":\"y\"}}","l":null}"#,
        r#"{"c":"x","n":2} {"c":"y"}"#,
    );
    gives(&keys("ignore"), r#"{"a":{"b":{"c":"nested"}},"a.b.c":"flat","l":7}"#, r#"{"c":"flat"}"#);
    gives(&keys("rescue"), r#"{"a":[1],"a.b.c":"flat"}"#, r#"{"c":"flat","_rescued":{"a":[1]}}"#);
    let more = r#"{"a":{"b":{"c":"x","d":1}}}"#;
    refuses(&keys("reject"), more, "column a.b.d: no column matches");
    gives(&keys("ignore"), more, r#"{"c":"x"}"#);
    gives(&keys("rescue"), more, r#"{"c":"x","_rescued":{"a.b.d":1}}"#);
    refuses(
        &keys("ignore"),
        r#"{"a":[{"b":{"c":"x"}}]}"#,
        "column a: a column's `from` leads into this value",
    );
    refuses(&keys("ignore"), r#"{"a":{}}"#, "column c: the column is a REQUIRED");
    let nested = "schema: [{name: r, type: RECORD, fields: [{name: a, type: JSON}, {name: b, type: INT64, from: a.b}]}]";
    gives(
        nested,
        r#"{"r":{"a":{"b":1,"c":2}}}"#.repeat(3),
        &[r#"{"r":{"a":{"b":1,"c":2},"b":1}}"#; 3].join(" "),
    );
}

#[test]
fn a_file_in_which_no_key_has_a_column_is_rejected() {
    for keys in ["unknown_fields: ignore", "format: DF", "format: DF_NORMALIZED"] {
        let keys = format!("{keys}, max_bad_rows: all, {NS}");
        refuses(
            &keys,
            "{}\n{\"error\":\"rate limited\"}\n",
            "line 2: no column matches \"error\" or any other key",
        );
        gives(&keys, "{\"other\":1}\n{\"n\":null}\n", "{} {}");
    }
}
