//! Finds the columns that a file's values need: for `infer`, and for `unknown_fields: add`.
//!
//! Each key starts out fitting every type, and each value strikes out those that would refuse or
//! change it. So the order of records does not matter, and memory depends on the keys alone.

mod columns;
mod csv;
mod dates;
mod extend;
mod kinds;
mod naming;
mod numbers;
mod sniff;
#[cfg(test)]
pub mod tests;
mod tree;

use std::collections::BTreeMap;
use std::io::{Read, Seek};

use self::columns::Chooser;
pub use self::columns::Doubt;
pub use self::extend::extend;
use self::sniff::Content;
use self::tree::{Members, Observer};
use super::{Error, LocatedError, visit};
use crate::config::{Format, Table};
use crate::schema::{Field, FieldType, TableId};

/// What some files of one feed have shown so far.
pub struct Survey {
    /// How to read the files. It has no columns.
    table: Table,
    /// Whether `table.records_at` is still to be detected.
    detects_records: bool,
    /// The CSV files' delimiter.
    delimiter: u8,
    observer: Observer,
    members: Members,
    files: usize,
    /// Whether some JSON record has no place in columns.
    irregular: bool,
}

/// A table for the surveyed files.
pub struct Findings {
    pub table: Table,
    /// What the files could not settle, with the columns concerned.
    pub doubts: BTreeMap<Doubt, Vec<String>>,
}

impl Survey {
    /// Without `records_at`, the first file shows where the records are.
    pub fn new(id: TableId, records_at: Option<Vec<String>>) -> Self {
        let detects_records = records_at.is_none();
        let table = Table { records_at: records_at.unwrap_or_default(), ..Table::new(id, Vec::new()) };
        let observer = Observer::new(&table.timezone, dates::Patterns::Tried);
        Self {
            table,
            detects_records,
            delimiter: b',',
            observer,
            members: Members::default(),
            files: 0,
            irregular: false,
        }
    }

    /// The keys that lead to the records.
    pub fn records_at(&self) -> &[String] {
        &self.table.records_at
    }

    /// Reads every record of one more file.
    pub fn add(&mut self, file: &mut (impl Read + Seek + Send)) -> Result<(), Error> {
        let content = sniff::content(file)?;
        file.rewind().map_err(Error::Read)?;
        let format = match content {
            Content::Empty => return Ok(()),
            Content::Csv => Format::Csv,
            Content::Json { records_at } => {
                if std::mem::take(&mut self.detects_records) {
                    self.table.records_at = records_at;
                }
                Format::Json
            }
        };
        if self.files > 0 && format != self.table.format {
            return Err(LocatedError::of_file(
                "of the files, some are CSV and some JSON; infer a table for each kind",
            )
            .into());
        } else if format == Format::Csv && !self.table.records_at.is_empty() {
            return Err(
                LocatedError::of_file("the file is CSV, and `records_at` applies only to JSON").into()
            );
        }
        self.table.format = format;
        self.files += 1;
        if format == Format::Csv { self.add_csv(file) } else { self.add_json(file) }
    }

    fn add_json(&mut self, file: &mut (dyn Read + Send)) -> Result<(), Error> {
        visit::json_records(file, &self.table, |record, _| {
            // The record is well formed; one that is not UTF-8 will be a bad row whatever the columns.
            if !self.irregular && str::from_utf8(record).is_ok() {
                self.irregular = !self.observer.record(&mut self.members, record);
            }
            Ok(())
        })
    }

    /// `None` if the files had no keys at all.
    pub fn finish(mut self) -> Option<Findings> {
        let mut chooser = Chooser::new(&self.observer.dates);
        if self.table.format == Format::Csv {
            chooser.cells =
                csv::settle_options(&self.members, &self.observer.dates, self.delimiter, &mut self.table.csv);
        }
        if self.irregular {
            self.table.format = Format::Source;
            self.table.columns = vec![Field::new("src", FieldType::Json).into()];
            chooser.doubt(Doubt::Irregular, "src");
        } else {
            self.table.columns = chooser.table_columns(&self.members);
        }
        if self.table.csv.header == Some(false) {
            csv::go_by_position(&mut self.table);
        }
        (!self.table.columns.is_empty()).then_some(Findings { table: self.table, doubts: chooser.doubts })
    }
}
