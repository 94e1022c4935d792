//! Columns that come from a small file, by key.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use jiff::Timestamp;
use serde_json::value::RawValue;

use super::Row;
use crate::config::{self, Column, CsvOptions, Fill, Table, UnknownFields};
use crate::convert::error::{DataError, excerpt};
use crate::convert::json::unescape;
use crate::convert::plan::Plan;
use crate::convert::{Converter, Options, Origin, SetupError, Sink, memory};
use crate::schema::{Field, Mode, TableId};

/// The JSON of each added column, unless it is null.
type Values = Vec<Option<Box<str>>>;

#[derive(Debug)]
pub struct Lookup {
    file: String,
    /// The slot whose value is looked up, and those that are added.
    on: usize,
    added: Vec<usize>,
    index: Arc<Index>,
}

/// The rows of a lookup file, as one feed's columns need them.
#[derive(Debug)]
struct Index {
    by_key: HashMap<Vec<u8>, Values>,
    /// Keeps the address by which [`INDEXES`] knows the file from being used again.
    _content: Arc<[u8]>,
}

/// The indexes that are in use, so that tables which read one file in one way share a copy.
static INDEXES: LazyLock<Mutex<HashMap<String, Weak<Index>>>> = LazyLock::new(Mutex::default);

impl Lookup {
    /// The file is converted like any other, so its keys come out spelled as the feed's do.
    pub fn read(plan: &Plan, index: usize) -> Result<Self, SetupError> {
        let source = &plan.table.lookups[index];
        let on = plan.column(&source.on)?;
        let mut added = Vec::new();
        let mut wanted = vec![(&plan.table.columns[on], &source.key)];
        for (slot, column) in plan.table.columns.iter().enumerate() {
            if let Fill::Lookup { lookup, column: name } = &column.fill
                && *lookup == index
            {
                added.push(slot);
                wanted.push((column, name));
            }
        }
        let table = table_of(plan, source, &wanted);
        let key = format!("{:p} {table:?}", source.content);
        let indexes = || INDEXES.lock().unwrap_or_else(PoisonError::into_inner);
        let known = indexes().get(&key).and_then(Weak::upgrade);
        let index = known.map_or_else(|| Index::read(source, &table, &wanted).map(Arc::new), Ok)?;
        let mut indexes = indexes();
        indexes.retain(|_, index| index.strong_count() > 0);
        indexes.insert(key, Arc::downgrade(&index));
        Ok(Self { file: source.file.clone(), on, added, index })
    }

    /// Adds the columns to the row that ends `out`. A key that the file lacks leaves them null.
    pub fn write(&self, plan: &Plan, row: &mut Row, out: &mut Vec<u8>) -> Result<(), DataError> {
        let values = row.value(self.on, out).and_then(|key| self.index.by_key.get(&*plain(key)));
        for (column, &index) in self.added.iter().enumerate() {
            let slot = &plan.slots[index];
            if let Some(value) = values.and_then(|values| values[column].as_ref()) {
                slot.label.copy_to(out);
                row.set(index, row.stamps[1], out.len()..out.len() + value.len());
                out.extend_from_slice(value.as_bytes());
                out.push(b',');
            } else if slot.mode == Mode::Required && !row.is_delete {
                let key = excerpt(row.value(self.on, out).unwrap_or(b"null"));
                return Err(slot.error(format!(
                    "the column is REQUIRED, but {} has no value for the key {key}",
                    self.file
                )));
            }
        }
        Ok(())
    }
}

impl Index {
    fn read(
        source: &config::Lookup,
        table: &Table,
        wanted: &[(&Column, &String)],
    ) -> Result<Self, SetupError> {
        let refuse = |why: &dyn std::fmt::Display| SetupError(format!("lookup file {}: {why}", source.file));
        // Every event waits while the configuration is read.
        let rows = memory::unreserved(|| convert(source, table)).map_err(|why| refuse(&why))?;
        let mut by_key = HashMap::new();
        for row in serde_json::Deserializer::from_slice(&rows).into_iter::<HashMap<String, &RawValue>>() {
            let row = row.map_err(|why| refuse(&why))?;
            let mut values =
                wanted.iter().map(|(column, _)| row.get(&column.field.name).map(|value| value.get()));
            let key = values.next().flatten().unwrap_or_default().as_bytes();
            let values: Values = values.map(|value| value.map(Box::from)).collect();
            if by_key.insert(plain(key).into_owned(), values.clone()).is_some_and(|earlier| earlier != values)
            {
                return Err(refuse(&format!("the key {} stands twice, with different values", excerpt(key))));
            }
        }
        let is_absent = |column: usize| {
            !by_key.is_empty() && by_key.values().all(|values: &Values| values[column].is_none())
        };
        if let Some(absent) = (0..wanted.len() - 1).find(|&column| is_absent(column)) {
            return Err(refuse(&format!(
                "no row has a value for {:?}; check its spelling",
                wanted[absent + 1].1
            )));
        }
        Ok(Self { by_key, _content: Arc::clone(&source.content) })
    }
}

/// How to read a lookup file: each of `wanted` from the key beside it. The first is required.
fn table_of(plan: &Plan, source: &config::Lookup, wanted: &[(&Column, &String)]) -> Table {
    let columns = wanted.iter().enumerate().map(|(place, &(column, key))| {
        let mode = match column.field.mode {
            _ if place == 0 => Mode::Required,
            Mode::Required => Mode::Nullable,
            mode => mode,
        };
        Column {
            field: Field { mode, ..column.field.clone() },
            fill: Fill::Key(key.clone()),
            // The path of the column that is looked up leads into the feed's records, and not the file's.
            key_path: if place == 0 { Vec::new() } else { column.key_path.clone() },
            ..column.clone()
        }
    });
    Table {
        format: source.format,
        timezone: plan.table.timezone.clone(),
        csv: CsvOptions { header: Some(true), ..CsvOptions::default() },
        unknown_fields: UnknownFields::Ignore,
        ..Table::new(TableId::new("", "lookup"), columns.collect())
    }
}

fn convert(source: &config::Lookup, table: &Table) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    let (name, never) = (source.file.clone(), Timestamp::UNIX_EPOCH);
    let origin = Origin { url: name.clone(), name, generation: 0, created: never, now: never };
    let mut rows = Rows(Vec::new());
    Converter::new(table)?.run(&mut &source.content[..], &origin, &Options::default(), &mut rows)?;
    Ok(rows.0)
}

/// A value's JSON without escapes, of which a string may have several spellings.
pub fn plain(json: &[u8]) -> Cow<'_, [u8]> {
    if !json.contains(&b'\\') {
        return json.into();
    }
    let mut text = Vec::new();
    unescape(json, &mut text);
    text.into()
}

struct Rows(Vec<u8>);

impl Sink for Rows {
    fn rows(&mut self, lines: &[u8]) -> io::Result<()> {
        self.0.extend_from_slice(lines);
        Ok(())
    }

    fn bad_rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_that_read_a_file_in_the_same_way_share_its_index() {
        let entry = |name, kind| {
            format!(
                "- {{name: {name}, schema: [{{name: id, type: {kind}}}], lookups: [{{file: f.csv, key: id, columns: [label]}}]}}\n"
            )
        };
        let (yaml, content) = (
            entry("a", "INT64") + &entry("b", "INT64") + &entry("c", "STRING"),
            Arc::from(&b"id,label\n1,x\n"[..]),
        );
        let config =
            config::Config::parse("", yaml.as_bytes(), "d", &mut |_| Ok(Arc::clone(&content))).unwrap();
        let [a, b, c] = [0, 1, 2]
            .map(|table| Lookup::read(&Plan::new(&config.tables()[table]).unwrap(), 0).unwrap().index);
        assert_eq!((Arc::ptr_eq(&a, &b), Arc::ptr_eq(&a, &c)), (true, false));
    }
}
