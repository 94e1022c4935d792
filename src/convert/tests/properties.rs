//! Seeded properties: what must hold for any rows and any text.

use fearless_simd::{Level, dispatch};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::bytes::{gzip, utf16, zstd};
use super::{convert_with, once, table};

use crate::convert::value::{Extent, Marks, Scalar, Shortcut};
use crate::convert::{Converter, Options, json};
use crate::schema::{Field, FieldType};

const SCHEMA: &str = "schema: [{name: n, type: INT64}, {name: s, type: STRING}, {name: j, type: JSON}]";
const TEXT: &str = "[ab ,;\"'\\\\{}\\[\\]:\n\r\t\0é😀]{0,12}";

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        (-1e30..1e30).prop_map(Value::from),
        TEXT.prop_map(Value::from)
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        let members = prop::collection::vec((TEXT, inner.clone()), 0..3);
        prop_oneof![
            prop::collection::vec(inner, 0..3).prop_map(Value::from),
            members.prop_map(Value::from_iter)
        ]
    })
}

fn any_rows() -> impl Strategy<Value = Vec<Value>> {
    let row = (any::<i32>(), TEXT, any_json()).prop_map(|(n, s, j)| json!({"n": n, "s": s, "j": [j]}));
    prop::collection::vec(row, 0..12)
}

/// The table's keys, and the text.
fn in_shape(rows: &[Value], shape: usize, line_end: &str) -> (&'static str, String) {
    let each =
        |write: fn(&Value) -> String, between| rows.iter().map(write).collect::<Vec<_>>().join(between);
    let pretty = |text: String| text.replace('\n', line_end);
    let csv = |delimiter| {
        let quoted = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
        let line = |row: &Value| {
            [quoted(row["s"].as_str().unwrap()), row["n"].to_string(), quoted(&row["j"].to_string())]
                .join(delimiter)
        };
        [["S", "N", "J"].join(delimiter)]
            .into_iter()
            .chain(rows.iter().map(line))
            .collect::<Vec<_>>()
            .join(line_end)
    };
    match shape {
        0 => ("", each(Value::to_string, line_end)),
        1 => ("", each(Value::to_string, "")),
        2 => ("", pretty(each(|row| format!("{row:#}"), "\n"))),
        3 => ("", json!(rows).to_string()),
        4 => ("", pretty(format!("{:#}", json!(rows)))),
        5 => ("records_at: b.c,", json!({"a": rows, "b": {"c": rows}, "d": rows}).to_string()),
        6 => ("format: CSV,", csv(",")),
        _ => ("format: CSV,", csv("\t")),
    }
}

fn encoded(text: &str, encoding: usize) -> Vec<u8> {
    match encoding {
        0 => text.into(),
        1 => utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes),
        2 => gzip(format!("\u{FEFF}{text}")),
        _ => zstd(text),
    }
}

/// Replaces, adds or removes a character.
fn damaged(text: &str, (place, removed, added): &(prop::sample::Index, usize, String)) -> String {
    let mut characters: Vec<_> = text.chars().collect();
    let at = place.index(characters.len() + 1);
    characters.splice(at..characters.len().min(at + removed), added.chars());
    characters.into_iter().collect()
}

fn any_damage() -> impl Strategy<Value = (prop::sample::Index, usize, String)> {
    (any::<prop::sample::Index>(), 0..2_usize, "[\"\\\\{}\\[\\],:\n\r0eu.-]?")
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn rows_come_out_the_same_from_any_shape_encoding_and_cut(
        rows in any_rows(),
        shape in 0..8_usize,
        line_end in "\n|\r\n|\r",
        encoding in 0..4_usize,
        threads in 1..4_usize,
        chunk in 1..300_usize,
    ) {
        let (keys, text) = in_shape(&rows, shape, &line_end);
        let converter = Converter::new(&table(&format!("{keys} {SCHEMA}"))).unwrap();
        let options = Options { threads, ..Options::default() };
        let converted = once(&converter, &encoded(&text, encoding), &options, chunk).unwrap();
        let read: Vec<Value> = converted.rows.lines().map(|row| serde_json::from_str(row).unwrap()).collect();
        prop_assert_eq!(read, rows);
    }

    #[test]
    fn damage_has_the_same_effect_wherever_the_text_is_cut(
        rows in any_rows(),
        shape in 0..8_usize,
        line_end in "\n|\r\n|\r",
        damage in any_damage(),
    ) {
        let (keys, text) = in_shape(&rows, shape, &line_end);
        let table = table(&format!("{keys} max_bad_rows: all, {SCHEMA}"));
        if let Ok(converted) = convert_with(&table, damaged(&text, &damage), &Options::default()) {
            prop_assert!(converted.rows.lines().all(|row| serde_json::from_str::<serde::de::IgnoredAny>(row).is_ok()));
        }
    }

    #[test]
    fn the_json_reader_agrees_with_serde_json(value in any_json(), damage in any_damage()) {
        let text = damaged(&format!("{value:#}"), &damage);
        let text = text.trim();
        let is_json = serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        prop_assert_eq!(json::skip(text.as_bytes(), 0) == Ok(text.len()), is_json);
    }

    #[test]
    fn the_short_cut_writes_what_the_long_way_does(
        text in "-?[0-9]{1,17}(\\.[0-9]{0,10})?|[0-2][09][0-9]{2}-[01][0-9]-[0-3][0-9]([T 5][0-2][0-9]:[0-6][0-9]:[0-6][05](\\.[05]{0,7})?(Z| UTC|\\+0[01](:[03]0)?)?)?|[-.0-9]{0,4}|true|false",
        after in "[\"05.Z]",
zone in "UTC|Asia/Tokyo",
    ) {
        for (_, kind) in FieldType::SPELLINGS {
            let Some(scalar) = Scalar::new(&Field::new("v", kind), None, &jiff::tz::TimeZone::get(&zone).unwrap()) else { continue };
            let (shortcut, followed) = (Shortcut::new(b"k:", &scalar, Marks::PLAIN), text.clone() + &after.repeat(32));
            let block = followed.as_bytes().first_chunk().unwrap();
            if let Some(Extent { read, kept }) = dispatch!(Level::new(), simd => shortcut.measure(simd, block)) {
                let (mut copy, mut long) = (*block, b"k:".to_vec());
shortcut.respell(&mut copy);
                prop_assert!(scalar.write(&block[..read], Marks::PLAIN, &mut long).is_ok());
                long.push(b',');
                let ((opening, start), (closing, rest)) = (shortcut.opening(), shortcut.closing());
                prop_assert_eq!([&opening[..start], &copy[..kept], &closing[..rest]].concat(), long);
            }
        }
    }
}
