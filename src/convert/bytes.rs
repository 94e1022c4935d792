//! Finding, copying and escaping short runs of bytes.
//!
//! Most values are a few bytes long, so a call to `memchr` or `memcpy` would cost more than its work.

use super::vector::{BLOCK, few_non_digits, few_specials};

/// The byte at `at`, or zero past the end.
#[inline(always)]
pub fn byte(text: &[u8], at: usize) -> u8 {
    text.get(at).copied().unwrap_or(0)
}

/// Some bytes and whatever follows them in their buffer, which lets them be copied as one block.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    tail: &'a [u8],
    length: usize,
}

impl<'a> Span<'a> {
    #[inline(always)]
    pub fn new(text: &'a [u8], start: usize, end: usize) -> Self {
        Self { tail: &text[start..], length: end - start }
    }

    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        &self.tail[..self.length]
    }

    #[inline(always)]
    pub fn copy_to(self, out: &mut Vec<u8>) {
        match self.tail.first_chunk::<BLOCK>() {
            Some(block) if self.length <= BLOCK => {
                let end = out.len() + self.length;
                out.extend_from_slice(block);
                out.truncate(end);
            }
            _ => append(self.bytes(), out),
        }
    }

    /// Copies the bytes with `quote` before and after them.
    #[inline(always)]
    pub fn quote_to<const N: usize>(self, quote: &[u8; N], out: &mut Vec<u8>) {
        match self.tail.first_chunk::<BLOCK>() {
            Some(block) if self.length <= BLOCK => {
                let start = out.len();
                out.extend_from_slice(&[0; BLOCK + 4]);
                let room = &mut out[start..][..BLOCK + 4];
                room[..N].copy_from_slice(quote);
                room[N..][..BLOCK].copy_from_slice(block);
                room[N + self.length..][..N].copy_from_slice(quote);
                out.truncate(start + self.length + 2 * N);
            }
            _ => [&quote[..], self.bytes(), quote].into_iter().for_each(|part| append(part, out)),
        }
    }
}

/// Leaves room for the end of the row, which would otherwise double the buffer of a huge value.
pub fn append(bytes: &[u8], out: &mut Vec<u8>) {
    out.reserve(bytes.len() + bytes.len() / 64);
    out.extend_from_slice(bytes);
}

/// A key as rows spell it: `"name":`.
#[derive(Debug)]
pub struct Label {
    padded: Box<[u8]>,
    length: usize,
}

impl Label {
    pub fn new(name: &str) -> Self {
        let mut padded = Vec::new();
        write_string(name.as_bytes(), &mut padded);
        padded.push(b':');
        let length = padded.len();
        padded.resize(length.max(BLOCK), 0);
        Self { padded: padded.into(), length }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.padded[..self.length]
    }

    #[inline(always)]
    pub fn copy_to(&self, out: &mut Vec<u8>) {
        Span::new(&self.padded, 0, self.length).copy_to(out);
    }
}

/// The first offset from `at` whose byte `marks` flags, or the end. Looks at sixteen bytes at a time.
#[inline(always)]
fn find(text: &[u8], mut at: usize, marks: impl Fn(&[u8; 16]) -> u32) -> usize {
    loop {
        let rest = text.get(at..).unwrap_or_default();
        let Some(bytes) = rest.first_chunk() else {
            return at + marks(&padded(rest)).trailing_zeros() as usize;
        };
        match marks(bytes) {
            0 => at += bytes.len(),
            found => return at + found.trailing_zeros() as usize,
        }
    }
}

/// The last bytes of a text and then zeros, at which every search stops.
#[cold]
fn padded(rest: &[u8]) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[..rest.len()].copy_from_slice(rest);
    bytes
}

/// Finds the next byte that a JSON string must escape: a quote, a backslash or a control character.
#[inline(always)]
pub fn find_special(text: &[u8], at: usize) -> usize {
    find_special_or(text, at, b'"')
}

#[inline(always)]
pub fn find_special_or(text: &[u8], at: usize, other: u8) -> usize {
    find(text, at, |bytes| few_specials(bytes, other))
}

/// Finds the next byte that is no ASCII digit.
#[inline(always)]
pub fn skip_digits(text: &[u8], at: usize) -> usize {
    find(text, at, few_non_digits)
}

/// Writes `text` as a JSON string.
pub fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    write_escaped(text, out);
    out.push(b'"');
}

/// Writes `text` as the inside of a JSON string.
pub fn write_escaped(text: &[u8], out: &mut Vec<u8>) {
    let mut at = 0;
    loop {
        let end = find_special(text, at);
        Span::new(text, at, end).copy_to(out);
        match text.get(end) {
            None => return,
            Some(b'"') => out.extend_from_slice(b"\\\""),
            Some(b'\\') => out.extend_from_slice(b"\\\\"),
            Some(b'\n') => out.extend_from_slice(b"\\n"),
            Some(b'\r') => out.extend_from_slice(b"\\r"),
            Some(b'\t') => out.extend_from_slice(b"\\t"),
            Some(&control) => {
                let low = b"0123456789abcdef"[usize::from(control & 15)];
                out.extend_from_slice(&[b'\\', b'u', b'0', b'0', b'0' + (control >> 4), low]);
            }
        }
        at = end + 1;
    }
}

/// How many bytes [`write_escaped`] writes.
pub fn escaped_length(text: &[u8]) -> usize {
    let length = |byte: &u8| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
        ..0x20 => 6,
        _ => 1,
    };
    text.iter().map(length).sum()
}

pub fn write_integer(value: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// Ends an object or array whose members were each written with a comma after them.
#[inline(always)]
pub fn close(out: &mut Vec<u8>, bracket: u8) {
    match out.last_mut() {
        Some(last @ b',') => *last = bracket,
        _ => out.push(bracket),
    }
}
