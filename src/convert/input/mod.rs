//! A file's bytes as UTF-8 text, whatever their container, compression and encoding.

mod archive;
mod compression;
mod encoding;
mod gap;
mod gunzip;
mod parts;
mod snappy;
mod workbook;

use std::fmt::Display;
use std::io::{self, Cursor, Read};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, OnceLock};

use encoding_rs::{Encoding, UTF_8};

use self::encoding::Decoder;
pub use self::gap::{Gaps, Prefix, Reading, Tracker};
pub use self::parts::{Goal, Part, Source, each_part, list_members};
use super::memory::Reservation;
use super::{Error, LocatedError};

/// The decoded text of a file. Bytes that its encoding does not allow are left as invalid UTF-8,
/// so that only the record that holds them is refused.
pub struct Text<'a> {
    decoder: Decoder<'a>,
    /// Decoded already; the first `taken` bytes have been handed out.
    ahead: Vec<u8>,
    taken: usize,
    /// For `ahead`, and for what is made of it.
    memory: Reservation,
    /// Only for a text that can have a gap.
    tracker: Option<Tracker>,
}

impl<'a> Text<'a> {
    fn decode(bytes: Bytes<'a>, declared: Option<&'static Encoding>) -> Result<Self, Error> {
        Ok(Self {
            decoder: Decoder::new(bytes, declared)?,
            ahead: Vec::new(),
            taken: 0,
            memory: Reservation::default(),
            tracker: None,
        })
    }

    /// Like [`Self::decode`], for the very bytes that `tracker` watches.
    fn tracked(
        bytes: Bytes<'a>,
        declared: Option<&'static Encoding>,
        tracker: &Tracker,
    ) -> Result<Self, Error> {
        let text = Self::decode(bytes, declared.or(tracker.is_utf8().then_some(UTF_8)))?;
        Ok(Self { tracker: text.decoder.is_verbatim().then(|| tracker.clone()), ..text })
    }

    /// Says that what has been peeked at is all that is needed to read any later part of the text.
    pub fn end_head(&self) {
        self.tracker.iter().for_each(|tracker| tracker.end_head(Arc::clone(&self.decoder.guessed)));
    }

    /// The text that `next` writes, a little at each call, until it returns false.
    /// It stands for a file that says what its rows are, so it is not blank even if it has none.
    pub fn generate(
        next: impl FnMut(&mut Vec<u8>) -> Result<bool, Error> + Send + 'a,
    ) -> Result<Self, Error> {
        let mut text = Self::decode(generated(next), Some(UTF_8))?;
        text.decoder.is_blank = false;
        Ok(text)
    }

    /// [`Self::generate`] with a function that reads this text. A blank text stays as it is.
    pub fn rewritten<F>(mut self, rewriter: impl FnOnce(Self) -> F) -> Result<Self, Error>
    where
        F: FnMut(&mut Vec<u8>) -> Result<bool, Error> + Send + 'a,
    {
        const LONGEST_BLANK: usize = 4 << 10;
        if self.peek(LONGEST_BLANK)?.len() < LONGEST_BLANK && self.is_blank() {
            return Ok(self);
        }
        let guessed = Arc::clone(&self.decoder.guessed);
        let mut text = Self::generate(rewriter(self))?;
        text.decoder.guessed = guessed;
        Ok(text)
    }

    /// The next `length` bytes, which stay unread. There are fewer only at the end.
    pub fn peek(&mut self, length: usize) -> Result<&[u8], Error> {
        if self.ahead.len() - self.taken < length {
            self.ahead.drain(..self.taken);
            self.taken = 0;
            self.memory.grow_to(3 * length);
            self.decoder.fill(&mut self.ahead, length)?;
        }
        let ahead = &self.ahead[self.taken..];
        Ok(&ahead[..length.min(ahead.len())])
    }

    /// Passes over bytes that [`Self::peek`] has shown.
    pub fn skip(&mut self, length: usize) {
        self.taken += length;
    }

    /// Appends `length` bytes to `buffer`. Returns false if the text ended before that.
    pub fn read(&mut self, buffer: &mut Vec<u8>, length: usize) -> Result<bool, Error> {
        let goal = buffer.len() + length;
        let ahead = &self.ahead[self.taken..];
        let ahead = &ahead[..length.min(ahead.len())];
        buffer.extend_from_slice(ahead);
        self.taken += ahead.len();
        if buffer.len() < goal {
            self.decoder.fill(buffer, goal)?;
            self.ahead.clear();
            self.taken = 0;
            self.ahead.extend(buffer.drain(goal.min(buffer.len())..));
        }
        Ok(buffer.len() == goal)
    }

    /// Whether the text so far has nothing but white space and separators.
    pub fn is_blank(&self) -> bool {
        self.decoder.is_blank
    }

    /// The legacy code page that the text was taken to be in.
    pub fn guessed_encoding(&self) -> Option<&'static Encoding> {
        self.decoder.guessed.get().copied().filter(|&encoding| encoding != UTF_8)
    }
}

/// A stream of bytes. Its errors carry an [`Error`], which tells a bad file from a failed transfer.
pub type Bytes<'a> = Box<dyn Read + Send + 'a>;

/// The encoding that a text was taken to be in, shared with the texts that are made from it.
type Guess = Arc<OnceLock<&'static Encoding>>;

/// The bytes that `next` appends, a few at each call, until it returns false.
fn generated<'a>(next: impl FnMut(&mut Vec<u8>) -> Result<bool, Error> + Send + 'a) -> Bytes<'a> {
    Box::new(Generated { next, ready: Cursor::default(), has_more: true })
}

struct Generated<F> {
    next: F,
    ready: Cursor<Vec<u8>>,
    has_more: bool,
}

impl<F: FnMut(&mut Vec<u8>) -> Result<bool, Error>> Read for Generated<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.position() == self.ready.get_ref().len() as u64 {
            self.ready.set_position(0);
            self.ready.get_mut().clear();
            while self.has_more && self.ready.get_ref().len() < buffer.len() {
                self.has_more = (self.next)(self.ready.get_mut()).map_err(io::Error::other)?;
            }
        }
        self.ready.read(buffer)
    }
}

/// All of a file that has to be held in memory, which is `what` and may have `most` bytes.
fn read_whole(bytes: Bytes<'_>, most: usize, what: &str, fix: &str) -> Result<bytes::Bytes, Error> {
    let content = read_reserved(bytes, most + 1, Reservation::default());
    let content = content.map_err(|error| error.downcast().unwrap_or_else(Error::Read))?;
    if content.len() > most {
        return Err(refuse(format!(
            "the file is {what} of more than {} MiB, which is the limit; {fix}",
            most >> 20
        )));
    }
    Ok(content)
}

/// Up to `most` bytes of `input`, for which `memory` grows as they come.
pub fn read_reserved(input: impl Read, most: usize, mut memory: Reservation) -> io::Result<bytes::Bytes> {
    const STEP: u64 = 512 << 10;
    let (mut input, mut content) = (input.take(most as u64), Vec::new());
    while input.by_ref().take(STEP).read_to_end(&mut content)? > 0 {
        memory.resize(content.len());
    }
    Ok(memory.attach(content))
}

/// Reads until `buffer` holds `goal` bytes. Returns false if the stream ended before that.
pub fn read_up_to(bytes: &mut Bytes<'_>, buffer: &mut Vec<u8>, goal: usize) -> Result<bool, Error> {
    let mut filled = buffer.len();
    buffer.resize(goal.max(filled), 0);
    while filled < goal {
        match bytes
            .read(&mut buffer[filled..])
            .map_err(|error| error.downcast().unwrap_or_else(Error::Read))?
        {
            0 => break,
            count => filled += count,
        }
    }
    buffer.truncate(filled);
    Ok(filled >= goal)
}

/// The first `length` bytes of a stream, and the whole stream again.
fn with_head(mut bytes: Bytes<'_>, length: usize) -> Result<(Vec<u8>, Bytes<'_>), Error> {
    let mut head = Vec::new();
    read_up_to(&mut bytes, &mut head, length)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
}

/// Runs a step of another crate's decoder, which damaged input may lead to panic.
pub fn decoded<T, E: Display>(step: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
    match panic::catch_unwind(AssertUnwindSafe(step)) {
        Ok(result) => result.map_err(|error| error.to_string().escape_debug().take(200).collect()),
        Err(_) => Err("its structure is inconsistent".into()),
    }
}

pub fn refuse(reason: impl Into<String>) -> Error {
    LocatedError::of_file(reason).into()
}

/// The error of a decoder, unless it only passes on that of the bytes under it.
pub fn damaged(format: &str, error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| {
        refuse(format!("the {format} data is damaged or cut short ({error}); upload the file again"))
    })
}
