//! What becomes of a row that cannot be split into cells.

use super::dialect::{Broken, Dialect};
use crate::convert::error::DataError;
use crate::convert::limits::{COLUMNS, RECORD_BYTES};
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::position::{after_line_end, line_end};

const FIX: &str = "write a quote within a cell as two, or set `csv.escape` or `csv.quote`";

pub enum Recovery {
    Wait,
    /// It is a bad row that ends here.
    Line(usize, DataError),
    Fatal(DataError),
}

impl Dialect {
    /// For the row at `start`, in a file whose rows have `width` cells, or 0 if that is not known.
    pub fn recover(self, broken: Broken, piece: Piece<'_>, start: usize, width: usize) -> Recovery {
        let at_file_end = piece.ending == Ending::File;
        match broken {
            Broken::OpenQuote if at_file_end || piece.text.len() - start > RECORD_BYTES => {
                let error =
                    DataError::new(format!("a quote is never closed: the file was cut short, or else {FIX}"));
                match line_end(piece.text, start) {
                    Some(end) => self.after_stray_quote(piece, start..end, width, error),
                    None if at_file_end => Recovery::Fatal(error),
                    None => Recovery::Wait,
                }
            }
            Broken::OpenQuote | Broken::Unfinished => Recovery::Wait,
            Broken::CutShort => Recovery::Fatal(DataError::new(
                "the file ends in the middle of a row: it was cut short; upload it again, \
                 or if that line is a note, list it in `csv.footer`",
            )),
            Broken::TooWide => Recovery::Fatal(DataError::new(format!(
                "the row has more than the limit of {COLUMNS} columns; check `csv.delimiter`"
            ))),
            Broken::AfterQuote(at) => {
                let error = DataError::new(format!("a quoted cell goes on after its closing quote; {FIX}"));
                match line_end(piece.text, start).or(at_file_end.then_some(piece.text.len())) {
                    None => Recovery::Wait,
                    Some(end) if end < at => self.after_stray_quote(piece, start..end, width, error),
                    Some(end) => Recovery::Line(end, error),
                }
            }
        }
    }

    /// A quote that is open at the end of `line` costs only that line, if it and the next are whole rows.
    /// Otherwise what follows may be the inside of a cell, which must not pass for rows.
    fn after_stray_quote(
        self,
        piece: Piece<'_>,
        line: std::ops::Range<usize>,
        width: usize,
        error: DataError,
    ) -> Recovery {
        let cells = |dialect: Self, start| dialect.owned_row(piece, start).map(|(cells, _)| cells.len());
        let unquoted = self.without_quotes();
        let mut next = after_line_end(piece.text, line.end);
        while next < piece.text.len()
            && let Some(after) = self.after_empty_row(piece, next)
        {
            next = after;
        }
        let next_is_row = match (cells(unquoted, next), cells(self, next)) {
            _ if next == piece.text.len() && piece.ending == Ending::File => true,
            (Ok(count), _) | (_, Ok(count)) if count == width => true,
            (Err(Broken::Unfinished), _) => return Recovery::Wait,
            (_, Err(Broken::OpenQuote | Broken::Unfinished)) if piece.ending != Ending::File => {
                return Recovery::Wait;
            }
            _ => false,
        };
        if width > 1 && next_is_row && cells(unquoted, line.start).is_ok_and(|count| count >= width) {
            Recovery::Line(line.end, error)
        } else {
            Recovery::Fatal(error)
        }
    }
}
