//! JSON in every shape and treatment.

mod cut;
mod debezium;
mod error;
mod flatten;
mod frame;
mod keys;
mod lead;
mod lines;
mod plain;
pub mod scan;
mod steps;
mod values;
mod walk;

pub use self::cut::chunks;
use self::debezium::Changes;
pub use self::debezium::{ChangeRules, Event};
pub use self::error::RecordResult;
use self::error::shown_value;
pub use self::frame::{Records, State, frame};
pub use self::scan::{Syntax, unescape};
pub use self::values::Values;
pub use self::walk::skip;
use super::bytes::byte;
use super::error::DataError;
use super::pipeline::{ChunkResult, Halt, Piece, RowBuffer, Worker};
use super::plan::{Kind, Plan};
use super::row::{FileFills, Output};
use crate::config::{Format, UnknownFields};

pub struct JsonWorker<'a> {
    fills: &'a FileFills<'a>,
    values: Values<'a>,
    changes: Option<Changes<'a>>,
}

impl<'a> JsonWorker<'a> {
    pub fn new(fills: &'a FileFills<'a>, changes: Option<&'a ChangeRules>) -> Self {
        Self { fills, values: Values::new(fills.plan), changes: changes.map(Changes::new) }
    }
}

impl Worker for JsonWorker<'_> {
    type State = State;

    fn work(&mut self, piece: Piece<'_>, state: State, buffer: &mut RowBuffer) -> ChunkResult<State> {
        let output = Output::new(self.fills, piece, buffer);
        let mut records =
            Converting { values: &mut self.values, changes: self.changes.as_mut(), output, verdict: None };
        frame(piece, state, &self.fills.plan.table, &mut records)
    }
}

struct Converting<'a, 'p> {
    values: &'a mut Values<'p>,
    changes: Option<&'a mut Changes<'p>>,
    output: Output<'a>,
    /// How the last record went; `None` if it is not one of those to convert.
    verdict: Option<RecordResult<()>>,
}

impl Records for Converting<'_, '_> {
    #[inline(always)]
    fn read(&mut self, start: usize) -> Result<usize, Syntax> {
        let converted = self.output.begin(start).then(|| match &mut self.changes {
            None => self.values.record(start, &mut self.output),
            Some(changes) => changes.record(self.values, start, &mut self.output),
        });
        if let Some(Ok(end)) = converted {
            self.verdict = Some(Ok(()));
            return Ok(end);
        }
        self.verdict = converted.map(|failed| failed.map(drop));
        skip(self.output.piece.text, start)
    }

    #[inline(always)]
    fn keep(&mut self, _: usize, end: usize) -> Result<(), Halt> {
        match self.verdict.take() {
            None => self.output.skip(end),
            Some(Ok(())) => self.output.settle(end, Ok(())),
            Some(Err(error)) => self.output.settle(end, Err(error.into_data_error(self.output.piece.text)?)),
        }
        Ok(())
    }

    fn discard(&mut self) {
        self.output.discard();
    }

    fn broken(&mut self, start: usize, end: usize, error: DataError) {
        if self.output.begin(start) {
            self.output.settle(end, Err(error));
        } else {
            self.output.skip(end);
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.output.buffer.is_full()
    }
}

impl Values<'_> {
    /// Writes the rows of the record at `at`.
    #[inline]
    fn record(&mut self, at: usize, output: &mut Output<'_>) -> RecordResult<usize> {
        let (text, out) = (output.piece.text, &mut output.buffer.rows);
        let row_start = out.len();
        self.begin_row(out);
        let end = match self.plan.table.format {
            Format::Source => self.source(text, at, out)?,
            _ if byte(text, at) != b'{' => {
                return Err(DataError::new(format!(
                    "expected a record, which is an object, found {}",
                    shown_value(text, at)
                ))
                .into());
            }
            Format::Normalized => return self.flatten(at, output),
            _ => self.members(Plan::TOP, self.row.stamps[0], text, at, out)?,
        };
        self.end_whole_record(row_start, at, output).map(|()| end)
    }

    /// `SRC`: the record's JSON, in the one column that is filled from the file.
    fn source(&mut self, text: &[u8], at: usize, out: &mut Vec<u8>) -> RecordResult<usize> {
        let Some(&index) = self.plan.top().slots.first() else { return Ok(skip(text, at)?) };
        let slot = &self.plan.slots[index];
        match &slot.kind {
            // On its own, a string would lose the quotes that make it JSON.
            Kind::Scalar(scalar) if !matches!(byte(text, at), b'{' | b'[') => {
                slot.label.copy_to(out);
                self.as_text(slot, scalar, text, at, out).inspect(|_| out.push(b','))
            }
            _ => self.member(index, self.row.stamps, text, at..at, out),
        }
    }

    /// Ends the only row of the record at `at`. Ignoring unknown keys must not turn
    /// an object around the real records into one empty row.
    #[inline]
    fn end_whole_record(&mut self, row_start: usize, at: usize, output: &mut Output<'_>) -> RecordResult<()> {
        let is_empty = output.buffer.rows.len() == row_start + 1;
        if is_empty
            && self.plan.table.unknown_fields == UnknownFields::Ignore
            && self.is_wrapper(output.piece.text, at)
        {
            return Err(DataError::new("no column matches any key of this object, which holds an array of objects; if those are the records, set `records_at`").into());
        }
        Ok(output.end_row(&mut self.row, 0)?)
    }

    fn is_wrapper(&self, text: &[u8], at: usize) -> bool {
        let has_column =
            self.plan.top().slots.iter().any(|&slot| self.row.stamp_of(slot) == self.row.stamps[0]);
        !has_column && walk::wraps_records(text, at)
    }
}
