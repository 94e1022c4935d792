//! Which tables there are, with their BigQuery schemas, and the SQLite tables that hold their rows.

use std::collections::HashSet;

use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension as _, params};

use super::{cell, invalid, partition, quote};
use crate::schema::{Change, Field, Mode, TableId, TableSpec};
use crate::warehouse::{Error, ErrorKind, Result};

/// SQLite's limit.
const MOST_COLUMNS: usize = 2_000;

#[derive(Debug)]
pub struct Table {
    pub id: TableId,
    pub spec: TableSpec,
    /// Never used again, even for a table of the same name.
    number: i64,
    revision: i64,
}

impl Table {
    pub fn etag(&self) -> String {
        format!("{}.{}", self.number, self.revision)
    }

    /// The quoted name of the SQLite table.
    pub fn sql_name(&self) -> String {
        quote(&stored_name(&self.id))
    }

    /// The definitions of the SQLite table's columns, from the column at `first` on.
    fn definitions(&self, first: usize) -> impl Iterator<Item = String> {
        let fields = self.spec.fields.iter().enumerate().skip(first);
        fields.map(|(index, field)| {
            format!("{} {}", quote(&field.name), cell::declaration(field, self.number, index))
        })
    }
}

/// `dataset.table` as one identifier. SQLite ignores letter case where BigQuery does not, so each
/// capital is marked with `^`; and it keeps names that start with `sqlite_` to itself.
pub fn stored_name(id: &TableId) -> String {
    let mut name = String::from(if id.dataset.starts_with("sqlite_") { "~" } else { "" });
    for letter in format!("{}.{}", id.dataset, id.name).chars() {
        name.extend(letter.is_ascii_uppercase().then_some('^'));
        name.push(letter);
    }
    name
}

const LIVE_TABLES: &str = "SELECT dataset, name, spec, number, revision FROM _bqloader_tables
    WHERE (expires_ms IS NULL OR expires_ms > ?1)";

fn id_of(row: &rusqlite::Row) -> rusqlite::Result<TableId> {
    Ok(TableId { dataset: row.get(0)?, name: row.get(1)?, project: None })
}

fn from_row(row: &rusqlite::Row) -> rusqlite::Result<Table> {
    let spec = serde_json::from_str(&row.get::<_, String>(2)?).map_err(|cause| {
        rusqlite::Error::FromSqlConversionFailure(2, rusqlite::types::Type::Text, cause.into())
    })?;
    let id = id_of(row)?;
    Ok(Table { id, spec, number: row.get(3)?, revision: row.get(4)? })
}

pub fn find(db: &Connection, id: &TableId) -> Result<Option<Table>> {
    let mut select = db.prepare_cached(&format!("{LIVE_TABLES} AND dataset = ?2 AND name = ?3"))?;
    Ok(select
        .query_row(params![Timestamp::now().as_millisecond(), id.dataset, id.name], from_row)
        .optional()?)
}

pub fn get(db: &Connection, id: &TableId) -> Result<Table> {
    find(db, id)?.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no table {id}")))
}

pub fn ids(db: &Connection) -> Result<Vec<TableId>> {
    let mut select = db.prepare(&format!("{LIVE_TABLES} ORDER BY dataset, name"))?;
    let tables = select.query_map([Timestamp::now().as_millisecond()], from_row)?;
    tables.map(|table| Ok(table?.id)).collect()
}

pub fn create(db: &Connection, id: &TableId, spec: TableSpec) -> Result<Table> {
    if find(db, id)?.is_some() {
        return Err(Error::new(ErrorKind::Exists, format!("table {id} exists already")));
    }
    check(id, &spec)?;
    let insert = "INSERT INTO _bqloader_tables (dataset, name, spec) VALUES (?, ?, ?)";
    db.execute(insert, params![id.dataset, id.name, to_json(&spec)])?;
    let table = Table { id: id.clone(), spec, number: db.last_insert_rowid(), revision: 1 };
    let pseudo = partition::by_ingestion(&table.spec).map(|_| format!("{} TIMESTAMP_TEXT", partition::TIME));
    let columns: Vec<_> = table.definitions(0).chain(pseudo).collect();
    db.execute(&format!("CREATE TABLE {} ({})", table.sql_name(), columns.join(", ")), [])?;
    Ok(table)
}

pub fn alter(db: &Connection, id: &TableId, etag: &str, changes: &[Change]) -> Result<()> {
    let mut table = get(db, id)?;
    if table.etag() != etag {
        return Err(Error::new(ErrorKind::Changed, format!("table {id} has changed since it was read")));
    }
    let before = table.spec.fields.len();
    for change in changes {
        if matches!(change, Change::Add { field, .. } if field.mode == Mode::Required) {
            return Err(invalid(format!("cannot {change} to table {id}: a new column cannot be REQUIRED")));
        }
        change.apply(&mut table.spec);
    }
    check(id, &table.spec)?;
    // Nested values are JSON, so only top-level columns change the SQLite table.
    for column in table.definitions(before) {
        db.execute(&format!("ALTER TABLE {} ADD COLUMN {column}", table.sql_name()), [])?;
    }
    let update = "UPDATE _bqloader_tables SET spec = ?, revision = revision + 1 WHERE number = ?";
    db.execute(update, params![to_json(&table.spec), table.number])?;
    Ok(())
}

pub fn expire(db: &Connection, id: &TableId, when: Timestamp) -> Result<()> {
    let update = "UPDATE _bqloader_tables SET expires_ms = ? WHERE dataset = ? AND name = ?";
    db.execute(update, params![when.as_millisecond(), id.dataset, id.name])?;
    Ok(())
}

pub fn remove(db: &Connection, id: &TableId) -> Result<()> {
    if db.execute("DELETE FROM _bqloader_tables WHERE dataset = ? AND name = ?", [&id.dataset, &id.name])? > 0
    {
        db.execute(&format!("DROP TABLE IF EXISTS {}", quote(&stored_name(id))), [])?;
    }
    Ok(())
}

pub fn drop_expired(db: &Connection) -> Result<()> {
    let mut select = db.prepare_cached("SELECT dataset, name FROM _bqloader_tables WHERE expires_ms <= ?")?;
    let expired = select
        .query_map([Timestamp::now().as_millisecond()], id_of)?
        .collect::<rusqlite::Result<Vec<_>>>()?;
    expired.iter().try_for_each(|id| remove(db, id))
}

fn to_json(spec: &TableSpec) -> String {
    serde_json::to_string(spec).expect("a table's description is plain data")
}

fn check(id: &TableId, spec: &TableSpec) -> Result<()> {
    let columns = spec.fields.len() + usize::from(partition::by_ingestion(spec).is_some());
    if columns > MOST_COLUMNS {
        return Err(invalid(format!(
            "table {id} would have {columns} top-level columns, and a local table can have {MOST_COLUMNS}; \
             group some in a RECORD, or use BigQuery (--project)"
        )));
    }
    match repeated_name(&spec.fields) {
        Some(name) => Err(invalid(format!("table {id} cannot have two columns named {name}"))),
        None => Ok(()),
    }
}

fn repeated_name(fields: &[Field]) -> Option<&str> {
    let mut seen = HashSet::new();
    fields.iter().find_map(|field| {
        if seen.insert(field.name.to_lowercase()) { repeated_name(&field.fields) } else { Some(&*field.name) }
    })
}
