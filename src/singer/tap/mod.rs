//! The tap: reads each stream in the order of its `datetime_key`, from where the last run ended.

mod catalog;
mod config;
mod sql;
mod state;
mod writer;

use std::io::Write;

use jiff::Timestamp;
use jiff::civil::DateTime;
use serde_json::json;

pub use self::catalog::Catalog;
use self::catalog::Entry;
pub use self::config::Config;
use self::config::Selection;
use self::sql::{StreamQuery, Window};
pub use self::state::State;
use self::state::{Bookmark, parse_time};
use self::writer::RecordWriter;
use super::{Error, Result};
use crate::message::count;
use crate::query::{Reader, Session};
use crate::warehouse::{Query, Row, Value};

/// The records after which a STATE is sent, as soon as the time moves on.
const CHECKPOINT_ROWS: u64 = 10_000;

pub struct Tap<'a> {
    pub config: &'a Config,
    pub session: Session<'a>,
}

impl<'a> Tap<'a> {
    pub async fn discover(&self) -> Result<Catalog> {
        let mut streams = Vec::new();
        for stream in &self.config.streams {
            let source = self.source(&stream.name, stream.selection.clone()).await?;
            streams.push(Entry::discovered(stream, &source.fields));
        }
        Ok(Catalog { streams })
    }

    /// Writes the messages of the streams that `catalog` selects.
    pub async fn sync(&self, catalog: &Catalog, mut state: State, out: &mut impl Write) -> Result<()> {
        let Config { start_datetime, end_datetime, limit, .. } = self.config;
        let missing = || Error::Usage("the config needs start_datetime, or give --start_datetime".into());
        let start = bound("start_datetime", start_datetime.as_deref().ok_or_else(missing)?)?;
        let end =
            bound("end_datetime", &end_datetime.clone().unwrap_or_else(|| Timestamp::now().to_string()))?;
        let whole = Window { start, inclusive: true, resumes: false, end, limit: *limit };
        if !catalog.streams.iter().any(Entry::is_selected) {
            tracing::warn!("the catalog selects no stream");
        }
        for entry in catalog.streams.iter().filter(|entry| entry.is_selected()) {
            self.sync_stream(entry, whole, &mut state, out).await?;
        }
        state.currently_syncing = None;
        send_state(&state, out)
    }

    async fn sync_stream(
        &self,
        entry: &Entry,
        whole: Window,
        state: &mut State,
        out: &mut impl Write,
    ) -> Result<()> {
        let (id, name, schema) = (&entry.tap_stream_id, entry.name(), entry.selected_schema());
        let misuse = |why| Error::Usage(format!("stream {name}: {why}"));
        let source = self.source(name, entry.selection(self.config).map_err(misuse)?).await?;
        let window = match state.bookmark(id).map_err(misuse)? {
            Some(bookmark) => {
                let inclusive = self.must_repeat(name, &source, bookmark).await?;
                Window { start: bookmark.time, inclusive, resumes: true, ..whole }
            }
            None => whole,
        };
        state.currently_syncing = Some(id.clone());
        send_state(state, out)?;
        send(
            &json!({"type": "SCHEMA", "stream": name, "schema": schema, "key_properties": entry.keys()}),
            out,
        )?;

        let mut rows = self.run(name, &source.rows(&window)).await?;
        let columns = rows.summary.fields.split_last().map_or(&[][..], |(_order, columns)| columns);
        let writer = RecordWriter::new(name, &schema, columns, Timestamp::now());
        let (mut newest, mut unsaved, mut text) = (None::<Bookmark>, 0, Vec::new());
        while let Some(row) = next(name, &mut rows).await? {
            let time = last_cell(name, &row, parse_time)?;
            if let Some(complete) = newest.take_if(|newest| newest.time != time)
                && unsaved >= CHECKPOINT_ROWS
            {
                state.advance(id, complete);
                send_state(state, out)?;
                unsaved = 0;
            }
            newest = Some(Bookmark { time, rows: Some(newest.and_then(|same| same.rows).unwrap_or(0) + 1) });
            unsaved += 1;
            text.clear();
            writer.write(&row, &mut text);
            out.write_all(&text).map_err(Error::output)?;
        }
        newest.into_iter().for_each(|complete| state.advance(id, complete));
        tracing::info!("stream {name}: read {}", count(rows.position(), "row"));
        Ok(())
    }

    /// Whether the rows of the bookmark's own time are sent again, as they are unless all are known to have been.
    async fn must_repeat(&self, stream: &str, source: &StreamQuery, bookmark: Bookmark) -> Result<bool> {
        let Some(sent) = bookmark.rows.filter(|_| !self.config.start_always_inclusive) else {
            return Ok(true);
        };
        let mut counted = self.run(stream, &source.count_at(bookmark.time)).await?;
        let row = next(stream, &mut counted).await?.unwrap_or_default();
        Ok(last_cell(stream, &row, |text| text.parse::<u64>().ok())? != sent)
    }

    async fn source(&self, stream: &str, selection: Selection) -> Result<StreamQuery> {
        let probe = self.run(stream, &selection.probe(self.session.queries.is_local())).await?;
        StreamQuery::new(selection, probe.summary.fields)
            .map_err(|why| Error::Usage(format!("stream {stream}: {why}")))
    }

    async fn run(&self, stream: &str, query: &Query) -> Result<Reader<'a>> {
        self.session.run(query).await.map_err(|cause| Error::stream(stream, &cause))
    }
}

async fn next(stream: &str, rows: &mut Reader<'_>) -> Result<Option<Row>> {
    rows.next().await.map_err(|cause| Error::stream(stream, &cause))
}

fn last_cell<T>(stream: &str, row: &Row, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
    let parsed = if let Some(Value::Scalar(text)) = row.last() { parse(text) } else { None };
    parsed.ok_or_else(|| Error::Stream {
        stream: stream.into(),
        why: format!("its query gave {:?} for a key", row.last()),
    })
}

fn bound(name: &str, text: &str) -> Result<DateTime> {
    parse_time(text)
        .ok_or_else(|| Error::Usage(format!("{name} is {text:?}; write it like 2024-01-31T00:00:00Z")))
}

fn send_state(state: &State, out: &mut impl Write) -> Result<()> {
    send(&json!({"type": "STATE", "value": state}), out)
}

fn send(message: &serde_json::Value, out: &mut impl Write) -> Result<()> {
    writeln!(out, "{message}").and_then(|()| out.flush()).map_err(Error::output)
}
