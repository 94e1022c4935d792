//! Makes a plain object of a record that holds its row in some other way.

use super::error::{RecordResult, shown_value};
use super::{walk, wrapper};
use crate::config::{Envelope, Format, Table};
use crate::convert::bytes::{byte, close};
use crate::convert::error::DataError;

/// Whether the record at `at` has to go through [`unwrap`].
#[inline(always)]
pub fn is_wrapped(table: &Table, text: &[u8], at: usize) -> bool {
    table.envelope.is_some() || (byte(text, at) == b'"' && table.format != Format::Source)
}

/// The JSON of the row in the record at `at`. Change events are not for this, as they make other than one row.
pub fn unwrap(envelope: Option<Envelope>, text: &[u8], at: usize) -> RecordResult<Vec<u8>> {
    if let Some((record, _)) = wrapper::in_string(text, at) {
        return if envelope.is_some() { unwrap(envelope, &record, 0) } else { Ok(record) };
    }
    let (row, expected) = match envelope {
        Some(Envelope::DynamoDb) => {
            (item(text, at), "a DynamoDB item, whose values are like {\"S\": \"text\"}")
        }
        Some(Envelope::GeoJson) => (feature(text, at), "a GeoJSON Feature"),
        _ => (None, "a record, which is an object"),
    };
    row.ok_or_else(|| DataError::new(format!("expected {expected}, found {}", shown_value(text, at))).into())
}

/// An export has each item under `Item`, and a scan has them bare.
fn item(text: &[u8], at: usize) -> Option<Vec<u8>> {
    let plain = |at| {
        let mut row = Vec::new();
        wrapper::dynamodb_item(text, at, &mut row).map(|()| row)
    };
    plain(at).or_else(|| plain(walk::find_members(text, at, ["Item"]).ok()?[0]?))
}

fn feature(text: &[u8], at: usize) -> Option<Vec<u8>> {
    let [kind, properties] = walk::find_members(text, at, ["type", "properties"]).ok()?;
    if !text[kind?..].starts_with(b"\"Feature\"") {
        return None;
    }
    let properties = properties.filter(|&at| byte(text, at) == b'{');
    let mut members = Vec::new();
    if let Some(at) = properties {
        walk::members(text, at, |key, value| members.push((key.to_vec(), value))).ok()?;
    }
    walk::members(text, at, |key, value| {
        let is_spent = matches!(key, b"\"type\"" | b"\"bbox\"")
            || (key == b"\"properties\""
                && (properties.is_some() || matches!(&text[value.clone()], b"null" | b"[]")));
        if !is_spent {
            let is_taken = members.iter().any(|(property, _)| property.eq_ignore_ascii_case(key));
            members.push((if is_taken { [b"\"feature_", &key[1..]].concat() } else { key.to_vec() }, value));
        }
    })
    .ok()?;
    let mut row = vec![b'{'];
    for (key, value) in members {
        [&key[..], b":", &text[value], b","].iter().for_each(|part| row.extend_from_slice(part));
    }
    close(&mut row, b'}');
    Some(row)
}
