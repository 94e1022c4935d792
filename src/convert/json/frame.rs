//! Finds the records in JSON: lines, arrays, concatenated objects, or an array inside objects.

use serde::{Deserialize, Serialize};

use super::keys::name;
use super::scan::{self, Expected, Syntax};
use super::{lines, walk};
use crate::config::{Envelope, Format, Shape, Table};
use crate::convert::bytes::byte;
use crate::convert::error::DataError;
use crate::convert::pipeline::{ChunkResult, Ending, Halt, Piece, Progress};

/// Takes the records that [`frame`] finds.
pub trait Records {
    /// Reads the value at `start` and returns its end. One of the next three calls follows.
    fn read(&mut self, start: usize) -> Result<usize, Syntax>;
    /// What was read is a record.
    fn keep(&mut self, start: usize, end: usize) -> Result<(), Halt>;
    /// What was read is not.
    fn discard(&mut self);
    /// A line that is not JSON.
    fn broken(&mut self, start: usize, end: usize, error: DataError);
    fn is_full(&self) -> bool;
}

/// The brackets that are open between two records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// Inside an array of the objects that `records_at` leads into.
    in_pages: bool,
    /// How many objects on the way of `records_at` are open, and whether the way was found to its end.
    depth: usize,
    found: bool,
    in_records: bool,
    after: After,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum After {
    #[default]
    Opening,
    Item,
    Comma,
}

enum FrameError {
    Syntax(Syntax),
    DataError(DataError),
    Halt(Halt),
}

impl From<Syntax> for FrameError {
    fn from(syntax: Syntax) -> Self {
        Self::Syntax(syntax)
    }
}

/// Passes the whole records of `piece` to `records`.
pub fn frame(
    piece: Piece<'_>,
    state: State,
    table: &Table,
    records: &mut impl Records,
) -> ChunkResult<State> {
    let text = piece.text;
    // The rows of any other shape have been found already, and come as lines.
    let path = if table.shape == Shape::Objects { &table.records_at[..] } else { &[] };
    let mut framer = Framer { piece, state, table, path, records };
    let halt = |error: DataError, at: usize| Err(Halt::LocatedError(error.at(piece.place(at).position)));
    let mut at = scan::space(text, 0);
    while at < text.len() && !framer.records.is_full() {
        match framer.step(at) {
            Ok(end) => at = scan::space(text, end),
            Err(FrameError::Syntax(syntax)) if syntax.at < text.len() => {
                return halt(DataError::new(syntax.describe(text)), syntax.at);
            }
            Err(FrameError::Syntax(_)) if piece.ending == Ending::File => return halt(cut_short(), at),
            Err(FrameError::Syntax(_)) => break,
            Err(FrameError::DataError(error)) => return halt(error, at),
            Err(FrameError::Halt(halt)) => return Err(halt),
        }
    }
    if at == text.len() && piece.ending == Ending::File && framer.state != State::default() {
        return halt(cut_short(), at);
    }
    Ok(Progress { used: at, state: framer.state })
}

fn cut_short() -> DataError {
    DataError::new("the file ends in the middle of its JSON: it was cut short; upload it again")
}

struct Framer<'a, R> {
    piece: Piece<'a>,
    state: State,
    path: &'a [String],
    table: &'a Table,
    records: &'a mut R,
}

impl<R: Records> Framer<'_, R> {
    /// Reads one record or mark. It changes the state only if it succeeds.
    #[inline]
    fn step(&mut self, at: usize) -> Result<usize, FrameError> {
        let State { in_pages, depth, in_records, after, .. } = self.state;
        let (closing, expected) = match (in_records, depth, in_pages) {
            (false, 0, false) => return self.top(at),
            (false, 1.., _) => (b'}', Expected::CommaOrBrace),
            _ => (b']', Expected::CommaOrBracket),
        };
        match (after, byte(self.piece.text, at)) {
            (After::Item, b',') => {
                self.state.after = After::Comma;
                Ok(at + 1)
            }
            (After::Item | After::Opening, found) if found == closing => self.close().map(|()| at + 1),
            (After::Item, _) => Ok(expected.at(at)?),
            _ if in_records => {
                let end = self
                    .records
                    .read(at)
                    .and_then(|end| self.whole(at, end))
                    .inspect_err(|_| self.records.discard())?;
                self.state.after = After::Item;
                self.records.keep(at, end).map(|()| end).map_err(FrameError::Halt)
            }
            _ if depth > 0 => self.member(at),
            _ => self.open_page(at),
        }
    }

    /// A number at the end of the text may go on.
    fn whole(&self, start: usize, end: usize) -> Result<usize, Syntax> {
        let text = self.piece.text;
        if end == text.len() && !matches!(text[start], b'{' | b'[' | b'"') {
            Expected::Value.at(end)
        } else {
            Ok(end)
        }
    }

    /// Outside all brackets.
    fn top(&mut self, at: usize) -> Result<usize, FrameError> {
        let text = self.piece.text;
        if let Some(length) = lines::separator(&text[at..]) {
            return Ok(at + length);
        }
        let read = match text[at] {
            b'[' => match byte(text, scan::space(text, at + 1)) {
                b'{' => return Ok(self.open_array(at)),
                // This may be a line such as `[INFO] done`.
                _ => match walk::skip(text, at).and_then(|end| lines::check_rest(self.piece, end)) {
                    Ok(_) => return Ok(self.open_array(at)),
                    broken => broken,
                },
            },
            first if self.path.is_empty() && (first == b'{' || self.is_other_record(&text[at..])) => self
                .records
                .read(at)
                .and_then(|end| lines::check_rest(self.piece, end))
                .inspect_err(|_| self.records.discard()),
            b'{' => return self.open_page(at),
            _ => Expected::Record.at(at),
        };
        match read {
            Ok(end) => self.records.keep(at, end).map(|()| end).map_err(FrameError::Halt),
            Err(syntax) => {
                let end = lines::broken_line_end(self.piece, at, syntax)?;
                self.records.broken(at, end, DataError::new(syntax.describe(&text[..end])));
                Ok(end)
            }
        }
    }

    /// Whether a line that is no object is a record all the same: a tombstone, or an object inside a string.
    #[cold]
    fn is_other_record(&self, line: &[u8]) -> bool {
        match line {
            [b'n', ..] => self.table.envelope == Some(Envelope::Debezium),
            [b'"', b'{', ..] => self.table.format != Format::Source,
            _ => false,
        }
    }

    fn open_array(&mut self, at: usize) -> usize {
        (self.state.in_records, self.state.in_pages) = (self.path.is_empty(), !self.path.is_empty());
        at + 1
    }

    fn open_page(&mut self, at: usize) -> Result<usize, FrameError> {
        if self.piece.text[at] != b'{' {
            return Ok(Expected::Record.at(at)?);
        }
        self.state = State { depth: 1, found: false, after: After::Opening, ..self.state };
        Ok(at + 1)
    }

    /// A member of an object on the way to the records.
    fn member(&mut self, at: usize) -> Result<usize, FrameError> {
        let text = self.piece.text;
        let (key_end, _, value) = scan::key(text, at)?;
        let on_the_way =
            name(&text[at..key_end]).to_lowercase() == self.path[self.state.depth - 1].to_lowercase();
        let is_last = self.state.depth == self.path.len();
        match byte(text, value) {
            b'[' if on_the_way && is_last => (self.state.in_records, self.state.found) = (true, true),
            b'{' if on_the_way && !is_last => self.state.depth += 1,
            first => {
                let end = walk::skip(text, value).and_then(|end| self.whole(value, end))?;
                if on_the_way && first != b'n' {
                    return Err(self.no_records());
                }
                self.state.found |= on_the_way && is_last;
                self.state.after = After::Item;
                return Ok(end);
            }
        }
        self.state.after = After::Opening;
        Ok(value + 1)
    }

    fn close(&mut self) -> Result<(), FrameError> {
        match self.state {
            State { in_records: true, .. } => self.state.in_records = false,
            State { depth: 1, found: false, .. } => return Err(self.no_records()),
            State { depth: 1.., .. } => self.state.depth -= 1,
            _ => self.state.in_pages = false,
        }
        let is_top = self.state.depth == 0 && !self.state.in_pages;
        self.state = if is_top { State::default() } else { State { after: After::Item, ..self.state } };
        Ok(())
    }

    fn no_records(&self) -> FrameError {
        FrameError::DataError(DataError::new(format!(
            "there is no array at {}; check `records_at` and `shape`",
            self.path.join(".")
        )))
    }
}
