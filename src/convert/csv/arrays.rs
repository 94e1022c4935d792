//! Arrays as databases write them into a cell, turned into JSON.

use crate::convert::bytes::{close, write_string};

/// PostgreSQL's `{a,"b,c",NULL}`; `None` for any other text, and for an array of arrays.
pub fn from_postgres(text: &[u8]) -> Option<Vec<u8>> {
    let mut rest = text.strip_prefix(b"{")?.strip_suffix(b"}")?.trim_ascii();
    let mut json = vec![b'['];
    while !rest.is_empty() {
        let length =
            if rest[0] == b'"' { quoted_element(rest, &mut json)? } else { bare_element(rest, &mut json)? };
        json.push(b',');
        rest = match rest[length..].trim_ascii_start() {
            [] => &[],
            [b',', more @ ..] if !more.is_empty() => more.trim_ascii_start(),
            _ => return None,
        };
    }
    close(&mut json, b']');
    Some(json)
}

/// Writes the element that `text` starts with, and returns its length.
fn quoted_element(text: &[u8], json: &mut Vec<u8>) -> Option<usize> {
    let (mut element, mut at) = (Vec::new(), 1);
    while *text.get(at)? != b'"' {
        at += usize::from(text[at] == b'\\');
        element.push(*text.get(at)?);
        at += 1;
    }
    write_string(&element, json);
    Some(at + 1)
}

fn bare_element(text: &[u8], json: &mut Vec<u8>) -> Option<usize> {
    let length = memchr::memchr(b',', text).unwrap_or(text.len());
    match text[..length].trim_ascii() {
        element if element.is_empty() || element.iter().any(|byte| b"{}\"\\".contains(byte)) => return None,
        element if element.eq_ignore_ascii_case(b"null") => json.extend_from_slice(b"null"),
        element => write_string(element, json),
    }
    Some(length)
}

/// Hive's elements, which have the byte 2 between them.
pub fn from_hive(text: &[u8]) -> Vec<u8> {
    let mut json = vec![b'['];
    for element in text.split(|&byte| byte == 2) {
        if element == b"\\N" {
            json.extend_from_slice(b"null")
        } else {
            write_string(element, &mut json)
        }
        json.push(b',');
    }
    close(&mut json, b']');
    json
}
