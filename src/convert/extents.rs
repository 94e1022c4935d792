//! The text that a file's bad rows covered, which is what a retry reads again.

use std::io::{BufReader, Read};

use serde::{Deserialize, Serialize};

use super::error::DataError;
use super::limits::RAW_BYTES;
use super::position::TextOffset;
use super::{Error, LocatedError, Position};

/// Where each bad row of a file starts and ends, in the file's order. It holds none of their text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Extents(Vec<Extent>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredExtent", into = "StoredExtent")]
struct Extent {
    start: Position,
    end: Position,
    /// Whether the record went on after `end`, for an unknown length.
    is_open: bool,
}

/// The line and offset of the start, those of the end, and `is_open`.
type StoredExtent = (u64, u64, u64, u64, bool);

/// The columns of a stored bad row that tell where it was.
#[derive(Deserialize)]
struct BadRow {
    line: u64,
    line_offset: u64,
    #[serde(default)]
    raw: String,
    end_line: Option<u64>,
    end_line_offset: Option<u64>,
}

/// How a record lies among the extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Overlap {
    Outside,
    /// It starts in the extent with this index, and holds no text that was loaded.
    Inside(usize),
    /// It holds both text of a bad row and text that was loaded.
    Partial,
}

impl Extents {
    /// Reads the NDJSON that [`Sink::bad_rows`](super::Sink::bad_rows) was given for one file.
    pub fn of_bad_rows(rows: impl Read) -> Result<Self, Error> {
        let rows = serde_json::Deserializer::from_reader(BufReader::new(rows)).into_iter::<BadRow>();
        let extents: Result<Vec<_>, _> = rows.map(|row| row.map(Extent::from)).collect();
        let mut extents = extents.map_err(|error| Error::Read(error.into()))?;
        extents.sort_by_key(|extent| extent.start);
        Ok(Self(extents))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn contains(&self, position: Position) -> bool {
        self.0.get(self.first_reaching(position)).is_some_and(|extent| extent.start <= position)
    }

    /// The index of the first extent that holds `position` or lies after it.
    fn first_reaching(&self, position: Position) -> usize {
        self.0.partition_point(|extent| extent.end <= position && extent.start != position)
    }

    pub(super) fn overlap(&self, start: Position, end: Position) -> Overlap {
        let index = self.first_reaching(start);
        let Some(extent) = self.0.get(index) else { return Overlap::Outside };
        if start < extent.start {
            return if end <= extent.start { Overlap::Outside } else { Overlap::Partial };
        }
        let fits = if extent.is_open {
            start == extent.start && end.line >= extent.end.line
        } else if start == extent.start || start.line_offset == 0 {
            // Under another `encoding`, the same lines have other lengths.
            self.covers_lines(index, end.line)
        } else {
            end <= extent.end
        };
        if fits { Overlap::Inside(index) } else { Overlap::Partial }
    }

    /// Whether bad rows follow each other line by line from the one at `index` down to `last_line`.
    fn covers_lines(&self, index: usize, last_line: u64) -> bool {
        let mut covered = self.0[index].end.line;
        for next in &self.0[index + 1..] {
            if covered >= last_line || next.start != (Position { line: covered + 1, line_offset: 0 }) {
                break;
            }
            covered = next.end.line;
        }
        covered >= last_line
    }
}

/// Why a retry is rejected; with the place of the first record that shows it, if there is one.
pub(super) fn misaligned(position: Option<Position>) -> LocatedError {
    let error = DataError::new(
        "the file's records no longer start and end where its bad rows did, so a retry could load some text \
         twice or not at all; read it with the `encoding`, `records_at` and `csv` that it was loaded with",
    );
    match position {
        Some(position) => error.at(position),
        None => error.anywhere(),
    }
}

impl From<BadRow> for Extent {
    fn from(row: BadRow) -> Self {
        let start = Position { line: row.line, line_offset: row.line_offset };
        if let Some((line, line_offset)) = row.end_line.zip(row.end_line_offset) {
            return Self { start, end: Position { line, line_offset }, is_open: false };
        }
        // A replacement character may stand for a single byte, and the extent must not reach the next record.
        let raw = row.raw.replace(char::REPLACEMENT_CHARACTER, "?");
        let end = TextOffset { position: start, offset: 0 }.after(raw.as_bytes(), raw.len()).position;
        Self { start, end, is_open: row.raw.len() >= RAW_BYTES }
    }
}

impl From<StoredExtent> for Extent {
    fn from((line, line_offset, end_line, end_offset, is_open): StoredExtent) -> Self {
        let end = Position { line: end_line, line_offset: end_offset };
        Self { start: Position { line, line_offset }, end, is_open }
    }
}

impl From<Extent> for StoredExtent {
    fn from(Extent { start, end, is_open }: Extent) -> Self {
        (start.line, start.line_offset, end.line, end.line_offset, is_open)
    }
}
