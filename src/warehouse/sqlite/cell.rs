//! How a value of each BigQuery type is kept in a SQLite cell.
//!
//! Equal values get equal cells, and cells sort as their values do, so that SQL behaves as it does
//! in BigQuery. Nested values and JSON are JSON text.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use jiff::civil::{Date, DateTime, Time};
use rusqlite::types::{Assign, ToSql, Value};

use crate::schema::{Field, FieldType, Mode};
use crate::warehouse::{time, value};

/// A double tells apart all decimals with this many significant digits.
const DOUBLE_DIGITS: usize = 15;

pub enum Cell<'a> {
    Verbatim(&'a str),
    Converted(Value),
}

impl ToSql for Cell<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Verbatim(text) => text.to_sql(slot),
            Self::Converted(value) => value.to_sql(slot),
        }
    }
}

pub fn is_nested(field: &Field) -> bool {
    field.mode == Mode::Repeated || matches!(field.kind, FieldType::Record | FieldType::Range)
}

/// The declared type of a column. Its last word sets SQLite's affinity, and the rest is part of
/// the stored format: a scalar's type, or where in the catalog a nested column is described.
pub fn declaration(field: &Field, table: i64, index: usize) -> String {
    if is_nested(field) {
        return format!("NESTED_TEXT({table}, {index})");
    }
    let affinity = match field.kind {
        FieldType::Int64 | FieldType::Bool => "INTEGER",
        FieldType::Float64 => "REAL",
        // BLOB converts nothing; NUMERIC affinity would round long decimals to a double.
        FieldType::Bytes | FieldType::Numeric | FieldType::BigNumeric => "BLOB",
        _ => "TEXT",
    };
    format!("{}_{affinity}", field.kind)
}

/// The cell for the text of a scalar. `None` if the text is no value of that type.
pub fn scalar(kind: FieldType, text: &str) -> Option<Cell<'_>> {
    let value = match kind {
        FieldType::Int64 => Value::Integer(text.parse().ok()?),
        FieldType::Bool => Value::Integer(text.to_ascii_lowercase().parse::<bool>().ok()?.into()),
        FieldType::Float64 => match text.parse::<f64>().ok()? {
            // SQLite would store it as NULL.
            number if number.is_nan() => Value::Text("NaN".into()),
            number => Value::Real(number),
        },
        FieldType::Numeric | FieldType::BigNumeric => decimal(text)?,
        FieldType::Bytes => Value::Blob(BASE64_STANDARD.decode(text).ok()?),
        FieldType::Date => Value::Text(text.parse::<Date>().ok()?.to_string()),
        FieldType::Time => Value::Text(text.parse::<Time>().ok()?.to_string()),
        FieldType::DateTime | FieldType::Timestamp => Value::Text(moment(time::parse_utc(text)?)),
        _ => return Some(Cell::Verbatim(text)),
    };
    Some(Cell::Converted(value))
}

/// The form of SQLite's own date functions. With no zone after it, a fraction sorts rightly.
pub fn moment(utc: DateTime) -> String {
    utc.to_string().replacen('T', " ", 1)
}

/// A number if one holds the decimal exactly, and otherwise its digits as text.
fn decimal(text: &str) -> Option<Value> {
    let plain = value::decimal(text)?;
    let significant = plain.trim_start_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit).count();
    // A whole number is a double too, or SQLite would divide it as an integer.
    if significant <= DOUBLE_DIGITS { plain.parse().ok().map(Value::Real) } else { Some(Value::Text(plain)) }
}
