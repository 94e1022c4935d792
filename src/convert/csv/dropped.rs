//! The lines that a table's keys drop: comments, subtotals, and what stands below the data.

use super::dialect::{Broken, Dialect};
use crate::config::{CsvOptions, Export};
use crate::convert::error::DataError;
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::position::{after_line_end, line_end};

/// Which lines are dropped from one file.
#[derive(Clone, Debug)]
pub struct Dropped {
    dialect: Dialect,
    comment: Option<String>,
    header_prefix: Option<String>,
    /// The header's line, once it is known.
    pub header: Option<Vec<u8>>,
    rows: Vec<String>,
    footer: Vec<String>,
}

/// What is at the start of a line.
pub enum Line {
    Kept,
    /// The next line starts here.
    Dropped(usize),
    /// More text has to show.
    Unfinished,
    Fatal(DataError),
}

impl Dropped {
    /// `None` if no line is.
    pub fn new(dialect: Dialect, options: &CsvOptions) -> Option<Self> {
        let mut footer = options.footer.clone().unwrap_or_default();
        // The line that ends the data in a dump.
        footer.extend((options.dialect == Some(Export::Postgres)).then(|| "\\.".to_owned()));
        let (comment, header_prefix, rows) =
            (options.comment.clone(), options.header_prefix.clone(), options.drop_rows.clone());
        let is_any = comment.is_some() || header_prefix.is_some() || !rows.is_empty() || !footer.is_empty();
        is_any.then_some(Self { dialect, comment, header_prefix, header: None, rows, footer })
    }

    pub fn line(&self, piece: Piece<'_>, at: usize) -> Line {
        self.judge(piece, at).unwrap_or(Line::Unfinished)
    }

    /// `None` if more text has to show.
    fn judge(&self, piece: Piece<'_>, at: usize) -> Option<Line> {
        let starts_with = |prefix: &Option<String>| {
            prefix.as_ref().is_some_and(|prefix| piece.text[at..].starts_with(prefix.as_bytes()))
        };
        let end = whole_line_end(piece, at)?;
        if starts_with(&self.header_prefix) {
            return Some(match &self.header {
                None => Line::Kept,
                Some(header) if *header == piece.text[at..end] => {
                    Line::Dropped(after_line_end(piece.text, end))
                }
                Some(_) => Line::Fatal(DataError::new(
                    "the header comes again, with other names; split the file here",
                )),
            });
        } else if starts_with(&self.comment) {
            return Some(Line::Dropped(after_line_end(piece.text, end)));
        } else if self.rows.is_empty() && self.footer.is_empty() {
            return Some(Line::Kept);
        }
        let label = self.label(piece, at)?;
        let is_dropped = self.rows.iter().any(|pattern| label.matches(pattern))
            || (self.footer.iter().any(|pattern| label.matches(pattern)) && self.is_footer(piece, at)?);
        Some(if is_dropped { Line::Dropped(self.next_row(piece, at)?) } else { Line::Kept })
    }

    /// Whether each row from `at` to the end of the file has a pattern of its own in the footer.
    fn is_footer(&self, piece: Piece<'_>, mut at: usize) -> Option<bool> {
        let mut unused: Vec<_> = self.footer.iter().collect();
        while at < piece.text.len() {
            if let Some(next) = self.dialect.after_empty_row(piece, at) {
                at = next;
                continue;
            }
            let end = whole_line_end(piece, at)?;
            if self.comment.as_ref().is_some_and(|prefix| piece.text[at..].starts_with(prefix.as_bytes())) {
                at = after_line_end(piece.text, end);
                continue;
            }
            let label = self.label(piece, at)?;
            match unused.iter().position(|pattern| label.matches(pattern)) {
                Some(index) => drop(unused.remove(index)),
                None if self.rows.iter().any(|pattern| label.matches(pattern)) => {}
                None => return Some(false),
            }
            at = self.next_row(piece, at)?;
        }
        (piece.ending == Ending::File).then_some(true)
    }

    /// A row that cannot be split is taken as its line, and that is its label.
    fn label(&self, piece: Piece<'_>, start: usize) -> Option<Label> {
        let mut label = Label::default();
        // No cell after the first filled one is needed, so an error stops the row there.
        let stopped = self.dialect.row(piece, start, |at| {
            let cell = self.dialect.cell(piece, at)?;
            self.dialect.decode(piece.text, cell, &mut label.text);
            label.text = label.text.trim_ascii().to_vec();
            label.is_indented |= label.text.is_empty();
            let is_whole = cell.after < piece.text.len() || piece.ending == Ending::File;
            if label.text.is_empty() || !is_whole { Ok(cell.after) } else { Err(Broken::CutShort) }
        });
        match stopped {
            Ok(_) | Err(Broken::CutShort) => Some(label),
            Err(Broken::OpenQuote | Broken::Unfinished) if piece.ending != Ending::File => None,
            Err(_) => Some(Label {
                text: piece.text[start..whole_line_end(piece, start)?].trim_ascii().to_vec(),
                ..label
            }),
        }
    }

    fn next_row(&self, piece: Piece<'_>, start: usize) -> Option<usize> {
        let end = match self.dialect.skip_row(piece, start) {
            Ok(end) => end,
            Err(Broken::OpenQuote | Broken::Unfinished) if piece.ending != Ending::File => return None,
            Err(_) => whole_line_end(piece, start)?,
        };
        Some(after_line_end(piece.text, end))
    }
}

fn whole_line_end(piece: Piece<'_>, at: usize) -> Option<usize> {
    line_end(piece.text, at).or((piece.ending == Ending::File).then_some(piece.text.len()))
}

/// A row's first filled cell.
#[derive(Default)]
struct Label {
    text: Vec<u8>,
    /// Whether empty cells stand before it.
    is_indented: bool,
}

impl Label {
    /// The empty pattern is for a total that has no label, and so starts with an empty cell.
    fn matches(&self, pattern: &str) -> bool {
        if pattern.is_empty() { self.is_indented } else { matches_pattern(pattern, &self.text) }
    }
}

/// Whether all of `text` matches `pattern`, in which `*` stands for any text, and `\*` for a star.
fn matches_pattern(pattern: &str, text: &[u8]) -> bool {
    let mut literals = vec![Vec::new()];
    for &byte in pattern.as_bytes() {
        let last = literals.len() - 1;
        if byte == b'*' && literals[last].pop_if(|before| *before == b'\\').is_none() {
            literals.push(Vec::new());
        } else {
            literals[last].push(byte);
        }
    }
    let mut parts = literals.iter().map(Vec::as_slice);
    let Some(mut rest) = text.strip_prefix(parts.next().unwrap_or_default()) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    for part in parts {
        let Some(at) = memchr::memmem::find(rest, part) else { return false };
        rest = &rest[at + part.len()..];
    }
    rest.ends_with(last)
}
