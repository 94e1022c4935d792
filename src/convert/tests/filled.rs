//! Columns that bqloader fills itself, partitions, and the order of a merge.

use serde_json::Value;

use super::{Converted, NS, convert_with, converted, gives, origin, refuses, table};
use crate::config::{Column, Fill, Format, Lookup, PathPattern, Table};
use crate::convert::{Converter, Error, Options, Origin};
use crate::schema::{Field, FieldType, MergeKeys, Mode};

fn with(mut table: Table, name: &str, kind: FieldType, mode: Mode, fill: Fill) -> Table {
    table.columns.push(Column { fill, ..Field::new(name, kind).with_mode(mode).into() });
    table
}

fn rows(table: &Table, input: &str) -> Result<String, String> {
    let result = convert_with(table, input, &Options::default());
    result.map(|converted| converted.joined()).map_err(|error| error.to_string())
}

#[test]
fn rows_can_say_where_they_came_from() {
    let table = [
        ("o", FieldType::String, Fill::SourceObject),
        ("g", FieldType::Int64, Fill::SourceGeneration),
        ("l", FieldType::Int64, Fill::SourceLine),
        ("t", FieldType::Timestamp, Fill::LoadedAt),
        ("old", FieldType::Int64, Fill::Nothing),
    ]
    .into_iter()
    .fold(table(NS), |table, (name, kind, fill)| with(table, name, kind, Mode::Nullable, fill));
    let row = |line| {
        format!(
            r#"{{"o":"gs://b/region=eu/day=2024-03-05/t.json","g":7,"l":{line},"t":"2024-03-06T11:00:00.5Z"}}"#
        )
    };
    assert_eq!(rows(&table, "{}\r\n\r{\n}\n{}").unwrap(), [1, 3, 5].map(row).join(" "));
    assert!(rows(&table, r#"{"l":1}"#).unwrap_err().contains("no column matches this key"));
}

#[test]
fn values_from_the_path_are_checked_like_any_other() {
    let from_path = |pattern: &str, mode| {
        let pattern =
            PathPattern { text: pattern.into(), regex: pattern.parse().unwrap(), is_folder_key: false };
        rows(&with(table(NS), "p", FieldType::Date, mode, Fill::Path(pattern)), "{}")
    };
    assert_eq!(from_path("day=([^/]*)", Mode::Required).unwrap(), r#"{"p":"2024-03-05"}"#);
    assert_eq!(from_path("month=([^/]*)", Mode::Nullable).unwrap(), "{}");
    assert!(from_path("month=([^/]*)", Mode::Required).unwrap_err().contains("finds no value"));
    assert!(
        from_path("region=([^/]*)", Mode::Nullable)
            .unwrap_err()
            .contains("found \"eu\" in the object's name")
    );
}

fn looking_up(on: &str, format: Format, content: &str, mode: Mode) -> Table {
    let fill = Fill::Lookup { lookup: 0, column: "label".into() };
    let lookup = Lookup {
        file: "codes".into(),
        content: content.as_bytes().into(),
        format,
        key: "code".into(),
        on: on.into(),
    };
    Table { lookups: vec![lookup], ..with(table(NS), "text", FieldType::String, mode, fill) }
}

#[test]
fn a_lookup_matches_values_and_not_spellings() {
    let by_number = looking_up("n", Format::Csv, "label;code\nseven;007\n", Mode::Nullable);
    assert_eq!(rows(&by_number, r#"{"n":7.0} {} {"n":8}"#).unwrap(), r#"{"n":7,"text":"seven"} {} {"n":8}"#);
    let by_text = looking_up("s", Format::Json, r#"[{"code":"é","label":"acute"}]"#, Mode::Required);
    assert_eq!(rows(&by_text, r#"{"s":"\u00e9"}"#).unwrap(), r#"{"s":"\u00e9","text":"acute"}"#);
    assert!(rows(&by_text, r#"{"s":"e"}"#).unwrap_err().contains("codes has no value for the key \"e\""));
}

#[test]
fn a_lookup_file_with_an_error_stops_the_setup() {
    for (content, words) in [
        ("code,label\n1,a\n1,b\n", "the key 1 stands twice"),
        ("code,lable\n1,a\n", "no row has a value for \"label\""),
        ("code,label\nx,a\n", "line 2, column n: expected INT64"),
    ] {
        let error =
            Converter::new(&looking_up("n", Format::Csv, content, Mode::Nullable)).unwrap_err().to_string();
        assert!(error.starts_with("lookup file codes: ") && error.contains(words), "{error}");
    }
}

#[test]
fn partitions_are_counted_as_bigquery_makes_them() {
    let times = [
        "2024-01-01 10:00",
        "2024-01-01 12:30+02",
        "2024-01-01 11:00",
        "2024-01-02",
        "2024-02-02",
        "1900-01-01",
        "2200-01-01",
        "",
    ];
    let input =
        times.map(|time| format!("{{\"t\":\"{time}\"}}\n")).concat() + "{\"t\":\"2030-01-01\",\"bad\":1}";
    for (unit, count) in [("HOUR", 6), ("DAY", 5), ("MONTH", 4), ("YEAR", 3)] {
        let keys = format!(
            "partition_field: t, partition_type: {unit}, max_bad_rows: 1, schema: [{{name: t, type: TIMESTAMP}}]"
        );
        assert_eq!(converted(&keys, &input).summary.partitions.len(), count, "{unit}");
    }
    let keys = format!("partition_field: n, partition_range: {{start: -10, end: 90000, interval: 10}}, {NS}");
    let numbers = |step, end| (-20..end).step_by(step).map(|n| format!("{{\"n\":{n}}}")).collect::<String>();
    assert_eq!(converted(&keys, numbers(1, 11)).summary.partitions.len(), 4);
    assert_eq!(converted(&keys, numbers(10, 39_980)).summary.partitions.len(), 4_000);
    refuses(&keys, numbers(10, 39_990), "more than 4000 partitions");
}

#[test]
fn merge_order_grows_from_row_to_row() -> Result<(), Error> {
    let table = table("format: DF_NORMALIZED, schema: [{name: a_x, type: INT64}]");
    let options = Options { merge_order: true, ..Options::default() };
    let converted = convert_with(&table, r#"{"a":[{},{},{}]}{}{"a":[{}]}"#, &options)?;
    let rows: Vec<Value> = converted.rows.lines().map(|row| serde_json::from_str(row).unwrap()).collect();
    let orders: Vec<_> = rows.iter().map(|row| row[MergeKeys::ROW_ORDER].as_i64().unwrap()).collect();
    assert_eq!(orders, [0, 1, 2, 16, 18]);
    assert_eq!(
        rows[0][MergeKeys::FILE_ORDER],
        "01709632800000000000 gs://b/region=eu/day=2024-03-05/t.json 00000000000000000007"
    );
    Ok(())
}

#[test]
fn a_folder_value_is_read_as_hive_wrote_it() {
    let row = |from_path: &str, value: &str| {
        let table = table(&format!("schema: [{{name: v, type: STRING, from_path: '{from_path}'}}]"));
        let (origin, mut sink) =
            (Origin { name: format!("v={value}/t.json"), ..origin() }, Converted::default());
        Converter::new(&table)
            .unwrap()
            .run(&mut &b"{}"[..], &origin, &Options::default(), &mut sink)
            .unwrap();
        sink.joined()
    };
    for (written, value) in [
        ("10%3A30", "10:30"),
        ("a%2fb+c", "a/b+c"),
        ("5%", "5%"),
        ("%zz%4", "%zz%4"),
        ("%C3%A9%25", "é%"),
        ("9%de", "9%de"),
    ] {
        assert_eq!(row("v", written), format!(r#"{{"v":"{value}"}}"#));
    }
    assert_eq!(row("v", "__HIVE_DEFAULT_PARTITION__"), "{}");
    assert_eq!(row("v=(.*)/", "10%3A30"), r#"{"v":"10%3A30"}"#);
}

#[test]
fn the_date_of_a_partition_may_have_hives_escapes() {
    let keys = "write: replace, partition_type: DAY, partition_path: 'dt=%Y/%m/%d'";
    let partition = table(&format!("{keys}, {NS}")).partition_of("t/dt=2024%2F03%2F05/a.json");
    assert_eq!(partition, Ok(Some("20240305".into())));
}

#[test]
fn a_merged_record_needs_some_part_of_its_key() {
    let keys = |key: &str| format!("write: merge, primary_key: {key}, max_bad_rows: all, {NS}");
    let json = "{\"n\":1}\n{\"s\":\"x\"}\n{\"n\":null,\"s\":null}\n{}\n{\"n\":\"\",\"s\":\"\"}\n";
    gives(&keys("n"), json.repeat(4), &[r#"{"n":1}"#; 4].join(" "));
    gives(&keys("[n, s]"), json.repeat(4), &[r#"{"n":1} {"s":"x"} {"s":""}"#; 4].join(" "));
    gives(&format!("format: CSV, {}", keys("n")), "n,s\n1,x\n,y\n2,\n\"\",z\n", r#"{"n":1,"s":"x"} {"n":2}"#);
    refuses(
        &format!("write: merge, primary_key: n, {NS}"),
        json,
        "line 2, column n: the record has no value for `primary_key`",
    );
}
