//! A table's other keys, and their combinations.

use super::*;
use crate::config::{CsvOptions, Fill, Format, Tolerance, UnknownFields, Write};
use crate::schema::{FieldType, Granularity, MergeKeys, Partitioning};

const SCHEMA: &str = "[{name: id, type: INT64}, {name: day, type: DATE}, {name: at, type: TIMESTAMP}, \
                      {name: x, type: FLOAT64}, {name: gone, type: BOOL}, {name: tags, type: STRING, mode: REPEATED}]";
const CODES: [(&str, &str); 1] = [("codes.txt", "code,label\n1,one\n")];

/// A table whose `keys` are on line 2.
fn with(keys: &str) -> Result<Table, ConfigErrors> {
    let config = parse_with(format!("- {{name: t, schema: {SCHEMA},\n   {keys}}}"), &CODES)?;
    Ok(config.tables()[0].clone())
}

fn table(keys: &str) -> Table {
    with(keys).unwrap_or_else(|error| panic!("{error}"))
}

#[test]
fn reading_keys_are_read() {
    let csv = table(
        r"format: csv, encoding: Latin-1, timezone: '+05:30', max_bad_rows: 0.5%,
          csv: {delimiter: '\t', quote: none, escape: \, header: no, skip_rows: 2, null_values: [NULL, null, -1]}",
    );
    assert_eq!((csv.format, csv.max_bad_rows), (Format::Csv, Tolerance::Percent(0.5)));
    assert_eq!(csv.encoding, Some(encoding_rs::WINDOWS_1252));
    assert_eq!(csv.timezone.to_fixed_offset().unwrap().seconds(), 19_800);
    let null_values = ["NULL", "null", "-1"].map(String::from).to_vec();
    let (delimiter, escape, header) = (Some(b'\t'.into()), Some(b'\\'), Some(false));
    assert_eq!(
        csv.csv,
        CsvOptions {
            delimiter,
            quote: None,
            escape,
            header,
            skip_rows: 2,
            null_values,
            ..CsvOptions::default()
        }
    );

    let flat =
        table("format: DF_NORMALIZED, records_at: data.items, explode: [a.b], size: large, columns: []");
    assert_eq!((flat.records_at, flat.explode), (vec!["data".into(), "items".into()], vec!["a.b".into()]));
    assert_eq!(flat.unknown_fields, UnknownFields::Ignore);
}

#[test]
fn layout_keys_are_read_and_columns_take_their_own_spelling() {
    let layout = table(
        "partition_field: DAY, partition_expiration_days: 1.5, require_partition_filter: true,
         cluster_by: ID, labels: {team: ops, year: 2024}",
    )
    .layout;
    assert_eq!(
        layout.partitioning,
        Some(Partitioning::Time { field: Some("day".into()), unit: Granularity::Day })
    );
    assert_eq!(
        (layout.partition_expiry_ms, layout.require_partition_filter),
        (Some(129_600_000), Some(true))
    );
    assert_eq!((layout.cluster_by, layout.labels["year"].as_str()), (vec!["id".into()], "2024"));
    let ingestion = Partitioning::Time { field: None, unit: Granularity::Hour };
    assert_eq!(table("partition_type: hour").layout.partitioning, Some(ingestion));
    let range = table("partition_field: id, partition_range: {start: -5, end: 9_995, interval: 1}");
    assert_eq!(
        range.layout.partitioning,
        Some(Partitioning::Range { field: "id".into(), start: -5, end: 9_995, interval: 1 })
    );
}

#[test]
fn a_merge_names_its_keys() {
    let keys = MergeKeys {
        primary_key: vec!["id".into(), "day".into()],
        order_by: Some("at".into()),
        delete_marker: Some("gone".into()),
    };
    assert_eq!(
        table("write: merge, primary_key: [id, day], order_by: at, delete_marker: gone").write,
        Write::Merge(keys)
    );
}

#[test]
fn added_columns_follow_the_schemas_and_can_lay_the_table_out() {
    let table = table(
        "metadata_columns: [_loaded_at, _source_line], unknown_fields: rescue, partition_field: _loaded_at,
         lookups: [{file: codes.txt, key: code, on: ID, columns: [label, x, {name: n, type: INT64, from: code}]}]",
    );
    assert_eq!(column_names(&table)[6..], ["label", "n", "_rescued", "_source_line", "_loaded_at"]);
    let looked_up = |column: &str| Fill::Lookup { lookup: 0, column: column.into() };
    let fills: Vec<_> = table.columns[6..].iter().map(|column| column.fill.clone()).collect();
    assert_eq!(
        fills,
        [looked_up("label"), looked_up("code"), Fill::Rescued, Fill::SourceLine, Fill::LoadedAt]
    );
    assert_eq!((&table.columns[3].fill, table.columns[3].field.kind), (&looked_up("x"), FieldType::Float64));
    assert_eq!((table.lookups[0].format, table.lookups[0].on.as_str()), (Format::Csv, "id"));
}

#[test]
fn a_declared_column_of_bqloaders_own_is_filled_if_its_type_fits() {
    let yaml = "- {name: t, unknown_fields: rescue, schema: [{name: _rescued, type: JSON}]}";
    assert_eq!(
        crate::config::table(yaml).columns.iter().map(|column| &column.fill).collect::<Vec<_>>(),
        [&Fill::Rescued]
    );
    assert_says(&refusal(yaml.replace("JSON", "DATE")), &["make it a plain JSON"]);
}

#[test]
fn only_tables_that_need_no_converter_skip_it() {
    assert_eq!(table("timezone: utc").direct_above, Some(16 << 30));
    assert_eq!(table("direct_above: 5 MB").direct_above, Some(5_000_000));
    for keys in
        ["direct_above: never", "format: CSV", "max_bad_rows: 1", "metadata_columns: true", "format: AVRO"]
    {
        assert_eq!(table(keys).direct_above, None, "{keys}");
    }
}

#[test]
fn illegal_values_and_combinations_are_refused_with_line_and_fix() {
    let cases = [
        ("format: NDJSON", "did you mean `JSON`?"),
        ("format: SRC", "one STRING or JSON column"),
        ("delimiter: ';'", "under the table's `csv:`"),
        ("csv: {header: true}", "add `format: CSV`"),
        ("format: CSV, csv: {delimiter: '123456789'}", "up to 8 bytes"),
        ("format: CSV, csv: {footer: '*'}", "matches every row"),
        ("format: CSV, csv: {header: false, header_rows: 2}", "needs a header"),
        ("format: CSV, shape: keyed", "only to JSON"),
        ("names_at: columns", "add `shape: arrays`"),
        ("sheet: Data", "add `format: EXCEL`"),
        ("format: CSV, csv: {delimiter: '\"'}", "also the quote"),
        ("format: CSV, records_at: a", "only to JSON"),
        ("records_at: '$.a[*]'", "`data.items`"),
        ("envelope: debezium", "add `write: merge`"),
        ("envelope: debezium, format: CSV, write: merge, primary_key: id", "set `format: JSON`"),
        ("explode: a", "DF_NORMALIZED"),
        ("encoding: ebcdic", "windows-1252"),
        ("timezone: Europe/Berlinn", "did you mean `Europe/Berlin`?"),
        ("max_bad_rows: -1", "a percentage"),
        ("max_bad_rows: 101%", "a percentage"),
        ("match: 'a[b'", "is not a glob"),
        ("match: gs://b/t/*", "leave out the bucket"),
        ("partition_field: dya", "did you mean `day`?"),
        ("partition_field: x", "INT64, DATE, DATETIME, TIMESTAMP"),
        ("partition_field: id", "`partition_range: {"),
        ("partition_field: day, partition_type: HOUR", "cannot be HOUR"),
        ("partition_field: day, partition_range: {start: 0, end: 9, interval: 1}", "use `partition_type`"),
        ("partition_field: id, partition_range: {start: 0, end: 10001, interval: 1}", "10000 partitions"),
        ("partition_field: id, partition_range: {start: 0, end: 9, interval: 0}", "not positive"),
        ("partition_field: id, partition_range: {start: 0, end: 0, interval: 1}", "not above"),
        ("partition_expiration_days: 7", "partitioned by time"),
        ("table_expiration_days: 0", "number of days"),
        ("require_partition_filter: true", "needs a partitioned table"),
        ("cluster_by: [id, day, at, gone, x]", "at most 4"),
        ("cluster_by: [id, ID]", "listed twice"),
        ("cluster_by: tags", "REPEATED STRING"),
        ("labels: {Team: a}", "lower-case"),
        ("kms_key: mine", "cryptoKeys/KEY"),
        ("write: merge", "needs `primary_key`"),
        ("primary_key: id", "add `write: merge`"),
        ("write: merge, primary_key: x", "FLOAT64 and cannot be"),
        ("write: merge, primary_key: id, delete_marker: id", "column of the primary key"),
        ("write: replace, partition_path: '%F'", "partitioned by time"),
        ("partition_field: day, partition_path: '%F'", "add `write: replace`"),
        ("write: replace, partition_field: day, partition_path: '%Y-%m'", "%Y, %m and %d"),
        ("write: replace, partition_type: MONTH, partition_path: '%F'", "no other part"),
        ("metadata_columns: [source_line]", "did you mean `_source_line`?"),
        ("lookups: [{file: none.csv, key: id, columns: [a]}]", "cannot read `none.csv`"),
        ("lookups: [{file: codes.txt, key: code, columns: [a]}]", "not a top-level column"),
        ("lookups: [{file: codes.txt, key: id, columns: [id]}]", "already has a column `id`"),
        ("format: PARQUET, records_at: a", "only to files of text"),
        ("format: ORC, write: merge, primary_key: id", "BigQuery reads ORC"),
        ("direct_above: 1GB, timezone: Asia/Tokyo", "`timezone` asks for"),
        ("direct_above: big", "4 GiB"),
    ];
    for (keys, fix) in cases {
        assert_says(&with(keys).expect_err(keys).to_string(), &["line 2", fix]);
    }
}

#[test]
fn a_replaced_partition_is_the_one_date_in_the_name() {
    let replacing = |keys: &str| table(&format!("write: replace, partition_field: at, {keys}"));
    let daily = replacing("partition_path: '%Y%m%d'");
    assert_eq!(daily.partition_of("t/é/20240229/part-20240229120000.json"), Ok(Some("20240229".into())));
    assert_says(&daily.partition_of("t/20230229.json").unwrap_err(), &["no date of the form `%Y%m%d`"]);
    assert_says(&daily.partition_of("t/920240229.json").unwrap_err(), &["no date"]);
    assert_says(&daily.partition_of("t/20240101-20240131.json").unwrap_err(), &["20240101 and 20240131"]);
    let hourly = replacing("partition_type: HOUR, partition_path: 'h=%H/dt=%F'");
    assert_eq!(hourly.partition_of("t/h=00/dt=2024-01-02/a"), Ok(Some("2024010200".into())));
    assert_eq!(replacing("").partition_of("t/20240229.json"), Ok(None));
}
