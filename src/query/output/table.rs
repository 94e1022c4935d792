//! Aligned columns for any number of rows: a block at a time, in columns that only ever widen.

use std::borrow::Cow;

use unicode_width::UnicodeWidthStr as _;

use crate::message::printable;
use crate::schema::{Field, FieldType, Mode};

/// A block ends at whichever of these it reaches first.
const BLOCK_ROWS: usize = 1_000;
const BLOCK_BYTES: usize = 1 << 20;

/// A longer value is printed whole, but its neighbours are not padded to match.
const WIDEST: usize = 80;

#[derive(Debug)]
struct Column {
    name: String,
    width: usize,
    is_number: bool,
}

#[derive(Debug)]
pub struct Table {
    columns: Vec<Column>,
    held: Vec<Vec<String>>,
    held_bytes: usize,
}

impl Table {
    pub fn new(fields: &[Field]) -> Self {
        use FieldType::{BigNumeric, Float64, Int64, Numeric};
        let column = |field: &Field| {
            let is_number =
                matches!(field.kind, Int64 | Float64 | Numeric | BigNumeric) && field.mode != Mode::Repeated;
            let name = printable(&field.name).into_owned();
            Column { width: name.width(), name, is_number }
        };
        Self { columns: fields.iter().map(column).collect(), held: Vec::new(), held_bytes: 0 }
    }

    /// Takes a row, and tells whether there is room for another.
    pub fn hold<'a>(&mut self, cells: impl Iterator<Item = Option<Cow<'a, str>>>) -> bool {
        let cells: Vec<_> =
            cells.map(|text| printable(text.as_deref().unwrap_or("NULL")).into_owned()).collect();
        for (column, text) in self.columns.iter_mut().zip(&cells) {
            column.width = column.width.max(text.width().min(WIDEST));
            self.held_bytes += column.width.max(text.len()) + size_of::<String>();
        }
        self.held.push(cells);
        self.held.len() < BLOCK_ROWS && self.held_bytes < BLOCK_BYTES
    }

    pub fn release(&mut self, with_header: bool, out: &mut Vec<u8>) {
        if with_header {
            self.line(self.columns.iter().map(|column| column.name.clone()), out);
            self.line(self.columns.iter().map(|column| "-".repeat(column.width)), out);
        }
        for row in std::mem::take(&mut self.held) {
            self.line(row.into_iter(), out);
        }
        self.held_bytes = 0;
    }

    fn line(&self, cells: impl Iterator<Item = String>, out: &mut Vec<u8>) {
        // Spaces are owed until there is text after them, so that no line ends in padding.
        let mut owed = 0;
        for (column, text) in self.columns.iter().zip(cells) {
            let padding = column.width.saturating_sub(text.width());
            let (before, after) = if column.is_number { (padding, 0) } else { (0, padding) };
            owed += before;
            if !text.is_empty() {
                out.extend(std::iter::repeat_n(b' ', std::mem::take(&mut owed)));
                out.extend(text.as_bytes());
            }
            owed += after + 2;
        }
        out.push(b'\n');
    }
}
