//! What kind of file this is, and where its records are, as its first megabytes show.

use std::io::Read;

use super::tree::inside;
use crate::convert::bytes::byte;
use crate::convert::input::Text;
use crate::convert::json::{Syntax, scan, skip};
use crate::convert::names::words;
use crate::convert::{Error, LocatedError};

const WINDOW: usize = 4 << 20;
/// Smaller files are spared the window's memory.
const SMALL: usize = 8 << 10;
/// How many keys deep the records are looked for.
const DEEPEST: usize = 4;

/// What APIs call the array of records.
#[rustfmt::skip]
const LISTS: [&str; 16] = [
    "content", "data", "docs", "documents", "edges", "elements", "entries", "features",
    "hits", "items", "list", "records", "result", "results", "rows", "value",
];
/// Parts of the keys that stand beside it.
#[rustfmt::skip]
const ENVELOPE: [&str; 20] = [
    "count", "cursor", "error", "limit", "link", "meta", "more", "next", "odata", "offset",
    "pag", "prev", "request", "status", "success", "token", "took", "total", "trace", "version",
];

pub enum Content {
    Empty,
    Csv,
    Json { records_at: Vec<String> },
}

pub fn content(file: &mut (dyn Read + Send)) -> Result<Content, Error> {
    let mut text = Text::open(file, None)?;
    let is_small = text.peek(SMALL)?.len() < SMALL;
    let text = text.peek(if is_small { SMALL } else { WINDOW })?;
    let start = scan::space(text, 0);
    let second_line = text[start..].split(|&byte| byte == b'\n').nth(1).unwrap_or_default().trim_ascii();
    let refuse = |what: &str| {
        Err(LocatedError::of_file(format!("the file is {what}, and `infer` reads only JSON and CSV")).into())
    };
    match (byte(text, start), byte(text, scan::space(text, start + 1))) {
        _ if start == text.len() => Ok(Content::Empty),
        (b'{', _) => Ok(Content::Json { records_at: records_at(text, start) }),
        // A header may be `[id],[name]`; 0x1E starts each record of a JSON text sequence.
        (b'[', b'{' | b'[' | b']' | b'"' | b'-' | b'0'..=b'9') | (0x1E, _) => {
            Ok(Content::Json { records_at: Vec::new() })
        }
        (b'[', _) if skip(text, start).is_ok() => Ok(Content::Json { records_at: Vec::new() }),
        (b'<', _) => refuse("HTML or XML"),
        _ if text.starts_with(b"PAR1") || text.starts_with(b"Obj\x01") || text.starts_with(b"ORC\n") => {
            refuse("Parquet, Avro or ORC")
        }
        // A line of something else above JSON does not make it CSV.
        _ if second_line.starts_with(b"{\"") || second_line == b"{" => {
            Ok(Content::Json { records_at: Vec::new() })
        }
        _ => Ok(Content::Csv),
    }
}

/// An array of objects, or an empty one, that only objects surround.
struct Array {
    path: Vec<String>,
    bytes: usize,
    elements: usize,
}

#[derive(Default)]
struct Outline {
    largest: Option<Array>,
    /// The paths of the keys outside arrays.
    keys: Vec<Vec<String>>,
}

/// Tells an envelope around records from a record that has an array: the path is empty for the latter.
fn records_at(text: &[u8], start: usize) -> Vec<String> {
    let mut outline = Outline::default();
    let end = outline.object(text, start, &[]);
    let Some(Array { path, bytes, elements }) = outline.largest else { return Vec::new() };
    let beside = outline
        .keys
        .iter()
        .filter(|keys| !path.starts_with(keys) && path.starts_with(&keys[..keys.len() - 1]));
    let own: Vec<_> = beside.filter_map(|keys| keys.last()).filter(|key| !is_envelope(key)).collect();
    let is_list = path.last().is_some_and(|key| LISTS.contains(&key.to_lowercase().as_str()));
    let has_id = own.iter().any(|key| key.ends_with("Id") || words(key).rsplit('_').next() == Some("id"));
    let is_wrapped = match end {
        Err(syntax) => syntax.at >= text.len(),
        Ok(end) if scan::space(text, end) < text.len() => is_list && own.is_empty(),
        Ok(_) if elements == 0 => is_list && own.is_empty(),
        Ok(end) => !has_id && (is_list || own.is_empty() || (elements > 1 && 4 * bytes > 3 * (end - start))),
    };
    if is_wrapped { path } else { Vec::new() }
}

fn is_envelope(key: &str) -> bool {
    words(key).split('_').any(|word| ENVELOPE.iter().any(|part| word.starts_with(part) && word != "country"))
}

impl Outline {
    fn object(&mut self, text: &[u8], at: usize, parents: &[String]) -> Result<usize, Syntax> {
        const MOST_KEYS: usize = 1_000;
        scan::items(text, at, b'}', |at| {
            let (end, escapes, value) = scan::key(text, at)?;
            if self.keys.len() == MOST_KEYS || end - at > MOST_KEYS {
                return skip(text, value);
            }
            let key = String::from_utf8_lossy(inside(&text[at..end], escapes, &mut Vec::new())).into_owned();
            let path = [parents, &[key]].concat();
            self.keys.push(path.clone());
            match (byte(text, value), byte(text, scan::space(text, value + 1))) {
                (b'{', _) if path.len() < DEEPEST => self.object(text, value, &path),
                (b'[', b'{' | b']') => self.array(text, value, path),
                _ => skip(text, value),
            }
        })
    }

    fn array(&mut self, text: &[u8], at: usize, path: Vec<String>) -> Result<usize, Syntax> {
        let mut elements = 0;
        let end = scan::items(text, at, b']', |at| {
            elements += 1;
            skip(text, at)
        });
        let bytes = end.unwrap_or(text.len()) - at;
        if self.largest.as_ref().is_none_or(|largest| bytes > largest.bytes) {
            self.largest = Some(Array { path, bytes, elements });
        }
        end
    }
}
