use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config as Settings, RngSeed};

use super::*;
use crate::convert::extend;

#[rustfmt::skip]
const KEYS: &[&str] = &["a", "A", "b", "a_b", "a-b", "a b", "a.b", "", "$", "0", "é", "İ", "_PARTITIONx", "items", "null", "x\"\n\u{85}"];
#[rustfmt::skip]
const TOKENS: &[&str] = &[
    "null", "true", "0", "-0", "7", "1.50", "-1e-7", "1e400", "NaN", "-Infinity", "9007199254740993",
    "9223372036854775808", "0.12345678901234567891", "1700000000",
];
#[rustfmt::skip]
const TEXTS: &[&str] = &[
    "", " ", "x", "007", "12", "-3", "1.5", "1,5", "1,234", "1.234", "1.234,5", "1,234.5", "1E+15", "true", "NA", "NULL", "-",
    "2024-01-31", "2023-02-29", "0000-01-01", "13/01/2024", "01/13/2024", "01/02/2024", "2024-01-31 09:30", "9:30:15",
    "2024-01-31T09:30:00.123456789+05:30", "a;b", "\"q\"", "two\nlines", "😀",
];

fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}

fn object(value: impl Strategy<Value = String>, least: usize) -> impl Strategy<Value = String> {
    btree_map(select(KEYS), value, least..5).prop_map(|members| {
        let members: Vec<_> = members.iter().map(|(key, value)| format!("{}:{value}", quoted(key))).collect();
        format!("{{{}}}", members.join(","))
    })
}

fn records() -> impl Strategy<Value = Vec<String>> {
    let plain = prop_oneof![select(TOKENS).prop_map(str::to_owned), select(TEXTS).prop_map(quoted)];
    let value = plain.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(|items| format!("[{}]", items.join(","))),
            object(inner, 0)
        ]
    });
    vec(object(value, 1), 1..6)
}

fn csv_file() -> impl Strategy<Value = String> {
    let grid = (2..5_usize)
        .prop_flat_map(|width| (vec(select(&KEYS[..15]), width), vec(vec(select(TEXTS), width), 1..4)));
    (grid, select(&b",;\t|"[..]), any::<bool>()).prop_map(|((header, rows), delimiter, has_header)| {
        let mut writer = ::csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        has_header
            .then_some(&header)
            .into_iter()
            .chain(&rows)
            .for_each(|row| writer.write_record(row).unwrap());
        String::from_utf8(writer.into_inner().unwrap()).unwrap()
    })
}

/// The types of all columns, in an order that does not depend on the file's.
fn types(columns: &[Column]) -> Vec<String> {
    let mut types: Vec<_> = columns
        .iter()
        .map(|column| format!("{} {:?}", column.field.type_label(), types(&column.members)))
        .collect();
    types.sort();
    types
}

fn loads_whole(file: &str) -> Result<Value, TestCaseError> {
    let yaml = yaml(file);
    let table = config::table(&yaml);
    let strict = Table { max_bad_rows: Tolerance::Rows(0), ..table };
    rows(&strict, file.as_bytes()).map_err(|error| TestCaseError::fail(format!("{error}\n{yaml}")))
}

proptest! {
    #![proptest_config(Settings { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Settings::default() })]

    #[test]
    fn json_always_loads_under_the_schema_inferred_from_it(records in records(), shape in 0..4) {
        let file = match shape {
            0 => records.join("\n"),
            1 => records.concat(),
            2 => format!("[{}]", records.join(",")),
            _ => format!("{{\"data\":[{}]}}", records.join(",")),
        };
        // An envelope around no keys is no sample.
        let is_empty = matches!(try_infer(&[("t", file.as_bytes())], None), Err(Error::NoRecords));
        prop_assume!(!(is_empty && (file.contains("[]") || file.contains("[{}"))));
        loads_whole(&file)?;
    }

    #[test]
    fn csv_always_loads_under_the_schema_inferred_from_it(file in csv_file()) {
        prop_assume!(file.contains(char::is_alphanumeric));
        loads_whole(&file)?;
    }

    #[test]
    fn the_order_of_records_changes_no_type(mut records in records()) {
        let forwards = table(format!("[{}]", records.join(",")));
        records.reverse();
        prop_assert_eq!(types(&forwards.columns), types(&table(format!("[{}]", records.join(","))).columns));
    }

    #[test]
    fn a_file_needs_no_more_columns_once_the_live_table_has_its_own(records in records()) {
        let narrow = config::table("- {name: t, unknown_fields: add, schema: [{name: n, type: INT64}]}");
        let file = records.join("\n");
        let grown = |table: &Table| extend(table, &mut file.as_bytes()).unwrap();
        let first = grown(&narrow);
        let second = grown(&narrow.with_live_columns(&first.spec().fields));
        prop_assert_eq!(outline(&first.columns), outline(&second.columns));
        // Two keys of one object may come to the same name, which the converter refuses, as it does a file of no values.
        match rows(&first, file.as_bytes()) {
            Ok(loaded) => prop_assert_eq!(loaded, rows(&second, file.as_bytes()).unwrap()),
            Err(error) => prop_assert!(["is the second for this column", "every row would be empty"].iter().any(|words| error.to_string().contains(words)), "{error}"),
        }
    }
}
