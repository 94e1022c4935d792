//! Runs one statement, and writes its result.

use std::fs::File;
use std::mem;

use rusqlite::types::{Null, Value as Stored};
use rusqlite::{Connection, Statement as Prepared};

use super::columns::{self, Column};
use super::dialect::{self, Sql, Statement};
use super::results::{self, Spool};
use crate::schema::{Field, FieldType, Layout, Partitioning, TableId, TableSpec};
use crate::warehouse::sqlite::cell::{self, Cell};
use crate::warehouse::sqlite::rows::{Parser, Rows};
use crate::warehouse::sqlite::{catalog, invalid, load};
use crate::warehouse::{
    Cache, Destination, Error, ErrorKind, Parameter, Position, Query, Result, Summary, Value, Write,
    write_object,
};

/// The columns that a query would give. An expression's type is not known until it runs.
pub fn describe(db: &Connection, query: &Query) -> Result<Vec<Field>> {
    let Statement::Sql(sql) = dialect::translate(&query.sql)? else { return Ok(Vec::new()) };
    let statement = prepare(db, &sql, &query.parameters)?;
    Ok(columns::of(db, &statement, &sql.names)?.into_iter().map(Column::into_field).collect())
}

/// Whether the query changes a table.
pub fn writes(db: &Connection, query: &Query) -> Result<bool> {
    match dialect::translate(&query.sql)? {
        Statement::Sql(sql) => {
            Ok(!prepare(db, &sql, &query.parameters)?.readonly() || query.destination.is_some())
        }
        Statement::DropTable { .. } => Ok(true),
    }
}

pub fn run(db: &Connection, query: &Query, result: &File) -> Result<()> {
    if query.cache == Cache::Require {
        return Err(invalid(
            "local tables have no cache of results to require; that needs BigQuery (--project)",
        ));
    }
    let mut spool = Spool::new(result);
    let summary = match dialect::translate(&query.sql)? {
        Statement::Sql(sql) => fetch(db, &sql, &query.parameters, &mut spool)?,
        Statement::DropTable { table, if_exists } => {
            if !if_exists {
                require(db, &table)?;
            }
            catalog::remove(db, &table).map(|()| Summary::default())?
        }
    };
    spool.finish(summary.clone())?;
    query.destination.as_ref().map_or(Ok(()), |to| store(db, to, &summary.fields, result))
}

fn fetch(db: &Connection, sql: &Sql, parameters: &[Parameter], spool: &mut Spool) -> Result<Summary> {
    let mut statement = prepare(db, sql, parameters)?;
    let mut columns = columns::of(db, &statement, &sql.names)?;
    let (mut rows, mut total_rows) = (statement.raw_query(), 0);
    while let Some(row) = rows.next()? {
        let values = columns.iter_mut().map(|column| column.read(row));
        spool.push(&values.collect::<Result<Vec<_>>>()?)?;
        total_rows += 1;
    }
    let changed_rows = columns.is_empty().then(|| db.changes());
    let fields = columns.into_iter().map(Column::into_field).collect();
    Ok(Summary { fields, total_rows, changed_rows, ..Summary::default() })
}

fn require(db: &Connection, table: &TableId) -> Result<()> {
    if catalog::find(db, table)?.is_some() {
        return Ok(());
    }
    let known = catalog::names(db)?;
    let likeness = |name: &&String| (strsim::jaro_winkler(name, &table.to_string()) * 1000.0) as u32;
    let hint = match known.iter().max_by_key(likeness) {
        Some(nearest) => format!("the nearest name is {nearest}"),
        None => "nothing is loaded under this --data-dir yet".into(),
    };
    Err(Error::new(ErrorKind::NotFound, format!("there is no table {table}; {hint}")))
}

fn prepare<'db>(db: &'db Connection, sql: &Sql, parameters: &[Parameter]) -> Result<Prepared<'db>> {
    sql.tables.iter().try_for_each(|table| require(db, table))?;
    let mut statement = db.prepare(&sql.text).map_err(|cause| match Error::from(cause) {
        error if error.kind == ErrorKind::Invalid => invalid(format!(
            "{error} (local tables are named dataset.table and take SQLite's SQL, \
             where a nested value is JSON: address ->> '$.city')"
        )),
        error => error,
    })?;
    let mut unnamed = parameters.iter().filter(|parameter| parameter.field.name.is_empty());
    for index in 1..=statement.parameter_count() {
        let name = statement.parameter_name(index).unwrap_or("?").to_owned();
        let parameter = match name.strip_prefix('@') {
            Some(name) => parameters.iter().find(|parameter| parameter.field.is_named(name)),
            None => unnamed.next(),
        };
        let parameter =
            parameter.ok_or_else(|| invalid(format!("the query's parameter {name} has no value")))?;
        bind(&mut statement, index, parameter)?;
    }
    Ok(statement)
}

fn bind(statement: &mut Prepared, index: usize, Parameter { field, value }: &Parameter) -> Result<()> {
    let unfit = || invalid(format!("local tables cannot accept the value of parameter {}", field.name));
    let as_json = |element: &Value| {
        let Value::Scalar(text) = element else { return Some(serde_json::Value::Null) };
        match cell::scalar(field.kind, text)? {
            Cell::Verbatim(text) => Some(text.into()),
            Cell::Converted(Stored::Text(text)) => Some(text.into()),
            Cell::Converted(Stored::Integer(number)) => Some(number.into()),
            Cell::Converted(Stored::Real(number)) => serde_json::Number::from_f64(number).map(Into::into),
            Cell::Converted(Stored::Null | Stored::Blob(_)) => None,
        }
    };
    Ok(match value {
        Value::Null => statement.raw_bind_parameter(index, Null),
        Value::Scalar(text) => {
            statement.raw_bind_parameter(index, cell::scalar(field.kind, text).ok_or_else(unfit)?)
        }
        Value::List(elements) => {
            let array: serde_json::Value =
                elements.iter().map(as_json).collect::<Option<_>>().ok_or_else(unfit)?;
            statement.raw_bind_parameter(index, array.to_string())
        }
    }?)
}

/// Writes a result's rows to their destination, through the code that loads files.
fn store(db: &Connection, to: &Destination, fields: &[Field], result: &File) -> Result<()> {
    if fields.is_empty() {
        return Err(invalid("only a SELECT can have a destination"));
    }
    let table = prepare_destination(db, to, fields)?;
    let mut writer = load::Writer::new(db, &table, fields, to.partition.as_deref())?;
    let (parser, mut rows) = (Parser::new(fields), Rows::default());
    let (mut at, mut json) = (Position::default(), Vec::new());
    loop {
        let page = results::page(result, &at, u32::MAX)?;
        for row in page.rows {
            at.row += 1;
            json.clear();
            write_object(fields, &row?, &mut json);
            parser.add(at.row, &json, &mut rows)?;
            if rows.is_full() {
                writer.insert(&mem::take(&mut rows))?;
            }
        }
        at.token = page.next;
        if at.token.is_none() {
            return writer.insert(&rows);
        }
    }
}

fn prepare_destination(db: &Connection, to: &Destination, fields: &[Field]) -> Result<catalog::Table> {
    let mut layout = Layout { partitioning: to.partitioning.clone(), ..Layout::default() };
    if let Some(table) = catalog::find(db, &to.table)? {
        if to.partitioning.is_some() && to.partitioning != table.spec.layout.partitioning {
            return Err(invalid(format!("table {} exists, and is not partitioned in that way", to.table)));
        }
        match (to.write, to.partition.as_deref()) {
            (Write::Replace, None) => catalog::remove(db, &to.table).map(|()| layout = table.spec.layout)?,
            (Write::Append, _) => return Ok(table),
            (write, partition) => {
                // The error undoes the deletion.
                if load::clear(db, &table, partition)? > 0 && write == Write::IfEmpty {
                    return Err(Error::new(
                        ErrorKind::Exists,
                        format!("table {} has rows already", to.table),
                    ));
                }
                return Ok(table);
            }
        }
    }
    if let Some(partitioning) = &layout.partitioning {
        check_partitioning(&to.table, partitioning, fields)?;
    }
    catalog::create(db, &to.table, TableSpec { fields: fields.to_vec(), layout })
}

fn check_partitioning(table: &TableId, partitioning: &Partitioning, fields: &[Field]) -> Result<()> {
    let Some(name) = partitioning.field() else { return Ok(()) };
    let (kinds, wanted): (&[_], _) = match partitioning {
        Partitioning::Time { .. } => {
            (&[FieldType::Date, FieldType::DateTime, FieldType::Timestamp], "DATE, DATETIME or TIMESTAMP")
        }
        Partitioning::Range { .. } => (&[FieldType::Int64], "INT64"),
    };
    if Field::find(fields, name).is_some_and(|field| kinds.contains(&field.kind) && !cell::is_nested(field)) {
        return Ok(());
    }
    Err(invalid(format!("to partition table {table} by {name}, the query must give that column as {wanted}")))
}
