//! Values that come wrapped in their type, as MongoDB and DynamoDB write them, or inside a string.

use std::ops::Range;

use jiff::Timestamp;

use super::{scan, walk};
use crate::convert::bytes::{byte, close};
use crate::convert::limits::DEPTH;

/// The key, without its quotes, and the value of an object that has exactly one member.
fn only_member(text: &[u8], at: usize) -> Option<(&[u8], Range<usize>)> {
    if byte(text, at) != b'{' {
        return None;
    }
    let key = scan::space(text, at + 1);
    let (key_end, _, value) = scan::key(text, key).ok()?;
    let end = walk::skip(text, value).ok()?;
    (byte(text, scan::space(text, end)) == b'}').then(|| (&text[key + 1..key_end - 1], value..end))
}

/// The JSON number that a string holds; any other value as it is.
fn unquoted(value: &[u8]) -> &[u8] {
    match value {
        [b'"', digits @ .., b'"'] if scan::bare(digits, 0) == Ok(digits.len()) => digits,
        _ => value,
    }
}

/// The plain JSON for a value in MongoDB's Extended JSON, such as `{"$numberLong": "1"}`.
pub fn mongodb(text: &[u8], at: usize) -> Option<Vec<u8>> {
    if !text.get(scan::space(text, at + 1)..)?.starts_with(b"\"$") {
        return None;
    }
    let (key, value) = only_member(text, at)?;
    let member = |key| {
        let [found] = walk::find_members(text, value.start, [key]).ok()?;
        Some(&text[found?..walk::skip(text, found?).ok()?])
    };
    let instant = |count: &[u8], unit: i64| {
        let count: i64 = str::from_utf8(unquoted(count)).ok()?.parse().ok()?;
        Some(format!("\"{}\"", Timestamp::from_millisecond(count.checked_mul(unit)?).ok()?).into_bytes())
    };
    match (key, &text[value.clone()]) {
        (b"$oid" | b"$uuid" | b"$symbol" | b"$date", string @ [b'"', ..]) => Some(string.into()),
        (b"$numberInt" | b"$numberLong" | b"$numberDouble" | b"$numberDecimal", number @ [b'"', ..]) => {
            Some(unquoted(number).into())
        }
        (b"$date", [b'{', ..]) => instant(member("$numberLong")?, 1),
        (b"$date", millis) => instant(millis, 1),
        (b"$binary", _) => member("base64").filter(|found| found.starts_with(b"\"")).map(Vec::from),
        (b"$undefined", b"true") => Some(b"null".into()),
        _ => None,
    }
}

/// Writes the plain JSON for one of DynamoDB's attribute values, such as `{"N": "1"}`.
/// After `None`, `out` may hold a part of it.
pub fn dynamodb(text: &[u8], at: usize, out: &mut Vec<u8>) -> Option<()> {
    attribute(text, at, DEPTH, out)
}

/// Likewise for an object of such values.
pub fn dynamodb_item(text: &[u8], at: usize, out: &mut Vec<u8>) -> Option<()> {
    attributes(text, at, DEPTH, out)
}

fn attribute(text: &[u8], at: usize, depth: usize, out: &mut Vec<u8>) -> Option<()> {
    let (kind, value) = only_member(text, at)?;
    match (kind, &text[value.clone()]) {
        (b"S" | b"B", plain @ [b'"', ..]) | (b"BOOL", plain @ (b"true" | b"false")) => {
            out.extend_from_slice(plain)
        }
        (b"N", number @ [b'"', ..]) => out.extend_from_slice(unquoted(number)),
        (b"NULL", b"true") => out.extend_from_slice(b"null"),
        (b"M", _) => attributes(text, value.start, depth.checked_sub(2)?, out)?,
        (b"L" | b"SS" | b"BS" | b"NS", [b'[', ..]) => {
            out.push(b'[');
            for element in walk::elements(text, value.start).ok()? {
                match kind {
                    b"L" => attribute(text, element.start, depth.checked_sub(2)?, out)?,
                    b"NS" => out.extend_from_slice(unquoted(&text[element])),
                    _ => out.extend_from_slice(&text[element]),
                }
                out.push(b',');
            }
            close(out, b']');
        }
        _ => return None,
    }
    Some(())
}

fn attributes(text: &[u8], at: usize, depth: usize, out: &mut Vec<u8>) -> Option<()> {
    let mut are_sound = byte(text, at) == b'{';
    out.push(b'{');
    walk::members(text, at, |key, value| {
        out.extend_from_slice(key);
        out.push(b':');
        are_sound = are_sound && attribute(text, value.start, depth, out).is_some();
        out.push(b',');
    })
    .ok()?;
    close(out, b'}');
    are_sound.then_some(())
}

/// The object or array that the string at `at` holds, and where the string ends.
pub fn in_string(text: &[u8], at: usize) -> Option<(Vec<u8>, usize)> {
    if byte(text, at) != b'"' || !matches!(byte(text, at + 1), b'{' | b'[') {
        return None;
    }
    let (end, _) = scan::string(text, at).ok().filter(|&(_, escapes)| escapes != scan::Escapes::HalfPair)?;
    let mut inner = Vec::new();
    scan::unescape(&text[at + 1..end - 1], &mut inner);
    (scan::space(&inner, walk::skip(&inner, 0).ok()?) == inner.len()).then_some((inner, end))
}
