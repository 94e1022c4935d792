//! What the records have held under each key, at every depth.

use std::collections::HashMap;

use jiff::tz::TimeZone;

use super::dates::{Dates, Patterns};
use super::kinds::Kinds;
use crate::config::names::{MOST_COLUMNS, MOST_NESTING};
use crate::convert::bytes::byte;
use crate::convert::csv::OwnedCell;
use crate::convert::json::scan::{self, Escapes};
use crate::convert::json::{Syntax, skip, walk, wrapper};
use crate::convert::value::is_shape;
use crate::schema::{Field, FieldType, Mode};

/// A nested object with more keys than this is taken for a map, whose keys are data.
const MOST_MEMBERS: usize = 500;
/// Nested keys that are followed at once. It bounds the survey's memory.
const MOST_KEYS: usize = 3 * MOST_COLUMNS;
/// The converter finds no column for a longer key, even if it is written in escapes.
const LONGEST_KEY: usize = 990;

/// The values of one key. Elements of arrays count as its values too.
#[derive(Debug, Default)]
pub struct Seen {
    pub kinds: Kinds,
    /// The keys of those that were objects.
    pub object: Option<Members>,
    /// Whether some value was an array with elements, and whether one was an empty array.
    pub repeated: bool,
    pub has_empty_array: bool,
    /// Whether some value was a string that holds an object, or an object that is a GeoJSON geometry.
    pub has_json_text: bool,
    pub has_geometry: bool,
    /// Whether some value was an object as such, and no geometry.
    pub has_plain_object: bool,
    /// The type that a Parquet or Avro file states, and whether it states an array.
    pub declared: Option<(FieldType, Mode)>,
    /// Whether some value fits no type but JSON.
    pub opaque: bool,
}

#[derive(Debug)]
pub struct Member {
    pub key: String,
    pub seen: Seen,
    family: usize,
}

/// The keys that differ only in letter case.
#[derive(Debug, Default)]
struct Family {
    /// The object in which one was last met, and which.
    last: (u64, usize),
    clashes: bool,
}

/// The keys of some objects, in the order in which they first came.
#[derive(Debug, Default)]
pub struct Members {
    pub list: Vec<Member>,
    by_key: HashMap<Box<[u8]>, usize>,
    families: Vec<Family>,
    by_lower_case: HashMap<String, usize>,
    objects: u64,
}

impl Members {
    pub fn keys(&self) -> impl Iterator<Item = (&str, &Seen)> {
        self.list.iter().map(|member| (member.key.as_str(), &member.seen))
    }

    pub fn begin_object(&mut self) {
        self.objects += 1;
    }

    /// The index of a key of the current object; `None` if it is new and there are `most` already.
    pub fn index(&mut self, key: &[u8], most: usize) -> Option<usize> {
        let index = match self.by_key.get(key) {
            Some(&index) => index,
            None if self.list.len() >= most || key.len() > LONGEST_KEY => return None,
            None => self.add(key),
        };
        let family = &mut self.families[self.list[index].family];
        family.clashes |= family.last.0 == self.objects && family.last.1 != index;
        family.last = (self.objects, index);
        Some(index)
    }

    fn add(&mut self, bytes: &[u8]) -> usize {
        let key = String::from_utf8_lossy(bytes).into_owned();
        let family = *self.by_lower_case.entry(key.to_lowercase()).or_insert(self.families.len());
        if family == self.families.len() {
            self.families.push(Family::default());
        }
        self.by_key.insert(bytes.into(), self.list.len());
        self.list.push(Member { key, seen: Seen::default(), family });
        self.list.len() - 1
    }

    /// Whether one object had both this key and one that differs from it only in letter case.
    pub fn clashes(&self, member: &Member) -> bool {
        self.families[member.family].clashes
    }

    /// Enters the fields that a file states, whether or not it has values for them.
    pub fn declare(&mut self, fields: &[Field]) {
        self.begin_object();
        for field in fields {
            let Some(index) = self.index(field.name.as_bytes(), MOST_COLUMNS) else { continue };
            let seen = &mut self.list[index].seen;
            let kind = seen.declared.map_or(field.kind, |(earlier, _)| wider(earlier, field.kind));
            seen.declared = Some((kind, field.mode));
            if field.kind == FieldType::Record {
                seen.object.get_or_insert_default().declare(&field.fields);
            }
        }
    }

    fn count(&self) -> usize {
        self.list.iter().map(|member| 1 + member.seen.object.as_ref().map_or(0, Self::count)).sum()
    }
}

/// A type that holds the values of both.
fn wider(one: FieldType, other: FieldType) -> FieldType {
    use FieldType::{BigNumeric, Float64, Int64, Json, Numeric, Record};
    let rank = |kind| [Int64, Numeric, BigNumeric, Float64].iter().position(|&number| number == kind);
    match (rank(one), rank(other)) {
        _ if one == other => one,
        (Some(a), Some(b)) => {
            if a > b {
                one
            } else {
                other
            }
        }
        _ if [one, other].iter().any(|kind| matches!(kind, Json | Record)) => Json,
        _ => FieldType::String,
    }
}

/// Enters values into the tree. Its functions take JSON and an offset, and return where the value ends.
pub struct Observer {
    pub dates: Dates,
    /// The nested keys that the tree holds.
    keys: usize,
    /// Whether a value may be taken for what it wraps or spells, as `infer` may and `unknown_fields: add` may not.
    looks_inside: bool,
    /// Cells that are null by the table's keys.
    pub null_values: Vec<String>,
    unescaped: Vec<u8>,
    scratch: Vec<u8>,
}

impl Observer {
    pub fn new(zone: &TimeZone, patterns: Patterns) -> Self {
        let (dates, looks_inside) = (Dates::new(zone, patterns), patterns == Patterns::Tried);
        Self {
            dates,
            keys: 0,
            looks_inside,
            null_values: Vec::new(),
            unescaped: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// With `quotes_text`, digits in quotes are text.
    pub fn cell(&mut self, kinds: &mut Kinds, cell: &OwnedCell, quotes_text: bool) {
        match &cell.text {
            text if self.is_null(text) => {}
            text if cell.quoted && quotes_text => kinds.string(text, &self.dates, &mut self.scratch),
            text => kinds.cell(text, cell.quoted, &self.dates, &mut self.scratch),
        }
    }

    pub fn is_null(&self, text: &[u8]) -> bool {
        self.null_values.iter().any(|null| null.as_bytes() == text.trim_ascii())
    }

    /// Returns false if the record is no object, or has keys that a table has no room for.
    pub fn record(&mut self, members: &mut Members, text: &[u8]) -> bool {
        byte(text, 0) == b'{' && matches!(self.object(members, MOST_COLUMNS, text, 0, 0), Ok((_, true)))
    }

    /// Also returns whether every key found room. `depth` is the number of RECORDs around the members.
    fn object(
        &mut self,
        members: &mut Members,
        most: usize,
        text: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<(usize, bool), Syntax> {
        members.begin_object();
        let mut has_room = true;
        let end = scan::items(text, at, b'}', |at| {
            let (end, escapes, value) = scan::key(text, at)?;
            let known = members.list.len();
            let most = if depth > 0 && self.keys >= MOST_KEYS { known } else { most };
            let index = members.index(inside(&text[at..end], escapes, &mut self.unescaped), most);
            self.keys += if depth > 0 { members.list.len() - known } else { 0 };
            has_room &= index.is_some() && end - at <= LONGEST_KEY;
            match index {
                Some(index) => self.value(&mut members.list[index].seen, text, value, depth),
                None => skip(text, value),
            }
        })?;
        Ok((end, has_room))
    }

    /// `depth` is the number of RECORDs around the key.
    pub fn value(&mut self, seen: &mut Seen, text: &[u8], at: usize, depth: usize) -> Result<usize, Syntax> {
        if byte(text, at) != b'[' {
            let value = || {
                text[at..skip(text, at).unwrap_or(at)]
                    .strip_prefix(b"\"")
                    .and_then(|text| text.strip_suffix(b"\""))
            };
            let is_null =
                !self.null_values.is_empty() && self.is_null(value().unwrap_or(&text[at..skip(text, at)?]));
            return if is_null { skip(text, at) } else { self.single(seen, text, at, depth) };
        }
        seen.has_empty_array |= byte(text, scan::space(text, at + 1)) == b']';
        scan::items(text, at, b']', |at| {
            seen.repeated = true;
            // BigQuery's arrays hold neither arrays nor null.
            if matches!(byte(text, at), b'[' | b'n') {
                self.give_up(seen);
            }
            self.single(seen, text, at, depth)
        })
    }

    fn single(&mut self, seen: &mut Seen, text: &[u8], at: usize, depth: usize) -> Result<usize, Syntax> {
        if byte(text, at) == b'{' && depth >= MOST_NESTING {
            self.give_up(seen);
        }
        match byte(text, at) {
            first if seen.opaque || first == b'n' => skip(text, at),
            first if seen.declared.is_some_and(|(kind, _)| first != b'{' || kind != FieldType::Record) => {
                skip(text, at)
            }
            b'{' if let Some(plain) = wrapper::mongodb(text, at) => {
                seen.kinds.numbers.is_exact |=
                    text[scan::space(text, at + 1)..].starts_with(b"\"$numberDecimal");
                self.single(seen, &plain, 0, depth)?;
                skip(text, at)
            }
            b'"' if self.looks_inside
                && byte(text, at + 1) == b'{'
                && let Some((inner, end)) = wrapper::in_string(text, at) =>
            {
                let had_plain_object = seen.has_plain_object;
                self.single(seen, &inner, 0, depth)?;
                (seen.has_json_text, seen.has_plain_object) = (true, had_plain_object);
                Ok(end)
            }
            b'{' => {
                let is_geometry = self.looks_inside && is_geometry(text, at);
                (seen.has_geometry, seen.has_plain_object) =
                    (seen.has_geometry || is_geometry, seen.has_plain_object || !is_geometry);
                let (end, has_room) =
                    self.object(seen.object.get_or_insert_default(), MOST_MEMBERS, text, at, depth + 1)?;
                if !has_room {
                    self.give_up(seen);
                }
                Ok(end)
            }
            b'"' => {
                let (end, escapes) = scan::string(text, at)?;
                seen.kinds.string(
                    inside(&text[at..end], escapes, &mut self.unescaped),
                    &self.dates,
                    &mut self.scratch,
                );
                Ok(end)
            }
            _ => scan::bare(text, at).inspect(|&end| seen.kinds.token(&text[at..end])),
        }
    }

    fn give_up(&mut self, seen: &mut Seen) {
        seen.opaque = true;
        self.keys = self.keys.saturating_sub(seen.object.take().map_or(0, |members| members.count()));
    }
}

/// Whether the object at `at` is a GeoJSON geometry that BigQuery takes: in degrees, and without heights.
fn is_geometry(text: &[u8], at: usize) -> bool {
    fn is_on_earth(coordinates: &serde_json::Value) -> bool {
        match coordinates.as_array().map(Vec::as_slice) {
            Some([x, y]) if x.is_number() => {
                x.as_f64().is_some_and(|x| x.abs() <= 360.0) && y.as_f64().is_some_and(|y| y.abs() <= 90.0)
            }
            Some(parts) => parts.iter().all(is_on_earth),
            None => false,
        }
    }
    // Most objects are told apart by their first key, which spares a search through them.
    let first_key = &text[scan::space(text, at + 1)..];
    let starts_so = [&b"\"type\""[..], b"\"coordinates\"", b"\"geometries\"", b"\"bbox\""]
        .iter()
        .any(|key| first_key.starts_with(key));
    let check = || {
        let [kind, coordinates, parts] =
            walk::find_members(text, at, ["type", "coordinates", "geometries"]).ok()?;
        let value =
            |at: usize| serde_json::from_slice::<serde_json::Value>(&text[at..skip(text, at).ok()?]).ok();
        let is_sound = match parts {
            Some(at) => walk::elements(text, at).ok()?.iter().all(|part| is_geometry(text, part.start)),
            None => is_on_earth(&value(coordinates?)?),
        };
        Some(is_shape(value(kind?)?.as_str()?) && is_sound)
    };
    starts_so && check() == Some(true)
}

/// The text of a JSON string that is given with its quotes.
pub fn inside<'a>(string: &'a [u8], escapes: Escapes, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    let written = &string[1..string.len() - 1];
    if escapes == Escapes::None {
        return written;
    }
    buffer.clear();
    scan::unescape(written, buffer);
    buffer
}
