//! Archives, workbooks, and the files that state their own schema.

use apache_avro::types::Value as Avro;

use super::*;
use crate::convert::tests::fixtures::{Stored, avro, parquet, tarred, xlsx, zipped};

#[test]
fn the_data_in_an_archive_is_told_from_what_else_it_holds() {
    let files = [
        ("README.txt", "Hello, world.\n"),
        ("a.csv", "n\n1\n"),
        ("logo.pdf", "%PDF-1"),
        ("in/b.csv", "n\n2\n"),
    ];
    all_give([(zipped(&files), "n=1; n=2"), (tarred(&files), "n=1; n=2")]);
    assert!(yaml(zipped(&files)).contains("members: [\"*.csv*\"]  # This leaves out README.txt and 1 more."));
    assert!(
        brief(zipped(&[("a.csv", "id,name\n1,x\n"), ("b.csv", "day,price\n2024-01-01,2\n")]))
            .contains("--members")
    );
}

#[test]
fn a_sheet_keeps_its_text_as_text_and_its_dates_as_dates() {
    let book = xlsx(
        &[
            ("About", "Made by hand"),
            ("Stock", "Stock\n\ncode|day|n\n'123|@45351|1\n'124|@45352|2\nTotal||3"),
        ],
        false,
    );
    assert_eq!(brief(&book), r#"code="123" day="2024-02-29" n=1; code="124" day="2024-03-01" n=2"#);
    assert!(
        yaml(&book)
            .contains("  format: EXCEL\n  sheet: Stock  # It has most cells. There is also \"About\".")
    );
}

#[test]
fn a_stated_type_is_kept_whatever_the_values() {
    let fields = r#"{"name":"s","type":"string"},{"name":"f","type":"double"},{"name":"r","type":["null",
        {"type":"record","name":"inner","fields":[{"name":"d","type":{"type":"array","items":{"type":"int","logicalType":"date"}}}]}]}"#;
    let record = vec![
        ("s", "2024-01-01".into()),
        ("f", Avro::Double(1.0)),
        ("r", Avro::Union(0, Box::new(Avro::Null))),
    ];
    for records in [vec![record], Vec::new()] {
        assert_eq!(
            outline(&table(avro(fields, records)).columns),
            "s STRING, f FLOAT64, r RECORD(d REPEATED DATE)"
        );
    }
}

#[test]
fn a_list_that_holds_null_becomes_json() {
    let list = |defined| {
        let fields = "required group v (LIST) { repeated group list { optional int32 element; } }";
        parquet(fields, &[(Stored::Ints(&[1, 2]), defined, &[0, 1, 0])], 1)
    };
    assert_eq!(outline(&table(list(&[2, 2, 0])).columns), "v REPEATED INT64");
    assert_eq!(brief(list(&[2, 1, 2])), "v=[1,null]; v=[2]");
}
