//! Shows a file's records one by one, unconverted, on the calling thread.
//!
//! Records that cannot be told apart from their neighbours are passed over, as a conversion makes
//! bad rows of them. What would reject the file whatever `max_bad_rows` says is an error here too.

use std::io::{self, Read};

use super::csv::{self, Dialect, Head, OwnedCell, Recovery};
use super::error::DataError;
use super::input::Text;
use super::json::{self, Event, Records, Syntax};
use super::pipeline::{self, ChunkResult, Halt, Piece, Progress, RowBuffer, Tally, Worker};
use super::plan::Plan;
use super::position::{Locator, after_line_end};
use super::{CHUNK_BYTES_ALONE, Error, LocatedError, Position, Sink};
use crate::config::{Envelope, Table, Tolerance};

/// Calls `visit` with the JSON of each record. It is well formed, except that it may hold a bare
/// `NaN` or `Infinity`, and bytes that are not UTF-8. Follows the table's `encoding`, `records_at` and `envelope`.
pub fn json_records(
    input: &mut (dyn Read + Send),
    table: &Table,
    visit: impl FnMut(&[u8], Position) -> Result<(), LocatedError>,
) -> Result<(), Error> {
    let text = Text::open(input, table.encoding)?;
    let mut chunks = json::chunks(text, CHUNK_BYTES_ALONE);
    let mut visitor = JsonVisitor { table, visit };
    pipeline::run_alone(&mut chunks, &mut visitor, &mut Tally::new(&mut Nowhere, Tolerance::All))
}

/// Calls `visit` with each row that is not empty, and returns the delimiter. The first is the header,
/// if the table's columns show one; otherwise it is the first after `csv.skip_rows`.
pub fn csv_rows(
    input: &mut (dyn Read + Send),
    plan: &Plan,
    visit: impl FnMut(&[OwnedCell], Position) -> Result<(), LocatedError>,
) -> Result<u8, Error> {
    let mut text = Text::open(input, plan.table.encoding)?;
    let head = Head::read(&mut text, plan)?;
    let start = csv::find_header(&head, plan).ok().flatten().map_or(head.start, |row| head.rows[row].start);
    let dialect = head.dialect;
    let mut chunks = dialect.chunks(text, head.place(start), CHUNK_BYTES_ALONE);
    pipeline::run_alone(
        &mut chunks,
        &mut CsvVisitor { dialect, visit },
        &mut Tally::new(&mut Nowhere, Tolerance::All),
    )?;
    Ok(dialect.delimiter)
}

struct JsonVisitor<'a, F> {
    table: &'a Table,
    visit: F,
}

impl<F: FnMut(&[u8], Position) -> Result<(), LocatedError>> Worker for JsonVisitor<'_, F> {
    type State = json::State;

    fn work(&mut self, piece: Piece<'_>, state: json::State, _: &mut RowBuffer) -> ChunkResult<json::State> {
        let locator = Locator::new(piece.text, piece.start);
        json::frame(
            piece,
            state,
            self.table,
            &mut Visiting { table: self.table, text: piece.text, locator, visit: &mut self.visit },
        )
    }
}

struct Visiting<'a, F> {
    table: &'a Table,
    text: &'a [u8],
    locator: Locator<'a>,
    visit: &'a mut F,
}

impl<F: FnMut(&[u8], Position) -> Result<(), LocatedError>> Records for Visiting<'_, F> {
    fn read(&mut self, start: usize) -> Result<usize, Syntax> {
        json::skip(self.text, start)
    }

    fn keep(&mut self, start: usize, end: usize) -> Result<(), Halt> {
        let row = match self.table.envelope {
            None => Some(start..end),
            Some(Envelope::Debezium) => {
                let after = Event::read(self.text, start).ok().and_then(|event| event.after);
                after.and_then(|after| Some(after..json::skip(self.text, after).ok()?))
            }
        };
        let Some(row) = row else { return Ok(()) };
        (self.visit)(&self.text[row], self.locator.position(start)).map_err(Halt::LocatedError)
    }

    fn discard(&mut self) {}

    fn broken(&mut self, _: usize, _: usize, _: DataError) {}

    fn is_full(&self) -> bool {
        false
    }
}

struct CsvVisitor<F> {
    dialect: Dialect,
    visit: F,
}

impl<F: FnMut(&[OwnedCell], Position) -> Result<(), LocatedError>> Worker for CsvVisitor<F> {
    type State = ();

    fn work(&mut self, piece: Piece<'_>, (): (), _: &mut RowBuffer) -> ChunkResult<()> {
        let mut locator = Locator::new(piece.text, piece.start);
        let mut at = 0;
        while at < piece.text.len() {
            if let Some(next) = self.dialect.after_empty_row(piece, at) {
                at = next;
                continue;
            }
            let end = match self.dialect.owned_row(piece, at).map_err(|broken| broken.recover(piece, at)) {
                Ok((cells, end)) => (self.visit)(&cells, locator.position(at)).map(|()| end),
                Err(Recovery::Line(end, _)) => Ok(end),
                Err(Recovery::Wait) => break,
                Err(Recovery::Fatal(error)) => Err(error.at(locator.position(at))),
            };
            at = after_line_end(piece.text, end.map_err(Halt::LocatedError)?);
        }
        Ok(Progress { used: at, state: () })
    }
}

/// A sink that keeps nothing.
pub struct Nowhere;

impl Sink for Nowhere {
    fn rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn bad_rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}
