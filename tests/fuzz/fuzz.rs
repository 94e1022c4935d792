//! Feeds the converter arbitrary bytes. Besides not panicking, it must give the same result however
//! the text is cut, write only JSON, and take its own spelling of a value as it stands.
//! An entry that `infer` writes must be valid.
#![no_main]
#![allow(dead_code, unused_imports, reason = "the included modules serve more than the converter")]

#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/convert/mod.rs"]
mod convert;
#[path = "../../src/convert/tests/fixtures.rs"]
mod fixtures;
#[path = "../../src/infer/mod.rs"]
mod infer;
#[path = "../../src/schema/mod.rs"]
mod schema;

use std::io;
use std::sync::LazyLock;

use apache_avro::types::Value;
use config::{Column, Config, Table};
use convert::{Converter, Options, Origin, Sink};
use fixtures::Stored;
use jiff::Timestamp;
use serde::de::IgnoredAny;

static PARSER: LazyLock<String> = LazyLock::new(|| std::env::var("FUZZ_PARSER").expect("`run` sets it"));

static TABLES: LazyLock<Vec<Table>> = LazyLock::new(|| {
    let config = Config::parse("schemas.yaml", include_bytes!("schemas.yaml"), "fuzz", &mut |path| {
        std::fs::read(path).map(Into::into)
    });
    let config = config.unwrap_or_else(|error| panic!("{error}"));
    config.tables().iter().filter(|table| table.id.name.starts_with(&*PARSER)).cloned().collect()
});

static CONVERTERS: LazyLock<Vec<Converter>> =
    LazyLock::new(|| TABLES.iter().map(|table| Converter::new(table).unwrap()).collect());

/// The first table without its `parse`, which can read the rows of the table itself.
static REREADER: LazyLock<Converter> = LazyLock::new(|| {
    let columns = TABLES[0].columns.iter().map(|column| Column { parse: None, ..column.clone() }).collect();
    Converter::new(&Table { columns, ..TABLES[0].clone() }).unwrap()
});

/// A sound file for each of the `containers` tables, in their order.
static CONTAINERS: LazyLock<[Vec<u8>; 5]> = LazyLock::new(|| {
    // The converter catches the panics of other crates' decoders, which libFuzzer's hook would not let it.
    std::panic::set_hook(Box::new(|_| {}));
    let fields = "required int64 n; optional group s (LIST) { repeated group list { optional binary element (STRING); } }";
    let columns =
        [(Stored::Longs(&[1, 2]), &[][..], &[][..]), (Stored::Bytes(&[b"a", b"b"]), &[3, 3, 0], &[0, 1, 0])];
    let record = vec![("n", Value::Long(1)), ("s", Value::Array(vec!["a".into()]))];
    let files = [("a.json", "{\"n\":1}\n"), ("b.json", "{\"n\":2}")];
    [
        fixtures::parquet(fields, &columns, 2),
        fixtures::avro(
            r#"{"name":"n","type":"long"},{"name":"s","type":{"type":"array","items":"string"}}"#,
            vec![record; 2],
        ),
        fixtures::xlsx(&[("Data", "n|s\n1|@45351")], false),
        fixtures::zipped(&files),
        fixtures::tarred(&files),
    ]
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    _ if *PARSER == "infer" => entry(input),
    [kind, changes @ ..] if *PARSER == "containers" =>
        container(usize::from(*kind) % CONTAINERS.len(), changes),
    [column, text @ ..] if *PARSER == "values" => value(usize::from(*column), text),
    [table, chunk, text @ ..] => {
        let converter = &CONVERTERS[usize::from(*table) % CONVERTERS.len()];
        file(converter, 1 + usize::from(*chunk) % 64, &with_room(text, *chunk >= 128));
    }
    _ => {}
});

/// Values near the end of a chunk never take the short cut, so empty lines may be added.
fn with_room(text: &[u8], room: bool) -> Vec<u8> {
    [text, if room { &[b'\n'; 200] } else { &[] }].concat()
}

fn file(converter: &Converter, chunk: usize, text: &[u8]) {
    let whole = convert(converter, text, 1 << 10);
    assert_eq!(convert(converter, text, chunk), whole);
    for line in whole.iter().flat_map(|output| output.0.lines()) {
        serde_json::from_str::<IgnoredAny>(line).expect("rows are JSON");
    }
}

fn entry(text: &[u8]) {
    let request = infer::Request { files: vec!["t".into()], ..infer::Request::default() };
    if let Err(error @ infer::Error::Invalid(_)) = infer::infer(&request, |_| Ok(io::Cursor::new(text))) {
        panic!("{error}");
    }
}

/// Random bytes would not get past a container's first check, so each three of them change one byte of a sound file.
fn container(kind: usize, changes: &[u8]) {
    let mut bytes = CONTAINERS[kind].clone();
    let (length, (changes, rest)) = (bytes.len(), changes.as_chunks());
    for &[high, low, byte] in changes {
        bytes[usize::from(u16::from_be_bytes([high, low])) % length] = byte;
    }
    if let &[high, low] = rest {
        bytes.truncate(u16::from_be_bytes([high, low]).into());
    }
    file(&CONVERTERS[kind], 7, &bytes);
}

fn value(column: usize, text: &[u8]) {
    let name = &TABLES[0].columns[column % TABLES[0].columns.len()].field.name;
    let record = serde_json::json!({ name: String::from_utf8_lossy(text) }).to_string();
    let [row, by_short_cut] =
        [false, true].map(|room| convert(&CONVERTERS[0], &with_room(record.as_bytes(), room), 1 << 10));
    assert_eq!(row, by_short_cut);
    if let Some(row) = row {
        assert_eq!(convert(&REREADER, row.0.as_bytes(), 1 << 10), Some(row));
    }
}

/// Rows, and bad rows. `None` if the file is rejected.
fn convert(converter: &Converter, mut text: &[u8], chunk: usize) -> Option<Lines> {
    let never = Timestamp::UNIX_EPOCH;
    let origin =
        Origin { name: String::new(), url: String::new(), generation: 0, created: never, now: never };
    let mut lines = Lines::default();
    converter
        .run(&mut text, &origin, &Options { chunk_bytes: Some(chunk), ..Options::default() }, &mut lines)
        .ok()?;
    Some(lines)
}

#[derive(Debug, Default, PartialEq)]
struct Lines(String, String);

impl Sink for Lines {
    fn rows(&mut self, lines: &[u8]) -> io::Result<()> {
        self.0 += str::from_utf8(lines).expect("rows are UTF-8");
        Ok(())
    }

    fn bad_rows(&mut self, lines: &[u8]) -> io::Result<()> {
        self.1 += str::from_utf8(lines).expect("bad rows are UTF-8");
        Ok(())
    }
}
