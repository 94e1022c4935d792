//! Guesses where a record starts near the end of a chunk.

use super::{scan, shapes};
use crate::config::{Shape, Table};
use crate::convert::Error;
use crate::convert::bytes::byte;
use crate::convert::input::Text;
use crate::convert::pipeline::Chunks;
use crate::convert::position::{TextOffset, last_line_start};

/// The chunks of `text`, with each row as an object whatever the table's `shape`.
pub fn chunks<'a>(text: Text<'a>, table: &'a Table, size: usize) -> Result<Chunks<'a>, Error> {
    let text = if table.shape == Shape::Objects { text } else { shapes::as_objects(text, table)? };
    Ok(Chunks::new(text, TextOffset::START, size, Box::new(cut)))
}

/// An offset that follows a line break or holds `{`.
fn cut(text: &[u8], mut window: usize) -> Option<usize> {
    // Within one value, a comma would stand between the two braces.
    let between_lines =
        |&start: &usize| byte(text, start) == b'{' && text[..start].trim_ascii_end().ends_with(b"}");
    if let Some(start) = last_line_start(text).filter(between_lines) {
        return Some(start);
    }
    loop {
        let found = outermost_object(text, text.len().saturating_sub(window));
        if found.is_some() || window >= text.len() {
            return found;
        }
        window *= 8;
    }
}

/// The last of the least deeply nested objects after `from` that follow another item.
fn outermost_object(text: &[u8], from: usize) -> Option<usize> {
    // Inside a string the quote would be escaped, so from here on it is clear what is in one.
    let opens_object = |&brace: &usize| {
        let quote = scan::space(text, brace + 1);
        byte(text, quote) == b'"' && !matches!(byte(text, quote + 1), b',' | b':' | b'}' | b']')
    };
    let mut at = memchr::memchr_iter(b'{', &text[from..]).map(|found| from + found).find(opens_object)?;
    let (mut depth, mut lowest, mut found) = (0, 0, None);
    while let Some(&next) = text.get(at) {
        match next {
            b'"' => at = scan::string(text, at).map_or_else(|syntax| syntax.at, |(end, _)| end - 1),
            b'{' if depth == lowest && matches!(text[..at].trim_ascii_end().last(), Some(b',' | b'}')) => {
                (found, depth) = (Some(at), depth + 1);
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == lowest => (found, depth, lowest) = (None, depth - 1, lowest - 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    found
}
