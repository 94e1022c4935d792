//! Finds the columns that a file's values need: for `infer`, and for `unknown_fields: add`.
//!
//! Each key starts out fitting every type, and each value strikes out those that would refuse or
//! change it. So the order of records does not matter, and memory depends on the keys alone.

mod columns;
mod csv;
mod dates;
mod extend;
mod flatten;
mod json;
mod kinds;
mod members;
mod naming;
mod numbers;
#[cfg(test)]
pub mod tests;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Seek};

use encoding_rs::Encoding;
use serde_json::{Value, json};

use self::columns::Chooser;
pub use self::columns::Doubt;
pub use self::extend::extend;
use self::tree::{Members, Observer};
use super::error::quoted;
use super::input::{Goal, Part, Source, Text, each_part, list_members, refuse};
use super::json::scan;
use super::{Error, visit};
use crate::config::keys::{self, Words};
use crate::config::{Column, Format, Globs, Shape, Table};
use crate::schema::{Field, FieldType};

/// How much of a text shows what kind it is, and where its rows are. Smaller files are spared the memory.
const WINDOW: usize = 4 << 20;
const SMALL_WINDOW: usize = 8 << 10;

/// What some files of one feed have shown so far.
pub struct Survey {
    /// How to read the files, as it was given and as it has been found since. Neither has columns.
    start: Table,
    table: Table,
    /// The keys that were given, such as `csv.delimiter`.
    given: BTreeSet<String>,
    /// The keys that are fixed for a second try.
    assumed: Vec<&'static str>,
    decisions: Vec<Decision>,
    comments: Vec<String>,
    remarks: csv::Remarks,
    encoding: Option<&'static Encoding>,
    observer: Observer,
    members: Members,
    /// The texts so far that were not blank.
    parts: usize,
    misread_rows: u64,
    broken_rows: u64,
    /// Whether some JSON record has no place in columns.
    irregular: bool,
}

/// A key for the table's entry, and what a person should know about it.
#[derive(Clone, Debug)]
pub struct Decision {
    pub key: &'static str,
    pub value: Value,
    pub why: String,
}

/// How to read the surveyed files, and the columns that they need.
pub struct Findings {
    /// Only keys that were not given.
    pub decisions: Vec<Decision>,
    /// What concerns no key that is set.
    pub comments: Vec<String>,
    pub columns: Vec<Column>,
    pub is_csv: bool,
    /// The rows of CSV that have a stray quote, among others whose quotes are sound.
    pub broken_rows: u64,
    /// What the files could not settle, with the columns concerned.
    pub doubts: BTreeMap<Doubt, Vec<String>>,
}

impl Survey {
    /// `table` has the values of the keys that are `given`. The others are detected.
    pub fn new(table: &Table, given: BTreeSet<String>) -> Self {
        let table = Table { columns: Vec::new(), ..table.clone() };
        let mut observer = Observer::new(&table.timezone, dates::Patterns::Tried);
        observer.null_values = [&table.null_values[..], &table.csv.null_values].concat();
        Self {
            start: table.clone(),
            table,
            given,
            assumed: Vec::new(),
            decisions: Vec::new(),
            comments: Vec::new(),
            remarks: csv::Remarks::default(),
            encoding: None,
            observer,
            members: Members::default(),
            parts: 0,
            misread_rows: 0,
            broken_rows: 0,
            irregular: false,
        }
    }

    /// Whether rows beyond the first ones, by which the reading was chosen, have spoken against it.
    pub fn has_misread_rows(&self) -> bool {
        self.misread_rows > 0
    }

    /// Surveys to try if this one failed or has misread rows, each with one guess made the other way.
    pub fn alternatives(&self) -> Vec<Self> {
        let assuming = |key: &'static str, change: fn(&mut Table)| {
            let mut table = self.start.clone();
            change(&mut table);
            let is_free =
                !self.is_given(key) && !self.is_given(&format!("csv.{key}")) && !self.is_given("csv.dialect");
            is_free.then(|| Self { assumed: vec![key], ..Self::new(&table, self.given.clone()) })
        };
        let all = match self.table.format {
            Format::Csv => vec![
                assuming("escape", |table| table.csv.escape = Some(b'\\')),
                assuming("quote", |table| table.csv.quote = None),
                assuming("footer", |table| table.csv.footer = Some(Vec::new()))
                    .filter(|_| self.remarks.second_table.is_some()),
            ],
            // The first object looked like an envelope, but a later one may have no such array.
            _ if !self.table.records_at.is_empty() || self.table.shape != Shape::Objects => {
                vec![assuming("records_at", |_| {})]
            }
            _ => Vec::new(),
        };
        all.into_iter().flatten().collect()
    }

    /// Reads every record of one more file.
    pub fn add(&mut self, file: &mut (impl Read + Seek + Send)) -> Result<(), Error> {
        if self.table.members.is_none()
            && let Some((globs, why)) = members::choose(&list_members(file)?)
        {
            self.table.members = Globs::new(&globs).ok();
            self.decide("members", json!(globs), &why);
        }
        file.rewind().map_err(Error::Read)?;
        each_part(file, &self.table.clone(), Goal::Survey, |part| self.add_part(part))
    }

    fn add_part(&mut self, Part { mut text, member, source }: Part<'_>) -> Result<(), Error> {
        let length = if text.peek(SMALL_WINDOW)?.len() < SMALL_WINDOW { SMALL_WINDOW } else { WINDOW };
        let is_blank = text.peek(length)?.len() < length && text.is_blank();
        let window = text.peek(length)?;
        let format = match &source {
            _ if is_blank => return Ok(()),
            Source::Native(schema) => schema.format,
            Source::Sheet(_) => Format::Csv,
            Source::Text if self.is_given("format") => self.table.format,
            Source::Text if is_markup(window) => {
                return Err(refuse("the file is HTML or XML, which cannot be loaded"));
            }
            Source::Text
                if !self.given.iter().any(|key| key.starts_with("csv.")) && json::is_json(window) =>
            {
                Format::Json
            }
            Source::Text => Format::Csv,
        };
        self.parts += 1;
        if self.parts > 1 && format != self.table.format {
            let [one, other] = [format, self.table.format].map(|format| word_for(keys::FORMATS, &format));
            return Err(refuse(format!(
                "of the files, some are {one} and some {other}; infer a table for each kind"
            )));
        } else if format == Format::Csv && self.is_given("records_at") {
            return Err(refuse("the file is CSV, and `records_at` applies only to JSON"));
        }
        self.table.format = format;
        if self.parts == 1 {
            let is_sheet = matches!(source, Source::Sheet(_));
            self.decide(
                "format",
                json!(if is_sheet { "EXCEL" } else { word_for(keys::FORMATS, &format) }),
                "",
            );
        }
        match &source {
            Source::Native(schema) if self.table.envelope.is_none() => self.members.declare(&schema.fields),
            Source::Sheet(sheet) if self.parts == 1 && !sheet.others.is_empty() => {
                let others: Vec<_> =
                    sheet.others.iter().take(8).map(|name| quoted(name.as_bytes())).collect();
                self.decide(
                    "sheet",
                    json!(sheet.name),
                    &format!("It has most cells. There is also {}.", others.join(", ")),
                );
                self.table.sheet = Some(sheet.name.clone());
            }
            Source::Text if self.parts == 1 && format != Format::Csv => self.find_rows(window),
            _ => {}
        }
        if format == Format::Csv {
            self.add_csv(text, &source, member.is_some())
        } else {
            self.add_json(text)
        }
    }

    fn add_json(&mut self, text: Text<'_>) -> Result<(), Error> {
        let encoding = visit::json_records(text, &self.table, |record| {
            // The record is well formed; one that is not UTF-8 will be a bad row whatever the columns.
            if !self.irregular && str::from_utf8(record).is_ok() {
                self.irregular = !self.observer.record(&mut self.members, record);
            }
            Ok(())
        })?;
        self.encoding = self.encoding.or(encoding);
        Ok(())
    }

    fn is_given(&self, key: &str) -> bool {
        self.given.contains(key)
    }

    fn decide(&mut self, key: &'static str, value: Value, why: &str) {
        self.decisions.retain(|earlier| earlier.key != key);
        self.decisions.push(Decision { key, value, why: why.into() });
    }

    /// `None` if the files had no keys at all.
    pub fn finish(mut self) -> Option<Findings> {
        let is_csv = self.table.format == Format::Csv;
        if let Some(encoding) = self.encoding {
            self.decide(
                "encoding",
                json!(encoding.name()),
                "Not certain: the file is not UTF-8. Check its accented letters.",
            );
        }
        if self.irregular && !self.is_given("format") {
            self.decide("format", json!("SRC"), "");
        }
        let mut chooser = Chooser::new(&self.observer.dates);
        chooser.null_values.clone_from(&self.observer.null_values);
        if is_csv {
            let may_add_nulls = self.observer.null_values.is_empty();
            chooser.cells = csv::settle_numbers(&self.members, &mut self.table.csv, may_add_nulls);
            self.decisions.extend(self.remarks.decisions(&self.table.csv));
        }
        self.comments.extend(self.remarks.comments());
        let columns = if self.irregular || self.table.format == Format::Source {
            chooser.doubts.extend(self.irregular.then(|| (Doubt::Irregular, vec!["src".into()])));
            vec![Field::new("src", FieldType::Json).into()]
        } else if self.table.format == Format::Normalized {
            flatten::flatten(chooser.table_columns(&self.members), &self.table.explode)
        } else {
            chooser.table_columns(&self.members)
        };
        let (mut decisions, comments) = (self.decisions, self.comments);
        decisions.retain(|decision| !self.given.contains(decision.key));
        (!columns.is_empty()).then_some(Findings {
            decisions,
            comments,
            columns,
            is_csv,
            broken_rows: self.broken_rows,
            doubts: chooser.doubts,
        })
    }
}

/// Whether the text starts with a tag, and not with a header such as `<DATE>,<TIME>`.
fn is_markup(text: &[u8]) -> bool {
    let start = &text[scan::space(text, 0)..];
    let after_tag = start.iter().position(|&byte| byte == b'>').and_then(|end| start.get(end + 1));
    start.starts_with(b"<") && !matches!(after_tag, Some(b',' | b';' | b'\t' | b'|'))
}

/// How `schemas.yaml` spells `value`.
fn word_for<T: PartialEq>(words: &Words<T>, value: &T) -> &'static str {
    words.iter().find(|(_, known)| known == value).map_or("", |(word, _)| word)
}
