//! The `shape` key: turns rows that are not objects into a text that has one object on each line.
//!
//! All else that reads JSON then applies as it is. Rows are streamed, except where they cannot be
//! made without the rest of their document: for `shape: columns`, and with `names_at`.

mod cursor;
mod document;

use self::cursor::Cursor;
use self::document::Document;
use super::keys::name;
use super::{scan, walk};
use crate::config::{Fill, Shape, Table};
use crate::convert::Error;
use crate::convert::bytes::{close, write_string};
use crate::convert::input::Text;

/// The rows of `text`, which is in the table's `shape`.
pub fn as_objects<'a>(text: Text<'a>, table: &'a Table) -> Result<Text<'a>, Error> {
    text.rewritten(|text| {
        let mut reader = Reader {
            cursor: Cursor::new(text),
            table,
            rows: Rows::new(table),
            place: Place::Outside,
            pages: 0,
        };
        move |out: &mut Vec<u8>| reader.step(out)
    })
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    table: &'a Table,
    rows: Rows,
    place: Place,
    /// The arrays that are open around the documents.
    pages: usize,
}

enum Place {
    /// Between documents.
    Outside,
    /// Within the array or object of rows, of which this many are read.
    Within(usize),
    Document(Document),
}

impl Reader<'_> {
    /// Writes the next row, or moves towards it. Returns false at the end.
    fn step(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        let is_keyed = self.table.shape == Shape::Keyed;
        match &mut self.place {
            Place::Outside => return self.enter(out),
            Place::Document(document) => {
                if !document.write_row(&mut self.rows, out) {
                    self.place = Place::Outside;
                }
            }
            Place::Within(count)
                if self.cursor.has_item(if is_keyed { b'}' } else { b']' }, *count == 0)? =>
            {
                let id = if is_keyed { Some(self.cursor.key()?) } else { None };
                self.rows.write(self.cursor.value()?, id.as_deref(), *count, out);
                *count += 1;
            }
            Place::Within(_) => self.leave(self.table.records_at.len())?,
        }
        Ok(true)
    }

    fn enter(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        let Table { shape, records_at, names_at, .. } = self.table;
        let has_bare_rows = matches!(shape, Shape::Arrays | Shape::ArraysWithHeader) && records_at.is_empty();
        match self.cursor.peek()? {
            None if self.pages == 0 => return Ok(false),
            Some(mark @ (b',' | 0x1A | 0x1E)) => drop(self.cursor.take(mark)?),
            Some(b'[') if has_bare_rows && !matches!(self.cursor.peek_inside()?, b'[' | b']') => {
                self.rows.write(self.cursor.value()?, None, 0, out);
            }
            Some(b'[') if !has_bare_rows => self.pages += usize::from(self.cursor.take(b'[')?),
            Some(b']') if self.pages > 0 => self.pages -= usize::from(self.cursor.take(b']')?),
            _ if *shape == Shape::Columns || !names_at.is_empty() => {
                let document = Document::new(self.cursor.value()?.to_vec(), self.table, &mut self.rows);
                self.place = Place::Document(document.map_err(|reason| self.cursor.error(reason))?);
            }
            _ => self.descend()?,
        }
        Ok(true)
    }

    /// Follows `records_at` to the rows.
    fn descend(&mut self) -> Result<(), Error> {
        let Table { shape, records_at, .. } = self.table;
        for wanted in records_at {
            let (is_object, mut is_first) = (self.cursor.take(b'{')?, true);
            loop {
                if !is_object || !self.cursor.has_item(b'}', std::mem::take(&mut is_first))? {
                    return Err(self.cursor.error(no_rows(self.table)));
                } else if is_key(&self.cursor.key()?, wanted) {
                    break;
                }
                self.cursor.value()?;
            }
        }
        if self.cursor.take(if *shape == Shape::Keyed { b'{' } else { b'[' })? {
            self.place = Place::Within(0);
            self.rows.awaits_header = *shape == Shape::ArraysWithHeader;
            Ok(())
        } else if matches!(self.cursor.value()?, b"null" | b"[]") {
            self.leave(records_at.len())
        } else {
            Err(self.cursor.error(no_rows(self.table)))
        }
    }

    /// Passes over the rest of the objects around the rows.
    fn leave(&mut self, depth: usize) -> Result<(), Error> {
        for _ in 0..depth {
            while self.cursor.has_item(b'}', false)? {
                self.cursor.key()?;
                self.cursor.value()?;
            }
        }
        self.place = Place::Outside;
        Ok(())
    }
}

/// Whether a key, in its quotes, is this one of a path.
fn is_key(key: &[u8], wanted: &str) -> bool {
    name(key).to_lowercase() == wanted.to_lowercase()
}

fn no_rows(table: &Table) -> String {
    let what = if matches!(table.shape, Shape::Keyed | Shape::Columns) { "object" } else { "array" };
    let place = if table.records_at.is_empty() { "the top".into() } else { table.records_at.join(".") };
    format!("there is no {what} at {place}; check `shape` and `records_at`")
}

/// Writes rows as objects.
struct Rows {
    /// The key, in its quotes, for each place in a row.
    names: Vec<Vec<u8>>,
    /// Whether the next row holds the names.
    awaits_header: bool,
    /// Whether a column takes the rows' ids.
    wants_id: bool,
    /// Whether an array is a row, and not just a row's one value.
    has_arrays: bool,
}

impl Rows {
    fn new(table: &Table) -> Self {
        let keys = table.columns.iter().filter_map(|column| match &column.fill {
            Fill::Name => Some(&column.field.name),
            Fill::Key(key) => Some(key),
            _ => None,
        });
        Self {
            names: keys.clone().map(|key| in_quotes(key)).collect(),
            awaits_header: table.shape == Shape::ArraysWithHeader,
            wants_id: keys.clone().any(|key| key == Shape::ID),
            has_arrays: table.shape != Shape::Keyed,
        }
    }

    /// Takes the names from the array at `at`, whose elements are names or objects that have one.
    fn name_by(&mut self, text: &[u8], at: usize) {
        let name_of = |start| {
            let named = walk::find_members(text, start, ["name", "Name", "id", "label"]).ok();
            let start = named.and_then(|found| found.into_iter().flatten().next()).unwrap_or(start);
            match &text[start..walk::skip(text, start).unwrap_or(start)] {
                b"null" => String::new(),
                string @ [b'"', ..] => name(string),
                other => String::from_utf8_lossy(other).into_owned(),
            }
        };
        let names: Vec<_> = walk::elements(text, at)
            .unwrap_or_default()
            .into_iter()
            .map(|element| name_of(element.start))
            .collect();
        self.names =
            crate::convert::names::distinct_headers(&names).iter().map(|name| in_quotes(name)).collect();
    }

    /// Writes the row that the sound JSON in `value` stands for, which is the `index`th of its document.
    fn write(&mut self, value: &[u8], id: Option<&[u8]>, index: usize, out: &mut Vec<u8>) {
        if value.starts_with(b"[") && std::mem::take(&mut self.awaits_header) {
            return self.name_by(value, 0);
        }
        self.begin(id, index, out);
        // The value is sound, so neither walk can fail.
        let _ = match value[0] {
            b'{' => walk::members(value, 0, |key, member| write_member(key, &value[member], out)),
            b'[' if self.has_arrays => {
                let mut place = 0;
                scan::items(value, 0, b']', |start| {
                    let end = walk::skip(value, start)?;
                    place += 1;
                    match self.names.get(place - 1) {
                        Some(name) => write_member(name, &value[start..end], out),
                        None => write_member(&in_quotes(&format!("column_{place}")), &value[start..end], out),
                    }
                    Ok(end)
                })
            }
            _ => {
                write_member(b"\"value\"", value, out);
                Ok(0)
            }
        };
        Self::end(out);
    }

    /// An id that only counts the rows from 0 says nothing, so it needs no column.
    fn begin(&self, id: Option<&[u8]>, index: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        let only_counts =
            |id: &[u8]| id.iter().filter(|&&byte| byte != b'"').eq(index.to_string().as_bytes());
        if let Some(id) = id.filter(|id| self.wants_id || !only_counts(id)) {
            write_member(&in_quotes(Shape::ID), id, out);
        }
    }

    fn end(out: &mut Vec<u8>) {
        close(out, b'}');
        out.push(b'\n');
    }
}

fn in_quotes(name: &str) -> Vec<u8> {
    let mut key = Vec::new();
    write_string(name.as_bytes(), &mut key);
    key
}

/// In sound JSON a line break is white space, so it can go.
fn write_member(key: &[u8], value: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(key);
    out.push(b':');
    out.extend(value.iter().filter(|&&byte| byte != b'\n' && byte != b'\r'));
    out.push(b',');
}
