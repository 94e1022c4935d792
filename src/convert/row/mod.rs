//! What rows have in common whatever their format: filled columns, partitions and bad rows.

mod fills;
mod filter;
mod lookup;
mod output;
mod partition;
mod stage;

use std::ops::Range;

pub use self::fills::{FileFills, Fills, PartPlace};
pub use self::output::Output;
pub use self::stage::Stage;
use super::bytes::write_escaped;
use super::error::DataError;
use super::plan::{Plan, Slot};
use super::value::{Clue, Marks, NULL_MARKERS, Scalar, ValueError, Wrote};
use crate::schema::Mode;

/// Tells one object of the file from every other. Later ones are greater.
pub type Stamp = u64;

/// What is known of the row being written. Its text is in the buffer.
pub struct Row {
    cells: Vec<Cell>,
    last_stamp: Stamp,
    /// The stamp of the record's own object, and that of the element which makes this row of it.
    pub stamps: [Stamp; 2],
    /// The members for the rescue column, each with a comma after it.
    pub rescued: Vec<u8>,
    /// What the row's values have shown about their columns.
    clues: Vec<(usize, Clue)>,
    /// Whether it deletes its key, and so needs no other column.
    pub is_delete: bool,
    buffer: Box<stage::Buffer>,
}

/// The last value that a column had.
#[derive(Clone, Default)]
struct Cell {
    stamp: Stamp,
    /// Its place in the buffer's rows; empty for null.
    value: Range<usize>,
}

impl Row {
    pub fn new(plan: &Plan) -> Self {
        Self {
            cells: vec![Cell::default(); plan.slots.len()],
            last_stamp: 0,
            stamps: [0; 2],
            rescued: Vec::new(),
            clues: Vec::new(),
            is_delete: false,
            buffer: Box::new([0; _]),
        }
    }

    #[inline]
    pub fn begin(&mut self) {
        self.stamps = [self.new_stamp(); 2];
        self.rescued.clear();
        self.clues.clear();
    }

    /// Appends the JSON for a column's value, given as text.
    #[inline]
    pub fn write(
        &mut self,
        slot: &Slot,
        scalar: &Scalar,
        text: &[u8],
        marks: Marks,
        out: &mut Vec<u8>,
    ) -> Result<(), ValueError> {
        let clue = match scalar.write(text, marks, out) {
            Ok(Wrote::Tentative(clue)) => clue,
            other => return other.map(drop).map_err(|why| explain(text, why)),
        };
        if let (Clue::Currency(found), Some(declared)) = (clue, &slot.currency)
            && found != declared
        {
            return Err(ValueError("it is not in the column's `currency`"));
        } else if !self.clues.contains(&(slot.index, clue)) {
            self.clues.push((slot.index, clue));
        }
        Ok(())
    }

    #[inline]
    pub fn new_stamp(&mut self) -> Stamp {
        self.last_stamp += 1;
        self.last_stamp
    }

    /// The object in which `slot` last had a key.
    #[inline]
    pub fn stamp_of(&self, slot: usize) -> Stamp {
        self.cells[slot].stamp
    }

    #[inline]
    pub fn set(&mut self, slot: usize, stamp: Stamp, value: Range<usize>) {
        self.cells[slot] = Cell { stamp, value };
    }

    /// Ends the member whose label is at `label` in `out`. Without a value after it, the label is taken back.
    #[inline]
    pub fn end_member(
        &mut self,
        index: usize,
        slot: &Slot,
        stamp: Stamp,
        label: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<(), DataError> {
        self.set(index, stamp, label.end..out.len());
        if out.len() > label.end {
            out.push(b',');
        } else if slot.mode == Mode::Required {
            return Err(slot.missing());
        } else {
            out.truncate(label.start);
        }
        Ok(())
    }

    /// The JSON of one of the table's own columns in this row, unless it is null.
    pub fn value<'a>(&self, slot: usize, rows: &'a [u8]) -> Option<&'a [u8]> {
        let cell = &self.cells[slot];
        (self.stamps.contains(&cell.stamp) && !cell.value.is_empty()).then(|| &rows[cell.value.clone()])
    }

    /// Starts a rescued member; its value and a comma are to follow.
    pub fn rescue(&mut self, parents: &[u8], key: &[u8]) {
        self.rescued.push(b'"');
        write_escaped(parents, &mut self.rescued);
        write_escaped(key, &mut self.rescued);
        self.rescued.extend_from_slice(b"\":");
    }
}

/// Points out `null_values` for a value that is often meant as null.
#[cold]
fn explain(value: &[u8], why: ValueError) -> ValueError {
    let is_marker =
        NULL_MARKERS.iter().any(|marker| marker.as_bytes().eq_ignore_ascii_case(value.trim_ascii()));
    if is_marker { ValueError("if it stands for null, list it in `null_values`") } else { why }
}
