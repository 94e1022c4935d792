//! Rows as text. No I/O: everything is appended to the caller's buffer.

mod csv;

use std::borrow::Cow;

use crate::schema::{Field, FieldType, Mode};
use crate::terminal::{Cell, Fit, Screen, Table, Tone};
use crate::warehouse::{Value, write_object};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Aligned columns, for people
    #[default]
    Table,
    /// A header and a line for each row; nested values are JSON text
    Csv,
    /// A JSON object on each line, which loads back unchanged
    #[value(alias = "ndjson")]
    Json,
}

/// Writes the rows of one result.
#[derive(Debug)]
pub struct Printer {
    format: Format,
    fields: Vec<Field>,
    owes_header: bool,
    spreadsheet_safe: bool,
    table: Table,
}

impl Printer {
    pub fn new(format: Format, fields: &[Field]) -> Self {
        let columns = fields.iter().map(|field| (field.name.as_str(), fit(field)));
        let (owes_header, table) = (!fields.is_empty(), Table::new(columns, Screen::default()));
        Self { format, fields: fields.to_vec(), owes_header, spreadsheet_safe: false, table }
    }

    /// Fits a table to the screen that shows it.
    #[must_use]
    pub fn on(mut self, screen: Screen) -> Self {
        self.table.screen = screen;
        self
    }

    /// Whether a value was too long for the screen.
    pub fn has_cut(&self) -> bool {
        self.table.has_cut()
    }

    /// For output that carries on from earlier output.
    #[must_use]
    pub fn without_header(self) -> Self {
        Self { owes_header: false, ..self }
    }

    /// In CSV, puts `'` before text that a spreadsheet would run as a formula.
    #[must_use]
    pub fn spreadsheet_safe(self, spreadsheet_safe: bool) -> Self {
        Self { spreadsheet_safe, ..self }
    }

    /// A table holds rows back until [`Self::flush`], to learn how wide its columns are.
    pub fn row(&mut self, row: &[Value], out: &mut Vec<u8>) {
        match self.format {
            Format::Table if self.table.hold(self.fields.iter().zip(row).map(table_cell)) => {}
            Format::Table => self.flush(out),
            Format::Csv => {
                self.flush(out);
                csv::row(&self.fields, row, self.spreadsheet_safe, out);
            }
            Format::Json => {
                write_object(&self.fields, row, out);
                out.push(b'\n');
            }
        }
    }

    /// Writes all that is held back, which is the header if no row has come.
    pub fn flush(&mut self, out: &mut Vec<u8>) {
        let header = std::mem::take(&mut self.owes_header);
        match self.format {
            Format::Table => self.table.release(header, out),
            Format::Csv if header => csv::header(&self.fields, self.spreadsheet_safe, out),
            Format::Csv | Format::Json => {}
        }
    }
}

fn fit(field: &Field) -> Fit {
    use FieldType::{BigNumeric, Bool, Date, DateTime, Float64, Int64, Numeric, Time, Timestamp};
    match field.kind {
        _ if field.mode == Mode::Repeated => Fit::Text,
        Int64 | Float64 | Numeric | BigNumeric => Fit::Number,
        Bool | Date | DateTime | Time | Timestamp => Fit::Whole,
        _ => Fit::Text,
    }
}

fn table_cell(value: (&Field, &Value)) -> Cell {
    cell(value).map_or_else(|| Cell::new("NULL", Tone::Quiet), Cell::from)
}

/// A value as the text of one cell, or `None` for NULL.
fn cell<'a>((field, value): (&Field, &'a Value)) -> Option<Cow<'a, str>> {
    match value {
        Value::Null => None,
        Value::Scalar(text) => Some(text.into()),
        Value::List(_) => {
            let mut json = Vec::new();
            value.write_json(field, &mut json);
            Some(String::from_utf8(json).expect("JSON is written from text").into())
        }
    }
}
