//! One entry of `schemas.yaml`, checked.

use std::borrow::Cow;
use std::sync::Arc;

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use percent_encoding::percent_decode_str;

use super::{NamePatterns, WaitFor};
use crate::schema::{Field, FieldType, Layout, MergeKeys, TableId, TableSpec};

/// A feed: which table its files go to, and how they are read and written.
#[derive(Clone, Debug)]
pub struct Table {
    pub id: TableId,
    /// Every column of the table, in order, those that bqloader fills itself included.
    pub columns: Vec<Column>,
    pub format: Format,
    /// The keys that lead to the array of records; empty if the records are at the top.
    pub records_at: Vec<String>,
    /// The keys that lead to the array that [`Format::Normalized`] unrolls; empty to detect it.
    pub explode: Vec<String>,
    pub envelope: Option<Envelope>,
    pub encoding: Option<&'static Encoding>,
    /// The zone of times that name none.
    pub timezone: TimeZone,
    pub csv: CsvOptions,
    pub unknown_fields: UnknownFields,
    pub max_bad_rows: Tolerance,
    pub lookups: Vec<Lookup>,
    /// The globs of `match`, as they are written. [`super::Config::route`] applies them.
    pub globs: Vec<String>,
    pub skip: NamePatterns,
    pub wait_for: Option<WaitFor>,
    /// Whether a file that holds no rows, and does not say so, may replace rows.
    pub allow_empty: bool,
    pub dedupe: Dedupe,
    pub write: Write,
    /// Where a merge keeps its temporary table, if not beside its target.
    pub scratch_dataset: Option<String>,
    pub on_type_change: OnTypeChange,
    pub layout: Layout,
    /// Plain NDJSON files of more bytes than this go to BigQuery unconverted.
    /// `None` for a table whose rows need the converter.
    pub direct_above: Option<u64>,
}

impl Table {
    /// A JSON feed with every key at its default.
    pub fn new(id: TableId, columns: Vec<Column>) -> Self {
        Self {
            id,
            columns,
            format: Format::Json,
            records_at: Vec::new(),
            explode: Vec::new(),
            envelope: None,
            encoding: None,
            timezone: TimeZone::UTC,
            csv: CsvOptions::default(),
            unknown_fields: UnknownFields::Reject,
            max_bad_rows: Tolerance::Rows(0),
            lookups: Vec::new(),
            globs: Vec::new(),
            skip: NamePatterns::default_skip(),
            wait_for: None,
            allow_empty: false,
            dedupe: Dedupe::Generation,
            write: Write::Append,
            scratch_dataset: None,
            on_type_change: OnTypeChange::Error,
            layout: Layout::default(),
            direct_above: None,
        }
    }

    /// Whether a later upload can take the place of an earlier one's rows. Such a feed always loads whole files.
    pub fn is_ordered(&self) -> bool {
        self.write != Write::Append || self.dedupe == Dedupe::Latest
    }

    /// The table as the warehouse should have it.
    pub fn spec(&self) -> TableSpec {
        TableSpec { fields: self.columns.iter().map(Column::to_field).collect(), layout: self.layout.clone() }
    }
}

/// A column, and where its values come from.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// The column itself. Its `fields` are empty: a RECORD's members are in `members`.
    pub field: Field,
    pub members: Vec<Column>,
    pub fill: Fill,
    pub parse: Option<Parse>,
}

impl Column {
    /// The number of `columns` and of their members at every depth, as BigQuery's limit counts them.
    pub fn count(columns: &[Self]) -> usize {
        columns.iter().map(|column| 1 + Self::count(&column.members)).sum()
    }

    pub fn to_field(&self) -> Field {
        Field { fields: self.members.iter().map(Self::to_field).collect(), ..self.field.clone() }
    }
}

impl From<Field> for Column {
    fn from(mut field: Field) -> Self {
        let members = std::mem::take(&mut field.fields).into_iter().map(Self::from).collect();
        Self { field, members, fill: Fill::Name, parse: None }
    }
}

/// The source of a column's values. Members of a RECORD have only `Name`, `Key` and `Nothing`.
#[derive(Clone, Debug, PartialEq)]
pub enum Fill {
    /// The key or header that is spelled like the column.
    Name,
    /// The key or header given by `from`.
    Key(String),
    /// The value at this path in the change event around the row.
    Event(Vec<String>),
    /// The part of the object's name that the pattern's one group captures.
    Path(PathPattern),
    /// The column of this name in `Table::lookups[lookup]`.
    Lookup {
        lookup: usize,
        column: String,
    },
    /// The keys that no column matches, as a JSON object.
    Rescued,
    SourceObject,
    SourceGeneration,
    SourceLine,
    LoadedAt,
    /// Always null: a column that a newer version of it has taken over from.
    Nothing,
}

/// Finds one value in an object's name.
#[derive(Clone, Debug)]
pub struct PathPattern {
    /// As written in `schemas.yaml`, for messages.
    pub text: String,
    pub regex: regex::Regex,
    /// Whether the value is that of a `key=value` folder, which is read as Hive writes it.
    pub is_folder_key: bool,
}

impl PathPattern {
    /// `None` if the name has no such value, or says that it is null.
    pub fn capture<'a>(&self, name: &'a str) -> Option<Cow<'a, str>> {
        match self.regex.captures(name)?.get(1)?.as_str() {
            value if !self.is_folder_key => Some(value.into()),
            "__HIVE_DEFAULT_PARTITION__" => None,
            value => Some(without_hive_escapes(value)),
        }
    }
}

/// Decodes percent-escapes, unless the result would not be text.
pub(super) fn without_hive_escapes(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8().unwrap_or(text.into())
}

impl PartialEq for PathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// How a DATE, TIME, DATETIME or TIMESTAMP is written in the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Parse {
    /// A strftime pattern.
    Pattern(String),
    EpochSeconds,
    EpochMillis,
    EpochMicros,
    EpochNanos,
}

/// What a record becomes. Every JSON format reads lines, arrays and concatenated objects alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// A row with nested values.
    Json,
    /// `SRC`: its whole JSON, in the one column that is filled from the file.
    Source,
    /// `DF`: a row in which a nested value in a STRING column is its JSON text.
    Frame,
    /// `DF_NORMALIZED`: a row for each element of one array, nested keys joined by `_`.
    Normalized,
    Csv,
    Parquet,
    Avro,
    Orc,
}

impl Format {
    /// Whether only BigQuery itself reads files of this format.
    pub fn is_native(self) -> bool {
        matches!(self, Self::Parquet | Self::Avro | Self::Orc)
    }
}

/// What stands around the row in each record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Envelope {
    /// A change event, whose row is `after`, or `before` for a delete.
    Debezium,
}

/// The `csv` key. What is `None` is detected. Marks are ASCII.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CsvOptions {
    pub delimiter: Option<u8>,
    /// `None` if cells are never quoted.
    pub quote: Option<u8>,
    /// `None` if a quote is escaped only by doubling it.
    pub escape: Option<u8>,
    pub header: Option<bool>,
    pub skip_rows: usize,
    pub null_values: Vec<String>,
    pub decimal_comma: Option<bool>,
}

impl Default for CsvOptions {
    fn default() -> Self {
        Self {
            delimiter: None,
            quote: Some(b'"'),
            escape: None,
            header: None,
            skip_rows: 0,
            null_values: Vec::new(),
            decimal_comma: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnknownFields {
    Reject,
    Ignore,
    /// Into the column filled by [`Fill::Rescued`].
    Rescue,
    Add,
}

/// How many bad rows a file may have and still load.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tolerance {
    Rows(u64),
    Percent(f64),
    All,
}

/// A small file whose rows add columns to a feed's rows, by key.
#[derive(Clone, Debug)]
pub struct Lookup {
    /// As written in `schemas.yaml`, for messages.
    pub file: String,
    pub content: Arc<[u8]>,
    /// [`Format::Csv`] or [`Format::Json`].
    pub format: Format,
    /// The key's name in the lookup file.
    pub key: String,
    /// The feed's top-level column whose value is looked up.
    pub on: String,
}

/// When a new upload counts as a file that is already loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dedupe {
    Generation,
    Content,
    Name,
    /// Every upload loads, in place of the earlier ones of its name.
    Latest,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    Append,
    /// Replaces the table's rows, or those of the partition whose date `partition_path`,
    /// a strftime pattern, finds in the object's name.
    Replace {
        partition_path: Option<String>,
    },
    Merge(MergeKeys),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnTypeChange {
    Error,
    Version,
}

/// The columns of a `<name>__rejects` table.
pub fn rejects_fields() -> Vec<Field> {
    use FieldType::{Int64, String, Timestamp};
    let columns = [
        ("object", String),
        ("generation", Int64),
        ("line", Int64),
        ("line_offset", Int64),
        ("column", String),
        ("reason", String),
        ("raw", String),
        ("rejected_at", Timestamp),
        ("end_line", Int64),
        ("end_line_offset", Int64),
    ];
    columns.into_iter().map(|(name, kind)| Field::new(name, kind)).collect()
}
