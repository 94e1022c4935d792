//! A conversion that goes on from a checkpoint. Every other test checks one checkpoint of its file too.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;

const JSON: &str = "max_bad_rows: all, metadata_columns: [_source_line], \
                    schema: [{name: n, type: INT64}, {name: s, type: STRING}]";

/// Converts the rest of the file after the checkpoint at `index` of `earlier`, with only the bytes that this asks for.
pub fn resume(
    converter: &Converter,
    input: &[u8],
    options: &Options,
    earlier: &Converted,
    index: usize,
) -> Result<Converted, Error> {
    let (stored, [rows, bad_rows]) = &earlier.checkpoints[index];
    let from: Checkpoint = serde_json::from_str(stored).unwrap();
    for prefix in from.reading.gap().into_iter().flatten().chain([from.reading.read]) {
        assert_eq!(prefix.crc32c, crc32c::crc32c(&input[..prefix.length as usize]));
    }
    let [start, end] = from.reading.gap().unwrap_or_default().map(|prefix| prefix.length as usize);
    let (rows, bad_rows) = (earlier.rows[..*rows].into(), earlier.bad_rows[..*bad_rows].into());
    let mut sink = Converted { rows, bad_rows, ..Converted::default() };
    let options = Options {
        resumable: Some(Resumable { gaps: Gaps::AlsoInGzip, from: Some(from) }),
        ..options.clone()
    };
    let summary =
        converter.run(&mut (&input[..start]).chain(&input[end..]), &origin(), &options, &mut sink)?;
    Ok(Converted { summary, ..sink })
}

/// Stops and resumes `input` again and again, and returns the share of it that the last run left out.
fn share_left_out(keys: &str, input: &[u8]) -> f64 {
    let converter = Converter::new(&table(keys)).unwrap();
    let whole = once(&converter, input, &Options::default(), 1 << 16);
    let resumable = Some(Resumable { gaps: Gaps::AlsoInGzip, from: None });
    let options = Options { threads: 2, resumable, chunk_bytes: Some(500), ..Options::default() };
    let mut run = once(&converter, input, &options, 500);
    let mut left_out = 0;
    while let Some(earlier) = run.as_ref().ok().filter(|earlier| earlier.checkpoints.len() > 60) {
        let checkpoint: Checkpoint = serde_json::from_str(&earlier.checkpoints[60].0).unwrap();
        left_out = checkpoint.reading.gap().map_or(0, |[start, end]| end.length - start.length);
        run = resume(&converter, input, &options, earlier, 60);
        assert_eq!(essence(&run), essence(&whole));
    }
    left_out as f64 / input.len() as f64
}

fn lines(line: impl Fn(u32) -> String) -> String {
    (0..9_000).map(|n| if n % 1_000 == 7 { "oops\n".into() } else { line(n) }).collect()
}

fn json(text: impl Fn(u32) -> &'static str) -> String {
    lines(|n| format!("{{\"n\":{},\"s\":\"{}\"}}\n", n * 7_919 % 10_007, text(n)))
}

/// Ends a block, at any bit, after each 3,000 bytes.
fn gzip(text: &[u8]) -> Vec<u8> {
    let mut compress = flate2::Compress::new_gzip(Compression::fast(), 15);
    let mut packed = Vec::with_capacity(text.len());
    for block in text.chunks(3_000) {
        compress.compress_vec(block, &mut packed, flate2::FlushCompress::Partial).unwrap();
    }
    compress.compress_vec(&[], &mut packed, flate2::FlushCompress::Finish).unwrap();
    packed
}

#[test]
fn utf8_that_is_plain_or_in_gzip_is_not_read_again() {
    let members = |text: &[u8]| -> Vec<u8> {
        let member = |part: &[u8]| {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(part).and_then(|()| encoder.finish()).unwrap()
        };
        text.chunks(5_000).flat_map(member).collect()
    };
    let csv = format!("\u{FEFF}s;n\r\n{}", lines(|n| format!("\"a\r\nb {n} é\";{n}\r\n")));
    let array = format!("{{\"rows\":[{}{{}}]}}", "{\"n\":1,\"s\":\"some text\"},".repeat(9_000));
    let files = [("", json(|_| "text")), ("format: CSV,", csv), ("records_at: rows,", array)];
    for (keys, text) in files.map(|(keys, text)| (format!("{keys} {JSON}"), text.into_bytes())) {
        for input in [gzip(&text), members(&text), text] {
            assert!(share_left_out(&keys, &input) > 0.5, "{keys}");
        }
    }
}

#[test]
fn an_encoding_that_showed_itself_in_the_gap_still_counts() {
    let mut utf8 = json(|n| if n == 1_500 { "é" } else { "plain" }).into_bytes();
    utf8.extend(b"{\"s\":\"\xE9\"}\n");
    assert!(share_left_out(JSON, &utf8) > 0.5);
    let latin = json(|n| if n % 2_500 == 2_499 { "café" } else { "plain" });
    assert!(share_left_out(JSON, &encoding_rs::WINDOWS_1252.encode(&latin).0) < 0.3);
}

#[test]
fn other_files_are_read_from_their_start_and_give_each_row_once() {
    let text = json(|_| "text");
    let mut archive = tar::Builder::new(Vec::new());
    for name in ["a.json", "b.json"] {
        let mut header = tar::Header::new_gnu();
        header.set_size(text.len() as u64);
        archive.append_data(&mut header, name, text.as_bytes()).unwrap();
    }
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let zstd = zstd::encode_all(text.as_bytes(), 1).unwrap();
    for input in [gzip(&archive.into_inner().unwrap()), gzip(&gzip(text.as_bytes())), zstd, utf16] {
        assert_eq!(share_left_out(JSON, &input), 0.0);
    }
}

#[test]
fn damaged_gzip_is_rejected_by_the_decoder_that_can_stop() {
    let packed = gzip(json(|_| "text").as_bytes());
    let mut wrong_sum = packed.clone();
    wrong_sum[packed.len() - 6] ^= 1;
    let options =
        Options { resumable: Some(Resumable { gaps: Gaps::AlsoInGzip, from: None }), ..Options::default() };
    for input in [
        &packed[..packed.len() / 2],
        &packed[..packed.len() - 1],
        &wrong_sum,
        &[&packed[..], b"more"].concat(),
    ] {
        let error = once(&Converter::new(&table(JSON)).unwrap(), input, &options, 1 << 16).unwrap_err();
        assert!(error.to_string().contains("the gzip data is damaged or cut short"), "{error}");
    }
}
