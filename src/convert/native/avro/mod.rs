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
use crate::convert::input::{Bytes, Text, damaged, decoded, read_reserved, read_up_to, refuse};
use crate::convert::limits::BLOCK_BYTES;
use crate::convert::memory::Reservation;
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
    let (mut block, mut read, mut left) = (bytes::Bytes::new(), 0, 0);
    let text = Text::generate(move |out| {
        if left == 0 {
            if read < block.len() {
                return Err(broken("a block has more bytes than its records".into()));
            }
            (block, read) = (bytes::Bytes::new(), 0);
            let Some(next) = wants_rows.then(|| blocks.next()).transpose()?.flatten() else {
                return Ok(false);
            };
            (left, block) = next;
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
    /// For the bytes that were last read as they are stored.
    memory: Reservation,
}

impl<'a> Blocks<'a> {
    fn open(bytes: Bytes<'a>) -> Result<(Self, Schema), Error> {
        let mut blocks = Self {
            bytes: Box::new(BufReader::new(bytes)),
            codec: Codec::Null,
            sync: Vec::new(),
            memory: Reservation::default(),
        };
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
    fn next(&mut self) -> Result<Option<(usize, bytes::Bytes)>, Error> {
        let mut first = Vec::new();
        if !read_up_to(&mut self.bytes, &mut first, 1)? {
            return Ok(None);
        }
        let count = self.long_from(first[0])?;
        let stored = self.sized()?;
        if self.take(SYNC_BYTES)? != self.sync {
            return Err(broken("a block does not end with the file's mark".into()));
        }
        let block = self.unpack(stored)?;
        self.memory.resize(0);
        // Only a record of nothing but nulls takes no byte.
        let count = usize::try_from(count).ok().filter(|&count| count <= block.len().max(1 << 16));
        Ok(Some((count.ok_or_else(|| broken("a block has more records than bytes".into()))?, block)))
    }

    /// Unpacks a little at a time where the codec allows that, since a tiny block can grow very large.
    fn unpack(&self, mut stored: Vec<u8>) -> Result<bytes::Bytes, Error> {
        /// More than snappy can grow by.
        const SNAPPY_GROWTH: usize = 32;
        let mut memory = self.memory.another();
        let decoder: Bytes<'_> = match self.codec {
            Codec::Deflate(_) => Box::new(flate2::bufread::DeflateDecoder::new(&stored[..])),
            Codec::Zstandard(_) => Box::new(zstd::Decoder::with_buffer(&stored[..]).map_err(Error::Read)?),
            Codec::Bzip2(_) => Box::new(bzip2::bufread::BzDecoder::new(&stored[..])),
            codec => {
                memory.resize(if codec == Codec::Null {
                    0
                } else {
                    (stored.len() * SNAPPY_GROWTH).min(BLOCK_BYTES)
                });
                decoded(|| codec.decompress(&mut stored)).map_err(broken)?;
                return Ok(memory.attach(stored));
            }
        };
        let block =
            read_reserved(decoder, BLOCK_BYTES + 1, memory).map_err(|error| damaged("Avro", error))?;
        if block.len() > BLOCK_BYTES { Err(too_large()) } else { Ok(block) }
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
            Ok(length @ ..=BLOCK_BYTES) => {
                self.memory.resize(length);
                self.take(length)
            }
            Ok(_) => Err(too_large()),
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

fn too_large() -> Error {
    refuse(format!("an Avro block is larger than the limit of {} MiB; write smaller ones", BLOCK_BYTES >> 20))
}

fn broken(why: String) -> Error {
    damaged("Avro", io::Error::other(why))
}
