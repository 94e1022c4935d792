//! Finds a text's encoding, and turns it into UTF-8.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Bytes, Guess, read_up_to, refuse, with_head};
use crate::convert::Error;

/// The encoding is judged by this much text from the first byte that is not ASCII.
const SAMPLE_BYTES: usize = 64 << 10;
/// Stands for bytes that the encoding does not allow. It occurs in no UTF-8.
const INVALID: u8 = 0xFF;
/// White space, byte-order marks, and what separates cells or records.
const BLANKS: &[u8] = b" \t\r\n\xEF\xBB\xBF,;|\"\x1A\x1E";

pub struct Decoder<'a> {
    bytes: Bytes<'a>,
    mode: Mode,
    /// Read and not yet decoded.
    raw: Vec<u8>,
    ended: bool,
    pub guessed: Guess,
    /// Whether all text so far is of [`BLANKS`].
    pub is_blank: bool,
}

enum Mode {
    /// Nothing so far tells one encoding from another. Holds the last bytes, as context for the guess.
    Ascii([u8; 2]),
    Utf8,
    Other(encoding_rs::Decoder),
}

impl<'a> Decoder<'a> {
    /// A byte-order mark overrules `declared`.
    pub fn new(bytes: Bytes<'a>, declared: Option<&'static Encoding>) -> Result<Self, Error> {
        let (head, mut bytes) = with_head(bytes, 256)?;
        if matches!(
            head[..],
            [0xFF, 0xFE, 0, 0, ..]
                | [0, 0, 0xFE, 0xFF, ..]
                | [1..=0xFF, 0, 0, 0, 1..=0xFF, 0, 0, 0, ..]
                | [0, 0, 0, 1..=0xFF, 0, 0, 0, 1..=0xFF, ..]
        ) {
            return Err(refuse("the file is in UTF-32; save it as UTF-8"));
        }
        let marked = Encoding::for_bom(&head);
        read_up_to(&mut bytes, &mut Vec::new(), marked.map_or(0, |(_, length)| length))?;
        let mode = match marked.map(|(encoding, _)| encoding).or(declared).or_else(|| unmarked_utf16(&head)) {
            None => Mode::Ascii(*b"  "),
            Some(encoding) if encoding == UTF_8 => Mode::Utf8,
            Some(encoding) => Mode::Other(encoding.new_decoder_without_bom_handling()),
        };
        Ok(Self { bytes, mode, raw: Vec::new(), ended: false, guessed: Guess::default(), is_blank: true })
    }

    /// Whether the text so far is the bytes as they are.
    pub fn is_verbatim(&self) -> bool {
        !matches!(self.mode, Mode::Other(_))
    }

    /// Appends text until `buffer` holds at least `goal` bytes or the file ends.
    pub fn fill(&mut self, buffer: &mut Vec<u8>, goal: usize) -> Result<(), Error> {
        while buffer.len() < goal && !self.ended {
            let start = buffer.len();
            match &mut self.mode {
                Mode::Utf8 => self.ended = !read_up_to(&mut self.bytes, buffer, goal)?,
                Mode::Ascii(context) => {
                    self.ended = !read_up_to(&mut self.bytes, buffer, goal)?;
                    let fresh = &buffer[start..];
                    let end = start
                        + if fresh.is_ascii() { fresh.len() } else { Encoding::ascii_valid_up_to(fresh) };
                    for &byte in &buffer[start.max(end.saturating_sub(2))..end] {
                        *context = [context[1], byte];
                    }
                    if end < buffer.len() {
                        let context = *context;
                        self.detect(context, buffer, end)?;
                    }
                }
                Mode::Other(decoder) => {
                    self.ended = !read_up_to(&mut self.bytes, &mut self.raw, SAMPLE_BYTES)?;
                    transcode(decoder, &self.raw, buffer);
                    self.raw.clear();
                    if self.ended
                        && decoder.decode_to_utf8_without_replacement(&[], &mut [0; 16], true).0
                            != DecoderResult::InputEmpty
                    {
                        let name = decoder.encoding().name();
                        return Err(refuse(format!(
                            "the file ends within a {name} character: it is cut short, or needs another `encoding`"
                        )));
                    }
                }
            }
            self.is_blank = self.is_blank && buffer[start..].iter().all(|byte| BLANKS.contains(byte));
        }
        Ok(())
    }

    /// Settles the encoding by what `buffer` holds from `start`, and takes that back unless it is UTF-8.
    fn detect(&mut self, context: [u8; 2], buffer: &mut Vec<u8>, start: usize) -> Result<(), Error> {
        read_up_to(&mut self.bytes, buffer, start + SAMPLE_BYTES)?;
        let sample = &buffer[start..buffer.len().min(start + SAMPLE_BYTES)];
        let is_whole = sample.len() < SAMPLE_BYTES;
        self.ended = false;
        if is_mostly_utf8(sample) {
            self.guessed.get_or_init(|| UTF_8);
            self.mode = Mode::Utf8;
            return Ok(());
        }
        let encoding = legacy_encoding(&[&context, sample].concat(), is_whole);
        self.guessed.get_or_init(|| encoding);
        self.mode = Mode::Other(encoding.new_decoder_without_bom_handling());
        self.raw = buffer.split_off(start);
        Ok(())
    }
}

/// The detector goes by letters, and would take the `£` of `£2` for the Polish letter with the same byte.
/// So it is not shown a sign that stands apart from any word.
fn legacy_encoding(sample: &[u8], is_whole: bool) -> &'static Encoding {
    let is_in_word =
        |at: usize| sample.get(at).is_some_and(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii());
    let is_lone_sign = |at: usize| {
        // One letter may follow, as in `£m` and `°C`.
        let is_word_next = is_in_word(at + 1) && (!sample[at + 1].is_ascii() || is_in_word(at + 2));
        (0x80..0xC0).contains(&sample[at]) && !is_in_word(at.wrapping_sub(1)) && !is_word_next
    };
    let words: Vec<_> =
        (0..sample.len()).map(|at| if is_lone_sign(at) { b' ' } else { sample[at] }).collect();
    let guess = |text: &[u8]| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(text, is_whole);
        detector.guess(None, Utf8Detection::Deny)
    };
    match guess(sample) {
        // In these, a byte that looks like a sign may be half of a character.
        encoding
            if !encoding.is_single_byte() && words.iter().filter(|byte| !byte.is_ascii()).count() > 1 =>
        {
            encoding
        }
        _ if words.is_ascii() => WINDOWS_1252,
        _ => guess(&words),
    }
}

/// UTF-8 with a few damaged bytes is still UTF-8: another reading would garble all the rest.
fn is_mostly_utf8(sample: &[u8]) -> bool {
    if simdutf8::basic::from_utf8(sample).is_ok() {
        return true;
    }
    let (mut sound, mut damaged) = (0, 0);
    for chunk in sample.utf8_chunks() {
        sound += chunk.valid().bytes().filter(|&byte| byte >= 0xC0).count();
        damaged += usize::from(!chunk.invalid().is_empty());
    }
    sound >= damaged
}

/// JSON's marks and CSV's headers are mostly ASCII, which in UTF-16 has a zero for every other byte.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let is_high_half = |high, low| zeros(high) > head.len() / 4 && zeros(low) * 8 <= zeros(high);
    [(UTF_16LE, 1, 0), (UTF_16BE, 0, 1)]
        .into_iter()
        .find_map(|(encoding, high, low)| is_high_half(high, low).then_some(encoding))
}

fn transcode(decoder: &mut encoding_rs::Decoder, mut raw: &[u8], buffer: &mut Vec<u8>) {
    let mut block = [0; 8 << 10];
    loop {
        let (result, read, written) = decoder.decode_to_utf8_without_replacement(raw, &mut block, false);
        buffer.extend_from_slice(&block[..written]);
        raw = &raw[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => buffer.push(INVALID),
        }
    }
}
