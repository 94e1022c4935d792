//! Excel and OpenDocument workbooks.

use super::fixtures::{ods, xlsx, zipped};
use super::{NS, converted, once, refuses_exactly, table};
use crate::convert::{Converter, Options};

fn sheet(lines: &str) -> Vec<u8> {
    xlsx(&[("Data", lines)], false)
}

/// The value that one cell gives a column of this type.
fn value(kind: &str, cell: &str, counts_from_1904: bool) -> String {
    let keys = format!("format: EXCEL, schema: [{{name: v, type: {kind}}}]");
    let row = converted(&keys, xlsx(&[("Data", &format!("v\n{cell}"))], counts_from_1904)).joined();
    row["{\"v\":".len()..row.len() - 1].to_owned()
}

#[test]
fn dates_and_digits_are_as_the_cells_hold_them() {
    for (kind, cell, expected) in [
        ("DATE", "@45351", r#""2024-02-29""#),
        ("DATETIME", "@45351.7500115741", r#""2024-02-29 18:00:01""#),
        ("TIME", "@0.5", r#""12:00:00""#),
        ("STRING", "'007", r#""007""#),
        ("STRING", "123456789012345", r#""123456789012345""#),
        ("NUMERIC", "1.234", r#""1.234""#),
        ("STRING", "a\t\"b\"&#10;\\n", r#""a\t\"b\"\n\\n""#),
    ] {
        assert_eq!(value(kind, cell, false), expected);
    }
    assert_eq!(value("DATE", "@43889", true), r#""2024-02-29""#);
}

#[test]
fn a_sheet_is_read_like_csv_and_errors_name_its_rows() {
    let keys = format!("format: EXCEL, {NS}");
    assert_eq!(converted(&keys, sheet("Stock\n\n|n|s\n|1|x\n|2")).joined(), r#"{"n":1,"s":"x"} {"n":2}"#);
    refuses_exactly(&keys, sheet("n|s\n1|a&#10;b\n\nx|y"), "row 4, column n: expected INT64");
    refuses_exactly(&keys, sheet("n|s\n=1+1|x"), "found \"=1+1\"");
    refuses_exactly(&keys, sheet("n|s\n1234567890123450000|x"), "dropped its last digits");
    refuses_exactly(&keys, sheet("s|n\na|1\nb|4\nTotal|5"), "`csv.footer: [\"Total\"]`");
    refuses_exactly(NS, sheet("n\n1"), "a workbook; set `format: EXCEL`");
}

#[test]
fn of_several_sheets_one_must_be_named() {
    let book = xlsx(&[("Jan", "n\n1"), ("Empty", ""), ("Feb", "n\n2")], false);
    refuses_exactly(&format!("format: EXCEL, {NS}"), &book, r#"the sheets "Jan", "Feb"; name the one"#);
    refuses_exactly(&format!("format: EXCEL, sheet: Mar, {NS}"), &book, "has no sheet \"Mar\"");
    assert_eq!(converted(&format!("format: EXCEL, sheet: feb, {NS}"), &book).joined(), r#"{"n":2}"#);
    let only_one = xlsx(&[("Empty", ""), ("Feb", "n\n2")], false);
    assert_eq!(
        converted(&format!("format: EXCEL, {NS}"), zipped(&[("a.xlsx", only_one)])).joined(),
        r#"{"n":2}"#
    );
}

#[test]
fn an_opendocument_sheet_is_read_unless_its_repeats_are_past_the_limit() {
    let row = |rows: u32, cells: &str| {
        format!(r#"<table:table-row table:number-rows-repeated="{rows}">{cells}</table:table-row>"#)
    };
    let number = |columns: u32| {
        format!(
            r#"<table:table-cell office:value-type="float" office:value="7" table:number-columns-repeated="{columns}"/>"#
        )
    };
    let day = r#"<table:table-cell office:value-type="date" office:date-value="2024-02-29"/>"#;
    let padding = row(1_000_000, r#"<table:table-cell table:number-columns-repeated="1024"/>"#);
    let keys = "format: EXCEL, schema: [{name: n, type: INT64}, {name: d, type: DATE}]";
    let rows = converted(keys, ods(&(row(2, &(number(1) + day)) + &padding))).joined();
    assert_eq!(rows, [r#"{"n":7,"d":"2024-02-29"}"#; 2].join(" "));
    refuses_exactly(keys, ods(&row(1_000_000, &number(90))), "more than the limit of 2000000 cells");
}

#[test]
fn parts_that_would_fill_the_memory_are_refused_unread() {
    for (path, words) in
        [("xl/styles.xml", "texts and styles"), ("xl/worksheets/sheet1.xml", "XML in one row")]
    {
        let book = zipped(&[("xl/workbook.xml", String::new()), (path, " ".repeat(9 << 20))]);
        let error = once(
            &Converter::new(&table(&format!("format: EXCEL, {NS}"))).unwrap(),
            &book,
            &Options::default(),
            1 << 16,
        );
        assert!(error.unwrap_err().to_string().contains(words));
    }
}
