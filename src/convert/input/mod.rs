//! A file's bytes as UTF-8 text, whatever their compression and encoding.

mod compression;
mod encoding;

use std::io::{self, Read};

use encoding_rs::Encoding;

use self::encoding::Decoder;
use super::{Error, LocatedError};

/// The decoded text of a file. Bytes that its encoding does not allow are left as invalid UTF-8,
/// so that only the record that holds them is refused.
pub struct Text<'a> {
    decoder: Decoder<'a>,
    /// Decoded already; the first `taken` bytes have been handed out.
    ahead: Vec<u8>,
    taken: usize,
}

impl<'a> Text<'a> {
    pub fn open(
        input: &'a mut (dyn Read + Send),
        declared: Option<&'static Encoding>,
    ) -> Result<Self, Error> {
        let decoder = Decoder::new(compression::unpack(input)?, declared)?;
        Ok(Self { decoder, ahead: Vec::new(), taken: 0 })
    }

    /// The next `length` bytes, which stay unread. There are fewer only at the end.
    pub fn peek(&mut self, length: usize) -> Result<&[u8], Error> {
        if self.ahead.len() - self.taken < length {
            self.ahead.drain(..self.taken);
            self.taken = 0;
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
        self.decoder.guessed
    }
}

/// A stream of bytes. Its errors carry an [`Error`], which tells a bad file from a failed transfer.
type Bytes<'a> = Box<dyn Read + Send + 'a>;

/// Reads until `buffer` holds `goal` bytes. Returns false if the stream ended before that.
fn read_up_to(bytes: &mut Bytes<'_>, buffer: &mut Vec<u8>, goal: usize) -> Result<bool, Error> {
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
    Ok((head.clone(), Box::new(io::Cursor::new(head).chain(bytes))))
}

fn refuse(reason: impl Into<String>) -> Error {
    LocatedError::of_file(reason).into()
}
