//! The target: gathers each stream's records in batches, and prints a STATE once it is true.

mod batch;
mod checkpoints;
mod config;
mod destination;
mod input;
mod message;
mod plan;
mod validate;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use self::batch::RecordFile;
use self::checkpoints::Checkpoints;
pub use self::config::Config;
pub use self::destination::Destination;
use self::message::{Declaration, Event, Message, MessageError, Record};
use self::plan::{Losses, StreamTable};
use super::{Error, Result};
use crate::loader::Feed;

/// Loads the messages of `input`, and writes to `output` each state that is safe to resume from.
/// After `stop`, only the loads that are under way are finished.
pub async fn run(
    config: Config,
    destination: Destination,
    input: impl Read + Send + 'static,
    output: impl Write,
    stop: CancellationToken,
) -> Result<()> {
    let mut target = Target {
        config,
        destination: Arc::new(destination),
        output,
        line: 0,
        streams: BTreeMap::new(),
        loads: JoinSet::new(),
        checkpoints: Checkpoints::default(),
    };
    let mut outcome = stop.run_until_cancelled(target.read(input)).await.unwrap_or(Err(Error::Stopped));
    // After a failure too, since a load that ends well may release a state.
    while !target.loads.is_empty() {
        outcome = outcome.and(target.next_load().await);
    }
    outcome
}

struct Target<W> {
    config: Config,
    destination: Arc<Destination>,
    output: W,
    /// The number of the input's current line.
    line: u64,
    streams: BTreeMap<String, Stream>,
    /// Each ends with its stream and its batch's first line.
    loads: JoinSet<Result<(String, u64)>>,
    checkpoints: Checkpoints,
}

struct Stream {
    declared: Declaration,
    plan: StreamTable,
    feed: Arc<Feed>,
    batch: Option<RecordFile>,
    /// One load at a time, so that a key's later record is merged later.
    is_loading: bool,
    has_loaded: bool,
    /// Each kind of loss is warned of once.
    told: Losses,
}

impl<W: Write> Target<W> {
    async fn read(&mut self, input: impl Read + Send + 'static) -> Result<()> {
        let mut chunks = input::chunks(input);
        loop {
            let age = self.config.batch_age();
            let due = |batch: &RecordFile| batch.begun.checked_add(age?);
            let oldest = self.batches().filter_map(|(name, batch)| Some((due(batch)?, name))).min();
            let (deadline, name) = oldest.map(|(deadline, name)| (deadline, name.clone())).unzip();
            tokio::select! {
                biased;
                Some(ended) = self.loads.join_next() => self.loaded(ended)?,
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    self.flush_due(&name.unwrap_or_default()).await?;
                }
                chunk = chunks.recv() => match chunk {
                    Some(chunk) => self.lines(&chunk.map_err(|cause| Error::Io("read standard input", cause))?).await?,
                    None => return self.flush_where(|_, _| true).await,
                },
            }
        }
    }

    async fn lines(&mut self, mut chunk: &[u8]) -> Result<()> {
        while !chunk.is_empty() {
            let line;
            (line, chunk) = chunk.split_at(memchr::memchr(b'\n', chunk).map_or(chunk.len(), |end| end + 1));
            self.line += 1;
            if !line.trim_ascii().is_empty() {
                self.message(line).await?;
            }
        }
        Ok(())
    }

    async fn message(&mut self, text: &[u8]) -> Result<()> {
        let line = self.line;
        let message = message::parse(text).map_err(|MessageError { stream, why }| match stream {
            Some(stream) => Error::Record { stream, line, why },
            None => Error::Message { line, why },
        })?;
        match message {
            Message::State(state) => {
                self.checkpoints.reserve(line, state);
                self.print_state()
            }
            Message::Stream(name, Event::Schema(declared)) => self.declare(&name, declared).await,
            Message::Stream(name, Event::ActivateVersion(version)) => self.activate(&name, version).await,
            Message::Stream(name, Event::Record(record)) => match self.add(&name, &record)? {
                rows if rows >= self.config.batch_rows() => self.flush_due(&name).await,
                _ => Ok(()),
            },
        }
    }

    async fn declare(&mut self, name: &str, declared: Declaration) -> Result<()> {
        // Many taps repeat a SCHEMA for every page, which must not cost a job each time.
        if self.streams.get(name).is_some_and(|stream| stream.declared == declared) {
            return Ok(());
        }
        let line = self.line;
        let refuse = |why| Error::Record { stream: name.to_owned(), line, why };
        let route = self.config.route(name).map_err(refuse)?;
        let plan = StreamTable::new(&self.config, name, route.table, &declared).map_err(refuse)?;
        if declared.keys.is_none() && !self.config.append_only {
            tracing::warn!(
                "stream {name}, line {line}: the SCHEMA has no key_properties, so its records are appended"
            );
        }
        self.drain(name).await?;
        let feed = self.destination.prepare(plan.table.clone(), route.readers).await;
        let feed = feed.map_err(|cause| refuse(crate::message::describe(&*cause)))?;
        let stream = Stream {
            declared,
            plan,
            feed,
            batch: None,
            is_loading: false,
            has_loaded: false,
            told: Losses::default(),
        };
        self.streams.insert(name.to_owned(), stream);
        Ok(())
    }

    /// Adds a record to its stream's batch, and returns the size of that.
    fn add(&mut self, name: &str, record: &Record) -> Result<usize> {
        let line = self.line;
        let refuse = |why| Error::Record { stream: name.to_owned(), line, why };
        let stream =
            self.streams.get_mut(name).ok_or_else(|| refuse("a RECORD comes before its SCHEMA".into()))?;
        let batch = stream.batch.get_or_insert_with(|| {
            self.checkpoints.batch_begun(line);
            RecordFile::new(self.destination.folder(), line)
        });
        let Losses { undeclared, rounded } = stream.plan.write(record, &mut batch.buffer).map_err(refuse)?;
        if let Some(property) = undeclared.filter(|_| stream.told.undeclared.is_none()) {
            tracing::warn!(
                "stream {name}, line {line}: {property} is left out, like all else that the schema lacks"
            );
            stream.told.undeclared = Some(property);
        }
        if let Some(column) = rounded.filter(|_| stream.told.rounded.is_none()) {
            tracing::warn!("stream {name}, line {line}: {column} is rounded to 9 places, like every NUMERIC");
            stream.told.rounded = Some(column);
        }
        batch.added(line)?;
        Ok(batch.lines.len())
    }

    async fn activate(&mut self, name: &str, version: i64) -> Result<()> {
        if !self.config.deletes(name) {
            return Ok(());
        }
        self.drain(name).await?;
        let Some(stream) = self.streams.get(name) else {
            tracing::warn!(
                "stream {name}, line {}: an ACTIVATE_VERSION before the SCHEMA is ignored",
                self.line
            );
            return Ok(());
        };
        self.destination.delete_other_versions(name, &stream.feed.table.id, version).await
    }

    fn batches(&self) -> impl Iterator<Item = (&String, &RecordFile)> {
        self.streams.iter().filter_map(|(name, stream)| Some((name, stream.batch.as_ref()?)))
    }

    /// Loads a batch that is full or old, and the others that should go with it.
    async fn flush_due(&mut self, name: &str) -> Result<()> {
        let since = self.streams[name].batch.as_ref().map_or(0, |batch| batch.first_line);
        self.flush(name).await?;
        // The rest of a stream that the tap has moved on from would hold back every later state.
        let is_left_over = move |target: &Self, batch: &RecordFile| {
            batch.lines.last() < Some(&since) && target.checkpoints.waits_for(batch.first_line)
        };
        self.flush_where(|target, batch| target.config.flush_all_streams || is_left_over(target, batch)).await
    }

    async fn flush_where(&mut self, is_due: impl Fn(&Self, &RecordFile) -> bool) -> Result<()> {
        let due = self.batches().filter(|(_, batch)| is_due(self, batch));
        for name in due.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.flush(&name).await?;
        }
        Ok(())
    }

    /// Starts loading the stream's batch, if it has one, as soon as it may.
    async fn flush(&mut self, name: &str) -> Result<()> {
        let Some(mut batch) = self.streams.get_mut(name).and_then(|stream| stream.batch.take()) else {
            return Ok(());
        };
        batch.save()?;
        while self.streams[name].is_loading || self.loads.len() >= self.config.loads_at_once() {
            self.next_load().await?;
        }
        let stream = self.streams.get_mut(name).expect("it had a batch");
        stream.is_loading = true;
        // A merge deletes what its own records mark, but not what an earlier run has marked.
        let merges = matches!(stream.feed.table.write, crate::config::Write::Merge(_));
        let purges = self.config.deletes(name) && !(merges && stream.has_loaded);
        let (destination, feed, name) =
            (Arc::clone(&self.destination), Arc::clone(&stream.feed), name.to_owned());
        self.loads.spawn(async move {
            let first_line = batch.first_line;
            destination.load(&name, &feed, batch).await?;
            if purges {
                destination.delete_marked(&name, &feed.table.id).await?;
            }
            Ok((name, first_line))
        });
        Ok(())
    }

    /// Returns once every record of the stream is in its table.
    async fn drain(&mut self, name: &str) -> Result<()> {
        self.flush(name).await?;
        while self.streams.get(name).is_some_and(|stream| stream.is_loading) {
            self.next_load().await?;
        }
        Ok(())
    }

    async fn next_load(&mut self) -> Result<()> {
        self.loads.join_next().await.map_or(Ok(()), |ended| self.loaded(ended))
    }

    fn loaded(
        &mut self,
        ended: std::result::Result<Result<(String, u64)>, tokio::task::JoinError>,
    ) -> Result<()> {
        let (name, first_line) = ended.map_err(|cause| Error::Io("finish a load", cause.into()))??;
        self.streams.entry(name).and_modify(|stream| (stream.is_loading, stream.has_loaded) = (false, true));
        self.checkpoints.batch_loaded(first_line);
        self.print_state()
    }

    fn print_state(&mut self) -> Result<()> {
        let Some(mut state) = self.checkpoints.release() else { return Ok(()) };
        state.push(b'\n');
        self.output.write_all(&state).and_then(|()| self.output.flush()).map_err(Error::output)
    }
}
