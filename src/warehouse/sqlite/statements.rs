//! The jobs that remove rows, and that copy tables.

use rusqlite::Connection;

use super::{catalog, load, partition, quote};
use crate::schema::{Field, SOURCE_OBJECT, TableId};
use crate::warehouse::{Delete, Result, Supersede};

pub fn supersede(db: &Connection, job: &Supersede) -> Result<()> {
    let (source, target) = (catalog::get(db, &job.source)?.sql_name(), catalog::get(db, &job.target)?);
    load::check_fit(&job.target.to_string(), &job.fields, &target.spec.fields)?;
    let (columns, extra) = load::insert_columns(&target, &job.fields, None)?;
    let target = target.sql_name();
    let delete = format!("DELETE FROM {target} WHERE {SOURCE_OBJECT} IN (SELECT value FROM json_each(?))");
    db.execute(&delete, [serde_json::Value::from(job.objects.clone()).to_string()])?;
    db.execute(
        &format!("INSERT INTO {target} ({columns}) SELECT {}{extra} FROM {source}", names(&job.fields)),
        [],
    )?;
    Ok(())
}

pub fn delete(db: &Connection, job: &Delete) -> Result<()> {
    let (table, [object, generation]) = (catalog::get(db, &job.table)?.sql_name(), job.columns.map(quote));
    let uploads: serde_json::Value =
        job.uploads.iter().map(|(object, generation)| format!("{generation} {object}")).collect();
    let sql = format!(
        "DELETE FROM {table} WHERE {generation} || ' ' || {object} IN (SELECT value FROM json_each(?))"
    );
    db.execute(&sql, [uploads.to_string()])?;
    Ok(())
}

pub fn copy(db: &Connection, source: &TableId, target: &TableId) -> Result<()> {
    let source = catalog::get(db, source)?;
    catalog::remove(db, target)?;
    let target = catalog::create(db, target, source.spec.clone())?;
    let mut columns = names(&source.spec.fields);
    columns.extend(partition::by_ingestion(&source.spec).map(|_| format!(", {}", partition::TIME)));
    let (source, target) = (source.sql_name(), target.sql_name());
    db.execute(&format!("INSERT INTO {target} ({columns}) SELECT {columns} FROM {source}"), [])?;
    Ok(())
}

fn names(fields: &[Field]) -> String {
    fields.iter().map(|field| quote(&field.name)).collect::<Vec<_>>().join(", ")
}
