//! Each case runs at several chunk sizes and thread counts, which must all agree.

mod bad_rows;
mod bytes;
mod conditions;
mod containers;
mod csv;
mod debezium;
mod dialects;
mod filled;
pub mod fixtures;
mod json;
mod limits;
mod masks;
mod native;
mod properties;
mod resume;
mod retry;
mod shapes;
mod summaries;
mod tight;
mod times;
mod values;
mod workbooks;
mod wrapped;

use std::io;

use super::{Checkpoint, Converter, Error, Gaps, Options, Origin, Resumable, Sink, Summary};
use crate::config::{self, Table};

const NS: &str = "schema: [{name: n, type: INT64}, {name: s, type: STRING}]";

/// A table from the keys of its entry, written on one line.
fn table(keys: &str) -> Table {
    config::table(&format!("- {{name: t, {keys}}}"))
}

fn origin() -> Origin {
    let name = "region=eu/day=2024-03-05/t.json".to_owned();
    let (created, now) = ("2024-03-05T10:00:00Z".parse().unwrap(), "2024-03-06T11:00:00.5Z".parse().unwrap());
    Origin { url: format!("gs://b/{name}"), name, generation: 7, created, now }
}

#[derive(Debug, Default)]
struct Converted {
    rows: String,
    bad_rows: String,
    summary: Summary,
    /// Each as it is stored, with the lengths that the rows and the bad rows had.
    checkpoints: Vec<(String, [usize; 2])>,
}

impl Sink for Converted {
    fn rows(&mut self, lines: &[u8]) -> io::Result<()> {
        self.rows += str::from_utf8(lines).unwrap();
        Ok(())
    }

    fn bad_rows(&mut self, lines: &[u8]) -> io::Result<()> {
        self.bad_rows += str::from_utf8(lines).unwrap();
        Ok(())
    }

    fn wants_checkpoint(&mut self, _: u64) -> bool {
        self.checkpoints.len() <= 60
    }

    fn checkpoint(&mut self, checkpoint: Checkpoint) -> io::Result<()> {
        self.checkpoints.push((serde_json::to_string(&checkpoint)?, [self.rows.len(), self.bad_rows.len()]));
        Ok(())
    }
}

impl Converted {
    /// The rows with a space between them.
    fn joined(&self) -> String {
        self.rows.trim_end().replace('\n', " ")
    }

    /// One column of the rejects table.
    fn rejects(&self, column: &str) -> Vec<serde_json::Value> {
        let parse = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()[column].clone();
        self.bad_rows.lines().map(parse).collect()
    }
}

fn once(
    converter: &Converter,
    mut input: &[u8],
    options: &Options,
    chunk: usize,
) -> Result<Converted, Error> {
    let mut sink = Converted::default();
    let summary = converter.run(
        &mut input,
        &origin(),
        &Options { chunk_bytes: Some(chunk), ..options.clone() },
        &mut sink,
    )?;
    assert_eq!(summary.rows, sink.rows.lines().count() as u64);
    assert_eq!(summary.bad_rows, sink.bad_rows.lines().count() as u64);
    Ok(Converted { summary, ..sink })
}

/// What every way of cutting the text must agree on. How much of it a message quotes may differ.
fn essence(result: &Result<Converted, Error>) -> String {
    match result {
        Ok(Converted { rows, bad_rows, summary, .. }) => format!("{rows} {bad_rows} {summary:?}"),
        Err(error) => error.to_string().lines().filter_map(|line| line.split(", found").next()).collect(),
    }
}

fn convert_with(table: &Table, input: impl AsRef<[u8]>, options: &Options) -> Result<Converted, Error> {
    let (converter, input) = (Converter::new(table).unwrap(), input.as_ref());
    let whole = once(&converter, input, options, 1 << 16);
    let scale = 1 + input.len() / 1_000;
    for (threads, chunk) in [(1, 1), (1, 7), (2, 13), (3, 40)] {
        let resumable = (threads == 2).then_some(Resumable { gaps: Gaps::AlsoInGzip, from: None });
        let cut = once(&converter, input, &Options { threads, resumable, ..options.clone() }, chunk * scale);
        if let Ok(earlier) = &cut
            && let Some(last) = earlier.checkpoints.len().checked_sub(1)
        {
            let resumed = resume::resume(&converter, input, options, earlier, last * 2 / 3);
            assert_eq!(essence(&resumed), essence(&whole), "resumed: {}", input.escape_ascii());
        }
        assert_eq!(
            essence(&cut),
            essence(&whole),
            "{threads} threads, chunks of {chunk}: {}",
            input.escape_ascii()
        );
    }
    whole
}

#[track_caller]
fn converted(keys: &str, input: impl AsRef<[u8]>) -> Converted {
    match convert_with(&table(keys), &input, &Options::default()) {
        Ok(converted) => converted,
        Err(error) => panic!("{} was refused: {error}", input.as_ref().escape_ascii()),
    }
}

/// The input, and if it is plain text, the same with empty lines after it:
/// values near the end of a chunk never take the short cut.
fn with_and_without_room(input: &[u8]) -> Vec<Vec<u8>> {
    let is_text = str::from_utf8(input).is_ok() && !input.contains(&0);
    [input.to_vec()].into_iter().chain(is_text.then(|| [input, &[b'\n'; 200]].concat())).collect()
}

#[track_caller]
fn gives(keys: &str, input: impl AsRef<[u8]>, rows: &str) {
    for input in with_and_without_room(input.as_ref()) {
        assert_eq!(converted(keys, &input).joined(), rows, "from {}", input.escape_ascii());
    }
}

#[track_caller]
fn refuses(keys: &str, input: impl AsRef<[u8]>, words: &str) {
    for input in with_and_without_room(input.as_ref()) {
        refuses_exactly(keys, input, words);
    }
}

#[track_caller]
fn refuses_exactly(keys: &str, input: impl AsRef<[u8]>, words: &str) {
    let shown = input.as_ref().escape_ascii();
    match convert_with(&table(keys), &input, &Options::default()) {
        Err(Error::Rejected(why)) => {
            assert!(why.to_string().contains(words), "{shown} was refused with: {why}")
        }
        other => panic!("{shown} was not refused: {other:?}"),
    }
}

/// Checks JSON values against a column `v`. What is expected is its JSON, nothing for null,
/// or `!` and words of the refusal.
#[track_caller]
fn column(field: &str, cases: &[(&str, &str)]) {
    column_in("", field, cases);
}

#[track_caller]
fn column_in(keys: &str, field: &str, cases: &[(&str, &str)]) {
    let keys = format!("{keys} schema: [{{name: v, type: {field}}}]");
    for (written, expected) in cases {
        let input = format!("{{\"v\":{written}}}");
        match expected.strip_prefix('!') {
            Some(words) => refuses(&keys, input, words),
            None if expected.is_empty() => gives(&keys, input, "{}"),
            None => gives(&keys, input, &format!("{{\"v\":{expected}}}")),
        }
    }
}
