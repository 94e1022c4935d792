//! Archives, and compression other than gzip and zstd.

use std::io::Read;
use std::sync::Arc;

use flate2::Compression;
use serde_json::json;

use super::fixtures::{tarred, zipped};
use super::{NS, convert_with, converted, gives, refuses, refuses_exactly, table};
use crate::convert::{Extents, Options};

const LINES: &[u8] = b"{\"n\":1}\n{\"n\":2}\n";
const ROWS: &str = r#"{"n":1} {"n":2}"#;
const ARCHIVERS: [Archiver; 2] = [zipped, tarred];

type Archiver = fn(&[(&str, &'static str)]) -> Vec<u8>;

fn all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn each_compression_is_known_by_its_content_and_refused_if_cut_short() {
    let xz =
        b"\xfd\x37\x7a\x58\x5a\x00\x00\x04\xe6\xd6\xb4\x46\x02\x00\x21\x01\x0c\x00\x00\x00\x8f\x98\x41\x9c\
        \x01\x00\x0f\x7b\x22\x6e\x22\x3a\x31\x7d\x0a\x7b\x22\x6e\x22\x3a\x32\x7d\x0a\x00\xfe\x69\xd7\x44\
        \xbe\x2b\x1d\x1c\x00\x01\x28\x10\xe5\x0b\x6c\x60\x1f\xb6\xf3\x7d\x01\x00\x00\x00\x00\x04\x59\x5a";
    let block = snap::raw::Encoder::new().compress_vec(LINES).unwrap();
    let length = |bytes: &[u8]| (bytes.len() as u32).to_be_bytes();
    for packed in [
        all(bzip2::read::BzEncoder::new(LINES, bzip2::Compression::fast())),
        xz.to_vec(),
        all(snap::read::FrameEncoder::new(LINES)),
        [&length(LINES)[..], &length(&block), &block].concat(),
        [&b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01"[..], &length(&block), &block].concat(),
        block.clone(),
        all(flate2::read::ZlibEncoder::new(LINES, Compression::default())),
        all(flate2::read::DeflateEncoder::new(LINES, Compression::default())),
    ] {
        assert_eq!(converted(NS, &packed).joined(), ROWS);
        assert!(
            convert_with(&table(NS), &packed[..packed.len() - 2], &Options::default()).is_err(),
            "{packed:?}"
        );
    }
}

#[test]
fn a_text_that_starts_like_deflate_or_snappy_stays_a_text() {
    let keys = "format: CSV, encoding: latin1, csv: {header: false}, schema: [{name: s, type: STRING}]";
    gives(keys, b"x^2\n\xE9\n", r#"{"s":"x^2"} {"s":"é"}"#);
    gives(keys, b"ad\xE9\n", r#"{"s":"adé"}"#);
}

#[test]
fn the_files_of_an_archive_load_as_one_and_each_has_its_own_header() {
    for archive in ARCHIVERS {
        let files = [
            ("a.csv", "n,s\n1,x"),
            ("__MACOSX/._a.csv", "\0\x05"),
            ("in/.DS_Store", "\0"),
            ("in/b.csv", "s;n\ny;2\n"),
        ];
        assert_eq!(
            converted(&format!("format: CSV, {NS}"), archive(&files)).joined(),
            r#"{"n":1,"s":"x"} {"s":"y","n":2}"#
        );
        assert!(converted(NS, archive(&[("_SUCCESS", "")])).summary.is_blank);
    }
    let long_path = format!("{}/a.json.gz", "folder".repeat(30));
    let inner = all(flate2::read::GzEncoder::new(LINES, Compression::fast()));
    let packed = all(flate2::read::GzEncoder::new(&tarred(&[(&long_path, inner)])[..], Compression::fast()));
    assert_eq!(converted(&format!("members: '*.json.gz', {NS}"), packed).joined(), ROWS);
}

#[test]
fn one_bad_file_rejects_its_archive_unless_members_leaves_it_out() {
    for archive in ARCHIVERS {
        let packed = archive(&[("a.json", "{\"n\":1}\n{\"n\":2}"), ("doc/README", "Read me.\n")]);
        refuses_exactly(NS, &packed, "doc/README, line 1: this is not JSON");
        for members in ["'*.json'", "'!README'", "['**', '!doc/*']"] {
            assert_eq!(converted(&format!("members: {members}, {NS}"), &packed).joined(), ROWS);
        }
        refuses_exactly(&format!("members: '*.csv', {NS}"), &packed, "`members` matches none");
        refuses_exactly(NS, zipped(&[("inner", &packed)]), "inner: the file is an archive inside an archive");
    }
}

#[test]
fn a_damaged_archive_loads_nothing() {
    let (zip, tar) = (zipped(&[("a", LINES)]), tarred(&[("a", LINES), ("b", LINES)]));
    refuses_exactly(NS, &zip[..zip.len() - 30], "damaged or cut short");
    for length in [520, 1024, 1100, 2048] {
        refuses_exactly(NS, &tar[..length], "the tar data is damaged or cut short");
    }
    let checksum = memchr::memmem::find(&zip, b"PK\x01\x02").unwrap() + 16;
    refuses_exactly(
        NS,
        [&zip[..checksum], b"oops", &zip[checksum + 4..]].concat(),
        "the zip data is damaged",
    );
}

#[test]
fn places_count_on_through_an_archive_so_that_a_retry_finds_them() {
    let packed = zipped(&[("a", "{\"n\":1}\n{\"n\":2}"), ("b", "{\"n\":3}\n{\"n\":4,\"x\":0}\n")]);
    let first = converted(&format!("max_bad_rows: 1, metadata_columns: _source_line, {NS}"), &packed);
    assert!(first.joined().ends_with(r#"{"n":3,"_source_line":3}"#));
    assert_eq!(first.rejects("line"), [json!(4)]);
    assert!(first.rejects("reason")[0].as_str().unwrap().starts_with("b, line 2, column x: "));

    let only = Some(Arc::new(Extents::of_bad_rows(first.bad_rows.as_bytes()).unwrap()));
    let options = Options { only, merge_order: true, ..Options::default() };
    let again = convert_with(&table(&format!("unknown_fields: ignore, {NS}")), &packed, &options).unwrap();
    assert!(
        again.rows.starts_with(r#"{"n":4,"#) && again.rows.ends_with("\"_bqloader_row\":23}\n"),
        "{}",
        again.rows
    );
}

#[test]
fn a_lone_sign_does_not_choose_the_code_page() {
    let keys = format!("format: CSV, {NS}");
    for (bytes, text) in [
        (&b"under \xA32"[..], "under £2"),
        (b"\xA3m", "£m"),
        (b"\xA5300", "¥300"),
        (b"caf\xE9 \xA32", "café £2"),
    ] {
        gives(&keys, [b"n,s\n1,", bytes].concat(), &format!(r#"{{"n":1,"s":"{text}"}}"#));
    }
    gives(
        &keys,
        b"n,s\n1,\xA3\xF3d\x9F i Wroc\xB3aw s\xB9 du\xBFe",
        r#"{"n":1,"s":"Łódź i Wrocław są duże"}"#,
    );
    refuses(NS, b"7z\xBC\xAF\x27\x1C", "a 7z archive");
}
