//! Puts the records of one piece of text into a buffer, as rows or as bad rows.

use std::ops::Range;

use super::{FileFills, Row};
use crate::convert::bytes::{close, write_integer, write_string};
use crate::convert::error::{DataError, Withholding};
use crate::convert::extents::Overlap;
use crate::convert::limits::{BUFFER_BYTES, RAW_BYTES, RECORD_BYTES};
use crate::convert::pipeline::{Evidence, Piece, RowBuffer, Savepoint};
use crate::convert::position::Locator;
use crate::convert::value::Clue;
use crate::convert::{LocatedError, Position};

/// A record is begun, its rows are written and ended, and then it is settled, skipped or discarded.
pub struct Output<'a> {
    pub buffer: &'a mut RowBuffer,
    pub piece: Piece<'a>,
    fills: &'a FileFills<'a>,
    locator: Locator<'a>,
    /// Records are checked one by one only if the piece as a whole fails.
    is_utf8: bool,
    /// Where the current record starts, in the piece and in the buffer.
    start: usize,
    savepoint: Savepoint,
    /// What the current record shows, which counts only if it is good.
    findings: Vec<Finding>,
    /// Where those of its rows start that `where` leaves out. They stay until it is settled, since its
    /// further rows are copied from the first.
    left_out: Vec<usize>,
}

enum Finding {
    Clue(usize, Clue),
    /// No column matches any key of the record; with the first, if it has one.
    Unmatched(Option<String>),
}

impl<'a> Output<'a> {
    pub fn new(fills: &'a FileFills<'a>, piece: Piece<'a>, buffer: &'a mut RowBuffer) -> Self {
        if piece.text.len() > BUFFER_BYTES {
            // Room for the largest row, untouched until it is used. A buffer that doubles could take twice that.
            buffer.rows.reserve_exact(RECORD_BYTES + 2 * BUFFER_BYTES);
        }
        let is_utf8 = simdutf8::basic::from_utf8(piece.text).is_ok();
        let (locator, savepoint) = (Locator::new(piece.text, piece.start), buffer.savepoint());
        Self {
            buffer,
            piece,
            fills,
            locator,
            is_utf8,
            start: 0,
            savepoint,
            findings: Vec::new(),
            left_out: Vec::new(),
        }
    }

    /// Returns whether the record at `start` is one of those to convert.
    #[inline]
    pub fn begin(&mut self, start: usize) -> bool {
        (self.start, self.savepoint) = (start, self.buffer.savepoint());
        !self.is_left_out()
            && (self.fills.options.only.as_ref())
                .is_none_or(|only| only.contains(self.fills.part.in_file(self.locator.position(start))))
    }

    /// Whether a probe has found that `where` leaves out the current record.
    #[inline]
    fn is_left_out(&self) -> bool {
        let records = &self.buffer.left_out_records;
        !records.is_empty() && records.binary_search(&self.start).is_ok()
    }

    /// Completes the row that ends the buffer. `index` counts the rows of its record.
    #[inline(always)]
    pub fn end_row(&mut self, row: &mut Row, index: u64) -> Result<(), DataError> {
        if self.fills.are_any {
            self.fill(row, index)?;
        }
        if !row.clues.is_empty() {
            self.findings.extend(row.clues.drain(..).map(|(slot, clue)| Finding::Clue(slot, clue)));
        }
        let RowBuffer { rows, row_count, .. } = &mut *self.buffer;
        close(rows, b'}');
        rows.push(b'\n');
        *row_count += 1;
        if !self.buffer.admits(self.savepoint) {
            return Err(DataError::new("the record makes more than the limit of 100 MB of rows; split it"));
        }
        Ok(())
    }

    /// Adds the columns that are not the record's own, and notes the row's partition.
    fn fill(&mut self, row: &mut Row, index: u64) -> Result<(), DataError> {
        let RowBuffer { rows, partitions, .. } = &mut *self.buffer;
        // A record has more bytes than rows, so this stays below the next record's offset.
        let part = &self.fills.part;
        let order = part.bytes_before + self.piece.start.offset + self.start as u64 + index;
        if !self.fills.write(row, || part.in_file(self.locator.position(self.start)).line, order, rows)? {
            self.left_out.push(memchr::memrchr(b'\n', rows).map_or(0, |end| end + 1));
            row.clues.clear();
        } else if let Some(partitioner) = &self.fills.table.partitioner {
            let partition = partitioner.partition(row.value(partitioner.slot, rows));
            if partitions.last() != Some(&partition) {
                partitions.push(partition);
            }
        }
        Ok(())
    }

    /// Takes back what was written for the current record.
    pub fn discard(&mut self) {
        self.buffer.roll_back(self.savepoint);
        self.findings.clear();
        self.left_out.clear();
    }

    /// Removes the rows of the current record that `where` leaves out, and tells whether any remain.
    #[inline(never)]
    fn filter(&mut self) -> bool {
        self.buffer.remove_rows(&self.left_out);
        self.left_out.clear();
        let has_rows = self.buffer.has_rows_since(self.savepoint);
        if !has_rows {
            self.findings.clear();
            self.buffer.left_out_records.extend(self.fills.is_probe().then_some(self.start));
        }
        has_rows
    }

    /// Notes that no column matches any key of the current record. `key` is its first.
    pub fn unmatched(&mut self, key: Option<String>) {
        self.findings.push(Finding::Unmatched(key));
    }

    /// Hands what a good record has shown to the buffer.
    #[inline(never)]
    fn keep_findings(&mut self) {
        while let Some(finding) = self.findings.pop() {
            match finding {
                Finding::Clue(slot, clue) => {
                    if !self.buffer.evidence.iter().any(|known| (known.slot, known.clue) == (slot, clue)) {
                        let place = self.located(self.fills.plan.slots[slot].error(""));
                        self.buffer.evidence.push(Evidence { slot, clue, place });
                    }
                }
                Finding::Unmatched(key) => {
                    self.buffer.unmatched_count += 1;
                    if let (Some(key), None, None) = (key, &self.buffer.unmatched, &self.fills.options.only) {
                        let reason = format!(
                            "no column matches \"{key}\" or any other key in the file, so every row would be empty; \
                             check that the file is meant for this table"
                        );
                        self.buffer.unmatched = Some(self.located(DataError::new(reason)));
                    }
                }
            }
        }
    }

    /// An error of the current record.
    fn located(&mut self, error: DataError) -> LocatedError {
        let mut error = error.at(self.locator.position(self.start));
        error.locate(self.fills.part.member.as_deref(), self.fills.part.unit);
        error
    }

    /// Where the current record, which ends at `end`, starts and ends in the file.
    fn extent(&mut self, end: usize) -> [Position; 2] {
        self.locator.extent(self.start, end).map(|position| self.fills.part.in_file(position))
    }

    /// Passes over the current record, which ends at `end` and is not one of those to convert.
    pub fn skip(&mut self, end: usize) {
        self.buffer.left_out_count += u64::from(self.is_left_out());
        self.align(end);
    }

    /// In a retry, notes how the current record lies among the earlier bad rows.
    #[inline(never)]
    fn align(&mut self, end: usize) {
        let Some(only) = &self.fills.options.only else { return };
        let [start, end] = self.extent(end);
        match only.overlap(start, end) {
            Overlap::Outside => {}
            Overlap::Inside(index) => self.buffer.retried.push(index),
            Overlap::Partial => drop(self.buffer.misaligned.get_or_insert(self.locator.position(self.start))),
        }
    }

    /// Counts the current record, which ends at `end`, as good or as bad.
    #[inline(always)]
    pub fn settle(&mut self, end: usize, verdict: Result<(), DataError>) {
        if self.fills.options.only.is_some() {
            self.align(end);
        }
        match verdict {
            _ if !self.is_utf8 && str::from_utf8(&self.piece.text[self.start..end]).is_err() => {
                let reason = "the record has bytes that are not text in the file's encoding; fix them, or set `encoding`";
                self.refuse(self.start..end, DataError::new(reason));
            }
            Ok(()) if !self.left_out.is_empty() && !self.filter() => {}
            Ok(()) => {
                self.buffer.record_count += 1;
                if !self.findings.is_empty() {
                    self.keep_findings();
                }
            }
            Err(error) => self.refuse(self.start..end, error),
        }
    }

    #[cold]
    fn refuse(&mut self, record: Range<usize>, error: DataError) {
        self.discard();
        if self.fills.is_probe() {
            return;
        }
        let [position, end] = self.extent(record.end);
        let located = self.located(error.clone());
        let (origin, out) = (self.fills.origin, &mut self.buffer.bad_rows);
        let raw = &self.piece.text[record];
        out.extend_from_slice(b"{\"object\":");
        write_string(origin.url.as_bytes(), out);
        out.extend_from_slice(b",\"generation\":\"");
        write_integer(origin.generation, out);
        out.extend_from_slice(b"\",\"line\":");
        write_integer(position.line, out);
        out.extend_from_slice(b",\"line_offset\":");
        write_integer(position.line_offset, out);
        if let Some(column) = &error.column {
            out.extend_from_slice(b",\"column\":");
            write_string(column.as_bytes(), out);
        }
        out.extend_from_slice(b",\"reason\":");
        // In an archive, `line` counts through all its files, so the reason has to say which one this is.
        let reason = if self.fills.part.member.is_some() { located.to_string() } else { error.reason };
        write_string(reason.as_bytes(), out);
        let kept = (!Withholding::is_on()).then(|| String::from_utf8_lossy(&raw[..raw.len().min(RAW_BYTES)]));
        if let Some(kept) = &kept {
            out.extend_from_slice(b",\"raw\":");
            write_string(kept.as_bytes(), out);
        }
        if kept.is_none_or(|kept| kept.len() >= RAW_BYTES || kept.contains(char::REPLACEMENT_CHARACTER)) {
            out.extend_from_slice(b",\"end_line\":");
            write_integer(end.line, out);
            out.extend_from_slice(b",\"end_line_offset\":");
            write_integer(end.line_offset, out);
        }
        out.extend_from_slice(format!(",\"rejected_at\":\"{:.6}\"}}\n", origin.now).as_bytes());
        self.buffer.bad_count += 1;
        if self.buffer.errors.len() < RowBuffer::SHOWN {
            self.buffer.errors.push(located);
        }
    }
}
