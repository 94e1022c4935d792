//! Reads a text in chunks that probably end between records.

use std::io;

use super::{Ending, Piece};
use crate::convert::Error;
use crate::convert::input::Text;
use crate::convert::position::TextOffset;

/// Guesses the last offset at which a record starts, from the given number of bytes at a text's end.
pub type Cut = Box<dyn Fn(&[u8], usize) -> Option<usize> + Send>;

const FIRST_WINDOW: usize = 2 << 10;
/// How much of the text's end is kept.
const TAIL_BYTES: usize = 8 << 10;

#[derive(Debug)]
pub struct Chunk {
    text: Vec<u8>,
    start: TextOffset,
    ending: Ending,
    /// Whether it starts where a record was guessed to.
    pub follows_cut: bool,
}

impl Default for Chunk {
    fn default() -> Self {
        Self { text: Vec::new(), start: TextOffset::START, ending: Ending::File, follows_cut: false }
    }
}

impl Chunk {
    pub fn piece(&self) -> Piece<'_> {
        Piece { text: &self.text, start: self.start, ending: self.ending }
    }
}

pub struct Chunks<'a> {
    pub text: Text<'a>,
    size: usize,
    cut: Cut,
    window: usize,
    /// What the last chunk left over, and where that starts.
    rest: Vec<u8>,
    place: TextOffset,
    last_ending: Ending,
    /// The last bytes of the chunks so far, and where they start.
    tail: Vec<u8>,
    tail_start: TextOffset,
}

impl<'a> Chunks<'a> {
    /// `text` is at `place`; each chunk takes `size` more bytes of it.
    pub fn new(text: Text<'a>, place: TextOffset, size: usize, cut: Cut) -> Self {
        Self {
            text,
            size,
            cut,
            window: FIRST_WINDOW,
            rest: Vec::new(),
            place,
            last_ending: Ending::Cut,
            tail: Vec::new(),
            tail_start: place,
        }
    }

    /// Goes on at `place`, before any chunk is read. The text lacks `absent` bytes before that.
    pub fn skip_to(&mut self, place: TextOffset, absent: u64) -> Result<(), Error> {
        let changed = || Error::Read(io::Error::other("the file does not fit its checkpoint"));
        let mut left = place.offset.checked_sub(self.place.offset + absent).ok_or_else(changed)?;
        let mut dropped = Vec::new();
        while left > 0 {
            let length = left.min(self.size as u64);
            dropped.clear();
            if !self.text.read(&mut dropped, length as usize)? {
                return Err(changed());
            }
            left -= length;
        }
        (self.place, self.tail_start) = (place, place);
        Ok(())
    }

    /// Where the chunks so far end.
    pub fn end(&self) -> TextOffset {
        self.place
    }

    /// Their last few lines, of which the first may lack its start.
    pub fn tail(&self) -> Piece<'_> {
        Piece { text: &self.tail, start: self.tail_start, ending: Ending::File }
    }

    pub(super) fn is_done(&self) -> bool {
        self.last_ending == Ending::File
    }

    /// Lets the guesses look at more text, the more of them have been wrong.
    pub(super) fn learn(&mut self, wrong_guesses: u32) {
        self.window = FIRST_WINDOW << wrong_guesses.min(8);
    }

    pub(super) fn next(&mut self, chunk: &mut Chunk) -> Result<(), Error> {
        chunk.follows_cut = self.last_ending == Ending::Cut;
        // After an error, too, there is nothing more to read.
        self.last_ending = Ending::File;
        let text = &mut chunk.text;
        text.clear();
        text.append(&mut self.rest);
        if self.text.read(text, self.size)? {
            // A last CR may be half of a CRLF.
            let whole = text.strip_suffix(b"\r").unwrap_or(text);
            let cut = (self.cut)(whole, self.window).filter(|&cut| cut > 0 && text.len() - cut <= self.size);
            self.last_ending = if cut.is_some() { Ending::Cut } else { Ending::Ragged };
            let end = cut.unwrap_or(whole.len());
            self.rest.extend(text.drain(end..));
        }
        (chunk.start, chunk.ending) = (self.place, self.last_ending);
        self.pass(text);
        Ok(())
    }

    /// Moves past a chunk's `text`, and keeps its end.
    fn pass(&mut self, text: &[u8]) {
        let mut kept = text.len().saturating_sub(TAIL_BYTES);
        kept -= usize::from(text[..kept].ends_with(b"\r"));
        let kept_start = self.place.after(text, kept);
        self.place = kept_start.after(&text[kept..], text.len() - kept);
        if kept > 0 {
            self.tail.clear();
            self.tail_start = kept_start;
        }
        self.tail.extend_from_slice(&text[kept..]);
        if let Some(surplus @ TAIL_BYTES..) = self.tail.len().checked_sub(TAIL_BYTES) {
            let surplus = surplus - usize::from(self.tail[..surplus].ends_with(b"\r"));
            self.tail_start = self.tail_start.after(&self.tail, surplus);
            self.tail.drain(..surplus);
        }
    }
}
