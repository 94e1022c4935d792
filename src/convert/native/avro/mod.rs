//! Avro's container files, a block at a time.
//!
//! The crate decodes the records, but its reader of containers is not used: that takes an empty block or
//! a cut count for the end of the file, and refuses a schema for a wrong default, which reading never needs.

mod values;

use std::collections::HashMap;
use std::io::{self, BufReader};

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::{Codec, Schema};

use self::values::Types;
use super::FileSchema;
use crate::config::{Column, Format};
use crate::convert::Error;
use crate::convert::input::{Bytes, Text, damaged, decoded, read_up_to, refuse};
use crate::convert::limits::BLOCK_BYTES;
use crate::schema::{Field, FieldType};

const MAGIC_BYTES: usize = 4;
/// The mark that ends the header and each block.
const SYNC_BYTES: usize = 16;
/// Room for BigQuery's 15 levels of RECORDs, each in an array and two unions.
const DECODER_DEPTH: usize = 64;
/// How much JSON is written at one go.
const STEP_BYTES: usize = 64 << 10;

/// Reads the header. The text has no lines unless it `wants_rows`.
pub fn open<'a>(
    bytes: Bytes<'a>,
    columns: &'a [Column],
    wants_rows: bool,
) -> Result<(FileSchema, Text<'a>), Error> {
    apache_avro::util::max_allocation_bytes(BLOCK_BYTES);
    apache_avro::util::max_decode_recursion_depth(DECODER_DEPTH);
    let (mut blocks, schema) = Blocks::open(bytes)?;
    let types = decoded(|| Types::new(&schema)).map_err(broken)?;
    let Field { kind: FieldType::Record, fields, .. } = types.field("", &schema, 0, &mut 0) else {
        return Err(refuse("the Avro file holds values that are not records, so it has no columns"));
    };
    let (mut block, mut read, mut left) = (Vec::new(), 0, 0);
    let text = Text::generate(move |out| {
        if left == 0 {
            if read < block.len() {
                return Err(broken("a block has more bytes than its records".into()));
            }
            let Some(next) = wants_rows.then(|| blocks.next()).transpose()?.flatten() else {
                return Ok(false);
            };
            ((left, block), read) = (next, 0);
        }
        let reader = decoded(|| GenericDatumReader::builder(&schema).build()).map_err(broken)?;
        let (mut rest, goal) = (&block[read..], out.len() + STEP_BYTES);
        while left > 0 && out.len() < goal {
            types.write(
                &decoded(|| reader.read_value(&mut rest)).map_err(broken)?,
                &schema,
                None,
                columns,
                out,
            );
            out.push(b'\n');
            left -= 1;
        }
        read = block.len() - rest.len();
        Ok(true)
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

struct Blocks<'a> {
    bytes: Bytes<'a>,
    codec: Codec,
    sync: Vec<u8>,
}

impl<'a> Blocks<'a> {
    fn open(bytes: Bytes<'a>) -> Result<(Self, Schema), Error> {
        let mut blocks =
            Self { bytes: Box::new(BufReader::new(bytes)), codec: Codec::Null, sync: Vec::new() };
        blocks.take(MAGIC_BYTES)?;
        let mut metadata = HashMap::new();
        while let count = blocks.long()?
            && count != 0
        {
            // A negative count has the length of its entries after it.
            if count < 0 {
                blocks.long()?;
            }
            for _ in 0..count.unsigned_abs() {
                let (key, value) = (blocks.sized()?, blocks.sized()?);
                metadata.extend(matches!(&key[..], b"avro.schema" | b"avro.codec").then_some((key, value)));
            }
        }
        blocks.sync = blocks.take(SYNC_BYTES)?;
        if let Some(name) = metadata.get(&b"avro.codec"[..]).map(|name| String::from_utf8_lossy(name)) {
            let unknown = || {
                refuse(format!("the Avro codec {name:.30?} cannot be read; use deflate, snappy or zstandard"))
            };
            blocks.codec = name.parse().map_err(|_| unknown())?;
        }
        let json = metadata.get(&b"avro.schema"[..]).ok_or_else(|| broken("it has no schema".into()))?;
        let mut json = decoded(|| serde_json::from_slice(json)).map_err(broken)?;
        remove_defaults(&mut json);
        let schema = decoded(|| Schema::parse(json))
            .map_err(|why| refuse(format!("the file's Avro schema is not valid: {why}")))?;
        Ok((blocks, schema))
    }

    /// The number of records in the next block, and their bytes.
    fn next(&mut self) -> Result<Option<(usize, Vec<u8>)>, Error> {
        let mut first = Vec::new();
        if !read_up_to(&mut self.bytes, &mut first, 1)? {
            return Ok(None);
        }
        let count = self.long_from(first[0])?;
        let mut block = self.sized()?;
        if self.take(SYNC_BYTES)? != self.sync {
            return Err(broken("a block does not end with the file's mark".into()));
        }
        decoded(|| self.codec.decompress(&mut block)).map_err(broken)?;
        // Only a record of nothing but nulls takes no byte.
        let count = usize::try_from(count).ok().filter(|&count| count <= block.len().max(1 << 16));
        Ok(Some((count.ok_or_else(|| broken("a block has more records than bytes".into()))?, block)))
    }

    fn long(&mut self) -> Result<i64, Error> {
        let first = self.take(1)?[0];
        self.long_from(first)
    }

    fn long_from(&mut self, mut byte: u8) -> Result<i64, Error> {
        let mut zigzag = 0;
        for shift in (0..64).step_by(7) {
            zigzag |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
            byte = self.take(1)?[0];
        }
        Err(broken("a number is too long".into()))
    }

    /// The bytes that follow their length.
    fn sized(&mut self) -> Result<Vec<u8>, Error> {
        match usize::try_from(self.long()?) {
            Ok(length @ ..=BLOCK_BYTES) => self.take(length),
            Ok(_) => Err(refuse(format!(
                "an Avro block is larger than the limit of {} MiB; write smaller ones",
                BLOCK_BYTES >> 20
            ))),
            Err(_) => Err(broken("a length is negative".into())),
        }
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        if read_up_to(&mut self.bytes, &mut bytes, length)? {
            Ok(bytes)
        } else {
            Err(broken("it ends too early".into()))
        }
    }
}

fn remove_defaults(schema: &mut serde_json::Value) {
    match schema {
        serde_json::Value::Array(parts) => parts.iter_mut().for_each(remove_defaults),
        serde_json::Value::Object(members) => {
            members.remove("default");
            members.values_mut().for_each(remove_defaults);
        }
        _ => {}
    }
}

fn broken(why: String) -> Error {
    damaged("Avro", io::Error::other(why))
}
