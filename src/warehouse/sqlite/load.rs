//! A load job: lines of NDJSON into a table. One thread parses while another inserts.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead as _, BufReader};
use std::sync::mpsc;
use std::{mem, panic, thread};

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement};

use super::catalog::{self, Table};
use super::rows::{Parser, Rows, in_row};
use super::{cell, invalid, partition, quote};
use crate::schema::{Field, Mode, TableSpec};
use crate::warehouse::{Disposition, Error, ErrorKind, Load, Result, SourceFormat};

/// Why a job stopped, and the source that is to blame.
pub struct JobError {
    pub error: Error,
    pub blamed: Option<String>,
}

impl JobError {
    fn in_source(source: &str, error: Error) -> Self {
        Self { blamed: (error.kind == ErrorKind::Invalid).then(|| source.to_owned()), error }
    }
}

impl<E: Into<Error>> From<E> for JobError {
    fn from(error: E) -> Self {
        Self { error: error.into(), blamed: None }
    }
}

pub fn run(db: &Connection, job: &Load) -> std::result::Result<(), JobError> {
    if job.format != SourceFormat::Ndjson {
        return Err(
            invalid("local tables cannot read Parquet, Avro or ORC files; use BigQuery (--project)").into()
        );
    }
    let table = match job.disposition {
        Disposition::Create { .. } => {
            catalog::create(db, &job.table, TableSpec { fields: job.fields.clone(), ..TableSpec::default() })?
        }
        _ => catalog::get(db, &job.table)?,
    };
    let partition = match &job.disposition {
        Disposition::Replace { partition } => {
            clear(db, &table, partition.as_deref())?;
            partition.as_deref()
        }
        _ => None,
    };
    insert_files(job, &mut Writer::new(db, &table, &job.fields, partition)?)
}

fn insert_files(job: &Load, writer: &mut Writer<'_>) -> std::result::Result<(), JobError> {
    let (sender, parsed) = mpsc::sync_channel(1);
    let parse = move || {
        let parser = Parser::new(&job.fields);
        job.sources.iter().try_for_each(|source| {
            // Sending fails only once the inserts have, and then theirs is the error to tell.
            let send = |rows| sender.send((source, rows)).map_err(|_| invalid("the job has stopped"));
            parse_file(&parser, source, send).map_err(|error| JobError::in_source(source, error))
        })
    };
    thread::scope(|scope| {
        let parsing = thread::Builder::new()
            .spawn_scoped(scope, parse)
            .map_err(|cause| Error::new(ErrorKind::Unavailable, "cannot start a thread").caused_by(cause))?;
        for (source, rows) in parsed {
            writer.insert(&rows).map_err(|error| JobError::in_source(source, error))?;
        }
        parsing.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}

fn parse_file(parser: &Parser<'_>, path: &str, send: impl Fn(Rows) -> Result<()>) -> Result<()> {
    let unreadable = |cause: io::Error| {
        let kind = match cause.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::PermissionDenied => ErrorKind::Denied,
            _ => ErrorKind::Unavailable,
        };
        Error::new(kind, format!("cannot read {path}: {cause}"))
    };
    let mut reader = BufReader::with_capacity(1 << 16, File::open(path).map_err(unreadable)?);
    let (mut line, mut number, mut rows) = (Vec::new(), 0, Rows::default());
    while reader.read_until(b'\n', &mut line).map_err(unreadable)? > 0 {
        number += 1;
        if !line.trim_ascii().is_empty() {
            parser.add(number, &line, &mut rows)?;
        }
        if rows.is_full() {
            send(mem::take(&mut rows))?;
        }
        line.clear();
    }
    send(rows)
}

/// Deletes the rows of a table, or of one of its partitions, and counts them.
pub fn clear(db: &Connection, table: &Table, partition: Option<&str>) -> Result<usize> {
    let delete = format!("DELETE FROM {}", table.sql_name());
    Ok(match partition {
        None => db.execute(&delete, [])?,
        Some(id) => db.execute(&format!("{delete} WHERE {} = ?", partition_sql(table)?), [id])?,
    })
}

fn partition_sql(table: &Table) -> Result<String> {
    let partitioning = table.spec.layout.partitioning.as_ref();
    partitioning
        .map(partition::id_sql)
        .ok_or_else(|| invalid(format!("table {} has no partitions", table.id)))
}

/// The quoted columns that an INSERT of `fields` writes, and the SQL of any value after theirs.
pub fn insert_columns(table: &Table, fields: &[Field], partition: Option<&str>) -> Result<(String, String)> {
    let columns = fields.iter().map(|field| quote(&field.name)).collect::<Vec<_>>().join(", ");
    let Some(unit) = partition::by_ingestion(&table.spec) else { return Ok((columns, String::new())) };
    let start = partition::start(unit, partition).ok_or_else(|| {
        invalid(format!("table {} has no partition {}", table.id, partition.unwrap_or_default()))
    })?;
    Ok((format!("{columns}, {}", partition::TIME), format!(", '{}'", cell::moment(start))))
}

/// Inserts rows into one table.
pub struct Writer<'a> {
    insert: Statement<'a>,
    /// The partition that every row must be in.
    partition: Option<&'a str>,
}

impl<'a> Writer<'a> {
    pub fn new(
        db: &'a Connection,
        table: &Table,
        fields: &[Field],
        partition: Option<&'a str>,
    ) -> Result<Self> {
        check_fit(&table.id.to_string(), fields, &table.spec.fields)?;
        let (columns, extra) = insert_columns(table, fields, partition)?;
        let values = vec!["?"; fields.len()].join(", ");
        let mut sql = format!("INSERT INTO {} ({columns}) VALUES ({values}{extra})", table.sql_name());
        if partition.is_some() {
            sql = format!("{sql} RETURNING {}", partition_sql(table)?);
        }
        Ok(Self { insert: db.prepare(&sql)?, partition })
    }

    /// `rows` were parsed for the same fields as this was made for.
    pub fn insert(&mut self, rows: &Rows) -> Result<()> {
        rows.iter()
            .try_for_each(|(number, cells)| self.insert_row(cells).map_err(|error| in_row(number, &error)))
    }

    fn insert_row<'r>(&mut self, cells: impl Iterator<Item = ValueRef<'r>>) -> Result<()> {
        for (parameter, cell) in (1..).zip(cells) {
            self.insert.raw_bind_parameter(parameter, cell)?;
        }
        let Some(wanted) = self.partition else { return Ok(self.insert.raw_execute().map(drop)?) };
        let found: Option<String> = self.insert.raw_query().next()?.map(|row| row.get(0)).transpose()?;
        match found.filter(|found| found != wanted) {
            Some(found) => {
                Err(invalid(format!("it belongs to partition {found}, and this job writes {wanted}")))
            }
            None => Ok(()),
        }
    }
}

/// Checks that rows of `fields` fit the `columns` of the table or RECORD called `parent`.
pub fn check_fit(parent: &str, fields: &[Field], columns: &[Field]) -> Result<()> {
    let mut unwritten: HashMap<_, _> =
        columns.iter().map(|column| (column.name.to_lowercase(), column)).collect();
    for field in fields {
        let path = format!("{parent}.{}", field.name);
        let column = unwritten.remove(&field.name.to_lowercase());
        let column = column.ok_or_else(|| invalid(format!("there is no column {path}")))?;
        if !field.has_type_of(column) {
            return Err(invalid(format!(
                "column {path} is {}, not {}",
                column.type_label(),
                field.type_label()
            )));
        }
        check_fit(&path, &field.fields, &column.fields)?;
    }
    match unwritten
        .values()
        .find(|column| column.mode == Mode::Required && column.default_expression.is_none())
    {
        Some(column) => {
            Err(invalid(format!("column {parent}.{} is REQUIRED and gets no value", column.name)))
        }
        None => Ok(()),
    }
}
