//! One column, as BigQuery describes it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A column's type. Stored and shown under its standard SQL name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum FieldType {
    String,
    Bytes,
    Int64,
    Float64,
    Numeric,
    BigNumeric,
    Bool,
    Date,
    Time,
    DateTime,
    Timestamp,
    Json,
    Geography,
    Interval,
    Range,
    Record,
}

impl FieldType {
    /// Every spelling of every type; a type's own name comes before its aliases.
    pub const SPELLINGS: [(&'static str, Self); 27] = [
        ("STRING", Self::String),
        ("BYTES", Self::Bytes),
        ("INT64", Self::Int64),
        ("FLOAT64", Self::Float64),
        ("NUMERIC", Self::Numeric),
        ("BIGNUMERIC", Self::BigNumeric),
        ("BOOL", Self::Bool),
        ("DATE", Self::Date),
        ("TIME", Self::Time),
        ("DATETIME", Self::DateTime),
        ("TIMESTAMP", Self::Timestamp),
        ("JSON", Self::Json),
        ("GEOGRAPHY", Self::Geography),
        ("INTERVAL", Self::Interval),
        ("RANGE", Self::Range),
        ("RECORD", Self::Record),
        ("INTEGER", Self::Int64),
        ("INT", Self::Int64),
        ("SMALLINT", Self::Int64),
        ("BIGINT", Self::Int64),
        ("TINYINT", Self::Int64),
        ("BYTEINT", Self::Int64),
        ("FLOAT", Self::Float64),
        ("DECIMAL", Self::Numeric),
        ("BIGDECIMAL", Self::BigNumeric),
        ("BOOLEAN", Self::Bool),
        ("STRUCT", Self::Record),
    ];

    /// Reads a type's name or alias, in any letter case.
    pub fn parse(name: &str) -> Option<Self> {
        let known = Self::SPELLINGS.iter().find(|(spelling, _)| spelling.eq_ignore_ascii_case(name));
        known.map(|&(_, kind)| kind)
    }

    pub fn name(self) -> &'static str {
        let own = Self::SPELLINGS.iter().find(|&&(_, kind)| kind == self);
        own.expect("every type is listed").0
    }

    /// Whether a job that loads Parquet or ORC may have a column of this type in its schema.
    pub fn is_columnar(self) -> bool {
        !matches!(self, Self::Json | Self::Interval | Self::Range)
    }
}

impl fmt::Display for FieldType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Mode {
    #[default]
    Nullable,
    Required,
    Repeated,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Nullable => "NULLABLE",
            Self::Required => "REQUIRED",
            Self::Repeated => "REPEATED",
        }
    }
}

/// How a decimal with too many places is rounded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Rounding {
    RoundHalfAwayFromZero,
    RoundHalfEven,
}

/// A column. Its serialised form is part of the ledger and of the local database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: FieldType,
    #[serde(default)]
    pub mode: Mode,
    /// The members of a RECORD; empty for every other type.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<Field>,
    /// What a RANGE ranges over: DATE, DATETIME or TIMESTAMP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub range_element: Option<FieldType>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// Characters of a STRING, or bytes of a BYTES.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_length: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub precision: Option<u8>,
    /// Zero if only `precision` is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rounding: Option<Rounding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub collation: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_expression: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub policy_tags: Vec<String>,
}

impl Field {
    /// A nullable column with no further attributes.
    pub fn new(name: impl Into<String>, kind: FieldType) -> Self {
        Self {
            name: name.into(),
            kind,
            mode: Mode::Nullable,
            fields: Vec::new(),
            range_element: None,
            description: None,
            max_length: None,
            precision: None,
            scale: None,
            rounding: None,
            collation: None,
            default_expression: None,
            policy_tags: Vec::new(),
        }
    }

    #[must_use]
    pub fn with_mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Whether `name` names this column. BigQuery ignores letter case in column names.
    pub fn is_named(&self, name: &str) -> bool {
        let lower = char::to_lowercase;
        self.name.chars().flat_map(lower).eq(name.chars().flat_map(lower))
    }

    /// Finds the column called `name` among `fields`.
    pub fn find<'a>(fields: &'a [Self], name: &str) -> Option<&'a Self> {
        fields.iter().find(|field| field.is_named(name))
    }

    /// The columns `fields`, and their members at every depth.
    pub fn descendants(fields: &[Self]) -> Vec<&Self> {
        fields.iter().flat_map(|field| [field].into_iter().chain(Self::descendants(&field.fields))).collect()
    }

    /// The type as messages show it, such as `REPEATED NUMERIC(10, 2)`.
    pub fn type_label(&self) -> String {
        let repeated = if self.mode == Mode::Repeated { "REPEATED " } else { "" };
        let detail = match (self.range_element, self.max_length, self.precision) {
            (Some(element), _, _) => format!("<{element}>"),
            (_, Some(length), _) => format!("({length})"),
            (_, _, Some(precision)) => format!("({precision}, {})", self.scale.unwrap_or(0)),
            _ => String::new(),
        };
        format!("{repeated}{}{detail}", self.kind)
    }
}
