//! Splits CSV into cells and rows.

use crate::config::CsvOptions;
use crate::convert::bytes::{byte, find_special_or};
use crate::convert::error::DataError;
use crate::convert::input::Text;
use crate::convert::limits::COLUMNS;
use crate::convert::pipeline::{Chunks, Ending, Piece};
use crate::convert::position::{TextOffset, after_line_end, last_line_start, line_end};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    pub escape: Option<u8>,
    /// Whether spaces after a delimiter belong to it.
    pub padded: bool,
}

/// One cell, without its quotes.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub start: usize,
    pub end: usize,
    pub quoted: bool,
    /// Whether it holds nothing that CSV or JSON escapes.
    pub plain: bool,
    /// Where the delimiter or line break after it is.
    pub after: usize,
}

/// Why a row cannot be split.
#[derive(Clone, Copy, Debug)]
pub enum Broken {
    /// The text ends within quotes.
    OpenQuote,
    /// The text ends within the row, and more follows.
    Unfinished,
    /// The file ends within a row that was good so far.
    CutShort,
    /// The row has more cells than any table has columns.
    TooWide,
    /// A closing quote is followed by this offset's byte, which ends no cell.
    AfterQuote(usize),
}

impl Dialect {
    pub fn new(delimiter: u8, options: &CsvOptions) -> Self {
        let escape = options.escape.filter(|&escape| Some(escape) != options.quote);
        Self { delimiter, quote: options.quote, escape, padded: false }
    }

    #[inline(always)]
    pub(super) fn ends_cell(self, byte: u8) -> bool {
        byte == self.delimiter || byte == b'\n' || byte == b'\r'
    }

    /// Where the cell at `start` really starts.
    #[inline(always)]
    pub(super) fn after_padding(self, text: &[u8], mut start: usize) -> usize {
        while self.padded && byte(text, start) == b' ' {
            start += 1;
        }
        start
    }

    pub fn cell(self, text: &[u8], start: usize) -> Result<Cell, Broken> {
        let start = self.after_padding(text, start);
        if let Some(quote) = self.quote
            && text.get(start) == Some(&quote)
        {
            return self.quoted_cell(text, start + 1, quote);
        }
        let (mut end, mut plain) = (start, true);
        if self.escape.is_none() {
            end = find_special_or(text, start, self.delimiter);
        }
        while let Some(&next) = text.get(end)
            && !self.ends_cell(next)
        {
            let escapes = Some(next) == self.escape;
            plain &= !escapes && next >= b' ' && next != b'"' && next != b'\\';
            end = text.len().min(end + 1 + usize::from(escapes));
        }
        Ok(Cell { start, end, quoted: false, plain, after: end })
    }

    fn quoted_cell(self, text: &[u8], start: usize, quote: u8) -> Result<Cell, Broken> {
        let (mut end, mut plain) = (start, true);
        loop {
            end = match self.escape {
                None => find_special_or(text, end, quote),
                Some(_) => end,
            };
            let next = *text.get(end).ok_or(Broken::OpenQuote)?;
            let is_pair = Some(next) == self.escape || (next == quote && text.get(end + 1) == Some(&quote));
            if next == quote && !is_pair {
                break;
            }
            plain &= !is_pair && next >= b' ' && next != b'"' && next != b'\\';
            end += 1 + usize::from(is_pair);
        }
        let mut after = end + 1;
        while let Some(&next) = text.get(after)
            && !self.ends_cell(next)
        {
            if next != b' ' {
                return Err(Broken::AfterQuote(after));
            }
            after += 1;
        }
        Ok(Cell { start, end, quoted: true, plain, after })
    }

    /// Appends the text that `cell` stands for.
    pub fn decode(self, text: &[u8], cell: Cell, out: &mut Vec<u8>) {
        let mut rest = &text[cell.start..cell.end];
        out.reserve(rest.len());
        let quote = self.quote.filter(|_| cell.quoted);
        if let (Some(one), Some(other)) = (quote.or(self.escape), self.escape.or(quote)) {
            while let Some(at) = memchr::memchr2(one, other, rest)
                && let Some(&next) = rest.get(at + 1)
            {
                out.extend_from_slice(&rest[..at]);
                match (rest[at], next) {
                    _ if self.ends_cell(next) || next == rest[at] || Some(next) == self.quote => {
                        out.push(next)
                    }
                    // As MySQL and PostgreSQL write them.
                    (b'\\', b'n') => out.push(b'\n'),
                    (b'\\', b'r') => out.push(b'\r'),
                    (b'\\', b't') => out.push(b'\t'),
                    (b'\\', b'0') => out.push(0),
                    (escape, _) => out.extend_from_slice(&[escape, next]),
                }
                rest = &rest[at + 2..];
            }
        }
        out.extend_from_slice(rest);
    }

    /// Calls `cell` at the start of each cell of a row; it returns where that ends. Returns where the row does.
    #[inline(always)]
    pub fn row(
        self,
        piece: Piece<'_>,
        mut start: usize,
        mut cell: impl FnMut(usize) -> Result<usize, Broken>,
    ) -> Result<usize, Broken> {
        loop {
            let end = cell(start)?;
            match piece.text.get(end) {
                Some(&next) if next == self.delimiter => start = end + 1,
                None if piece.ending != Ending::File => return Err(Broken::Unfinished),
                _ => return Ok(end),
            }
        }
    }

    pub fn skip_row(self, piece: Piece<'_>, start: usize) -> Result<usize, Broken> {
        self.row(piece, start, |start| Ok(self.cell(piece.text, start)?.after))
    }

    /// The cells of the row at `start`, up to one more than a row may have, and where it ends.
    pub fn owned_row(self, piece: Piece<'_>, start: usize) -> Result<(Vec<OwnedCell>, usize), Broken> {
        let mut cells = Vec::new();
        let end = self.row(piece, start, |start| {
            let cell = self.cell(piece.text, start)?;
            if cells.len() <= COLUMNS {
                let mut text = Vec::new();
                self.decode(piece.text, cell, &mut text);
                cells.push(OwnedCell { text, quoted: cell.quoted });
            }
            Ok(cell.after)
        })?;
        Ok((cells, end))
    }

    /// Where the next row starts, if the one at `start` is empty: nothing but delimiters, spaces and `""`.
    #[inline]
    pub fn after_empty_row(self, piece: Piece<'_>, start: usize) -> Option<usize> {
        let text = piece.text;
        let (mut at, mut cells, mut quoted) = (start, 1, false);
        loop {
            match text.get(at) {
                Some(&next) if next == self.delimiter => (at, cells, quoted) = (at + 1, cells + 1, false),
                Some(&next) if Some(next) == self.quote && !quoted && byte(text, at + 1) == next => {
                    (at, quoted) = (at + 2, true)
                }
                // The last is the end-of-file mark of DOS.
                Some(b' ' | b'\t' | 0x1A) => at += 1,
                // A lone `""` is how a file of one column writes an empty string.
                _ if quoted && cells == 1 => return None,
                Some(b'\n' | b'\r') => return Some(after_line_end(text, at)),
                None if piece.ending == Ending::File => return Some(at),
                _ => return None,
            }
        }
    }

    /// The chunks of `text` from `start`, up to which it has been peeked at.
    pub fn chunks(self, mut text: Text<'_>, start: TextOffset, size: usize) -> Chunks<'_> {
        text.skip(start.offset as usize);
        Chunks::new(text, start, size, Box::new(move |text, window| self.cut(text, window)))
    }

    /// Guesses where the last row starts: after the last line break that is not within quotes.
    fn cut(self, text: &[u8], window: usize) -> Option<usize> {
        let mut start = last_line_start(text)?;
        let Some(quote) = self.quote else { return Some(start) };
        let from = start.saturating_sub(window);
        let mut before = start;
        while let Some(last) = memchr::memrchr(quote, &text[from..before]).map(|found| from + found) {
            before = last + 1 - text[from..=last].iter().rev().take_while(|&&byte| byte == quote).count();
            // An even run of quotes neither opens nor closes a cell.
            if (last - before).is_multiple_of(2) {
                let opens = (before == 0 || self.ends_cell(text[before - 1]))
                    && !self.ends_cell(byte(text, last + 1));
                if !opens {
                    break;
                }
                start = last_line_start(&text[..before])?;
                before = start.max(from);
            }
        }
        Some(start)
    }
}

/// A cell's text, for readers that have time to keep it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedCell {
    pub text: Vec<u8>,
    pub quoted: bool,
}

/// What becomes of a row that cannot be split.
pub enum Recovery {
    Wait,
    /// It is a bad row that ends here.
    Line(usize, DataError),
    Fatal(DataError),
}

impl Broken {
    pub fn recover(self, piece: Piece<'_>, start: usize) -> Recovery {
        const FIX: &str = "write a quote within a cell as two, or set `csv.escape` or `csv.quote`";
        let at_file_end = piece.ending == Ending::File;
        match self {
            Self::OpenQuote if at_file_end => Recovery::Fatal(DataError::new(format!(
                "a quote is never closed: the file was cut short, or else {FIX}"
            ))),
            Self::CutShort => Recovery::Fatal(DataError::new(
                "the file ends in the middle of a row: it was cut short; upload it again",
            )),
            Self::TooWide => Recovery::Fatal(DataError::new(format!(
                "the row has more than the limit of {COLUMNS} columns; check `csv.delimiter`"
            ))),
            Self::OpenQuote | Self::Unfinished => Recovery::Wait,
            Self::AfterQuote(at) => {
                let error = DataError::new(format!("a quoted cell goes on after its closing quote; {FIX}"));
                match line_end(piece.text, start).or(at_file_end.then_some(piece.text.len())) {
                    None => Recovery::Wait,
                    // A stray quote may have swallowed any number of rows.
                    Some(end) if end < at => Recovery::Fatal(error),
                    Some(end) => Recovery::Line(end, error),
                }
            }
        }
    }
}
