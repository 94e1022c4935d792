//! Rows that need their whole document: those stored by column, and arrays whose names stand elsewhere.

use std::ops::Range;

use super::{Rows, is_key, no_rows, write_member};
use crate::config::{Shape, Table};
use crate::convert::error::excerpt;
use crate::convert::json::{scan, walk};

/// One JSON value that is known to be sound.
pub struct Document {
    text: Vec<u8>,
    /// The array of rows, or else each column with its key.
    rows: Option<Items>,
    columns: Vec<(Vec<u8>, Items)>,
    /// The `index` that pandas writes beside the rows.
    ids: Option<Items>,
    count: usize,
}

/// The rest of an array or an object.
#[derive(Clone, Copy)]
struct Items {
    at: usize,
    has_keys: bool,
}

/// The places of a key, which is empty for an element, and of its value.
type Item = (Range<usize>, Range<usize>);

impl Items {
    fn new(text: &[u8], at: usize) -> Option<Self> {
        matches!(text[at], b'[' | b'{').then(|| Self { at: at + 1, has_keys: text[at] == b'{' })
    }

    fn next(&mut self, text: &[u8]) -> Option<Item> {
        let at = scan::space(text, self.at);
        let at = scan::space(text, at + usize::from(text[at] == b','));
        let (key_end, _, value) =
            if self.has_keys { scan::key(text, at).ok()? } else { (at, scan::Escapes::None, at) };
        self.at = walk::skip(text, value).ok()?;
        Some((at..key_end, value..self.at))
    }

    fn all(mut self, text: &[u8]) -> impl Iterator<Item = Item> {
        std::iter::from_fn(move || self.next(text))
    }

    fn keys(self, text: &[u8]) -> impl Iterator<Item = &[u8]> {
        self.all(text).map(|(key, _)| &text[key])
    }
}

impl Document {
    /// The error says what the document lacks.
    pub fn new(text: Vec<u8>, table: &Table, rows: &mut Rows) -> Result<Self, String> {
        let place = find(&text, &table.records_at).ok_or_else(|| no_rows(table))?;
        let items =
            Items::new(&text, place).filter(|items| items.has_keys == (table.shape == Shape::Columns));
        let mut document = Self { text, rows: None, columns: Vec::new(), ids: None, count: 0 };
        let text = &document.text;
        match items {
            None if text[place] == b'n' => {}
            None => return Err(no_rows(table)),
            Some(columns) if columns.has_keys => document.columns = aligned_columns(text, columns)?,
            Some(_) => {
                let names = find(text, &table.names_at).filter(|&at| text[at] == b'[');
                let missing =
                    || format!("there is no array at {}; check `names_at`", table.names_at.join("."));
                rows.name_by(text, names.ok_or_else(missing)?);
                let beside =
                    [&table.records_at[..table.records_at.len().saturating_sub(1)], &["index".into()]]
                        .concat();
                let ids = find(text, &beside).and_then(|at| Items::new(text, at));
                let length = |items: Option<Items>| items.map(|items| items.all(text).count());
                (document.rows, document.ids) = (items, ids.filter(|_| length(ids) == length(items)));
            }
        }
        Ok(document)
    }

    /// Returns false if there is none left.
    pub fn write_row(&mut self, rows: &mut Rows, out: &mut Vec<u8>) -> bool {
        let (text, index) = (&self.text, self.count);
        self.count += 1;
        if let Some(items) = &mut self.rows {
            let Some((_, row)) = items.next(text) else { return false };
            let id = self.ids.as_mut().and_then(|ids| ids.next(text)).map(|(_, id)| &text[id]);
            rows.write(&text[row], id, index, out);
            return true;
        }
        let Some((id, _)) = self.columns.first().and_then(|&(_, mut first)| first.next(text)) else {
            return false;
        };
        rows.begin(Some(&text[id]).filter(|id| !id.is_empty()), index, out);
        for (name, values) in &mut self.columns {
            if let Some((_, value)) = values.next(text) {
                write_member(name, &text[value], out);
            }
        }
        Rows::end(out);
        true
    }
}

/// Where the value at `path` starts.
fn find(text: &[u8], path: &[String]) -> Option<usize> {
    path.iter().try_fold(0, |at, wanted| {
        let mut members = Items::new(text, at).filter(|items| items.has_keys)?.all(text);
        members.find(|(key, _)| is_key(&text[key.clone()], wanted)).map(|(_, value)| value.start)
    })
}

/// The members of `object`, which must all have a value for the same rows in the same order.
fn aligned_columns(text: &[u8], object: Items) -> Result<Vec<(Vec<u8>, Items)>, String> {
    let mut columns: Vec<(Vec<u8>, Items)> = Vec::new();
    for (key, value) in object.all(text) {
        let name = excerpt(&text[key.clone()]);
        let values = Items::new(text, value.start).ok_or_else(|| {
            format!(
                "{name} is neither an array nor an object, so it is no column; check `shape` and `records_at`"
            )
        })?;
        if let Some((first, rows)) = columns.first()
            && !rows.keys(text).eq(values.keys(text))
        {
            return Err(format!(
                "the columns {} and {name} do not have the same rows in the same order",
                excerpt(first)
            ));
        }
        columns.push((text[key].to_vec(), values));
    }
    Ok(columns)
}
