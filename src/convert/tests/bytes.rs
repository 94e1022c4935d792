//! Compression, encodings, and readers and sinks that fail.

use std::io::{self, Read, Write};

use super::{Converted, NS, converted, gives, origin, refuses, table};
use crate::convert::{Converter, Error, Options, Sink};

const ROW: &str = r#"{"s":"Café déjà fermé à 5€"}"#;

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    zstd::encode_all(bytes.as_ref(), 1).unwrap()
}

pub fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn compression_and_unicode_are_recognised_by_content() {
    let marked = format!("\u{FEFF}{ROW}");
    let (start, end) = ROW.split_at(8);
    for input in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(ROW, u16::to_le_bytes),
        utf16(ROW, u16::to_be_bytes),
        [gzip(start), gzip(end)].concat(),
        [zstd(start), zstd(end)].concat(),
        gzip(gzip(utf16(&marked, u16::to_le_bytes))),
    ] {
        gives(NS, input, ROW);
    }
}

#[test]
fn a_truncated_file_never_loads_in_part() {
    let keys = format!("max_bad_rows: all, {NS}");
    for whole in [gzip("{}\n".repeat(9)), zstd("{}\n".repeat(9))] {
        for length in 4..whole.len() {
            refuses(&keys, &whole[..length], "damaged or cut short");
        }
    }
    refuses(&keys, b"\xFF\xFE{\0}\0\n", "cut short");
}

#[test]
fn a_code_page_is_detected_with_a_note_however_late_it_shows() {
    let input = ["{}\n".repeat(30_000).as_bytes(), &encoding_rs::WINDOWS_1252.encode(ROW).0].concat();
    let converted = converted(NS, input);
    assert_eq!(converted.rows.lines().last(), Some(ROW));
    assert!(converted.summary.notes[0].contains("windows-1252"));
    let russian = r#"{"s":"Съешь ещё этих мягких французских булок"}"#;
    gives(NS, encoding_rs::WINDOWS_1251.encode(russian).0, russian);
}

#[test]
fn a_declared_encoding_is_followed_unless_a_mark_overrules_it() {
    let keys = format!("encoding: koi8-r, {NS}");
    gives(&keys, b"{\"s\":\"\xE9\"}", r#"{"s":"И"}"#);
    gives(&keys, format!("\u{FEFF}{ROW}"), ROW);
    refuses(
        &format!("encoding: utf-8, {NS}"),
        b"{}\n{\"s\":\"\xE9\"}",
        "line 2: the record has bytes that are not text",
    );
}

#[test]
fn a_damaged_byte_in_utf8_costs_only_its_record() {
    let converted =
        converted(&format!("max_bad_rows: 1, {NS}"), [b"{\"s\":\"\xE9\"}\n", ROW.as_bytes()].concat());
    assert_eq!(converted.joined(), ROW);
    assert_eq!(converted.rejects("raw"), ["{\"s\":\"\u{FFFD}\"}"]);
}

#[test]
fn files_that_hold_no_text_are_named() {
    refuses(NS, b"%PDF-1.7", "a PDF document");
    refuses(NS, b"PAR1\x15\x04", "`format: PARQUET`");
    refuses(NS, b"\xFF\xFE\0\0{\0\0\0", "UTF-32");
    refuses(NS, gzip(gzip(gzip(gzip("{}")))), "compress it once");
}

struct Failing;

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

impl Sink for Failing {
    fn rows(&mut self, lines: &[u8]) -> io::Result<()> {
        if lines.ends_with(b"{\"n\":1}\n") { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn bad_rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_failed_transfer_is_not_blamed_on_the_file() {
    let converter = Converter::new(&table(NS)).unwrap();
    let text = "{}\n".repeat(1_000) + &"{\"n\":1}\n".repeat(1_000);
    for (threads, input) in [(1, gzip(&text)), (3, zstd(&text)), (3, text.into_bytes())] {
        let options = Options { threads, chunk_bytes: Some(100), ..Options::default() };
        let mut broken = input[..input.len() - 9].chain(Failing);
        let read = converter.run(&mut broken, &origin(), &options, &mut Converted::default());
        assert!(matches!(read, Err(Error::Read(error)) if error.kind() == io::ErrorKind::UnexpectedEof));
        let written = converter.run(&mut &input[..], &origin(), &options, &mut Failing);
        assert!(matches!(written, Err(Error::Write(_))));
    }
}
