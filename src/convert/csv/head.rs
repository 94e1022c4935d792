//! A file's first rows, and the dialect in which they make most sense.

use super::dialect::{Dialect, OwnedCell, Recovery};
use crate::convert::Error;
use crate::convert::error::DataError;
use crate::convert::input::Text;
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::plan::Plan;
use crate::convert::position::{TextOffset, after_line_end, line_end};
use crate::convert::value::trim;

pub const DELIMITERS: [u8; 4] = *b",;\t|";
/// The header is looked for among this many rows.
const HEADER_ROWS: usize = 30;
const SAMPLE_ROWS: usize = 200;
const SAMPLE_CELLS: usize = 100_000;
const FIRST_BYTES: usize = 32 << 10;
const MOST_BYTES: usize = 8 << 20;

pub struct SampleRow {
    pub cells: Vec<OwnedCell>,
    /// Offsets of the row and of the line break after it.
    pub start: usize,
    pub end: usize,
}

impl SampleRow {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !trim(&cell.text).is_empty()).count()
    }

    /// The column that each cell names, were this the header.
    pub fn columns<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = Option<usize>> + 'a {
        let column = |cell: &OwnedCell| {
            str::from_utf8(&cell.text)
                .ok()
                .filter(|text| text.len() <= 1_000)
                .and_then(|text| plan.top().names.header(text))
        };
        self.cells.iter().map(column)
    }
}

pub struct Head {
    pub text: Vec<u8>,
    pub dialect: Dialect,
    /// Where the rows start: after `skip_rows` and Excel's `sep=` line.
    pub start: usize,
    /// Those that are not empty.
    pub rows: Vec<SampleRow>,
    /// Which of them names most columns, and how many; the first of equals.
    pub likely_header: Option<(usize, usize)>,
}

impl Head {
    pub fn read(file: &mut Text<'_>, plan: &Plan) -> Result<Self, Error> {
        let mut length = FIRST_BYTES;
        loop {
            let text = file.peek(length)?;
            let ending = if text.len() < length { Ending::File } else { Ending::Ragged };
            let head = Self::detect(Piece { text, start: TextOffset::START, ending }, plan);
            let cells: usize = head.rows.iter().map(|row| row.cells.len()).sum();
            if ending == Ending::File
                || head.rows.len() >= HEADER_ROWS
                || cells >= SAMPLE_CELLS
                || length >= MOST_BYTES
            {
                let head = Self { text: text.to_vec(), ..head };
                let needs_no_row = plan.table.csv.header == Some(false) && head.start < text.len();
                if head.rows.is_empty() && ending != Ending::File && !needs_no_row {
                    let reason = "no row ends within the first 8 MiB; look for a quote that is never closed, \
                                  or set `csv.header: false` if the first row is data";
                    return Err(DataError::new(reason).at(head.place(head.start).position).into());
                }
                return Ok(head);
            }
            length *= 4;
        }
    }

    fn detect(piece: Piece<'_>, plan: &Plan) -> Self {
        let (text, options) = (piece.text, &plan.table.csv);
        let mut start = 0;
        for _ in 0..options.skip_rows.min(text.len()) {
            start = line_end(text, start).map_or(text.len(), |end| after_line_end(text, end));
        }
        let announced = announced_delimiter(&text[start..]);
        if announced.is_some() {
            start = line_end(text, start).map_or(text.len(), |end| after_line_end(text, end));
        }
        let known = options.delimiter.or(announced);
        let candidates = if known.is_some() { known.as_slice() } else { &DELIMITERS };
        let sample = |&delimiter| Self::sample(piece, start, Dialect::new(delimiter, options), plan);
        // Of equals the last is taken, and the comma should be.
        let head = candidates
            .iter()
            .rev()
            .map(sample)
            .max_by_key(|head| head.merit(plan))
            .unwrap_or_else(|| sample(&b','));
        if head.is_padded() {
            Self::sample(piece, start, Dialect { padded: true, ..head.dialect }, plan)
        } else {
            head
        }
    }

    pub fn place(&self, at: usize) -> TextOffset {
        TextOffset::START.after(&self.text, at)
    }

    fn sample(piece: Piece<'_>, start: usize, dialect: Dialect, plan: &Plan) -> Self {
        let (mut rows, mut at, mut cell_count) = (Vec::new(), start, 0);
        while at < piece.text.len() && rows.len() < SAMPLE_ROWS && cell_count < SAMPLE_CELLS {
            if let Some(next) = dialect.after_empty_row(piece, at) {
                at = next;
                continue;
            }
            let (cells, end) = match dialect.owned_row(piece, at).map_err(|broken| broken.recover(piece, at))
            {
                Ok(row) => row,
                Err(Recovery::Line(end, _)) => {
                    (vec![OwnedCell { text: piece.text[at..end].to_vec(), quoted: false }], end)
                }
                Err(Recovery::Wait | Recovery::Fatal(_)) => break,
            };
            cell_count += cells.len();
            rows.push(SampleRow { cells, start: at, end });
            at = after_line_end(piece.text, end);
        }
        let searched = if plan.table.csv.header == Some(false) { 0 } else { HEADER_ROWS };
        let mut likely_header = None;
        for (index, row) in rows.iter().take(searched).enumerate() {
            let mut named: Vec<_> = row.columns(plan).flatten().collect();
            named.sort_unstable();
            named.dedup();
            if named.len() > likely_header.map_or(0, |(_, most)| most) {
                likely_header = Some((index, named.len()));
            }
            if named.len() == plan.top().slots.len() {
                break;
            }
        }
        Self { text: Vec::new(), dialect, start, rows, likely_header }
    }

    /// Columns that the header names count most; then rows as wide as the table; then rows of one width.
    fn merit(&self, plan: &Plan) -> (usize, usize, usize, usize) {
        let rows_of = |width| self.rows.iter().filter(|row| row.cells.len() == width).count();
        let widths = self.rows.iter().take(HEADER_ROWS).map(|row| row.cells.len()).filter(|&width| width > 1);
        let (alike, width) = widths.map(|width| (rows_of(width), width)).max().unwrap_or_default();
        match self.likely_header {
            // With one column, a comma in a value must not pass for a delimiter.
            Some((row, named)) => (named, rows_of(self.rows[row].cells.len()), 0, 0),
            None => (0, rows_of(plan.top().slots.len()), alike, width),
        }
    }

    /// Whether the header has a space after every delimiter.
    fn is_padded(&self) -> bool {
        let others = self.likely_header.map(|(row, _)| &self.rows[row].cells[1..]).unwrap_or_default();
        !others.is_empty() && others.iter().all(|cell| !cell.quoted && cell.text.starts_with(b" "))
    }
}

/// The delimiter that a first line such as `sep=;` announces to Excel.
fn announced_delimiter(text: &[u8]) -> Option<u8> {
    match &text[..line_end(text, 0).unwrap_or(text.len())] {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', mark] | [b'"', b's', b'e', b'p', b'=', mark, b'"'] => {
            Some(*mark).filter(|mark| mark.is_ascii() && *mark != b'"')
        }
        _ => None,
    }
}
