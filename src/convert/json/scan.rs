//! JSON's tokens. Each function takes a text and an offset, and returns the offset after its token.

use crate::convert::bytes::{byte, find_special, skip_digits};
use crate::convert::error::quoted;
use crate::convert::position::line_end;

/// Where a text stops being JSON. At the text's end, more text may fix it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syntax {
    pub at: usize,
    pub expected: Expected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Record,
    NextRecord,
    Value,
    Key,
    Colon,
    CommaOrBrace,
    CommaOrBracket,
    Digit,
    Escape,
    Quote,
    LessDepth,
}

impl Expected {
    pub fn comma_or(closing: u8) -> Self {
        if closing == b'}' { Self::CommaOrBrace } else { Self::CommaOrBracket }
    }

    #[cold]
    pub fn at<T>(self, at: usize) -> Result<T, Syntax> {
        Err(Syntax { at, expected: self })
    }
}

impl Syntax {
    pub fn describe(self, text: &[u8]) -> String {
        let expected = match self.expected {
            Expected::Record => "an object, which starts with {",
            Expected::NextRecord => "the end of the line or another object",
            Expected::Value => "a value",
            Expected::Key => "a key in double quotes",
            Expected::Colon => "a colon",
            Expected::CommaOrBrace => "a comma or }",
            Expected::CommaOrBracket => "a comma or ]",
            Expected::Digit => "a digit",
            Expected::Escape => "one of JSON's escapes after the backslash",
            Expected::Quote => "a closing quote, with no bare control character before it",
            Expected::LessDepth => {
                return "the JSON is nested deeper than the limit of 500 levels".to_owned();
            }
        };
        let rest = &text[self.at.min(text.len())..];
        let rest = &rest[..rest.len().min(256)];
        let found = match &rest[..line_end(rest, 0).unwrap_or(rest.len())] {
            [] => "the end of the line".to_owned(),
            rest => quoted(rest),
        };
        let is_table =
            matches!(self.expected, Expected::Record) && rest.iter().any(|byte| b",;\t|".contains(byte));
        let fix = if is_table && !rest.contains(&b'{') { "; for a CSV file, set `format: CSV`" } else { "" };
        format!("this is not JSON: expected {expected}, found {found}{fix}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Escapes {
    None,
    Some,
    /// One stands for half of a surrogate pair, which is no character.
    HalfPair,
}

#[inline(always)]
pub fn space(text: &[u8], mut at: usize) -> usize {
    // Nearly always there is none, or one.
    if byte(text, at) > b' ' {
        return at;
    } else if byte(text, at) == b' ' && byte(text, at + 1) > b' ' {
        return at + 1;
    }
    while matches!(byte(text, at), b' ' | b'\n' | b'\r' | b'\t') {
        at += 1;
    }
    at
}

/// The string whose opening quote is at `at`.
#[inline(always)]
pub fn string(text: &[u8], at: usize) -> Result<(usize, Escapes), Syntax> {
    let stop = find_special(text, at + 1);
    if byte(text, stop) == b'"' { Ok((stop + 1, Escapes::None)) } else { escaped_string(text, stop) }
}

fn escaped_string(text: &[u8], mut at: usize) -> Result<(usize, Escapes), Syntax> {
    let mut escapes = Escapes::Some;
    loop {
        at = match (byte(text, at), byte(text, at + 1)) {
            (b'"', _) => return Ok((at + 1, escapes)),
            (b'\\', _) if let Some(length) = usual_escape(&text[at..]) => at + length,
            (b'\\', b'u') => {
                let (character, end) = unicode_escape(text, at)?;
                escapes = if character.is_some() { escapes } else { Escapes::HalfPair };
                end
            }
            (b'\\', _) => return Expected::Escape.at(at + 1),
            _ => return Expected::Quote.at(at),
        };
        at = find_special(text, at);
    }
}

/// The length of the escape that `text` starts with, if it is sound and stands for a character.
#[inline(always)]
pub fn usual_escape(text: &[u8]) -> Option<usize> {
    match *text {
        [_, b'u', b'd' | b'D', high @ (b'8'..), c, d, ref rest @ ..] => match *rest {
            [b'\\', b'u', b'd' | b'D', b'c'..=b'f' | b'C'..=b'F', e, f, ..] => {
                (matches!(high, b'8' | b'9' | b'a' | b'b' | b'A' | b'B') & are_hex([c, d, e, f]))
                    .then_some(12)
            }
            _ => None,
        },
        [_, b'u', a, b, c, d, ..] => are_hex([a, b, c, d]).then_some(6),
        [_, b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => Some(2),
        _ => None,
    }
}

/// Takes no branch, since digits and letters follow each other in no order.
#[inline(always)]
fn are_hex(digits: [u8; 4]) -> bool {
    const IS_HEX: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0);
        while byte < table.len() {
            table[byte] = (byte as u8).is_ascii_hexdigit();
            byte += 1;
        }
        table
    };
    digits.into_iter().fold(true, |all, digit| all & IS_HEX[usize::from(digit)])
}

/// The `\u` escape at `at`, with the next if they are a pair.
fn unicode_escape(text: &[u8], at: usize) -> Result<(Option<char>, usize), Syntax> {
    let unit = |at: usize| {
        (at + 2..at + 6).try_fold(0, |unit, at| match char::from(byte(text, at)).to_digit(16) {
            Some(digit) => Ok(unit * 16 + digit),
            None => Expected::Escape.at(at),
        })
    };
    let first = unit(at)?;
    if (0xD800..0xDC00).contains(&first)
        && text[at + 6..].starts_with(b"\\u")
        && let second @ 0xDC00..0xE000 = unit(at + 6)?
    {
        return Ok((char::from_u32(0x10000 + ((first - 0xD800) << 10) + (second - 0xDC00)), at + 12));
    }
    Ok((char::from_u32(first), at + 6))
}

/// Appends the text that a checked string's inside stands for. Half a pair becomes U+FFFD.
pub fn unescape(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = memchr::memchr(b'\\', text) {
        out.extend_from_slice(&text[..at]);
        let (character, end) = match byte(text, at + 1) {
            b'u' => unicode_escape(text, at).unwrap_or((None, at + 2)),
            b'b' => (Some('\u{8}'), at + 2),
            b'f' => (Some('\u{C}'), at + 2),
            b'n' => (Some('\n'), at + 2),
            b'r' => (Some('\r'), at + 2),
            b't' => (Some('\t'), at + 2),
            other => (Some(char::from(other)), at + 2),
        };
        let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
        out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        text = text.get(end..).unwrap_or_default();
    }
    out.extend_from_slice(text);
}

/// A number, `true`, `false` or `null`; or `NaN` or an infinity, which Python writes.
#[inline(always)]
pub fn bare(text: &[u8], at: usize) -> Result<usize, Syntax> {
    match byte(text, at) {
        b'0'..=b'9' => number(text, at),
        b't' => word(text, at, b"true"),
        b'f' => word(text, at, b"false"),
        b'n' => word(text, at, b"null"),
        b'-' if byte(text, at + 1) == b'I' => word(text, at, b"-Infinity"),
        b'-' => number(text, at + 1),
        b'N' => word(text, at, b"NaN"),
        b'I' => word(text, at, b"Infinity"),
        _ => Expected::Value.at(at),
    }
}

pub fn is_non_finite(token: &[u8]) -> bool {
    matches!(token.last(), Some(b'N' | b'y'))
}

#[inline(always)]
fn word<const N: usize>(text: &[u8], at: usize, word: &[u8; N]) -> Result<usize, Syntax> {
    match &text[at..] {
        rest if rest.first_chunk() == Some(word) => Ok(at + N),
        rest if word.starts_with(rest) => Expected::Value.at(text.len()),
        _ => Expected::Value.at(at),
    }
}

#[inline(always)]
fn number(text: &[u8], at: usize) -> Result<usize, Syntax> {
    let digits = |at| match skip_digits(text, at) {
        end if end == at => Expected::Digit.at(at),
        end => Ok(end),
    };
    let mut end = if byte(text, at) == b'0' { at + 1 } else { digits(at)? };
    if byte(text, end) == b'.' {
        end = digits(end + 1)?;
    }
    if matches!(byte(text, end), b'e' | b'E') {
        end = digits(end + 1 + usize::from(matches!(byte(text, end + 1), b'+' | b'-')))?;
    }
    Ok(end)
}

/// A key and the colon after it. Returns where the key ends and where its value starts.
#[inline(always)]
pub fn key(text: &[u8], at: usize) -> Result<(usize, Escapes, usize), Syntax> {
    if byte(text, at) != b'"' {
        return Expected::Key.at(at);
    }
    let (end, escapes) = string(text, at)?;
    let colon = space(text, end);
    if byte(text, colon) == b':' {
        Ok((end, escapes, space(text, colon + 1)))
    } else {
        Expected::Colon.at(colon)
    }
}

/// The way through an object or an array.
enum Next {
    /// A member or an element starts here.
    Item(usize),
    /// The closing bracket is just before this.
    End(usize),
}

/// Enters the object or array whose opening bracket is at `at`.
#[inline(always)]
fn first(text: &[u8], at: usize, closing: u8) -> Next {
    let at = space(text, at + 1);
    if byte(text, at) == closing { Next::End(at + 1) } else { Next::Item(at) }
}

/// Goes on after a member or an element that ends at `at`.
#[inline(always)]
fn next(text: &[u8], at: usize, closing: u8) -> Result<Next, Syntax> {
    let at = space(text, at);
    match byte(text, at) {
        b',' => Ok(Next::Item(space(text, at + 1))),
        found if found == closing => Ok(Next::End(at + 1)),
        _ => Expected::comma_or(closing).at(at),
    }
}

/// Calls `item` at the start of each member or element; it returns where that ends.
#[inline(always)]
pub fn items<E: From<Syntax>>(
    text: &[u8],
    at: usize,
    closing: u8,
    mut item: impl FnMut(usize) -> Result<usize, E>,
) -> Result<usize, E> {
    let mut place = first(text, at, closing);
    loop {
        match place {
            Next::Item(at) => place = next(text, item(at)?, closing)?,
            Next::End(end) => return Ok(end),
        }
    }
}
