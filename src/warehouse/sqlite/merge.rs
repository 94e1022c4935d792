//! A merge job. SQLite has no MERGE, so it is a few statements in the job's transaction.

use rusqlite::Connection;

use super::{catalog, load, quote};
use crate::schema::{Field, FieldType, MergeKeys, TableId};
use crate::warehouse::{Merge, Result, Versions};

pub fn run(db: &Connection, job: &Merge) -> Result<()> {
    let target = catalog::get(db, &job.target)?;
    load::check_fit(&job.target.to_string(), &job.fields, &target.spec.fields)?;
    let (columns, extra) = load::insert_columns(&target, &job.fields, None)?;
    let target = indexed(db, job, &job.target)?;
    if let Some(Versions { table, floor: Some(floor) }) = &job.versions {
        add_missing_versions(db, job, &indexed(db, job, table)?, &target, floor)?;
    }
    select_winners(db, job, job.versions.as_ref())?;

    let names = || job.fields.iter().map(|field| field.name.as_str());
    let values = each(names(), ", ", |name| format!("new.{}", quote(name)));
    let assignments = each(names(), ", ", |name| format!("{0} = new.{0}", quote(name)));
    let (same_key, deleted) = (same_key(job), is_delete(job));
    // A row that no file wrote has no version, and only its own `order_by` protects it.
    let newer = job.keys.order_by.as_deref().map_or("TRUE".into(), |by| {
        let [old, new] = order_values(job, by);
        format!("({old} IS NULL OR {new} >= {old})")
    });
    db.execute_batch(&format!(
        "DELETE FROM {target} WHERE _rowid_ IN (
             SELECT old._rowid_ FROM winners AS new CROSS JOIN {target} AS old
             WHERE {same_key} AND {newer} AND {deleted});
         UPDATE {target} AS old SET {assignments} FROM winners AS new WHERE {same_key} AND {newer};
         INSERT INTO {target} ({columns}) SELECT {values}{extra} FROM winners AS new
             WHERE NOT {deleted} AND NOT EXISTS (SELECT 1 FROM {target} AS old WHERE {same_key});
         DROP TABLE winners;"
    ))?;
    Ok(())
}

pub fn raise_versions(db: &Connection, job: &Merge, versions: &Versions) -> Result<()> {
    select_winners(db, job, Some(versions))?;
    let (table, names) = (catalog::get(db, &versions.table)?.sql_name(), job.version_columns());
    let (columns, values) = (each(names.iter().copied(), ", ", quote), of_new(&names[..names.len() - 1]));
    let (same_key, deleted) = (same_key(job), is_delete(job));
    Ok(db.execute_batch(&format!(
        "DELETE FROM {table} WHERE _rowid_ IN (
             SELECT old._rowid_ FROM winners AS new CROSS JOIN {table} AS old WHERE {same_key});
         INSERT INTO {table} ({columns}) SELECT {values}, {deleted} FROM winners AS new;
         DROP TABLE winners;"
    ))?)
}

/// Fills the temporary table `winners` with the last staged row of each key, unless that is older than the key's version.
fn select_winners(db: &Connection, job: &Merge, versions: Option<&Versions>) -> Result<()> {
    let [file, row] = [MergeKeys::FILE_ORDER, MergeKeys::ROW_ORDER];
    let order = job.keys.order_by.as_deref().into_iter().chain([file, row]);
    let order = each(order, ", ", |name| format!("{} DESC", order_value(job, "", name)));
    let (source, key) = (catalog::get(db, &job.source)?.sql_name(), each(keys(job), ", ", quote));
    db.execute_batch(&format!(
        "CREATE TEMP TABLE winners AS SELECT * FROM {source} WHERE _rowid_ IN (
             SELECT first_value(_rowid_) OVER (PARTITION BY {key} ORDER BY {order}) FROM {source})"
    ))?;
    let Some(versions) = versions else { return Ok(()) };

    let mut loses = format!("(new.{file}, new.{row}) < (old.{file}, old.{row})");
    if let Some(by) = &job.keys.order_by {
        let [old, new] = order_values(job, by);
        loses = format!(
            "({new} < {old} OR ({new} IS NULL AND {old} IS NOT NULL) OR ({new} IS {old} AND {loses}))"
        );
    }
    let (table, same_key) = (indexed(db, job, &versions.table)?, same_key(job));
    Ok(db.execute_batch(&format!(
        "DELETE FROM winners AS new WHERE EXISTS (SELECT 1 FROM {table} AS old WHERE {same_key} AND {loses})"
    ))?)
}

/// Gives the target's rows that have no version that of `floor`.
fn add_missing_versions(
    db: &Connection,
    job: &Merge,
    versions: &str,
    target: &str,
    floor: &str,
) -> Result<()> {
    let (names, same_key) = (job.version_columns(), same_key(job));
    let (columns, values) = (each(names.iter().copied(), ", ", quote), of_new(&names[..names.len() - 3]));
    let sql = format!(
        "INSERT INTO {versions} ({columns}) SELECT {values}, ?, -1, FALSE FROM {target} AS new
         WHERE NOT EXISTS (SELECT 1 FROM {versions} AS old WHERE {same_key})"
    );
    db.execute(&sql, [floor])?;
    Ok(())
}

fn of_new(names: &[&str]) -> String {
    each(names.iter().copied(), ", ", |name| format!("new.{}", quote(name)))
}

/// The table's name in SQL, once it has an index on the key. Without one, every batch would read it whole.
fn indexed(db: &Connection, job: &Merge, id: &TableId) -> Result<String> {
    let table = catalog::get(db, id)?.sql_name();
    let index = quote(&format!("{} by {}", catalog::stored_name(id), job.keys.primary_key.join(", ")));
    db.execute_batch(&format!(
        "CREATE INDEX IF NOT EXISTS {index} ON {table} ({})",
        each(keys(job), ", ", quote)
    ))?;
    Ok(table)
}

fn keys(job: &Merge) -> impl Iterator<Item = &str> {
    job.keys.primary_key.iter().map(String::as_str)
}

fn same_key(job: &Merge) -> String {
    each(keys(job), " AND ", |name| format!("old.{0} IS new.{0}", quote(name)))
}

fn is_delete(job: &Merge) -> String {
    job.is_delete(|name| format!("new.{}", quote(name)), "")
}

fn order_values(job: &Merge, by: &str) -> [String; 2] {
    ["old.", "new."].map(|alias| order_value(job, alias, by))
}

/// NaN is stored as text, which would sort above every number. As in BigQuery, it counts as null.
fn order_value(job: &Merge, alias: &str, name: &str) -> String {
    let column = format!("{alias}{}", quote(name));
    match Field::find(&job.fields, name) {
        Some(field) if field.kind == FieldType::Float64 => format!("NULLIF({column}, 'NaN')"),
        _ => column,
    }
}

fn each<'a>(names: impl Iterator<Item = &'a str>, separator: &str, write: impl Fn(&str) -> String) -> String {
    names.map(write).collect::<Vec<_>>().join(separator)
}
