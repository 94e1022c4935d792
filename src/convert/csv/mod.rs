//! CSV as spreadsheets and databases export it.

mod arrays;
mod dialect;
mod dropped;
mod guard;
mod head;
mod header;
mod layout;
mod plain;
mod recovery;
mod sample;
pub mod summaries;

pub use self::arrays::from_postgres;
use self::dialect::{Broken, Cell};
pub use self::dialect::{Dialect, OwnedCell};
pub use self::dropped::{Dropped, Line};
pub use self::guard::{Guard, describes_columns};
pub use self::head::{DELIMITERS, Head};
pub use self::layout::Layout;
use self::layout::Target;
use self::plain::{PlainCells, RunEnd};
pub use self::recovery::Recovery;
pub use self::sample::{Sample, SampleRow, first_row_start};
use super::bytes::Span;
use super::error::{DataError, excerpt, quoted};
use super::json::{RecordResult, Values};
use super::limits::COLUMNS;
use super::pipeline::{ChunkResult, Ending, Halt, Piece, Progress, RowBuffer, Worker};
use super::plan::{Kind, Slot, unknown};
use super::position::{after_line_end, line_end};
use super::row::{FileFills, Output};
use super::value::{Marks, Scalar, trim, write_text};
use crate::config::{Export, UnknownFields};
use crate::schema::Mode;

pub struct CsvWorker<'a> {
    fills: &'a FileFills<'a>,
    layout: &'a Layout,
    plain: PlainCells<'a>,
    /// Holds the row, and converts the cells that hold JSON.
    values: Values<'a>,
    decoded: Vec<u8>,
    /// Whether this is a probe of the first cell, which no stray or missing delimiter can shift.
    takes_any_width: bool,
}

impl Worker for CsvWorker<'_> {
    type State = ();

    fn work(&mut self, piece: Piece<'_>, (): (), buffer: &mut RowBuffer) -> ChunkResult<()> {
        let mut output = Output::new(self.fills, piece, buffer);
        let mut at = 0;
        while at < piece.text.len() && !output.buffer.is_full() {
            if let Some(next) =
                self.layout.dialect.after_empty_row(piece, at).or_else(|| self.after_header(piece, at))
            {
                at = next;
                continue;
            }
            match self.layout.dropped.as_ref().map_or(Line::Kept, |dropped| dropped.line(piece, at)) {
                Line::Kept => {}
                Line::Dropped(next) => {
                    at = next;
                    continue;
                }
                Line::Unfinished => break,
                Line::Fatal(error) => return Err(Halt::LocatedError(error.at(piece.place(at).position))),
            }
            let is_wanted = output.begin(at);
            let read = if is_wanted {
                self.row(at, &mut output)
            } else {
                self.layout.dialect.skip_row(piece, at).map(|end| (end, Ok(())))
            };
            let (end, verdict) = match read
                .map_err(|broken| self.layout.dialect.recover(broken, piece, at, self.layout.width))
            {
                Ok((end, Ok(()))) => (end, Ok(())),
                Ok((end, Err(error))) => {
                    (end, Err(self.with_hint(error.into_data_error(&self.decoded)?, piece, at)))
                }
                Err(Recovery::Line(end, error)) => (end, Err(error)),
                Err(Recovery::Wait) => {
                    output.discard();
                    break;
                }
                Err(Recovery::Fatal(error)) => {
                    output.discard();
                    return Err(Halt::LocatedError(error.at(piece.place(at).position)));
                }
            };
            if is_wanted {
                output.settle(end, verdict);
            } else {
                output.skip(end);
            }
            at = after_line_end(piece.text, end);
        }
        Ok(Progress { used: at, state: () })
    }
}

impl<'a> CsvWorker<'a> {
    pub fn new(fills: &'a FileFills<'a>, layout: &'a Layout) -> Self {
        let plain = PlainCells::new(layout.dialect, &layout.targets, fills.plan);
        let is_read = |target: &Target| matches!(target, Target::Column { slot, .. } if !matches!(fills.plan.slots[*slot].kind, Kind::Redacted));
        let takes_any_width = fills.is_probe() && !layout.targets.iter().skip(1).any(is_read);
        Self { fills, layout, plain, values: Values::new(fills.plan), decoded: Vec::new(), takes_any_width }
    }

    /// Where the next row starts, if the one at `at` repeats the header, as in files that were joined.
    /// With one column, that may as well be a value.
    #[inline]
    fn after_header(&self, piece: Piece<'_>, at: usize) -> Option<usize> {
        let (text, header) = (piece.text, &self.layout.header);
        let row = text[at..].strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&text[at..]);
        if row.first() != header.first() || self.layout.width < 2 {
            return None;
        }
        // A header of several lines could be cut by the end of a piece, and then be missed.
        let rest =
            row.strip_prefix(&header[..]).filter(|_| !header.is_empty() && line_end(header, 0).is_none())?;
        match rest.first() {
            Some(b'\n' | b'\r') => Some(after_line_end(text, text.len() - rest.len())),
            None if piece.ending == Ending::File => Some(text.len()),
            _ => None,
        }
    }

    /// Converts the row at `start`. Returns where it ends, and whether it is good.
    #[inline]
    fn row(&mut self, start: usize, output: &mut Output<'_>) -> Result<(usize, RecordResult<()>), Broken> {
        let (piece, layout) = (output.piece, self.layout);
        let out = &mut output.buffer.rows;
        self.values.begin_row(out);
        let (mut count, mut verdict) = (0, Ok(()));
        let end = layout.dialect.row(piece, start, |start| {
            match self.plain.convert(&mut count, piece.text, start, &mut self.values.row, out) {
                RunEnd::After(end) => Ok(end),
                // A delimiter may end the widest row too.
                RunEnd::Before(_) if count > COLUMNS => Err(Broken::TooWide),
                RunEnd::Before(start) => {
                    count += 1;
                    self.any_cell(count - 1, piece, start, out, &mut verdict)
                }
            }
        })?;
        if !(layout.width..=layout.targets.len()).contains(&count) && !self.takes_any_width {
            if layout.is_jagged {
                verdict = verdict.and_then(|()| self.check_absent_cells(count));
            } else if count < layout.width && end == piece.text.len() && verdict.is_ok() {
                return Err(Broken::CutShort);
            } else {
                verdict = Err(self.wrong_width(count).into());
            }
        }
        Ok((end, verdict.and_then(|()| Ok(output.end_row(&mut self.values.row, 0)?))))
    }

    /// A row that ends after `count` cells leaves the other columns null.
    fn check_absent_cells(&self, count: usize) -> RecordResult<()> {
        for target in self.layout.targets.iter().skip(count) {
            if let Target::Column { slot, .. } = target
                && let slot @ Slot { mode: Mode::Required, .. } = &self.fills.plan.slots[*slot]
            {
                return Err(slot.missing().into());
            }
        }
        Ok(())
    }

    /// Names the key that drops the bad row at `start`, if it looks like no data.
    #[cold]
    fn with_hint(&self, mut error: DataError, piece: Piece<'_>, start: usize) -> DataError {
        let Layout { dialect, header, width, .. } = self.layout;
        let is_first = !header.is_empty() && piece.start.offset + start as u64 == self.layout.start.offset;
        if let Some(hint) =
            dialect.owned_row(piece, start).ok().and_then(|(row, _)| guard::hint(&row, is_first, *width))
        {
            error.reason = format!("{}; {hint}", error.reason);
        }
        error
    }

    /// Reads the cell at `start`, and converts it unless the row has an error already. Returns where it ends.
    #[inline(never)]
    fn any_cell(
        &mut self,
        place: usize,
        piece: Piece<'_>,
        start: usize,
        out: &mut Vec<u8>,
        verdict: &mut RecordResult<()>,
    ) -> Result<usize, Broken> {
        let cell = self.layout.dialect.cell(piece, start)?;
        if verdict.is_ok() {
            *verdict =
                self.cell(self.layout.targets.get(place).unwrap_or(&Target::Nothing), piece.text, cell, out);
        }
        Ok(cell.after)
    }

    #[inline(always)]
    fn cell(&mut self, target: &Target, text: &[u8], cell: Cell, out: &mut Vec<u8>) -> RecordResult<()> {
        let &Target::Column { slot: index, marks } = target else {
            return self.spare_cell(target, text, cell);
        };
        let slot = &self.fills.plan.slots[index];
        let is_null = self.is_null(slot, &text[cell.start..cell.end], cell.quoted)
            || self.layout.dialect.is_null(text, cell);
        let before = out.len();
        slot.label.copy_to(out);
        let start = out.len();
        match &slot.kind {
            _ if is_null => {}
            Kind::Redacted => {}
            Kind::Scalar(Scalar::String { max_length: None })
                if cell.plain && slot.mode != Mode::Repeated =>
            {
                Span::new(text, cell.start, cell.end).quote_to(b"\"", out);
            }
            _ => self.convert(slot, marks, text, cell, out)?,
        }
        let row = &mut self.values.row;
        Ok(row.end_member(index, slot, row.stamps[0], before..start, out)?)
    }

    /// Quotes keep text from being null, but some exporters quote every cell whatever its type.
    #[inline(always)]
    fn is_null(&self, slot: &Slot, raw: &[u8], quoted: bool) -> bool {
        let is_marker = raw.is_empty() || slot.is_null_marker(raw);
        is_marker
            && !(quoted
                && matches!(
                    slot.kind,
                    Kind::Scalar(Scalar::String { .. } | Scalar::Hashed(_) | Scalar::Bytes { .. })
                ))
    }

    #[inline(never)]
    fn convert(
        &mut self,
        slot: &'a Slot,
        marks: Marks,
        text: &[u8],
        cell: Cell,
        out: &mut Vec<u8>,
    ) -> RecordResult<()> {
        self.decoded.clear();
        self.layout.dialect.decode(text, cell, &mut self.decoded);
        let value = &self.decoded[..];
        match &slot.kind {
            Kind::Scalar(scalar)
                if slot.mode != Mode::Repeated
                    && !(matches!(scalar, Scalar::Range(_)) && value.starts_with(b"{")) =>
            {
                let written = self.values.row.write(slot, scalar, value, marks, out);
                written.map_err(|why| slot.bad_value(&quoted(value), why).into())
            }
            _ if trim(value).is_empty() => Ok(()),
            _ if slot.mode == Mode::Repeated
                && self.layout.dialect.export == Some(Export::Hive)
                && !value.starts_with(b"[") =>
            {
                self.values.cell(slot, &arrays::from_hive(value), out)
            }
            _ if slot.mode == Mode::Repeated
                && let Some(array) = from_postgres(trim(value)) =>
            {
                self.values.cell(slot, &array, out)
            }
            _ => self.values.cell(slot, trim(value), out),
        }
    }

    /// A cell that no column matches.
    fn spare_cell(&mut self, target: &Target, text: &[u8], cell: Cell) -> RecordResult<()> {
        match (target, self.fills.plan.table.unknown_fields) {
            _ if cell.start == cell.end || self.layout.dialect.is_null(text, cell) => Ok(()),
            _ if self.takes_any_width => Ok(()),
            (Target::Unknown(_), UnknownFields::Ignore) => Ok(()),
            (Target::Unknown(name), UnknownFields::Rescue) => {
                self.decoded.clear();
                self.layout.dialect.decode(text, cell, &mut self.decoded);
                let row = &mut self.values.row;
                row.rescue(b"", name);
                write_text(&self.decoded, None, &mut row.rescued)
                    .map_err(|why| DataError::in_column(&excerpt(name), why.0))?;
                row.rescued.push(b',');
                Ok(())
            }
            (Target::Unknown(name), _) => Err(unknown("cell, which has no header", &excerpt(name)).into()),
            _ => Err(self.wrong_width(self.layout.targets.len().max(self.layout.width + 1)).into()),
        }
    }

    #[cold]
    fn wrong_width(&self, count: usize) -> DataError {
        let Layout { width, header, .. } = self.layout;
        let (whose, cells) =
            (if header.is_empty() { "table" } else { "header" }, if count == 1 { "cell" } else { "cells" });
        let fix = if count > *width {
            "quote a cell that holds the delimiter"
        } else {
            "give it an empty cell for each null, or set `csv.jagged_rows`"
        };
        DataError::new(format!("the row has {count} {cells}, and the {whose} has {width}; {fix}"))
    }
}
