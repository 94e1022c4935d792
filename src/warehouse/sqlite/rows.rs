//! Turns rows that are given as JSON objects into cells, with no tree built for a row.

use std::collections::HashMap;
use std::ops::Range;

use jiter::{Jiter, JiterError, Peek};
use rusqlite::types::{Value, ValueRef};

use super::cell::{self, Cell};
use super::invalid;
use crate::schema::{Field, FieldType, Mode};
use crate::warehouse::{Error, Result};

/// Enough bytes of rows that handing them to another thread costs little.
const FULL: usize = 256 << 10;

/// Rows that are ready to be inserted.
#[derive(Default)]
pub struct Rows {
    /// What errors call each row.
    numbers: Vec<u64>,
    /// One for each field of each row.
    cells: Vec<Held>,
    bytes: Vec<u8>,
}

/// A cell, whose text or blob is a range of [`Rows::bytes`].
#[derive(Clone)]
enum Held {
    Null,
    Integer(i64),
    Real(f64),
    Text(Range<usize>),
    Blob(Range<usize>),
}

impl Rows {
    pub fn is_full(&self) -> bool {
        self.bytes.len() + size_of_val(&self.cells[..]) >= FULL
    }

    /// Each row's number and its cells, in the order of the fields.
    pub fn iter(&self) -> impl Iterator<Item = (u64, impl Iterator<Item = ValueRef<'_>>)> {
        let width = self.cells.len().checked_div(self.numbers.len()).unwrap_or(0);
        let cells = move |row: usize| self.cells[row * width..][..width].iter().map(|held| self.value(held));
        self.numbers.iter().enumerate().map(move |(row, &number)| (number, cells(row)))
    }

    fn value(&self, held: &Held) -> ValueRef<'_> {
        match held.clone() {
            Held::Null => ValueRef::Null,
            Held::Integer(number) => ValueRef::Integer(number),
            Held::Real(number) => ValueRef::Real(number),
            Held::Text(range) => ValueRef::Text(&self.bytes[range]),
            Held::Blob(range) => ValueRef::Blob(&self.bytes[range]),
        }
    }

    fn reserve(&mut self, cell: Cell<'_>) -> Held {
        let mut keep = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            self.bytes.len() - bytes.len()..self.bytes.len()
        };
        match cell {
            Cell::Verbatim(text) => Held::Text(keep(text.as_bytes())),
            Cell::Converted(Value::Text(text)) => Held::Text(keep(text.as_bytes())),
            Cell::Converted(Value::Blob(blob)) => Held::Blob(keep(&blob)),
            Cell::Converted(Value::Integer(number)) => Held::Integer(number),
            Cell::Converted(Value::Real(number)) => Held::Real(number),
            Cell::Converted(Value::Null) => Held::Null,
        }
    }
}

pub struct Parser<'a> {
    fields: &'a [Field],
    by_name: HashMap<String, usize>,
}

impl<'a> Parser<'a> {
    pub fn new(fields: &'a [Field]) -> Self {
        let names = fields.iter().enumerate().map(|(index, field)| (field.name.to_lowercase(), index));
        Self { fields, by_name: names.collect() }
    }

    /// Adds a row to `rows`, which an error leaves unfit for use.
    pub fn add(&self, number: u64, json: &[u8], rows: &mut Rows) -> Result<()> {
        rows.numbers.push(number);
        self.add_cells(json, rows).map_err(|error| in_row(number, &error))
    }

    fn add_cells(&self, json: &[u8], rows: &mut Rows) -> Result<()> {
        let first = rows.cells.len();
        rows.cells.resize(first + self.fields.len(), Held::Null);
        let mut json = Jiter::new(json);
        let mut next = json.next_object()?.map(|key| self.column(key, 0)).transpose()?;
        while let Some(index) = next {
            let peek = json.peek()?;
            if peek == Peek::Null {
                json.known_null()?;
            } else {
                rows.cells[first + index] = rows.reserve(read_cell(&mut json, peek, &self.fields[index])?);
            }
            next = json.next_key()?.map(|key| self.column(key, index + 1)).transpose()?;
        }
        json.finish()?;
        for (index, field) in (first..).zip(self.fields) {
            match (&rows.cells[index], field.mode) {
                (Held::Null, Mode::Required) => {
                    return Err(invalid(format!("column {} is REQUIRED and has no value", field.name)));
                }
                (Held::Null, Mode::Repeated) => rows.cells[index] = rows.reserve(Cell::Verbatim("[]")),
                _ => {}
            }
        }
        Ok(())
    }

    /// Keys mostly come in the order of the columns, which spares the lookup.
    fn column(&self, key: &str, expected: usize) -> Result<usize> {
        if self.fields.get(expected).is_some_and(|field| field.name == key) {
            return Ok(expected);
        }
        let found = self.by_name.get(key).or_else(|| self.by_name.get(&key.to_lowercase()));
        found.copied().ok_or_else(|| invalid(format!("there is no column {key}")))
    }
}

pub fn in_row(number: u64, error: &Error) -> Error {
    Error::new(error.kind, format!("row {number}: {error}"))
}

fn read_cell<'j>(json: &'j mut Jiter, peek: Peek, field: &Field) -> Result<Cell<'j>> {
    let text = if peek == Peek::String && field.kind != FieldType::Json {
        json.known_str()?
    } else {
        let start = json.current_index();
        json.known_skip(peek)?;
        str::from_utf8(json.slice_to_current(start)).map_err(|_| invalid("it is not UTF-8"))?
    };
    let cell = if field.mode == Mode::Repeated {
        (peek == Peek::Array).then_some(Cell::Verbatim(text))
    } else if cell::is_nested(field) {
        (peek == Peek::Object).then_some(Cell::Verbatim(text))
    } else if field.kind != FieldType::Json && matches!(peek, Peek::Array | Peek::Object) {
        None
    } else {
        cell::scalar(field.kind, text)
    };
    cell.ok_or_else(|| {
        invalid(format!("column {} is {}, and cannot hold {text:.80}", field.name, field.type_label()))
    })
}

impl From<JiterError> for Error {
    fn from(error: JiterError) -> Self {
        invalid(format!("malformed JSON: {error}"))
    }
}
