//! The vocabulary of `schemas.yaml`. The reader and the JSON Schema both come from these lists.

use super::{Dedupe, Envelope, Export, Fill, Format, Mask, OnTypeChange, Parse, Shape, UnknownFields};
use crate::schema::{FieldType, Granularity, Mode, Rounding, SOURCE_GENERATION, SOURCE_OBJECT};

/// The keys of one kind of mapping.
pub struct Section {
    /// What messages call such a mapping.
    pub noun: &'static str,
    pub required: &'static [&'static str],
    pub keys: &'static [Key],
}

pub struct Key {
    pub name: &'static str,
    /// A second spelling.
    pub alias: Option<&'static str>,
    pub value_type: ValueType,
    pub about: &'static str,
}

/// What an editor should let a key hold.
pub enum ValueType {
    Any,
    Text,
    Flag,
    Integer,
    Number,
    /// One of these words, in any letter case.
    Word(fn() -> Vec<&'static str>),
    List(&'static ValueType),
    Either(&'static [ValueType]),
    Keys(&'static Section),
    Labels,
    /// A [`FIELD`], which contains itself.
    Field,
}

use ValueType::{Any, Either, Flag, Integer, Keys, List, Number, Text, Word};

const TEXTS: ValueType = Either(&[Text, List(&Text)]);

const fn key(name: &'static str, value_type: ValueType, about: &'static str) -> Key {
    Key { name, alias: None, value_type, about }
}

/// A key that BigQuery spells in camel case, and that may be spelled like the other keys too.
const fn camel(name: &'static str, alias: &'static str, value_type: ValueType, about: &'static str) -> Key {
    Key { name, alias: Some(alias), value_type, about }
}

pub type Words<T> = [(&'static str, T)];

pub fn words<T>(choices: &Words<T>) -> Vec<&'static str> {
    choices.iter().map(|(word, _)| *word).collect()
}

pub const FORMATS: &Words<Format> = &[
    ("JSON", Format::Json),
    ("NEWLINE_DELIMITED_JSON", Format::Json),
    ("OUTER_ARRAY_JSON", Format::Json),
    ("OBJECT_STRING", Format::Json),
    ("SRC", Format::Source),
    ("DF", Format::Frame),
    ("DF_NORMALIZED", Format::Normalized),
    ("CSV", Format::Csv),
    ("EXCEL", Format::Csv),
    ("PARQUET", Format::Parquet),
    ("AVRO", Format::Avro),
    ("ORC", Format::Orc),
];

pub const SHAPES: &Words<Shape> = &[
    ("objects", Shape::Objects),
    ("arrays", Shape::Arrays),
    ("arrays_with_header", Shape::ArraysWithHeader),
    ("keyed", Shape::Keyed),
    ("columns", Shape::Columns),
];

pub const ENVELOPES: &Words<Envelope> =
    &[("debezium", Envelope::Debezium), ("dynamodb", Envelope::DynamoDb), ("geojson", Envelope::GeoJson)];

pub const EXPORTS: &Words<Export> = &[
    ("cloud_sql", Export::CloudSql),
    ("postgres", Export::Postgres),
    ("mysql", Export::MySql),
    ("hive", Export::Hive),
];

/// The delimiters that have a name, with their text. Runs of white space have none.
pub const DELIMITERS: &Words<&str> =
    &[("tab", "\t"), ("whitespace", ""), ("space", " "), ("comma", ","), ("semicolon", ";"), ("pipe", "|")];

pub const UNKNOWN_FIELDS: &Words<UnknownFields> = &[
    ("reject", UnknownFields::Reject),
    ("ignore", UnknownFields::Ignore),
    ("rescue", UnknownFields::Rescue),
    ("add", UnknownFields::Add),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteMode {
    Append,
    Replace,
    Merge,
}

pub const WRITE_MODES: &Words<WriteMode> =
    &[("append", WriteMode::Append), ("replace", WriteMode::Replace), ("merge", WriteMode::Merge)];

pub const DEDUPE: &Words<Dedupe> = &[
    ("generation", Dedupe::Generation),
    ("content", Dedupe::Content),
    ("name", Dedupe::Name),
    ("latest", Dedupe::Latest),
];

pub const ON_TYPE_CHANGE: &Words<OnTypeChange> =
    &[("error", OnTypeChange::Error), ("version", OnTypeChange::Version)];

pub const GRANULARITIES: &Words<Granularity> = &[
    ("HOUR", Granularity::Hour),
    ("DAY", Granularity::Day),
    ("MONTH", Granularity::Month),
    ("YEAR", Granularity::Year),
];

pub const MODES: &Words<Mode> =
    &[("NULLABLE", Mode::Nullable), ("REQUIRED", Mode::Required), ("REPEATED", Mode::Repeated)];

pub const ROUNDINGS: &Words<Rounding> = &[
    ("ROUND_HALF_AWAY_FROM_ZERO", Rounding::RoundHalfAwayFromZero),
    ("ROUND_HALF_EVEN", Rounding::RoundHalfEven),
];

pub const RANGE_ELEMENTS: &Words<FieldType> =
    &[("DATE", FieldType::Date), ("DATETIME", FieldType::DateTime), ("TIMESTAMP", FieldType::Timestamp)];

pub const PARSES: &Words<Parse> = &[
    ("epoch_s", Parse::EpochSeconds),
    ("epoch_ms", Parse::EpochMillis),
    ("epoch_us", Parse::EpochMicros),
    ("epoch_ns", Parse::EpochNanos),
    ("epoch_days", Parse::EpochDays),
    ("excel", Parse::Excel),
    ("ticks", Parse::Ticks),
    ("percent", Parse::Percent),
];

pub const MASKS: &Words<Mask> = &[("sha256", Mask::Sha256 { key_variable: None }), ("redact", Mask::Redact)];

pub const METADATA: &Words<(FieldType, Fill)> = &[
    (SOURCE_OBJECT, (FieldType::String, Fill::SourceObject)),
    (SOURCE_GENERATION, (FieldType::Int64, Fill::SourceGeneration)),
    ("_source_line", (FieldType::Int64, Fill::SourceLine)),
    ("_loaded_at", (FieldType::Timestamp, Fill::LoadedAt)),
];

#[rustfmt::skip]
pub static TABLE: Section = Section { noun: "a table", required: &["name", "schema"], keys: &[
    key("name", Text, "The table's name. Without `match`, it matches the files whose names contain it."),
    key("dataset", Text, "The table's dataset. Default: the value of --dataset."),
    key("project", Text, "The project that has the table. Jobs still run in --project. Default: the value of --project."),
    key("schema", Either(&[List(&ValueType::Field), Text]), "The columns, or the path of a `bq show --schema` file."),
    key("format", Word(|| words(FORMATS)), "What the files hold, and what a record becomes. Default: JSON."),
    key("match", TEXTS, "Globs on the object's name, in place of matching by table name. `!` excludes."),
    key("skip", TEXTS, "Globs for names that are no data. Default: markers and work files such as _SUCCESS and *.tmp."),
    key("wait_for", Text, "The name of the file that marks a folder as complete, such as _SUCCESS. The folder's files then load together."),
    key("expect_every", Text, "The longest time between two files, such as 1d or 90m. A feed that is silent for longer shows as late."),
    key("records_at", TEXTS, "The dotted path of the array that holds the records."),
    key("explode", TEXTS, "The dotted path of the array that DF_NORMALIZED unrolls."),
    key("shape", Word(|| words(SHAPES)), "How the rows of a JSON file are laid out. Default: objects."),
    key("names_at", TEXTS, "With `shape: arrays`, the dotted path of the array that names the columns."),
    key("envelope", Word(|| words(ENVELOPES)), "What stands around the row in each record. Default: nothing."),
    key("members", TEXTS, "Globs for the files to read from a zip or tar archive. Default: all."),
    key("sheet", Text, "The name of the sheet to read from a workbook. Default: its only one."),
    key("null_values", Any, "Texts that mean null."),
    key("encoding", Text, "The files' encoding, such as windows-1252. Default: detected."),
    key("timezone", Text, "The zone of times that name none, such as Europe/Berlin. Default: UTC."),
    key("csv", Keys(&CSV), "How CSV files are written, where detection is not enough."),
    key("unknown_fields", Word(|| words(UNKNOWN_FIELDS)), "What happens to keys that have no column. Default: reject; ignore for DF and DF_NORMALIZED."),
    key("max_bad_rows", Either(&[Integer, Text]), "The bad rows that a file may have: a count, a percentage such as 1%, or all. Default: 0."),
    key("where", Any, "The values that a row's columns must have for it to be this table's, as in {type: [click, view], test: {not: true}}."),
    key("mask_key", Text, "The environment variable that holds the HMAC key for the columns with `mask: sha256`."),
    key("dedupe", Word(|| words(DEDUPE)), "What makes an upload the same as a file that is loaded. Default: generation."),
    key("write", Word(|| words(WRITE_MODES)), "What a file's rows do to the table's. Default: append."),
    key("allow_empty", Flag, "Whether an empty file, or one whose rows are all bad, may empty a table under `write: replace`. Default: false."),
    key("primary_key", TEXTS, "The columns that identify a row in a merge."),
    key("order_by", Text, "The column whose greatest value wins in a merge. Default: the last record wins."),
    key("delete_marker", Text, "The column that, unless it is null, false or 0, makes a merged record delete its row."),
    key("partition_path", Text, "Where the object's name gives the partition to replace, such as dt=%Y-%m-%d."),
    key("on_type_change", Word(|| words(ON_TYPE_CHANGE)), "What happens when a column's type differs from the live table's. Default: error."),
    key("partition_field", Text, "The DATE, DATETIME, TIMESTAMP or INT64 column that partitions the table."),
    key("partition_type", Word(|| words(GRANULARITIES)), "The span of a partition; without `partition_field`, of ingestion time. Default: DAY."),
    key("partition_range", Keys(&PARTITION_RANGE), "The partitions of an INT64 `partition_field`."),
    key("partition_expiration_days", Number, "Days until BigQuery deletes a time partition."),
    key("table_expiration_days", Number, "Days from the table's creation until BigQuery deletes it."),
    key("require_partition_filter", Flag, "Whether queries must filter on the partition column."),
    key("cluster_by", TEXTS, "Up to four columns to cluster by."),
    key("description", Text, "The table's description."),
    key("labels", ValueType::Labels, "The table's labels."),
    key("kms_key", Text, "The Cloud KMS key that encrypts a new table."),
    key("metadata_columns", Either(&[Flag, Word(|| words(METADATA)), List(&Word(|| words(METADATA)))]), "Columns that tell where each row came from; true adds all four."),
    key("lookups", List(&Keys(&LOOKUP)), "Small files that add columns by key."),
    key("direct_above", Either(&[Integer, Text]), "The size above which plain NDJSON goes to BigQuery unconverted, or never. Default: 16 GiB where that is possible."),
    key("after_load", Keys(&AFTER_LOAD), "What follows a load: SQL, a notice, and moving the file."),
    key("size", Any, "Has no effect."),
    key("columns", Any, "Has no effect."),
]};

#[rustfmt::skip]
pub static FIELD: Section = Section { noun: "a column", required: &["name", "type"], keys: &[
    key("name", Text, "The column's name."),
    key("type", Either(&[Word(|| words(&FieldType::SPELLINGS)), Text]), "A BigQuery type, such as INT64, NUMERIC(10, 2), STRING(20) or RANGE<DATE>."),
    key("mode", Word(|| words(MODES)), "Whether a value may be missing, or is an array. Default: NULLABLE."),
    key("fields", List(&ValueType::Field), "The members of a RECORD."),
    key("description", Text, "The column's description."),
    key("from", TEXTS, "The column's key or header in the file, or a dotted path into the record. Default: its name."),
    key("parse", Either(&[Word(|| words(PARSES)), Text]), "How a value is written: a strftime pattern, a unit of time, or percent."),
    key("null_values", Any, "Texts that mean null in this column, in place of the table's."),
    key("currency", Text, "The only currency that the column's amounts may name, such as $ or EUR."),
    key("mask", Word(|| words(MASKS)), "Hashes the column's values, or leaves them null, before anything is written."),
    key("mask_key", Text, "The environment variable that holds this column's HMAC key, in place of the table's."),
    key("from_path", Text, "Reads the value from the object's name: the key of a key=value folder, or a regular expression with one group."),
    camel("maxLength", "max_length", Either(&[Integer, Text]), "The most characters of a STRING, or bytes of a BYTES."),
    key("precision", Either(&[Integer, Text]), "The most digits of a NUMERIC or BIGNUMERIC."),
    key("scale", Either(&[Integer, Text]), "How many of those digits follow the point."),
    camel("roundingMode", "rounding_mode", Word(|| words(ROUNDINGS)), "How further digits are rounded."),
    camel("rangeElementType", "range_element_type", Either(&[Word(|| words(RANGE_ELEMENTS)), Keys(&RANGE_ELEMENT)]), "What a RANGE ranges over."),
    key("collation", Text, "How a STRING compares; und:ci ignores letter case."),
    camel("defaultValueExpression", "default_value_expression", Text, "The column's default, as SQL, for other writers of the table."),
    camel("policyTags", "policy_tags", Keys(&POLICY_TAGS), "The column's policy tags."),
    key("dataPolicies", Any, "Has no effect."),
]};

#[rustfmt::skip]
pub static CSV: Section = Section { noun: "`csv`", required: &[], keys: &[
    key("dialect", Word(|| words(EXPORTS)), "The database whose export this is, with its own marks for null and quotes."),
    key("delimiter", Text, "The text between cells, of up to 8 bytes; or tab, or whitespace. Default: detected."),
    key("quote", Text, "The character around cells, or none. Default: the double quote."),
    key("escape", Text, "The character that makes the next one literal. Default: none."),
    key("trim", Flag, "Whether spaces around a cell are dropped. Default: false."),
    key("comment", Text, "Lines that start with this text are dropped."),
    key("skip_rows", Integer, "Lines to drop before the header or the data. Default: 0."),
    key("header", Flag, "Whether a row names the columns. Default: detected."),
    key("header_prefix", Text, "What stands before the names on the header's line, such as #Fields:."),
    key("header_rows", Integer, "How many rows make up the names. Default: 1."),
    key("row_names", Flag, "Whether each row starts with a cell that the header lacks, as R writes. Default: false."),
    key("skip_after_header", Integer, "Rows of units or dashes to drop below the header. Default: 0."),
    key("jagged_rows", Flag, "Whether a row may end early, or have further empty cells. Default: false."),
    key("drop_rows", TEXTS, "Rows to drop wherever they stand, by their first filled cell; * is any text."),
    key("footer", TEXTS, "Totals and notes to drop from the end, each by its first filled cell; * is any text."),
    key("null_values", Any, "Cells that mean null, besides the empty one."),
    key("decimal_comma", Flag, "Whether 1,5 is one and a half. Default: detected where it is certain."),
]};

#[rustfmt::skip]
pub static AFTER_LOAD: Section = Section { noun: "`after_load`", required: &[], keys: &[
    key("sql", Text, "A statement, or the path of a .sql file, that runs once after each batch. @objects has the batch's URLs."),
    key("notify", Text, "The Pub/Sub topic that gets a CloudEvent for each file's outcome."),
    key("archive", Text, "The folder or gs:// prefix to which a file is moved once every table has it."),
]};

#[rustfmt::skip]
pub static LOOKUP: Section = Section { noun: "a lookup", required: &["file", "key", "columns"], keys: &[
    key("file", Text, "The path of a CSV or JSON file."),
    key("key", Text, "The file's column that identifies its rows."),
    key("on", Text, "The table's column whose value is looked up. Default: the same as `key`."),
    key("columns", Either(&[Text, List(&Either(&[Text, ValueType::Field]))]), "The file's columns to add: names, or columns as in `schema`."),
]};

#[rustfmt::skip]
pub static PARTITION_RANGE: Section = Section { noun: "`partition_range`", required: &["start", "end", "interval"], keys: &[
    key("start", Integer, "The first value of the first partition."),
    key("end", Integer, "The first value after the last partition."),
    key("interval", Integer, "The width of a partition."),
]};

pub static RANGE_ELEMENT: Section = Section {
    noun: "`rangeElementType`",
    required: &["type"],
    keys: &[key("type", Word(|| words(RANGE_ELEMENTS)), "The type of the range's bounds.")],
};

pub static POLICY_TAGS: Section = Section {
    noun: "`policyTags`",
    required: &[],
    keys: &[key("names", List(&Text), "The tags' resource names.")],
};
