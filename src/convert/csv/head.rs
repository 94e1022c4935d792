//! A file's first rows, and the dialect in which they make most sense.

use super::dialect::{Dialect, OwnedCell};
use super::sample::{Sample, SampleRow, first_row_start};
use crate::config::{CsvOptions, Delimiter};
use crate::convert::Error;
use crate::convert::error::DataError;
use crate::convert::input::Text;
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::plan::Plan;
use crate::convert::position::TextOffset;

/// Those that are tried if the table names none.
pub const DELIMITERS: [u8; 4] = *b",;\t|";
/// The header is looked for among this many rows.
const HEADER_ROWS: usize = 30;
const FIRST_BYTES: usize = 32 << 10;
const MOST_BYTES: usize = 8 << 20;

impl SampleRow {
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
    pub sample: Sample,
    /// Which of its rows names most columns, and how many; the first of equals.
    pub likely_header: Option<(usize, usize)>,
}

impl Head {
    pub fn read(file: &mut Text<'_>, plan: &Plan, options: &CsvOptions) -> Result<Self, Error> {
        let mut length = FIRST_BYTES;
        loop {
            let text = file.peek(length)?;
            let ending = if text.len() < length { Ending::File } else { Ending::Ragged };
            let head = Self::detect(Piece { text, start: TextOffset::START, ending }, plan, options);
            let Sample { rows, is_full, .. } = &head.sample;
            if ending == Ending::File || rows.len() >= HEADER_ROWS || *is_full || length >= MOST_BYTES {
                let needs_no_row = options.header == Some(false) && head.start < text.len();
                let lacks_row = rows.is_empty() && ending != Ending::File && !needs_no_row;
                let head = Self { text: text.to_vec(), ..head };
                if lacks_row {
                    let reason = "no row ends within the first 8 MiB; look for a quote that is never closed, \
                                  or set `csv.header: false` if the first row is data";
                    return Err(DataError::new(reason).at(head.place(head.start).position).into());
                }
                return Ok(head);
            }
            length *= 4;
        }
    }

    fn detect(piece: Piece<'_>, plan: &Plan, options: &CsvOptions) -> Self {
        let (start, announced) = first_row_start(piece.text, options.skip_rows);
        let (known, usual) = (options.delimiter.or(announced), DELIMITERS.map(Delimiter::from));
        let candidates = if known.is_some() { known.as_slice() } else { &usual };
        let sample = |&delimiter| Self::sample(piece, start, Dialect::new(delimiter, options), plan, options);
        // Of equals the last is taken, and the comma should be.
        let best = candidates.iter().rev().map(sample).max_by_key(|head| head.merit(plan));
        let mut head = best.unwrap_or_else(|| sample(&usual[0]));
        if head.is_padded() {
            head.dialect.padded = true;
            return Self::sample(piece, start, head.dialect, plan, options);
        }
        head
    }

    pub fn place(&self, at: usize) -> TextOffset {
        TextOffset::START.after(&self.text, at)
    }

    fn sample(piece: Piece<'_>, start: usize, dialect: Dialect, plan: &Plan, options: &CsvOptions) -> Self {
        let mut sample = Sample::new(piece, start, dialect, options);
        sample.assemble_header(options);
        let searched = if options.header == Some(false) { 0 } else { HEADER_ROWS };
        let mut likely_header = None;
        for (index, row) in sample.rows.iter().take(searched).enumerate() {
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
        Self { text: Vec::new(), dialect, start, sample, likely_header }
    }

    /// Columns that the header names count most; then rows as wide as the table; then rows of one width.
    fn merit(&self, plan: &Plan) -> (usize, usize, usize, usize) {
        let rows_of = |width| self.sample.rows.iter().filter(|row| row.cells.len() == width).count();
        let widths =
            self.sample.rows.iter().take(HEADER_ROWS).map(|row| row.cells.len()).filter(|&width| width > 1);
        let (alike, width) = widths.map(|width| (rows_of(width), width)).max().unwrap_or_default();
        match self.likely_header {
            // With one column, a comma in a value must not pass for a delimiter.
            Some((row, named)) => (named, rows_of(self.sample.rows[row].cells.len()), 0, 0),
            None => (0, rows_of(plan.top().slots.len()), alike, width),
        }
    }

    /// Whether the header has a space after every delimiter.
    fn is_padded(&self) -> bool {
        let others = self.likely_header.map(|(row, _)| &self.sample.rows[row].cells[1..]).unwrap_or_default();
        !others.is_empty() && others.iter().all(|cell| !cell.quoted && cell.text.starts_with(b" "))
    }
}
