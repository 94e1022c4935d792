//! Reads a text in chunks that probably end between records.

use super::{Ending, Piece};
use crate::convert::Error;
use crate::convert::input::Text;
use crate::convert::position::TextOffset;

/// Guesses the last offset at which a record starts, from the given number of bytes at a text's end.
pub type Cut = Box<dyn Fn(&[u8], usize) -> Option<usize> + Send>;

const FIRST_WINDOW: usize = 2 << 10;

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
}

impl<'a> Chunks<'a> {
    /// `text` is at `place`; each chunk takes `size` more bytes of it.
    pub fn new(text: Text<'a>, place: TextOffset, size: usize, cut: Cut) -> Self {
        Self { text, size, cut, window: FIRST_WINDOW, rest: Vec::new(), place, last_ending: Ending::Cut }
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
        self.place = self.place.after(text, text.len());
        Ok(())
    }
}
