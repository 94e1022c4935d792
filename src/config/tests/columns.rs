//! The `schema` key.

use super::*;
use crate::config::{Column, Fill, Parse};
use crate::schema::{FieldType, Mode, Rounding};

fn yaml(keys: &str) -> String {
    format!("- name: t\n  schema:\n    - {{name: c, {keys}}}\n")
}

fn column(keys: &str) -> Column {
    crate::config::table(&yaml(keys)).columns.remove(0)
}

#[test]
fn types_are_read_in_every_spelling() {
    let cases = [
        ("type: integer", "INT64"),
        ("type: Boolean, mode: repeated", "REPEATED BOOL"),
        ("type: 'decimal (10, 2)'", "NUMERIC(10, 2)"),
        ("type: BIGNUMERIC(38)", "BIGNUMERIC(38, 0)"),
        ("type: NUMERIC, precision: '38', scale: 9", "NUMERIC(38, 9)"),
        ("type: STRING(20)", "STRING(20)"),
        ("type: BYTES, max_length: 8, fields: []", "BYTES(8)"),
        ("type: range<date>", "RANGE<DATE>"),
        ("type: RANGE, rangeElementType: {type: DATETIME}", "RANGE<DATETIME>"),
        ("type: STRUCT, fields: [{name: a, type: JSON}]", "RECORD"),
    ];
    for (keys, label) in cases {
        assert_eq!(column(keys).field.type_label(), label);
    }
}

#[test]
fn a_wrong_column_is_refused_with_its_fix() {
    let cases = [
        ("type: VARCHAR(20)", "did you mean `STRING`?"),
        ("type: ARRAY<INT64>", "`mode: REPEATED`"),
        ("type: NUMERIC(10,2)", "with the quotes"),
        ("type: 'NUMERIC(40, 2)'", "BigQuery has no NUMERIC(40, 2)"),
        ("type: 'BIGNUMERIC(255, 255)'", "BigQuery has no BIGNUMERIC(255, 255)"),
        ("type: NUMERIC, scale: 2", "needs `precision`"),
        ("type: STRING(5), maxLength: 6", "repeats what the type has"),
        ("type: INT64, maxLength: 6", "does not apply to INT64"),
        ("type: RANGE", "RANGE<DATE>"),
        ("type: RANGE<INT64>", "RANGE<DATE>"),
        ("type: RECORD", "has no `fields`"),
        ("type: RECORD, fields: []", "there are no columns"),
        ("type: STRING, fields: [{name: a, type: JSON}]", "`type: RECORD`"),
        ("type: STRING, mode: optional", "NULLABLE, REQUIRED, REPEATED"),
        ("mode: NULLABLE", "a column needs `type`"),
        ("type:INT64", "space after the colon"),
        ("type: INT64, parse: epoch_s", "does not apply to INT64"),
        ("type: DATE, parse: DD/MM/YYYY", "strftime"),
        ("type: DATE, parse: '%d/%M/%Y'", "lacks the year, month or day"),
        ("type: DATE, parse: epoch_millis", "epoch_s, epoch_ms"),
        ("type: STRING, from_path: 'a/.*'", "one group"),
        ("type: STRING, from_path: '(a'", "unclosed group"),
        ("type: STRING, from_path: a, from: b", "exclude each other"),
        ("type: RECORD, fields: [{name: a, type: DATE, from_path: a}]", "top-level"),
        ("type: RECORD, fields: [{name: a, type: DATE}, {name: A, type: DATE}]", "already defined"),
        ("type: RECORD, fields: [{name: a.b, type: DATE}]", "`from` can name"),
        ("type: RECORD, fields: [{name: _partitionTime, type: DATE}]", "`_PARTITION`"),
    ];
    for (keys, fix) in cases {
        assert_says(&refusal(yaml(keys)), &["line 3", fix]);
    }
}

#[test]
fn bigquerys_limits_on_nesting_and_columns_hold() {
    let nested = |levels| {
        (0..levels).fold("type: INT64".to_owned(), |inner, _| {
            format!("type: RECORD, fields: [{{name: c, {inner}}}]")
        })
    };
    assert_eq!(Column::count(&[column(&nested(15))]), 16);
    assert_says(&refusal(yaml(&nested(16))), &["15 levels"]);
    let members: String = (0..10_000).map(|n| format!("{{name: c{n}, type: INT64}},")).collect();
    assert_says(&refusal(yaml(&format!("type: RECORD, fields: [{members}]"))), &["10001 columns"]);
}

#[test]
fn a_column_says_where_its_values_come_from() {
    assert_eq!(column("type: INT64, from: 007").fill, Fill::Key("007".into()));
    assert_eq!(column("type: TIMESTAMP, parse: EPOCH_MS").parse, Some(Parse::EpochMillis));
    for pattern in ["%d/%m/%Y", "%d %b %y %I:%M %p", "%Y%m%dT%H%M%S%.f%z", "%s", "%Y-%j", "%Y-%m"] {
        assert_eq!(
            column(&format!("type: TIMESTAMP, parse: '{pattern}'")).parse,
            Some(Parse::Pattern(pattern.into()))
        );
    }
    let captured = |pattern: &str, name| match column(&format!("type: STRING, from_path: '{pattern}'")).fill {
        Fill::Path(pattern) => pattern.capture(name),
        other => panic!("{other:?}"),
    };
    assert_eq!(captured("region", "t/subregion=n/region=eu/1.json"), Some("eu".into()));
    assert_eq!(captured(r"t_(\w+)\.csv", "in/t_north.csv"), Some("north".into()));
}

#[test]
fn a_schema_file_is_read_as_bq_and_the_api_print_it() {
    let fields = "[\n\t{\"name\": \"p\", \"type\": \"NUMERIC\", \"mode\": \"REQUIRED\", \"precision\": \"5\", \"description\": null,\n\
                  \t\"roundingMode\": \"ROUND_HALF_EVEN\", \"policyTags\": {\"names\": [\"tag\"]}}\n]";
    for file in [
        fields.to_owned(),
        format!("{{\"fields\": {fields}}}"),
        format!("{{\"id\": 1, \"schema\": {{\"fields\": {fields}}}}}"),
    ] {
        let config = parse_with("- {name: t, schema: t.json}", &[("t.json", &file)]).unwrap();
        let field = &config.tables()[0].columns[0].field;
        assert_eq!((field.kind, field.mode, field.precision), (FieldType::Numeric, Mode::Required, Some(5)));
        assert_eq!(
            (field.rounding, &*field.policy_tags),
            (Some(Rounding::RoundHalfEven), &["tag".to_owned()][..])
        );
    }
    let wrong =
        parse_with("- {name: t, schema: t.json}", &[("t.json", &fields.replace("NUMERIC", "NUMERIK"))]);
    assert_says(&wrong.unwrap_err().to_string(), &["t.json, line 2", "`NUMERIC`"]);
    assert_says(&refusal("- {name: t, schema: t.json}"), &["schemas.yaml, line 1", "cannot read `t.json`"]);
}

#[test]
fn what_bigquery_would_refuse_at_creation_is_refused_here() {
    let record = |keys: &str, member: &str| {
        format!("schema: [{{name: r, type: RECORD, {keys} fields: [{{name: a, {member}}}]}}]")
    };
    let cases = [
        ("cluster_by: a, schema: [{name: a, type: STRING, collation: 'und:ci'}]".into(), "cannot cluster by"),
        (record("", "type: STRING, collation: 'en:cs'"), "write `und:ci`"),
        (record("", "type: INT64, defaultValueExpression: '1'"), "only to a top-level column"),
        (record("", "type: INT64, policyTags: {names: [x, y]}"), "one policy tag"),
        (record("policyTags: {names: [x]},", "type: INT64"), "tag its members"),
        (format!("format: ORC, {}", record("", "type: JSON")), "give `a` another type"),
        (format!("project: Acme Data, {}", record("", "type: INT64")), "the project's id"),
    ];
    for (keys, fix) in cases {
        assert_says(&refusal(format!("- {{name: t, {keys}}}")), &["line 1", fix]);
    }
}
