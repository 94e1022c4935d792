//! The columns of a result: their names, their BigQuery types, and their cells as values.

use std::collections::HashSet;

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use rusqlite::types::ValueRef;

use super::googlesql::Output;
use crate::schema::{Field, FieldType, Mode};
use crate::warehouse::sqlite::{cell, invalid};
use crate::warehouse::{Result, Value, value};

pub struct Column {
    /// Its place in SQLite's row.
    index: usize,
    field: Field,
    /// What one of SQLite's own functions gives has no type until its first value.
    has_type: bool,
}

/// Names the columns as BigQuery does: `f0_` for the first without a name, and `id_1` for a second `id`.
pub fn of(outputs: Vec<Output>) -> Vec<Column> {
    let (mut taken, mut unnamed) = (HashSet::new(), 0..);
    let column = |(index, Output { name, field })| {
        let wanted = name.unwrap_or_else(|| format!("f{}_", unnamed.next().unwrap_or(0)));
        let mut candidates = [wanted.clone()].into_iter().chain((1..).map(|n| format!("{wanted}_{n}")));
        let name = candidates.find(|name| taken.insert(name.to_lowercase())).expect("numbers do not run out");
        let has_type = field.is_some();
        let field = Field { name, ..field.unwrap_or_else(|| Field::new("", FieldType::String)) };
        Column { index, field, has_type }
    };
    outputs.into_iter().enumerate().map(column).collect()
}

impl Column {
    /// The column, with a type that holds every value read so far.
    pub fn into_field(self) -> Field {
        self.field
    }

    pub fn read(&mut self, row: &rusqlite::Row) -> Result<Value> {
        let cell = row.get_ref(self.index)?;
        let (kind, text) = match cell {
            ValueRef::Null if cell::is_nested(&self.field) => return self.nested("null"),
            ValueRef::Null => return Ok(Value::Null),
            ValueRef::Integer(number) => (FieldType::Int64, number.to_string()),
            ValueRef::Real(number) => (FieldType::Float64, value::float(number)),
            ValueRef::Blob(bytes) => (FieldType::Bytes, BASE64_STANDARD.encode(bytes)),
            ValueRef::Text(bytes) => {
                let not_text =
                    |_| invalid(format!("column {} holds text that is not UTF-8", self.field.name));
                (FieldType::String, str::from_utf8(bytes).map_err(not_text)?.to_owned())
            }
        };
        if cell::is_nested(&self.field) {
            return self.nested(&text);
        }
        if !std::mem::replace(&mut self.has_type, true) {
            self.field.kind = kind;
        }
        if self.field.kind == kind {
            return Ok(Value::Scalar(text));
        }
        let value = match (self.field.kind, cell) {
            (FieldType::Bool, ValueRef::Integer(bit @ (0 | 1))) => {
                Some(Value::Scalar((bit == 1).to_string()))
            }
            (FieldType::Numeric | FieldType::BigNumeric, ValueRef::Real(number)) => {
                Value::scalar(self.field.kind, &number.to_string())
            }
            (FieldType::Int64 | FieldType::Bytes, _) => None,
            (declared, _) => Value::scalar(declared, &text),
        };
        Ok(value.unwrap_or_else(|| {
            let all_numbers = (self.field.kind, kind) == (FieldType::Int64, FieldType::Float64);
            self.field.kind = if all_numbers { FieldType::Float64 } else { FieldType::String };
            Value::Scalar(text)
        }))
    }

    fn nested(&self, json: &str) -> Result<Value> {
        let Self { field, .. } = self;
        let value = Value::from_json(field, json).ok_or_else(|| {
            invalid(format!("column {} is {}, but holds {json:.80}", field.name, field.type_label()))
        })?;
        match &value {
            Value::List(elements)
                if field.mode == Mode::Repeated
                    && field.kind != FieldType::Json
                    && elements.contains(&Value::Null) =>
            {
                Err(invalid(format!(
                    "the array {} has a NULL, which no result can; use IGNORE NULLS",
                    field.name
                )))
            }
            _ => Ok(value),
        }
    }
}
