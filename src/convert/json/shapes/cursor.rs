//! Reads a JSON text from start to end, holding only one value of it at a time.

use crate::convert::Error;
use crate::convert::error::{DataError, Unit};
use crate::convert::input::Text;
use crate::convert::json::scan::{self, Expected, Syntax};
use crate::convert::json::walk;
use crate::convert::limits::RECORD_BYTES;
use crate::convert::memory::Reservation;
use crate::convert::position::TextOffset;

const READ_BYTES: usize = 64 << 10;

pub struct Cursor<'a> {
    text: Text<'a>,
    /// The text from `start`, of which `at` bytes are read.
    window: Vec<u8>,
    start: TextOffset,
    at: usize,
    has_more: bool,
    /// For the window, a copy of its largest value, and the rows that are written from that.
    memory: Reservation,
}

impl<'a> Cursor<'a> {
    pub fn new(text: Text<'a>) -> Self {
        Self {
            text,
            window: Vec::new(),
            start: TextOffset::START,
            at: 0,
            has_more: true,
            memory: Reservation::default(),
        }
    }

    /// The next byte that is not white space, which stays unread; `None` at the end.
    pub fn peek(&mut self) -> Result<Option<u8>, Error> {
        self.parse(|text, at| match scan::space(text, at) {
            end if end == text.len() => Expected::Value.at(end),
            end => Ok((end, Some(text[end]))),
        })
        .or_else(|error| if self.is_at_end() { Ok(None) } else { Err(error) })
    }

    /// The first byte within the bracket that [`Self::peek`] has shown.
    pub fn peek_inside(&mut self) -> Result<u8, Error> {
        self.parse(|text, at| match scan::space(text, at + 1) {
            end if end == text.len() => Expected::Value.at(end),
            end => Ok((at, text[end])),
        })
    }

    /// Reads `mark` if it comes next.
    pub fn take(&mut self, mark: u8) -> Result<bool, Error> {
        let is_next = self.peek()? == Some(mark);
        self.at += usize::from(is_next);
        Ok(is_next)
    }

    /// Goes on within an object or array. Returns false once it has read the closing bracket.
    pub fn has_item(&mut self, closing: u8, is_first: bool) -> Result<bool, Error> {
        self.parse(|text, at| match scan::space(text, at) {
            at if at == text.len() => Expected::Value.at(at),
            at if text[at] == closing => Ok((at + 1, false)),
            at if is_first => Ok((at, true)),
            at if text[at] == b',' => Ok((at + 1, true)),
            at => Expected::comma_or(closing).at(at),
        })
    }

    /// The next key, in its quotes.
    pub fn key(&mut self) -> Result<Vec<u8>, Error> {
        self.parse(|text, at| {
            let start = scan::space(text, at);
            scan::key(text, start).map(|(end, _, value)| (value, text[start..end].to_vec()))
        })
    }

    pub fn value(&mut self) -> Result<&[u8], Error> {
        let start = self.parse(|text, at| {
            let start = scan::space(text, at);
            match walk::skip(text, start)? {
                // A number at the end of the text may go on.
                end if end == text.len() && text[end - 1].is_ascii_digit() => Expected::Value.at(end),
                end => Ok((end, start)),
            }
        })?;
        Ok(&self.window[start..self.at])
    }

    /// Rejects the file at the current place.
    pub fn error(&self, reason: impl Into<String>) -> Error {
        self.error_at(self.at, reason)
    }

    fn error_at(&self, at: usize, reason: impl Into<String>) -> Error {
        let position = self.start.after(&self.window, at).position;
        Error::from(DataError::new(reason).at(position)).located(None, Unit::Line)
    }

    fn is_at_end(&self) -> bool {
        !self.has_more && scan::space(&self.window, self.at) == self.window.len()
    }

    /// Runs `parse`, which returns where it ends, with as much text as it needs.
    fn parse<T>(&mut self, parse: impl Fn(&[u8], usize) -> Result<(usize, T), Syntax>) -> Result<T, Error> {
        loop {
            let syntax = match parse(&self.window, self.at) {
                Ok((end, found)) => {
                    self.at = end;
                    return Ok(found);
                }
                Err(syntax) => syntax,
            };
            let unread = self.window.len() - self.at;
            if syntax.at < self.window.len() {
                return Err(self.error_at(syntax.at, syntax.describe(&self.window)));
            } else if !self.has_more {
                return Err(
                    self.error("the file ends in the middle of its JSON: it was cut short; upload it again")
                );
            } else if unread > RECORD_BYTES {
                return Err(
                    self.error("a file of this `shape` may hold no value larger than 100 MB; split it")
                );
            }
            self.start = self.start.after(&self.window, self.at);
            self.window.drain(..std::mem::take(&mut self.at));
            let more = unread.min(RECORD_BYTES + 1 - unread).max(READ_BYTES);
            self.memory.grow_to(3 * (unread + more));
            self.has_more = self.text.read(&mut self.window, more)?;
        }
    }
}
