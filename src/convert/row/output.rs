//! Puts the records of one piece of text into a batch, as rows or as bad rows.

use std::ops::Range;

use super::{FileFills, Row};
use crate::convert::bytes::{close, write_integer, write_string};
use crate::convert::limits::{BATCH_BYTES, RAW_BYTES, RECORD_BYTES};
use crate::convert::pipeline::{Batch, Checkpoint, Piece};
use crate::convert::position::Locator;
use crate::convert::problem::Fault;

/// A record is begun, its rows are written and ended, and then it is settled or discarded.
pub struct Output<'a> {
    pub batch: &'a mut Batch,
    pub piece: Piece<'a>,
    fills: &'a FileFills<'a>,
    locator: Locator<'a>,
    /// Records are checked one by one only if the piece as a whole fails.
    is_utf8: bool,
    /// Where the current record starts, in the piece and in the batch.
    start: usize,
    checkpoint: Checkpoint,
}

impl<'a> Output<'a> {
    pub fn new(fills: &'a FileFills<'a>, piece: Piece<'a>, batch: &'a mut Batch) -> Self {
        if piece.text.len() > BATCH_BYTES {
            // Room for the largest row, untouched until it is used. A buffer that doubles could take twice that.
            batch.rows.reserve_exact(RECORD_BYTES + 2 * BATCH_BYTES);
        }
        let is_utf8 = simdutf8::basic::from_utf8(piece.text).is_ok();
        let (locator, checkpoint) = (Locator::new(piece.text, piece.start), batch.checkpoint());
        Self { batch, piece, fills, locator, is_utf8, start: 0, checkpoint }
    }

    /// Returns whether the record at `start` is one of those to convert.
    #[inline]
    pub fn begin(&mut self, start: usize) -> bool {
        (self.start, self.checkpoint) = (start, self.batch.checkpoint());
        self.fills.options.only.as_ref().is_none_or(|only| only.contains(&self.locator.position(start)))
    }

    /// Completes the row that ends the batch. `index` counts the rows of its record.
    #[inline(always)]
    pub fn end_row(&mut self, row: &mut Row, index: u64) -> Result<(), Fault> {
        if self.fills.are_any {
            self.fill(row, index)?;
        }
        let Batch { rows, row_count, .. } = &mut *self.batch;
        close(rows, b'}');
        rows.push(b'\n');
        *row_count += 1;
        if self.batch.bytes_since(self.checkpoint) > RECORD_BYTES {
            return Err(Fault::new("the record makes more than the limit of 100 MB of rows; split it"));
        }
        Ok(())
    }

    /// Adds the columns that are not the record's own, and notes the row's partition.
    fn fill(&mut self, row: &mut Row, index: u64) -> Result<(), Fault> {
        let Batch { rows, partitions, .. } = &mut *self.batch;
        // A record has more bytes than rows, so this stays below the next record's offset.
        let order = self.piece.start.offset + self.start as u64 + index;
        self.fills.write(row, || self.locator.position(self.start).line, order, rows)?;
        if let Some(partitioner) = &self.fills.table.partitioner {
            let partition = partitioner.partition(row.value(partitioner.slot, rows));
            if partitions.last() != Some(&partition) {
                partitions.push(partition);
            }
        }
        Ok(())
    }

    /// Takes back what was written for the current record.
    pub fn discard(&mut self) {
        self.batch.roll_back(self.checkpoint);
    }

    /// Counts the current record, which ends at `end`, as good or as bad.
    #[inline(always)]
    pub fn settle(&mut self, end: usize, verdict: Result<(), Fault>) {
        match verdict {
            _ if !self.is_utf8 && str::from_utf8(&self.piece.text[self.start..end]).is_err() => {
                let reason = "the record has bytes that are not text in the file's encoding; mend them, or set `encoding`";
                self.refuse(self.start..end, Fault::new(reason));
            }
            Ok(()) => self.batch.record_count += 1,
            Err(fault) => self.refuse(self.start..end, fault),
        }
    }

    #[cold]
    fn refuse(&mut self, record: Range<usize>, fault: Fault) {
        self.discard();
        let position = self.locator.position(record.start);
        let (origin, out) = (self.fills.origin, &mut self.batch.bad_rows);
        let raw = &self.piece.text[record];
        out.extend_from_slice(b"{\"object\":");
        write_string(origin.url.as_bytes(), out);
        out.extend_from_slice(b",\"generation\":\"");
        write_integer(origin.generation, out);
        out.extend_from_slice(b"\",\"line\":");
        write_integer(position.line, out);
        out.extend_from_slice(b",\"line_offset\":");
        write_integer(position.line_offset, out);
        if let Some(column) = &fault.column {
            out.extend_from_slice(b",\"column\":");
            write_string(column.as_bytes(), out);
        }
        out.extend_from_slice(b",\"reason\":");
        write_string(fault.reason.as_bytes(), out);
        out.extend_from_slice(b",\"raw\":");
        write_string(String::from_utf8_lossy(&raw[..raw.len().min(RAW_BYTES)]).as_bytes(), out);
        out.extend_from_slice(format!(",\"rejected_at\":\"{:.6}\"}}\n", origin.now).as_bytes());
        self.batch.bad_count += 1;
        if self.batch.problems.len() < Batch::SHOWN {
            self.batch.problems.push(fault.at(position));
        }
    }
}
