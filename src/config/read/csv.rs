//! The keys under `csv`.

use super::node::{Checked, Entry};
use crate::config::yaml::Node;
use crate::config::{CsvOptions, Delimiter, keys};

pub fn options(entry: &Entry) -> CsvOptions {
    let delimiter = entry.read("delimiter", delimiter);
    let usual = match entry.read("dialect", |node| node.word("a dialect", keys::EXPORTS)) {
        Some(export) => export.options(delimiter),
        None => CsvOptions { delimiter, ..CsvOptions::default() },
    };
    let quote = entry.read("quote", optional_mark).unwrap_or(usual.quote);
    let rows = |key, least, most| entry.read(key, |node| node.count(least..=most)).map(|rows| rows as usize);
    let flag = |key| entry.read(key, Node::flag);
    let mut options = CsvOptions {
        quote,
        // A quote that escapes itself is the doubling that always applies.
        escape: entry
            .read("escape", optional_mark)
            .unwrap_or(usual.escape)
            .filter(|&escape| Some(escape) != quote),
        trim: flag("trim").unwrap_or_default(),
        comment: entry.read("comment", line_start),
        skip_rows: rows("skip_rows", 0, 1_000_000).unwrap_or(0),
        header: flag("header"),
        header_prefix: entry.read("header_prefix", line_start),
        header_rows: rows("header_rows", 1, 10).unwrap_or(1),
        row_names: flag("row_names").unwrap_or_default(),
        skip_after_header: rows("skip_after_header", 0, 10),
        jagged_rows: flag("jagged_rows").unwrap_or_default(),
        drop_rows: entry.read("drop_rows", |node| node.each(row_pattern)).unwrap_or_default(),
        footer: entry.read("footer", |node| node.each(row_pattern)),
        null_values: entry.read("null_values", |node| node.each(Node::string)).unwrap_or_default(),
        decimal_comma: flag("decimal_comma"),
        ..usual
    };
    let mut marks = options.quote.iter().chain(&options.escape);
    if options.delimiter.is_some_and(|delimiter| marks.any(|mark| delimiter.as_bytes().contains(mark))) {
        entry.refuse(&["delimiter"], "is also the quote or the escape", "give each its own character");
    }
    let describes_header = options.header_prefix.is_some()
        || options.header_rows > 1
        || options.row_names
        || options.skip_after_header.is_some_and(|rows| rows > 0);
    if describes_header && options.header.replace(true) == Some(false) {
        let keys = ["header_prefix", "header_rows", "row_names", "skip_after_header"];
        entry.refuse(&keys, "needs a header, but `header` is false", "remove one of the two");
    }
    options
}

fn delimiter(node: &Node) -> Checked<Delimiter> {
    let text = node.text()?;
    let named = keys::DELIMITERS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    let delimiter = match named {
        Some((_, "")) => Some(Delimiter::WHITESPACE),
        Some((_, mark)) => Delimiter::new(mark.as_bytes()),
        None => control_character(text).map(Delimiter::from).or_else(|| Delimiter::new(text.as_bytes())),
    };
    let fix = "give up to 8 bytes in quotes, such as \";\", \"||\" or \"\\x01\"; or `tab`, or `whitespace`";
    delimiter.ok_or_else(|| node.is_not("a delimiter", fix))
}

/// An escape that YAML or a shell has left as it was typed: `\t`, `\x01`, `\u0001` or `\001`.
fn control_character(text: &str) -> Option<u8> {
    let code = match text.strip_prefix('\\')?.split_at_checked(1)? {
        ("t" | "T", "") => b'\t',
        ("x" | "u", digits) => u8::from_str_radix(digits, 16).ok()?,
        _ => u8::from_str_radix(&text[1..], 8).ok()?,
    };
    (code.is_ascii() && code != b'\n' && code != b'\r').then_some(code)
}

fn optional_mark(node: &Node) -> Checked<Option<u8>> {
    match node.text()?.to_ascii_lowercase().as_bytes() {
        b"" | b"none" | b"false" => Ok(None),
        b"tab" | br"\t" => Ok(Some(b'\t')),
        &[mark] if !mark.is_ascii_alphanumeric() && !b"\r\n".contains(&mark) => Ok(Some(mark)),
        _ => Err(node.is_not("one ASCII mark", "give one in quotes, such as \"'\", or `none`")),
    }
}

fn line_start(node: &Node) -> Checked<String> {
    node.legal("the start of a line", |text| match text.trim().is_empty() || text.contains(['\n', '\r']) {
        true => Err("give it in quotes, such as \"#\"".into()),
        false => Ok(()),
    })
}

fn row_pattern(node: &Node) -> Checked<String> {
    node.legal("a pattern for some rows", |text| {
        match !text.is_empty() && text.trim_matches('*').is_empty() {
            true => {
                Err("it matches every row; give the text of a row's first cell, such as \"Total*\"".into())
            }
            false => Ok(()),
        }
    })
}
