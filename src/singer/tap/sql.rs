//! A stream's queries. Times and the limit are bound, in the key's own type so that partitions are pruned.

use std::num::NonZero;

use jiff::civil::{DateTime, Time};

use super::config::Selection;
use crate::schema::{Field, FieldType};
use crate::warehouse::{Parameter, Query, Value};

/// The last column of every row, which is no part of its record.
const ORDER: &str = "_bqloader_order";

/// The rows that a run reads.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub start: DateTime,
    /// Whether the rows of `start` itself are read.
    pub inclusive: bool,
    /// Whether `start` is a bookmark.
    pub resumes: bool,
    pub end: DateTime,
    pub limit: Option<NonZero<u32>>,
}

#[derive(Debug)]
pub struct StreamQuery {
    selection: Selection,
    /// The fields of a record.
    pub fields: Vec<Field>,
    /// The SQL of a row's time, and its type.
    time: (String, FieldType),
}

impl Selection {
    /// A query for the columns' types and, last, the key's. BigQuery tells them without reading or
    /// billing a row; on local tables, what one of SQLite's own functions gives has its type only from a value.
    pub fn probe(&self, is_local: bool) -> Query {
        let rows = if is_local { "LIMIT 1" } else { "WHERE FALSE LIMIT 0" };
        Query::new(format!("{} {rows}", self.select(&self.datetime_key)), Vec::new())
    }

    fn select(&self, time: &str) -> String {
        let columns = if self.columns.is_empty() { "*".into() } else { self.columns.join(", ") };
        format!("SELECT {columns}, {time} AS {ORDER} FROM {}", self.table)
    }
}

impl StreamQuery {
    /// `fields` are those of the selection's probe.
    pub fn new(mut selection: Selection, mut fields: Vec<Field>) -> Result<Self, String> {
        let key = selection.datetime_key.clone();
        let key_field = fields.pop().ok_or("its query has no columns")?;
        let time = match key_field.type_label().as_str() {
            "TIMESTAMP" | "DATETIME" | "DATE" => (key.clone(), key_field.kind),
            "STRING" => (format!("CAST({key} AS TIMESTAMP)"), FieldType::Timestamp),
            other => {
                return Err(format!(
                    "its datetime_key {key} is {other}, not a TIMESTAMP, DATETIME, DATE or STRING"
                ));
            }
        };
        let name = key.trim().trim_matches('`');
        let is_column = name.chars().all(|c| c.is_alphanumeric() || c == '_');
        if is_column && !selection.columns.is_empty() && Field::find(&fields, name).is_none() {
            fields.push(Field { name: name.into(), ..key_field });
            selection.columns.push(key);
        }
        Ok(Self { selection, fields, time })
    }

    /// Counts the rows that have exactly this time.
    pub fn count_at(&self, time: DateTime) -> Query {
        let sql = format!(
            "SELECT COUNT(*) FROM {} WHERE {}",
            self.selection.table,
            self.filtered(&["= @start_time"])
        );
        Query::new(sql, vec![self.bound("start_time", time)])
    }

    pub fn rows(&self, window: &Window) -> Query {
        let ((time, _), table) = (&self.time, &self.selection.table);
        let between = |inclusive| {
            self.filtered(&[if inclusive { ">= @start_time" } else { "> @start_time" }, "< @end_time"])
        };
        let mut sql = format!("{} WHERE {}", self.selection.select(time), between(window.inclusive));
        let mut parameters = vec![self.bound("start_time", window.start), self.bound("end_time", window.end)];
        if let Some(limit) = window.limit {
            // The limit only picks the last time, so that no run ends among rows that share one.
            // Rows that are sent again do not count, or enough of them would stop all progress.
            let counted = format!("SELECT {time} AS {ORDER} FROM {table} WHERE {}", between(!window.resumes));
            sql += &format!(
                " AND {time} <= (SELECT COALESCE(MAX({ORDER}), @start_time) \
                 FROM ({counted} ORDER BY {ORDER} LIMIT @row_limit) AS _bqloader_first)"
            );
            parameters.push(parameter("row_limit", FieldType::Int64, limit.to_string()));
        }
        Query::new(format!("{sql} ORDER BY {ORDER}"), parameters)
    }

    /// The filters, and each of `tests` applied to the time.
    fn filtered(&self, tests: &[&str]) -> String {
        // The line break ends a comment.
        let filters = self.selection.filters.iter().map(|filter| format!("({filter}\n)"));
        filters
            .chain(tests.iter().map(|test| format!("{} {test}", self.time.0)))
            .collect::<Vec<_>>()
            .join(" AND ")
    }

    fn bound(&self, name: &str, time: DateTime) -> Parameter {
        let text = match self.time.1 {
            // A date counts as its midnight, so a bound within a day comes after that day.
            FieldType::Date if time.time() > Time::midnight() => {
                time.date().tomorrow().unwrap_or(time.date()).to_string()
            }
            FieldType::Date => time.date().to_string(),
            FieldType::DateTime => time.to_string(),
            _ => format!("{time}Z"),
        };
        parameter(name, self.time.1, text)
    }
}

fn parameter(name: &str, kind: FieldType, text: String) -> Parameter {
    Parameter { field: Field::new(name, kind), value: Value::Scalar(text) }
}
