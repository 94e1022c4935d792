//! A file's first rows as one dialect splits them, before anything is known of their meaning.

use super::dialect::{Dialect, OwnedCell};
use super::dropped::{Dropped, Line};
use super::recovery::Recovery;
use crate::config::{CsvOptions, Delimiter};
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::position::{after_line_end, line_end};

const SAMPLE_ROWS: usize = 200;
const SAMPLE_CELLS: usize = 100_000;

#[derive(Clone, Debug)]
pub struct SampleRow {
    pub cells: Vec<OwnedCell>,
    /// Offsets of the row and of the line break after it.
    pub start: usize,
    pub end: usize,
    /// Whether it could not be split, and its one cell is its whole line.
    pub is_broken: bool,
    /// Whether an empty row stands above it.
    pub follows_gap: bool,
}

impl SampleRow {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_blank()).count()
    }

    /// The number of cells up to the last that is filled.
    pub fn used(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_blank()).map_or(0, |last| last + 1)
    }

    pub fn texts(&self) -> Vec<String> {
        self.cells.iter().map(|cell| cell.trimmed().into_owned()).collect()
    }
}

pub struct Sample {
    /// Those that are neither empty nor dropped.
    pub rows: Vec<SampleRow>,
    /// Whether they are all that the file has.
    pub is_whole: bool,
    /// Whether it has as many rows or cells as a sample may have.
    pub is_full: bool,
    /// Whether it ends at a row after which the file cannot be read on.
    pub is_fatal: bool,
}

impl Sample {
    pub fn new(piece: Piece<'_>, start: usize, dialect: Dialect, options: &CsvOptions) -> Self {
        let mut dropped = Dropped::new(dialect, options);
        let (mut rows, mut at, mut cell_count, mut follows_gap) = (Vec::<SampleRow>::new(), start, 0, false);
        let (mut is_full, mut is_fatal) = (false, false);
        while at < piece.text.len() && !is_full {
            if let Some(next) = dialect.after_empty_row(piece, at) {
                (at, follows_gap) = (next, true);
                continue;
            }
            match dropped.as_ref().map_or(Line::Kept, |dropped| dropped.line(piece, at)) {
                Line::Kept => {}
                Line::Dropped(next) => {
                    at = next;
                    continue;
                }
                Line::Unfinished | Line::Fatal(_) => break,
            }
            let prefix = options
                .header_prefix
                .as_ref()
                .filter(|prefix| piece.text[at..].starts_with(prefix.as_bytes()));
            let read = match prefix {
                Some(prefix) => prefixed_header(piece, at + prefix.len(), dialect, options),
                None => dialect.owned_row(piece, at),
            };
            let width = rows.last().map_or(0, |row| row.cells.len());
            let ((cells, end), is_broken) =
                match read.map_err(|broken| dialect.recover(broken, piece, at, width)) {
                    Ok(row) => (row, false),
                    Err(Recovery::Line(end, _)) => {
                        ((vec![OwnedCell { text: piece.text[at..end].to_vec(), quoted: false }], end), true)
                    }
                    Err(recovery) => {
                        is_fatal = matches!(recovery, Recovery::Fatal(_));
                        break;
                    }
                };
            if let (Some(_), Some(dropped)) = (prefix, &mut dropped) {
                dropped.header = Some(piece.text[at..end].to_vec());
            }
            cell_count += cells.len();
            rows.push(SampleRow {
                cells,
                start: at,
                end,
                is_broken,
                follows_gap: std::mem::take(&mut follows_gap),
            });
            (at, is_full) =
                (after_line_end(piece.text, end), rows.len() >= SAMPLE_ROWS || cell_count >= SAMPLE_CELLS);
        }
        Self { rows, is_whole: at >= piece.text.len() && piece.ending == Ending::File, is_full, is_fatal }
    }

    /// Makes one row of a header that `options` describe as written in some other way.
    pub fn assemble_header(&mut self, options: &CsvOptions) {
        let count = options.header_rows.min(self.rows.len());
        let lower: Vec<_> = self.rows.drain(count.min(1)..count).collect();
        let Some(header) = self.rows.first_mut() else { return };
        for row in lower {
            header.cells = joined(&header.cells, &row.cells);
            header.end = row.end;
        }
        if options.row_names {
            header.cells.insert(0, OwnedCell { text: b"row_name".into(), quoted: false });
        }
    }
}

/// The names after a prefix such as `#Fields:`. Spaces may set them apart, whatever delimits the rows.
fn prefixed_header(
    piece: Piece<'_>,
    mut start: usize,
    dialect: Dialect,
    options: &CsvOptions,
) -> Result<(Vec<OwnedCell>, usize), super::dialect::Broken> {
    start += piece.text[start..].iter().take_while(|&&byte| byte == b' ' || byte == b'\t').count();
    match dialect.owned_row(piece, start)? {
        (cells, _) if cells.len() == 1 => {
            Dialect::new(Delimiter::WHITESPACE, options).owned_row(piece, start)
        }
        row => Ok(row),
    }
}

/// The names of two rows as one. A name in the upper row spans the empty cells after it, as a merged cell does.
fn joined(upper: &[OwnedCell], lower: &[OwnedCell]) -> Vec<OwnedCell> {
    let text = |row: &[OwnedCell], place: usize| {
        row.get(place).map(|cell| cell.trimmed().into_owned()).unwrap_or_default()
    };
    let mut span = String::new();
    let name = |place| {
        let (above, below) = (text(upper, place), text(lower, place));
        if !above.is_empty() || below.is_empty() {
            span = above;
        }
        let name = format!("{span} {below}").trim().to_owned();
        // A name with nothing under it is merged downwards, and spans no further column.
        if below.is_empty() {
            span.clear();
        }
        OwnedCell { text: name.into_bytes(), quoted: false }
    };
    (0..upper.len().max(lower.len())).map(name).collect()
}

/// Where the rows start, after `skip_rows` and a line such as `sep=;`, and the delimiter which that announces to Excel.
pub fn first_row_start(text: &[u8], skip_rows: usize) -> (usize, Option<Delimiter>) {
    let next_line = |start| line_end(text, start).map_or(text.len(), |end| after_line_end(text, end));
    let announced = |start: usize| match &text[start..line_end(text, start).unwrap_or(text.len())] {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', mark] | [b'"', b's', b'e', b'p', b'=', mark, b'"'] => {
            Some(*mark).filter(|mark| mark.is_ascii() && *mark != b'"').map(Delimiter::from)
        }
        _ => None,
    };
    let start = (0..skip_rows.min(text.len())).fold(0, |start, _| next_line(start));
    match announced(start) {
        Some(delimiter) => (next_line(start), Some(delimiter)),
        None => (start, None),
    }
}
