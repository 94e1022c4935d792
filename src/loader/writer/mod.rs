//! Takes the converter's lines, and stores them in the state: in one object, or in parts with checkpoints.
//!
//! Converting, compressing and uploading overlap, and short queues between them keep memory flat.

mod cutter;
mod gzip;

use std::io::Read;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::channel::mpsc::Receiver;
use futures::channel::oneshot;
use futures::future::{self, Either};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::cutter::Cutter;
use self::gzip::Block;
use super::permits::Progress;
use super::pipe::{self, StageResult, queue};
use super::sizes::Sizes;
use crate::convert::{self, Sink};
use crate::ledger::{Error, Parts, PartsFolder, Result, Saved, TableLedger};
use crate::runtime::Runtime;
use crate::store::ByteStream;

/// A part starts while the end of the last is still on its way, or the link would be idle meanwhile.
const PARTS_AT_ONCE: usize = 2;

/// Where a conversion can go on.
#[derive(Serialize, Deserialize)]
pub(super) struct Checkpoint {
    /// The number of the part that follows.
    pub next_part: usize,
    /// The load time that the rows so far have.
    pub now: Timestamp,
    pub converter: convert::Checkpoint,
}

/// Where and how the lines of one conversion are stored.
pub(super) struct Writer<'a> {
    pub runtime: &'a Runtime,
    pub ledger: &'a TableLedger,
    pub progress: &'a Arc<Progress>,
    /// A name from [`Runtime::fresh_name`]. The bad rows are kept under it.
    pub staged: &'a str,
    /// How many threads compress the rows; `None` to store them as they are.
    pub gzip_threads: Option<usize>,
    /// `None` to store the rows in one object.
    pub in_parts: Option<InParts>,
}

#[derive(Clone)]
pub(super) struct InParts {
    pub folder: Arc<PartsFolder>,
    pub sizes: Sizes,
    /// How many parts the file may have.
    pub most: usize,
    pub now: Timestamp,
    /// What has been stored before, and the number of the next part.
    pub earlier: (Parts, usize),
}

/// One part, as the upload sees it.
struct Upload {
    stem: String,
    /// Those of its rows and of its bad rows.
    paths: [String; 2],
    rows: Receiver<Block>,
    bad_rows: Receiver<Bytes>,
    /// Tells that the part is whole, and what to save after it. If it is dropped, no object appears.
    end: oneshot::Receiver<Option<Saved<Checkpoint>>>,
}

impl Writer<'_> {
    /// Converts `input` with `work`, and also returns the objects that hold the rows. There is at least one.
    /// The last of them appears only if the whole file was converted.
    pub async fn write<T, W>(&self, input: ByteStream, work: W) -> StageResult<(T, Vec<String>)>
    where
        T: Send + 'static,
        W: FnOnce(&mut (dyn Read + Send), &mut (dyn Sink + Send)) -> std::result::Result<T, convert::Error>,
        W: Send + 'static,
    {
        let (uploads, waiting) = queue(self.runtime);
        let mut sink = Cutter::new(self, uploads);
        let downloaded = Arc::clone(&sink.downloaded);
        let input = input.inspect_ok(move |chunk| _ = downloaded.fetch_add(chunk.len() as u64, Relaxed));
        let convert = pipe::read(self.runtime, input.boxed(), move |file| {
            let done = work(file, &mut sink)?;
            sink.flush().map_err(convert::Error::Write).map(|()| (done, sink))
        });
        // If the conversion fails, the parts that are whole still reach the store.
        let convert = convert.map(|converted| Ok(converted.map(|(done, sink)| (done, sink.finish()))));
        let upload = waiting.map(|part| self.upload(part)).buffered(PARTS_AT_ONCE).try_collect();
        let (converted, ()) = future::try_join(convert, upload).await?;
        let (done, Parts { rows, bad_rows }) = converted?;
        if let Some(InParts { folder, .. }) = self.in_parts.as_ref().filter(|_| !bad_rows.is_empty()) {
            let name = self.ledger.bad_rows_name(self.staged);
            self.ledger.store().upload(&name, folder.read(bad_rows)).await.map_err(Error::from)?;
        }
        Ok((done, rows))
    }

    async fn upload(&self, part: Upload) -> Result<()> {
        let Upload { stem, paths: [rows_path, bad_rows_path], rows, bad_rows, end } = part;
        let (end, store) = (end.map(|end| end.ok().map(Arc::new)).shared(), self.ledger.store());
        // A queue also ends when the converter fails, and an upload must not take that for its own end.
        let once_whole = |content: ByteStream| {
            let whole = end
                .clone()
                .then(async |end| if end.is_some() { Ok(Bytes::new()) } else { future::pending().await });
            content.chain(stream::once(whole)).boxed()
        };
        let store_rows = async {
            let mut rows = rows.peekable();
            let content = match (Pin::new(&mut rows).peek().await, self.gzip_threads) {
                (None, _) => return Ok(()),
                (_, Some(threads)) => gzip::compress(self.runtime.clone(), rows, threads),
                (_, None) => rows.map(|block| Ok(block.text.into())).boxed(),
            };
            store.upload(&self.ledger.rows_name(&rows_path), once_whole(content)).await
        };
        let store_bad_rows = async {
            let mut bad_rows = bad_rows.peekable();
            let name = match (Pin::new(&mut bad_rows).peek().await, &self.in_parts) {
                (None, _) => return Ok(()),
                (_, Some(_)) => self.ledger.rows_name(&bad_rows_path),
                (_, None) => self.ledger.bad_rows_name(self.staged),
            };
            store.upload(&name, once_whole(bad_rows.map(Ok).boxed())).await
        };
        let abandoned = end.clone().then(async |end| {
            if end.is_some() {
                future::pending().await
            }
        });
        let stored = future::try_join(store_rows, store_bad_rows);
        if let Either::Left((stored, _)) = future::select(pin!(stored), pin!(abandoned)).await {
            stored?;
        }
        match (&self.in_parts, end.await.as_deref()) {
            (Some(InParts { folder, .. }), Some(Some(saved))) => folder.save(&stem, saved).await,
            _ => Ok(()),
        }
    }
}
