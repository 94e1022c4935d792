//! `unknown_fields: add`: columns for the keys that a table lacks.
//!
//! Later files meet these columns as the live table has them, with no `from` or `parse`. So their
//! names and types are those that need neither.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use super::columns::{Chooser, KeySamples, Structure};
use super::dates::Patterns;
use super::naming;
use super::numbers::Style;
use super::tree::{Members, Observer, Seen, inside};
use crate::config::names::MOST_COLUMNS;
use crate::config::{Column, Fill, Format, Table, UnknownFields};
use crate::convert::bytes::byte;
use crate::convert::csv::{Head, Layout};
use crate::convert::error::Withholding;
use crate::convert::input::{Goal, Source, Text, each_part};
use crate::convert::json::{Syntax, scan, skip};
use crate::convert::names::{Names, words};
use crate::convert::plan::{Kind, Plan};
use crate::convert::visit::{self, CsvData};
use crate::convert::{Error, LocatedError};
use crate::schema::Field;

/// Reads a whole file and returns `table` with a column for each key that it lacked.
///
/// The result refuses unknown keys, unless some had only null or empty values. Those lose nothing
/// by being ignored, and a type that was guessed for them could never be changed.
pub fn extend(table: &Table, input: &mut (dyn Read + Send)) -> Result<Table, Error> {
    let _withholding = Withholding::start(table.has_masks());
    let plan = Plan::new(table).map_err(|error| LocatedError::of_file(error.to_string()))?;
    let mut observer = Observer::new(&table.timezone, Patterns::NotTried);
    observer.null_values = [&table.null_values[..], &table.csv.null_values].concat();
    let unknown = plan.groups.iter().map(|_| Members::default()).collect();
    let mut search = Search { plan: &plan, observer, unknown, has_room: true };
    let mut style = Style::Point;
    // The rows of change events are inside the fields that a file states, so they have to be read.
    let goal = if table.envelope.is_some() { Goal::Rows(None, None) } else { Goal::Columns };
    each_part(input, table, goal, |part| {
        match &part.source {
            Source::Native(schema) if table.envelope.is_none() => search.stated(Plan::TOP, &schema.fields),
            source if table.format == Format::Csv => style = search.csv(part.text, source)?,
            _ => search.json(part.text)?,
        }
        Ok(())
    })?;

    let mut chooser = Chooser::new(&search.observer.dates);
    (chooser.cells.style, chooser.adds_keys) = (style, false);
    let find = if table.format == Format::Csv { Names::header } else { Names::key };
    let mut growth = Growth { chooser, find, left_out: false };
    let mut wider = table.clone();
    growth.group(&mut wider.columns, &search, Plan::TOP);
    if !search.has_room || Column::count(&wider.columns) > MOST_COLUMNS {
        let reason = format!(
            "the file has a very long key, or more than the {MOST_COLUMNS} that a table has room for; set `unknown_fields: rescue`"
        );
        return Err(LocatedError::of_file(reason).into());
    }
    if let Some(why) = wider.exposure() {
        return Err(LocatedError::of_file(format!("the feed {why}; declare the new keys in `schema`")).into());
    }
    wider.unknown_fields = if growth.left_out { UnknownFields::Ignore } else { UnknownFields::Reject };
    Ok(wider)
}

/// Surveys only the keys that no column matches.
struct Search<'a> {
    plan: &'a Plan,
    observer: Observer,
    /// Those keys, for each group of the plan.
    unknown: Vec<Members>,
    has_room: bool,
}

impl Search<'_> {
    /// Notes those of a Parquet or Avro file's `fields` that `group` has no column for.
    fn stated(&mut self, group: usize, fields: &[Field]) {
        for field in fields {
            match self.plan.groups[group].names.key(&field.name).map(|slot| &self.plan.slots[slot].kind) {
                Some(&Kind::Record(members)) => self.stated(members, &field.fields),
                Some(_) => {}
                None => self.unknown[group].declare(std::slice::from_ref(field)),
            }
        }
    }

    fn csv(&mut self, mut text: Text<'_>, source: &Source) -> Result<Style, Error> {
        let options = source.csv_options(&self.plan.table.csv);
        let head = Head::read(&mut text, self.plan, &options)?;
        let layout = Layout::new(&head, self.plan, &options, UnknownFields::Rescue)?;
        let members = &mut self.unknown[Plan::TOP];
        let place = |(place, key): (usize, &String)| {
            let index = (!key.is_empty() && !layout.has_column_at(place))
                .then(|| members.index(key.as_bytes(), MOST_COLUMNS))?;
            self.has_room &= index.is_some();
            index
        };
        let places: Vec<_> = layout.names.iter().enumerate().map(place).collect();
        let Layout { dialect, dropped, start, width, names, .. } = layout;
        visit::csv_rows(text, CsvData { dialect, dropped, start, width }, |row| {
            if !row.is_broken && (names.len() < 2 || row.texts() != names) {
                for (cell, index) in
                    row.cells.iter().zip(&places).filter_map(|(cell, index)| Some((cell, (*index)?)))
                {
                    self.observer.cell(
                        &mut members.list[index].seen.kinds,
                        cell,
                        matches!(source, Source::Sheet(_)),
                    );
                }
            }
            Some(row)
        })?;
        Ok(match options.decimal_comma {
            Some(true) => Style::Comma,
            Some(false) => Style::Point,
            None => Style::Unknown { doubts_point: dialect.delimiter == b';'.into() },
        })
    }

    fn json(&mut self, text: Text<'_>) -> Result<(), Error> {
        let plan = self.plan;
        let flattened = (plan.table.format == Format::Normalized).then_some("");
        visit::json_records(text, &plan.table, |record| {
            if record.starts_with(b"{") && str::from_utf8(record).is_ok() {
                self.object(Plan::TOP, flattened, record, 0, 0)
                    .map_err(|syntax| LocatedError::of_file(syntax.describe(record)))?;
            }
            Ok(())
        })
        .map(drop)
    }

    /// When flattening, `parents` are the keys that lead here, each with a dot after it.
    fn object(
        &mut self,
        group: usize,
        parents: Option<&str>,
        text: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<usize, Syntax> {
        let mut buffer = Vec::new();
        scan::items(text, at, b'}', |at| {
            let (end, escapes, value) = scan::key(text, at)?;
            let name = String::from_utf8_lossy(inside(&text[at..end], escapes, &mut buffer));
            let key = format!("{}{name}", parents.unwrap_or_default());
            let slot = self.plan.groups[group].names.key(&key);
            let is_flat = parents.is_some() && !words(&name).is_empty() && self.is_flattened(&key);
            let visit = |search: &mut Self, at| match (
                slot.map(|slot| &search.plan.slots[slot].kind),
                byte(text, at),
            ) {
                (_, b'{') if is_flat => search.object(group, Some(&format!("{key}.")), text, at, depth),
                (Some(&Kind::Record(members)), b'{') => search.object(members, None, text, at, depth + 1),
                (Some(_), _) => skip(text, at),
                (None, b'n') if is_flat => skip(text, at),
                (None, _) => search.note(group, &key, text, at, depth),
            };
            if byte(text, value) == b'[' && (slot.is_some() || (is_flat && self.is_unrolled(&key))) {
                scan::items(text, value, b']', |at| visit(self, at))
            } else {
                visit(self, value)
            }
        })
    }

    /// Whether columns are named after the keys under this one, or it leads to the array to unroll.
    fn is_flattened(&self, key: &str) -> bool {
        let (spelled, explode) = (words(key), words(&self.plan.table.explode.join(".")));
        self.plan.named_after.contains_key(&spelled)
            || format!("{explode}_").starts_with(&format!("{spelled}_"))
    }

    fn is_unrolled(&self, key: &str) -> bool {
        let explode = &self.plan.table.explode;
        explode.is_empty() || words(key) == words(&explode.join("."))
    }

    fn note(
        &mut self,
        group: usize,
        key: &str,
        text: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<usize, Syntax> {
        let members = &mut self.unknown[group];
        let Some(index) = members.index(key.as_bytes(), MOST_COLUMNS) else {
            self.has_room = false;
            return skip(text, at);
        };
        self.observer.value(&mut members.list[index].seen, text, at, depth)
    }
}

/// Adds the columns.
struct Growth<'a> {
    chooser: Chooser<'a>,
    /// How the converter finds a key's column.
    find: fn(&Names, &str) -> Option<usize>,
    /// Whether a key got no column, for want of values.
    left_out: bool,
}

impl Growth<'_> {
    /// `columns` are those that the plan's `group` was made from.
    fn group(&mut self, columns: &mut Vec<Column>, search: &Search, group: usize) {
        let from_file = columns.iter_mut().filter(|column| matches!(column.fill, Fill::Name | Fill::Key(_)));
        for (column, &slot) in from_file.zip(&search.plan.groups[group].slots) {
            if let Kind::Record(members) = search.plan.slots[slot].kind {
                self.group(&mut column.members, search, members);
            }
        }
        let unknown = &search.unknown[group];
        if group == Plan::TOP && search.plan.table.format == Format::Normalized {
            let leaves = self.leaves(&[unknown], "");
            self.add(columns, leaves.iter().map(|(path, seen)| (path.as_str(), *seen)).collect());
        } else {
            self.add(columns, unknown.keys().collect());
        }
    }

    /// The dotted paths, after `parents`, of the keys whose values are not always one object.
    fn leaves<'a>(&mut self, objects: &[&'a Members], parents: &str) -> Vec<(String, &'a Seen)> {
        let keys = || objects.iter().flat_map(|members| members.keys());
        let (mut nested, mut flattened) = (Vec::new(), HashSet::new());
        for source in KeySamples::gather(keys(), str::to_lowercase) {
            if let Structure::Objects(inner) = source.shape()
                && !source.is_repeated()
                && !words(source.key).is_empty()
            {
                let inner = self.leaves(&inner, &format!("{parents}{}.", source.key));
                self.left_out |= inner.is_empty();
                nested.extend(inner);
                flattened.insert(source.key.to_lowercase());
            }
        }
        let plain = keys().filter(|(key, _)| !flattened.contains(&key.to_lowercase()));
        plain.map(|(key, seen)| (format!("{parents}{key}"), seen)).chain(nested).collect()
    }

    /// Keys that get the same name share a column. If one object has both, the converter says so.
    fn add(&mut self, columns: &mut Vec<Column>, keys: Vec<(&str, &Seen)>) {
        let find = self.find;
        let existing: HashMap<_, usize> =
            columns.iter().map(|column| column.field.name.to_lowercase()).zip(0..).collect();
        let lasting = |key: &str| {
            naming::lasting(key, find).filter(|name| !existing.contains_key(&name.to_lowercase()))
        };
        let name = |key: &str| lasting(key).unwrap_or_else(|| naming::fallback(key));
        for source in KeySamples::gather(keys.into_iter(), |key| name(key).to_lowercase()) {
            let (name, mut members) = (name(source.key), Vec::new());
            let fill =
                if lasting(source.key).is_some() { Fill::Name } else { Fill::Key(source.key.to_owned()) };
            if let Some(&index) = existing.get(&name.to_lowercase()) {
                // An earlier file added it under its fallback name.
                if columns[index].fill == Fill::Name {
                    columns[index].fill = fill;
                }
                continue;
            }
            let has_values = match source.shape() {
                // The search cannot follow a fallback name into a RECORD, so such objects stay JSON.
                Structure::Objects(_) if fill != Fill::Name => true,
                Structure::Objects(objects) => {
                    self.add(&mut members, objects.iter().flat_map(|members| members.keys()).collect());
                    // An array of empty objects still has a length to keep.
                    !members.is_empty() || source.is_repeated()
                }
                Structure::Plain(kinds) => !kinds.is_empty(),
                Structure::Known(_) | Structure::Opaque => true,
            };
            self.left_out |= !has_values;
            columns.extend(
                has_values.then(|| Column { fill, ..self.chooser.column(&source, name, members, "") }),
            );
        }
    }
}
