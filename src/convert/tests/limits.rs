//! Past a limit, the refusal names it.

use super::bytes::zstd;
use super::{NS, gives, once, refuses, table};
use crate::convert::{Converter, Options};

/// For inputs too large to convert several times.
fn refusal(keys: &str, input: impl AsRef<[u8]>) -> String {
    let converted =
        once(&Converter::new(&table(keys)).unwrap(), input.as_ref(), &Options::default(), 1 << 20);
    converted.map(|converted| converted.summary).unwrap_err().to_string()
}
use crate::convert::input::{Goal, Part, each_part};

#[test]
fn nesting_is_limited_to_what_bigquery_allows() {
    let keys = "schema: [{name: v, type: JSON}]";
    let nested = |depth| format!("{{\"v\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
    gives(keys, nested(500), &nested(500));
    refuses(keys, nested(501), "limit of 500 levels");
    refuses(keys, "{\"v\":".repeat(1_000), "limit of 500 levels");
    refuses(keys, "[".repeat(100_000), "limit of 500 levels");
}

#[test]
fn a_row_has_at_most_as_many_columns_as_a_table() {
    let row = format!("n,s\n1{}\n", ",".repeat(20_000));
    assert!(
        refusal(&format!("format: CSV, max_bad_rows: all, {NS}"), row).contains("line 2: the row has more")
    );
    let input = format!("n,s{}\n", ",x".repeat(9_999));
    assert!(
        refusal(&format!("format: CSV, unknown_fields: ignore, {NS}"), input)
            .contains("limit of 10000 columns")
    );
}

#[test]
fn one_record_makes_a_bounded_amount_of_rows() {
    let keys = "format: DF_NORMALIZED, schema: [{name: s, type: STRING}, {name: a_x, type: INT64}]";
    let record = |text: usize, elements: usize| {
        format!("{{\"s\":\"{}\",\"a\":[{}0]}}", "x".repeat(text), "0,".repeat(elements - 1))
    };
    assert!(refusal(keys, record(0, 1_000_001)).contains("limit of 1000000 rows"));
    assert!(refusal(keys, record(100_000, 1_001)).contains("limit of 100 MB"));
}

#[test]
fn rows_many_times_larger_than_their_file_all_come_out() {
    let name = "c".repeat(300);
    let keys = format!("format: CSV, csv: {{header: false}}, schema: [{{name: {name}, type: INT64}}]");
    gives(&keys, "1\n".repeat(12_000), &vec![format!("{{\"{name}\":1}}"); 12_000].join(" "));
}

#[test]
fn a_compressed_file_may_grow_only_so_far() {
    let bomb = zstd(vec![b' '; 1 << 20]).repeat(200);
    let read_all =
        |mut part: Part<'_>| (0..200).try_for_each(|_| part.text.read(&mut Vec::new(), 1 << 20).map(drop));
    let table = super::table(&format!("encoding: utf-8, {}", super::NS));
    let error = each_part(&mut &bomb[..], &table, Goal::Survey, read_all).unwrap_err();
    assert!(error.to_string().contains("grows to more than 250 times"));
}

#[test]
fn a_record_whose_rows_outgrow_the_buffer_loads_whole_on_several_threads() {
    let table =
        table("format: DF_NORMALIZED, schema: [{name: s, type: STRING}, {name: items_n, type: INT64}]");
    let record = |text: &str, items| {
        format!("{{\"s\":\"{text}\",\"items\":[{}]}}\n", vec![r#"{"n":1}"#; items].join(","))
    };
    let input =
        record("a", 1).repeat(2_000) + &record(&"b".repeat(8_000), 1_000) + &record("c", 1).repeat(4_000);
    let (mut converted, options) = (
        super::Converted::default(),
        super::Options { threads: 2, chunk_bytes: Some(40_000), ..Default::default() },
    );
    let converter = super::Converter::new(&table).unwrap();
    let summary = converter.run(&mut input.as_bytes(), &super::origin(), &options, &mut converted).unwrap();
    assert_eq!((summary.rows, summary.bad_rows, converted.rows.lines().count()), (7_000, 0, 7_000));
}
