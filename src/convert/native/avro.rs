//! Avro's container files, a block at a time.

use std::collections::HashMap;
use std::io::{self, BufReader, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use apache_avro::schema::{Name, ResolvedSchema};
use apache_avro::types::Value;
use apache_avro::{Reader, Schema};

use super::{FileSchema, column_for, decimal_type, members_of, record, repeated, spelling};
use crate::config::names::{MOST_COLUMNS, MOST_NESTING};
use crate::config::{Column, Format};
use crate::convert::Error;
use crate::convert::bytes::{close, write_string};
use crate::convert::input::{Bytes, Text, damaged, decoded, refuse};
use crate::convert::limits::BLOCK_BYTES;
use crate::schema::{Field, FieldType};

/// The mark that ends the header and each block.
const SYNC_BYTES: usize = 16;
/// Room for BigQuery's 15 levels of RECORDs, each in an array and two unions.
const DECODER_DEPTH: usize = 64;

pub fn open<'a>(
    bytes: Bytes<'a>,
    columns: &'a [Column],
    wants_rows: bool,
) -> Result<(FileSchema, Text<'a>), Error> {
    apache_avro::util::max_allocation_bytes(BLOCK_BYTES);
    apache_avro::util::max_decode_recursion_depth(DECODER_DEPTH);
    let progress = Progress::default();
    let input = Watched { bytes: BufReader::new(bytes), progress: progress.clone() };
    let mut reader = progress.run(|| Reader::new(input))?;
    let (sync, schema) = (progress.lock().tail, reader.writer_schema().clone());
    let resolved = progress.run(|| ResolvedSchema::try_from(&schema))?;
    let types =
        Types(resolved.get_names().iter().map(|(name, &named)| (name.clone(), named.clone())).collect());
    let fields = match types.field("", &schema, 0, &mut 0) {
        Field { kind: FieldType::Record, fields, .. } => fields,
        _ => return Err(refuse("the Avro file holds values that are not records, so it has no columns")),
    };
    let text = Text::generate(move |out| {
        if !wants_rows {
            return Ok(false);
        } else if let Some(value) = progress.run(|| reader.next().transpose())? {
            types.write(&value, &schema, None, columns, out);
            out.push(b'\n');
            return Ok(true);
        }
        // The decoder also reports an end at an empty block, and where a file is cut within a block's count.
        match &*progress.lock() {
            State { has_ended: false, .. } => Ok(true),
            State { tail, .. } if *tail == sync => Ok(false),
            _ => Err(damaged("Avro", io::ErrorKind::UnexpectedEof.into())),
        }
    })?;
    Ok((
        FileSchema {
            format: Format::Avro,
            stored_fields: fields.clone(),
            fields,
            is_packed: false,
            footer: None,
        },
        text,
    ))
}

/// What has happened to the bytes that the decoder owns.
#[derive(Clone, Default)]
struct Progress(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    tail: [u8; SYNC_BYTES],
    has_ended: bool,
    error: Option<io::Error>,
}

impl Progress {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs a step of the decoder. If the bytes under it failed, that is the error.
    fn run<T>(&self, step: impl FnOnce() -> Result<T, apache_avro::Error>) -> Result<T, Error> {
        decoded(step)
            .map_err(|why| damaged("Avro", self.lock().error.take().unwrap_or_else(|| io::Error::other(why))))
    }
}

struct Watched<R> {
    bytes: R,
    progress: Progress,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.bytes.read(buffer);
        let mut state = self.progress.lock();
        let count = read.map_err(|error| {
            state.error = Some(error);
            io::ErrorKind::Other
        })?;
        let fresh = &buffer[count.saturating_sub(SYNC_BYTES)..count];
        state.tail.rotate_left(fresh.len());
        state.tail[SYNC_BYTES - fresh.len()..].copy_from_slice(fresh);
        state.has_ended |= count == 0 && !buffer.is_empty();
        Ok(count)
    }
}

/// The types that a schema refers to by name.
struct Types(HashMap<Name, Schema>);

impl Types {
    fn resolve<'s>(&'s self, schema: &'s Schema) -> &'s Schema {
        match schema {
            Schema::Ref { name } => self.0.get(name).unwrap_or(schema),
            _ => schema,
        }
    }

    /// A type may contain itself, so what is too deep or too large for a table becomes JSON. `count` counts the fields.
    fn field(&self, name: &str, schema: &Schema, depth: usize, count: &mut usize) -> Field {
        *count += 1;
        let is_reference = matches!(schema, Schema::Ref { .. });
        let kind = match self.resolve(schema) {
            Schema::Record(_) | Schema::Map(_)
                if depth > MOST_NESTING || (is_reference && *count > MOST_COLUMNS) =>
            {
                FieldType::Json
            }
            Schema::Record(members) => {
                let fields = members
                    .fields
                    .iter()
                    .map(|member| self.field(&member.name, &member.schema, depth + 1, count));
                return record(name, fields.collect());
            }
            Schema::Array(array) => return repeated(self.field(name, &array.items, depth, count)),
            Schema::Map(map) => {
                let value = self.field("value", &map.types, depth + 1, count);
                return repeated(record(name, vec![Field::new("key", FieldType::String), value]));
            }
            Schema::Union(union) => match union
                .variants()
                .iter()
                .filter(|variant| !matches!(variant, Schema::Null))
                .collect::<Vec<_>>()[..]
            {
                [only] => return self.field(name, only, depth, count),
                _ => FieldType::Json,
            },
            Schema::Boolean => FieldType::Bool,
            Schema::Int | Schema::Long => FieldType::Int64,
            Schema::Float | Schema::Double => FieldType::Float64,
            Schema::Bytes | Schema::Fixed(_) => FieldType::Bytes,
            Schema::Decimal(decimal) => decimal_type(decimal.precision.get() as i64, decimal.scale as i64),
            Schema::BigDecimal => FieldType::BigNumeric,
            Schema::Date => FieldType::Date,
            Schema::TimeMillis | Schema::TimeMicros => FieldType::Time,
            Schema::TimestampMillis | Schema::TimestampMicros | Schema::TimestampNanos => {
                FieldType::Timestamp
            }
            Schema::LocalTimestampMillis | Schema::LocalTimestampMicros | Schema::LocalTimestampNanos => {
                FieldType::DateTime
            }
            Schema::Duration(_) => FieldType::Interval,
            Schema::Null | Schema::String | Schema::Enum(_) | Schema::Uuid(_) | Schema::Ref { .. } => {
                FieldType::String
            }
        };
        Field::new(name, kind)
    }

    /// `column` is the value's own, and `members` are those for its fields.
    fn write(
        &self,
        value: &Value,
        schema: &Schema,
        column: Option<&Column>,
        members: &[Column],
        out: &mut Vec<u8>,
    ) {
        match (value, self.resolve(schema)) {
            (Value::Union(index, value), Schema::Union(union)) => {
                self.write(
                    value,
                    union.variants().get(*index as usize).unwrap_or(schema),
                    column,
                    members,
                    out,
                );
            }
            (Value::Record(values), Schema::Record(record)) => {
                out.push(b'{');
                for ((name, value), field) in values.iter().zip(&record.fields) {
                    // The search is spared for values that have one spelling.
                    let column = has_spellings(value).then(|| column_for(members, name)).flatten();
                    spelling::key(name, out);
                    self.write(value, &field.schema, column, members_of(column), out);
                    out.push(b',');
                }
                close(out, b'}');
            }
            (Value::Array(elements), Schema::Array(array)) => {
                out.push(b'[');
                for element in elements {
                    self.write(element, &array.items, column, members, out);
                    out.push(b',');
                }
                close(out, b']');
            }
            (Value::Map(entries), Schema::Map(map)) => self.write_map(entries, &map.types, column, out),
            (Value::Decimal(number), Schema::Decimal(decimal)) => {
                let bytes = num_bigint::BigInt::from(number.clone()).to_signed_bytes_be();
                spelling::decimal(&bytes, decimal.scale as i64, out);
            }
            _ => write_plain(value, column, out),
        }
    }

    /// As an object for a JSON column, and otherwise as BigQuery has it: an array of keys and values.
    fn write_map(
        &self,
        entries: &HashMap<String, Value>,
        schema: &Schema,
        column: Option<&Column>,
        out: &mut Vec<u8>,
    ) {
        let is_object = column.is_some_and(|column| column.field.kind == FieldType::Json);
        let inner = if is_object { column } else { column_for(members_of(column), "value") };
        let mut entries: Vec<_> = entries.iter().collect();
        entries.sort_unstable_by_key(|&(key, _)| key);
        out.push(if is_object { b'{' } else { b'[' });
        for (key, value) in entries {
            out.extend_from_slice(if is_object { b"" } else { b"{\"key\":" });
            write_string(key.as_bytes(), out);
            out.extend_from_slice(if is_object { b":" } else { b",\"value\":" });
            self.write(value, schema, inner, members_of(inner), out);
            out.extend_from_slice(if is_object { b"," } else { b"}," });
        }
        close(out, if is_object { b'}' } else { b']' });
    }
}

fn has_spellings(value: &Value) -> bool {
    match value {
        Value::Union(_, value) => has_spellings(value),
        _ => matches!(
            value,
            Value::Bytes(_) | Value::Fixed(..) | Value::Record(_) | Value::Array(_) | Value::Map(_)
        ),
    }
}

fn write_plain(value: &Value, column: Option<&Column>, out: &mut Vec<u8>) {
    use FieldType::{Date, DateTime, Time, Timestamp};
    const MILLI: i128 = 1_000_000;
    const MICRO: i128 = 1_000;
    let mut moment = |kind, count: i64, unit: i128| spelling::moment(kind, i128::from(count) * unit, out);
    match *value {
        Value::Date(days) => moment(Date, days.into(), spelling::NANOS_PER_DAY),
        Value::TimeMillis(count) => moment(Time, count.into(), MILLI),
        Value::TimeMicros(count) => moment(Time, count, MICRO),
        Value::TimestampMillis(count) => moment(Timestamp, count, MILLI),
        Value::TimestampMicros(count) => moment(Timestamp, count, MICRO),
        Value::TimestampNanos(count) => moment(Timestamp, count, 1),
        Value::LocalTimestampMillis(count) => moment(DateTime, count, MILLI),
        Value::LocalTimestampMicros(count) => moment(DateTime, count, MICRO),
        Value::LocalTimestampNanos(count) => moment(DateTime, count, 1),
        Value::Null => spelling::bare("null", out),
        Value::Boolean(flag) => spelling::bare(flag, out),
        Value::Int(number) => spelling::bare(number, out),
        Value::Long(number) => spelling::bare(number, out),
        Value::Float(number) => spelling::float(number.into(), out),
        Value::Double(number) => spelling::float(number, out),
        Value::Bytes(ref bytes) | Value::Fixed(_, ref bytes) => spelling::bytes(bytes, column, out),
        Value::String(ref text) | Value::Enum(_, ref text) => write_string(text.as_bytes(), out),
        Value::BigDecimal(ref number) => spelling::text(number, out),
        Value::Uuid(id) => spelling::text(id, out),
        Value::Duration(length) => {
            spelling::interval(length.months().into(), length.days().into(), length.millis().into(), out)
        }
        // The decoder makes these only where the schema has them. This is no JSON, and so a bad row.
        Value::Union(..) | Value::Array(_) | Value::Map(_) | Value::Record(_) | Value::Decimal(_) => {
            spelling::bare("?", out)
        }
    }
}
