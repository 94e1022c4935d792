//! CSV as spreadsheets and databases export it.

use super::{NS, converted, gives, refuses, refuses_exactly};

const TWO: &str = r#"{"n":1,"s":"x"} {"n":2,"s":"y"}"#;
const TEXTS: &str = "format: CSV, schema: [{name: name, type: STRING}, {name: city, type: STRING}]";

fn csv(options: &str) -> String {
    format!("format: CSV, csv: {{{options}}}, {NS}")
}

#[test]
fn every_export_gives_the_same_rows() {
    for input in [
        "n,s\n1,x\n2,y",
        "n;s\r\n1;x\r\n2;y\r\n",
        "n\ts\r1\tx\r2\ty\r",
        "n|s\n1|x\n2|y\n\x1a",
        "sep=:\nn:s\n1:x\n2:y\n",
        "\"n\",\"s\"\n\"1\",\"x\" \n\"\",\"\"\n\"2\",\"y\"\n",
        "n, s\n1, x\n2, \"y\"\n",
        "n,s,\n1,x,\n2,y\n",
        "n,s\n1,x,\n2,y,\n",
        "Sales; all regions,\n,\n\n N ,S\n1,x\n , \n2,y\n,\n",
        "n,s\n1,x\n\u{FEFF}n,s\n2,y\nn,s",
        "1;x\n2;y\n",
    ] {
        gives(&csv(""), input, TWO);
    }
    gives(&csv("skip_rows: 2"), "a \"title\nmade,today\nn,s\n1,x\n2,y\n", TWO);
    gives(&csv("delimiter: ' ', quote: \"'\""), "n s\n1 'x'\n2 y\n", TWO);
    for input in ["", "\n", "n,s", "n,s\n"] {
        gives(&csv(""), input, "");
    }
}

#[test]
fn headers_match_in_any_order_case_and_punctuation() {
    let keys =
        "format: CSV, schema: [{name: order_id, type: INT64, mode: REQUIRED}, {name: price, type: INT64}]";
    gives(keys, "Price ($),OrderID\n2,1\n", r#"{"price":2,"order_id":1}"#);
    assert!(converted(keys, "order id\n1\n").summary.notes[0].contains("no header names the column price"));
    refuses(keys, "price\n1\n", "column order_id: the column is REQUIRED, but no header names it");
    refuses(keys, "order_id,Price,price %\n1,2,3\n", "both name this column");
    refuses(keys, "order_id,price,tax\n1,2,3\n", "line 1, column tax: no column matches this header");
    refuses(keys, ",order_id,price\n0,1,2\n", "line 2, column cell 1");
    gives(&format!("unknown_fields: ignore, {keys}"), ",order_id,tax\n0,1,3\n", r#"{"order_id":1}"#);
    let rescued = r#"{"order_id":1,"_rescued":{"tax":"a\"b"}} {"order_id":2}"#;
    gives(&format!("unknown_fields: rescue, {keys}"), "order_id,tax\n1,\"a\"\"b\"\n2,\n", rescued);
}

#[test]
fn a_header_is_never_loaded_and_data_never_skipped() {
    refuses(TEXTS, "Ada,Leeds\nBo,Oslo\n", "`csv.header: false`");
    refuses(TEXTS, "name,Leeds\nBo,Oslo\n", "may be a header or data");
    refuses(TEXTS, "Ada,Leeds\nname,city\n", "`csv.skip_rows`");
    refuses(&csv(""), "number,text\n1,x\n", "names no column");
    refuses(&csv("header: true"), "1,x\n", "names no column");
    gives(&format!("csv: {{header: false}}, {TEXTS}"), "name,city\n", r#"{"name":"name","city":"city"}"#);
    gives(&csv(""), "1,s\n", r#"{"n":1,"s":"s"}"#);
    gives("format: CSV, schema: [{name: _2024, type: INT64}]", "2024\n5\n", r#"{"_2024":5}"#);
}

#[test]
fn cells_keep_their_text() {
    gives(&csv(""), "n,s\n1,\"a,\r\n\"\"b\"\"\"\n", r#"{"n":1,"s":"a,\r\n\"b\""}"#);
    gives(&csv(""), "n,s\n1,5\" \\n\0\n2, 007 \n", r#"{"n":1,"s":"5\" \\n\u0000"} {"n":2,"s":" 007 "}"#);
    gives(&csv("quote: ''"), "n,s\n1,\"x\n", r#"{"n":1,"s":"\"x"}"#);
    let escaped = r#"{"n":1,"s":"a\"b\\"} {"n":2,"s":"c,d\ne\\q"} {"n":3}"#;
    gives(
        &csv(r"escape: '\', null_values: ['\N']"),
        "n,s\n1,\"a\\\"b\\\\\"\n2,c\\,d\\ne\\q\n3,\\N\n",
        escaped,
    );
    gives(
        "format: CSV, schema: [{name: s, type: STRING}]",
        "s\na,b\n\"\"\ns\n",
        r#"{"s":"a,b"} {"s":""} {"s":"s"}"#,
    );
}

#[test]
fn the_first_row_may_be_long_or_far_down() {
    gives(&csv(""), "\n".repeat(40_000) + "n,s\n1,x\n2,y", TWO);
    let row = format!(r#"{{"n":1,"s":"{}"}}"#, r"x\n".repeat(20_000));
    gives(&csv(""), format!("1,\"{}\"\n", "x\n".repeat(20_000)), &row);
}

#[test]
fn only_empty_cells_and_declared_markers_are_null() {
    gives(&csv(""), "n,s\n1,\n\"\",NULL\n2,\"\"\n", r#"{"n":1} {"s":"NULL"} {"n":2,"s":""}"#);
    gives(&csv("null_values: [NA]"), "n,s\nNA,NA\n\"NA\",\"NA\"\n", r#"{} {"s":"NA"}"#);
    refuses(&csv(""), "n,s\nN/A,x\n", "list it in `null_values`");
}

#[test]
fn a_decimal_mark_is_never_guessed() {
    let keys = |options: &str| {
        format!(
            "format: CSV, csv: {{{options}}}, schema: [{{name: p, type: NUMERIC}}, {{name: q, type: INT64}}]"
        )
    };
    gives(&keys(""), "p;q\n1,234;\n12,5;\n1.234,5;\n", r#"{"p":"1.234"} {"p":"12.5"} {"p":"1234.5"}"#);
    gives(&keys(""), "p;q\n1.234;\n12.5;\n", r#"{"p":"1.234"} {"p":"12.5"}"#);
    gives(&keys(""), "p,q\n1.234,\n", r#"{"p":"1.234"}"#);
    for input in ["p;q\n1,234;\n", "p;q\n1.234;\n", "p\tq\n12,5\t1.000\n", "p,q\n\"1,234\",\n"] {
        refuses(&keys(""), input, "`csv.decimal_comma`");
    }
    gives(&keys("decimal_comma: true"), "p;q\n1,234;1.000\n", r#"{"p":"1.234","q":1000}"#);
    gives(&keys("decimal_comma: false"), "p;q\n1.234;1,000\n", r#"{"p":"1.234","q":1000}"#);
    refuses(&keys("decimal_comma: true"), "p;q\n12.5;\n", "not the one that `csv.decimal_comma` names");
    refuses(&keys(""), "p,q\n1,1.23457E+15\n", "dropped its last digits");
}

#[test]
fn nested_columns_take_json_from_their_cells() {
    let keys = "format: CSV, schema: [{name: j, type: JSON}, {name: a, type: INT64, mode: REPEATED}]";
    gives(keys, "j,a\n\"{\"\"k\"\": 1}\",\"[1, 2]\"\n5,\n", r#"{"j":{"k":1},"a":[1,2]} {"j":5}"#);
    refuses(keys, "j,a\ntext,\n", "write it as JSON");
    refuses(keys, "j,a\n1,2\n", "write it as a JSON array");
}

#[test]
fn a_row_of_the_wrong_shape_is_bad_and_one_that_is_cut_short_is_fatal() {
    let keys = format!("max_bad_rows: all, {}", csv(""));
    let converted = converted(&keys, "n,s\n1,x\n3,y,z\n4\n5,\"a\"b\n6,z,\n2,y\n");
    assert_eq!(converted.joined(), TWO);
    assert_eq!(converted.rejects("raw"), ["3,y,z", "4", "5,\"a\"b", "6,z,"]);
    refuses_exactly(&keys, "n,s\n1,x\n2", "line 3: the file ends in the middle of a row");
    gives(&keys, "n,s\n1,x\n2,y\nTotal", TWO);
}
