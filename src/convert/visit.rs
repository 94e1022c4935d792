//! Shows a file's records one by one, unconverted, on the calling thread.
//!
//! Records that cannot be told apart from their neighbours are passed over, as a conversion makes
//! bad rows of them. What would reject the file whatever `max_bad_rows` says is an error here too.

use std::borrow::Cow;
use std::io;

use encoding_rs::Encoding;

use super::csv::{Dialect, Dropped, Line, OwnedCell, Recovery, SampleRow};
use super::error::DataError;
use super::input::Text;
use super::json::{self, Event, Records, Syntax, envelope};
use super::pipeline::{self, ChunkResult, Halt, Piece, Progress, RowBuffer, Tally, Worker};
use super::position::{TextOffset, after_line_end};
use super::{CHUNK_BYTES_ALONE, Error, LocatedError, Sink};
use crate::config::{Envelope, Table, Tolerance};

/// Calls `visit` with the JSON of each row, as the table's `shape`, `records_at` and `envelope` have it.
/// It is well formed, except that it may hold a bare `NaN` or `Infinity`, and bytes that are not UTF-8.
/// Returns the legacy code page that was guessed.
pub fn json_records(
    text: Text<'_>,
    table: &Table,
    visit: impl FnMut(&[u8]) -> Result<(), LocatedError>,
) -> Result<Option<&'static Encoding>, Error> {
    let mut chunks = json::chunks(text, table, CHUNK_BYTES_ALONE)?;
    let mut visitor = JsonVisitor { table, visit };
    pipeline::run_alone(&mut chunks, &mut visitor, &mut Tally::new(&mut Nowhere, Tolerance::All))?;
    Ok(chunks.text.guessed_encoding())
}

/// Where a CSV file's data is, and how it is split.
pub struct CsvData {
    pub dialect: Dialect,
    pub dropped: Option<Dropped>,
    pub start: TextOffset,
    /// How many cells its rows have.
    pub width: usize,
}

/// Calls `visit` with each row that is neither empty nor dropped; the offsets in it mean nothing.
/// `visit` may give back a row, whose memory the next one gets.
/// Returns the legacy code page that was guessed.
pub fn csv_rows(
    text: Text<'_>,
    data: CsvData,
    visit: impl FnMut(SampleRow) -> Option<SampleRow>,
) -> Result<Option<&'static Encoding>, Error> {
    let mut chunks = data.dialect.chunks(text, data.start, CHUNK_BYTES_ALONE);
    let mut visitor = CsvVisitor { data, follows_gap: false, spare: Vec::new(), visit };
    pipeline::run_alone(&mut chunks, &mut visitor, &mut Tally::new(&mut Nowhere, Tolerance::All))?;
    Ok(chunks.text.guessed_encoding())
}

struct JsonVisitor<'a, F> {
    table: &'a Table,
    visit: F,
}

impl<F: FnMut(&[u8]) -> Result<(), LocatedError>> Worker for JsonVisitor<'_, F> {
    type State = json::State;

    fn work(&mut self, piece: Piece<'_>, state: json::State, _: &mut RowBuffer) -> ChunkResult<json::State> {
        json::frame(
            piece,
            state,
            self.table,
            &mut Visiting { table: self.table, text: piece.text, visit: &mut self.visit },
        )
    }
}

struct Visiting<'a, F> {
    table: &'a Table,
    text: &'a [u8],
    visit: &'a mut F,
}

impl<F: FnMut(&[u8]) -> Result<(), LocatedError>> Records for Visiting<'_, F> {
    fn read(&mut self, start: usize) -> Result<usize, Syntax> {
        json::skip(self.text, start)
    }

    fn keep(&mut self, start: usize, end: usize) -> Result<(), Halt> {
        let text = self.text;
        let row: Option<Cow<'_, [u8]>> = match self.table.envelope {
            Some(Envelope::Debezium) => {
                let after = Event::read(text, start).ok().and_then(|event| event.after);
                after.and_then(|after| Some(text[after..json::skip(text, after).ok()?].into()))
            }
            None if let Some((record, _)) = json::wrapper::in_string(text, start) => Some(record.into()),
            None => Some(text[start..end].into()),
            other => envelope::unwrap(other, text, start).ok().map(Cow::from),
        };
        row.map_or(Ok(()), |row| (self.visit)(&row)).map_err(Halt::LocatedError)
    }

    fn discard(&mut self) {}

    fn broken(&mut self, _: usize, _: usize, _: DataError) {}

    fn is_full(&self) -> bool {
        false
    }
}

struct CsvVisitor<F> {
    data: CsvData,
    follows_gap: bool,
    spare: Vec<OwnedCell>,
    visit: F,
}

impl<F: FnMut(SampleRow) -> Option<SampleRow>> Worker for CsvVisitor<F> {
    type State = ();

    fn work(&mut self, piece: Piece<'_>, (): (), _: &mut RowBuffer) -> ChunkResult<()> {
        let CsvData { dialect, dropped, width, .. } = &self.data;
        let mut at = 0;
        while at < piece.text.len() {
            let halt = |error: DataError| Err(Halt::LocatedError(error.at(piece.place(at).position)));
            if let Some(next) = dialect.after_empty_row(piece, at) {
                (at, self.follows_gap) = (next, true);
                continue;
            }
            match dropped.as_ref().map_or(Line::Kept, |dropped| dropped.line(piece, at)) {
                Line::Kept => {}
                Line::Dropped(next) => {
                    at = next;
                    continue;
                }
                Line::Unfinished => break,
                Line::Fatal(error) => return halt(error),
            }
            let (cells, end, is_broken) = match dialect
                .owned_row_in(std::mem::take(&mut self.spare), piece, at)
                .map_err(|broken| dialect.recover(broken, piece, at, *width))
            {
                Ok((cells, end)) => (cells, end, false),
                Err(Recovery::Line(end, _)) => {
                    (vec![OwnedCell { text: piece.text[at..end].to_vec(), quoted: false }], end, true)
                }
                Err(Recovery::Wait) => break,
                Err(Recovery::Fatal(error)) => return halt(error),
            };
            let done = (self.visit)(SampleRow {
                cells,
                start: at,
                end,
                is_broken,
                follows_gap: std::mem::take(&mut self.follows_gap),
            });
            self.spare = done.map(|row| row.cells).unwrap_or_default();
            at = after_line_end(piece.text, end);
        }
        Ok(Progress { used: at, state: () })
    }
}

/// A sink that keeps nothing.
struct Nowhere;

impl Sink for Nowhere {
    fn rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn bad_rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}
