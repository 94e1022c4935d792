//! What may stand between records outside any array, and when an error costs only its line.

use super::scan::{self, Expected, Syntax};
use crate::convert::bytes::byte;
use crate::convert::pipeline::{Ending, Piece};
use crate::convert::position::line_end;

/// The length of a mark that means nothing between records: a comma, the record separator of
/// RFC 7464, the end-of-file mark of DOS, or the byte-order mark of a file that was appended.
#[inline]
pub fn separator(text: &[u8]) -> Option<usize> {
    match text {
        [b',' | 0x1E | 0x1A, ..] => Some(1),
        [0xEF, 0xBB, 0xBF, ..] => Some(3),
        _ => None,
    }
}

/// Checks what follows a record that ends at `end`. In `{"a":1},"b":2}` no part may load.
#[inline]
pub fn check_rest(piece: Piece<'_>, end: usize) -> Result<usize, Syntax> {
    let mut at = end;
    loop {
        match &piece.text[at..] {
            [b'\n' | b'\r' | b'{' | b'[', ..] => return Ok(end),
            [] if piece.ending != Ending::Ragged => return Ok(end),
            [b' ' | b'\t', ..] => at += 1,
            rest => match separator(rest) {
                Some(length) => at += length,
                None => return Expected::NextRecord.at(at),
            },
        }
    }
}

/// The end of the line at `start`, if that line is all that `syntax` spoils.
/// Otherwise the error stands, or one at the text's end that asks for more of it.
pub fn broken_line_end(piece: Piece<'_>, start: usize, syntax: Syntax) -> Result<usize, Syntax> {
    let text = piece.text;
    let more_follows = piece.ending != Ending::File;
    let wait = Syntax { at: text.len(), ..syntax };
    let end_of = |at| line_end(text, at).map_or(if more_follows { Err(wait) } else { Ok(text.len()) }, Ok);
    // In a line of several records, there is no telling how many are lost.
    if holds_several(&text[start..end_of(start).unwrap_or(text.len())]) {
        return Err(syntax);
    }
    let end = end_of(start)?;
    if syntax.at >= text.len() && (more_follows || end == text.len()) {
        return Err(syntax);
    }
    let line = text[start..end].trim_ascii_end();
    let is_open = syntax.at > end || matches!(line.last(), Some(b'{' | b'[' | b',' | b':'));
    if is_open && matches!(text[start], b'{' | b'[') {
        // The inner lines of a pretty-printed record must not pass for records.
        let next = scan::space(text, end);
        let next_end = end_of(next)?;
        let next_line = text[next..next_end].trim_ascii_end();
        let is_indented = !next_line.is_empty() && matches!(text[next - 1], b' ' | b'\t');
        let looks_inner = matches!(next_line, [b'"' | b'}' | b']' | b',', ..] | [.., b','] | [b'{']);
        if is_indented || looks_inner || syntax.at > scan::space(text, next_end) {
            return Err(syntax);
        }
    }
    Ok(end)
}

fn holds_several(line: &[u8]) -> bool {
    memchr::memchr_iter(b'}', line).any(|brace| byte(line, scan::space(line, brace + 1)) == b'{')
}
