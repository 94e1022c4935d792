//! The keys under `csv` that say how other programs write their text.

use super::{NS, converted, gives, refuses, refuses_exactly};

const TWO: &str = r#"{"n":1,"s":"x"} {"n":2,"s":"y"}"#;

fn csv(options: &str) -> String {
    format!("format: CSV, csv: {{{options}}}, {NS}")
}

#[test]
fn a_delimiter_may_be_any_short_text_or_any_run_of_spaces() {
    for (options, input) in [
        ("delimiter: '~|~'", "n~|~s\n1~|~\"x\"\n~|~\n\"2\"~|~y"),
        ("delimiter: '¦'", "n¦s\n1¦x\n2¦y\n"),
        (r"delimiter: '\x01'", "1\x01x\n2\x01y\n"),
        (r#"delimiter: "\u001f""#, "1\x1Fx\n2\x1Fy\n"),
        ("delimiter: whitespace", "  n \t s  \n  1   x\n 2\t\"y\" \n"),
        ("delimiter: '|', trim: true", " n | s \n 1 | x  \n 2 | \"y\"\n"),
        ("delimiter: '  ', trim: true", "n    s\n1    x   \n2  y\n"),
    ] {
        gives(&csv(options), input, TWO);
    }
    gives(&csv("delimiter: '||'"), "1||a|b\n", r#"{"n":1,"s":"a|b"}"#);
}

#[test]
fn comments_are_dropped_and_a_prefixed_header_is_read() {
    gives(&csv("comment: '#'"), "# made, today, \"\nn,s\n1,x\n#1,z\n2,y\n#", TWO);
    let log = csv("comment: '#', header_prefix: '#Fields:'");
    gives(&log, "#Version: 1\n#Fields: n s\n1\tx\n#Fields: n s\n2\ty\n", TWO);
    refuses(
        &log,
        "#Fields: n s\n1\tx\n#Fields: s n\ny\t2\n",
        "line 3: the header comes again, with other names",
    );
    refuses(&csv(""), "n,s\n1,x\n# end\n", "`csv.comment`");
}

#[test]
fn a_header_may_have_two_rows_and_names_that_are_missing_or_repeated() {
    let keys = |options: &str, names: [&str; 3]| {
        let columns: String = names.iter().map(|name| format!("{{name: {name}, type: INT64}},")).collect();
        format!("format: CSV, csv: {{{options}}}, schema: [{columns}]")
    };
    gives(
        &keys("header_rows: 2", ["id", "q1_net", "q1_gross"]),
        "id,Q1,\n,net,gross\n1,2,3\n",
        r#"{"id":1,"q1_net":2,"q1_gross":3}"#,
    );
    gives(&keys("", ["a", "column_2", "a_2"]), "a,,a\n1,2,3\n", r#"{"a":1,"column_2":2,"a_2":3}"#);
    gives(&keys("row_names: true", ["row_name", "a", "b"]), "a,b\n1,2,3\n", r#"{"row_name":1,"a":2,"b":3}"#);
    gives(
        &keys("jagged_rows: true", ["a", "b", "column_3"]),
        "a,b\n1,2,3\n",
        r#"{"a":1,"b":2,"column_3":3}"#,
    );
}

#[test]
fn jagged_rows_may_lack_cells_but_not_have_values_too_many() {
    let keys = csv("jagged_rows: true");
    gives(&keys, "n,s\n1\n2,y,,\n3", r#"{"n":1} {"n":2,"s":"y"} {"n":3}"#);
    refuses(&keys, "n,s\n1,x,,z\n", "quote a cell that holds the delimiter");
    refuses(
        &keys.replace("STRING", "STRING, mode: REQUIRED"),
        "n,s\n1\n",
        "column s: the column is a REQUIRED",
    );
    refuses(&csv(""), "n,s\n1\n2,y\n", "`csv.jagged_rows`");
}

#[test]
fn a_stray_quote_costs_its_row_if_whole_rows_follow() {
    let keys = format!("max_bad_rows: 1, {}", csv(""));
    for input in
        ["n,s\n9,\"open\n1,x\n2,y\n", "n,s\n9,\"open, too\n\n1,\"x\"\n2,y", "n,s\n1,x\n2,y\n9,\"open\n"]
    {
        let converted = converted(&keys, input);
        assert_eq!((converted.joined().as_str(), converted.summary.bad_rows), (TWO, 1));
    }
    refuses(&keys, "n,s\n1,\"open\nprose\n2,x\n", "line 2: a quote is never closed");
    refuses(&keys, "n,s\n1,\"two\nlines \"so\" called\"\n", "line 2: a quoted cell goes on");
    refuses_exactly(&keys, "n,s\n1,x\n2,\"cut", "line 3: a quote is never closed");
}

#[test]
fn each_databases_export_has_its_own_null_and_escapes() {
    gives(
        &csv("dialect: postgres"),
        "1\ta\\tb\\\\N\\b\n\\N\t\"x\n2\t\\N\n\\.\n",
        r#"{"n":1,"s":"a\tb\\N\u0008"} {"s":"\"x"} {"n":2}"#,
    );
    gives(&csv("dialect: mysql"), "1\ta\\\nb\n2\t\\N\n", r#"{"n":1,"s":"a\nb"} {"n":2}"#);
    gives(&csv("dialect: mysql, delimiter: ','"), "1,\"a\\\"b\"\n2,\\N\n", r#"{"n":1,"s":"a\"b"} {"n":2}"#);
    gives(&csv("dialect: hive"), "1\x01\"a\\b\n2\x01\\N\n", r#"{"n":1,"s":"\"a\\b"} {"n":2}"#);
    gives(
        &csv("dialect: cloud_sql"),
        "\"N,\"x\"\n2,\"N\n3,\"N\"\n4,\"a\"\"b\"0\"\n5,\"two\"\nlines\"\n6,\"No\"",
        r#"{"s":"x"} {"n":2} {"n":3,"s":"N"} {"n":4,"s":"a\"b\u0000"} {"n":5,"s":"two\nlines"} {"n":6,"s":"No"}"#,
    );
}

#[test]
fn a_databases_arrays_and_bytes_are_read() {
    let keys = |options: &str, kind: &str| {
        format!("format: CSV, csv: {{{options}}}, schema: [{{name: v, type: {kind}}}]")
    };
    let array = keys("delimiter: tab", "STRING, mode: REPEATED");
    gives(&array, "v\n{a, \"b,\\\"c\",\"NULL\"}\n{}\n", r#"{"v":["a","b,\"c","NULL"]} {"v":[]}"#);
    refuses(&array, "v\n{a,NULL}\n", "an array cannot hold null");
    refuses(&array, "v\n{{a},{b}}\n", "write it as a JSON array");
    gives(&keys("dialect: hive", "INT64, mode: REPEATED"), "1\x022\n3\n", r#"{"v":[1,2]} {"v":[3]}"#);
    gives(&keys("", "BYTES"), "v\n\\x4869\n", r#"{"v":"SGk="}"#);
    refuses(&keys("", "BYTES"), "v\n\\x486\n", "two hexadecimal digits");
}

#[test]
fn a_columns_null_values_replace_the_tables() {
    let keys =
        "null_values: [NA, -1], schema: [{name: n, type: INT64}, {name: s, type: STRING, null_values: []}]";
    gives(&format!("format: CSV, {keys}"), "n,s\nNA,NA\n-1,-1\n", r#"{"s":"NA"} {"s":"-1"}"#);
    gives(
        keys,
        r#"{"n":"NA","s":"NA"} {"n":-1} {"n":-10}"#.repeat(3),
        &[r#"{"s":"NA"} {} {"n":-10}"#; 3].join(" "),
    );
}
