//! The converter's end of a [`Writer`]: it cuts the lines into blocks and parts, and queues those.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::SinkExt;
use futures::channel::mpsc::Sender;
use futures::channel::oneshot;
use futures::executor::block_on;

use super::gzip::{self, Block};
use super::{Checkpoint, InParts, Upload, Writer};
use crate::convert::{self, Sink};
use crate::ledger::{Parts, Saved};
use crate::loader::permits::Progress;
use crate::loader::pipe::queue;
use crate::runtime::Runtime;

/// Large enough to compress well by itself. It also keeps the queues small although a row may have 100 MB.
const BLOCK_BYTES: usize = 256 << 10;

pub struct Cutter {
    runtime: Runtime,
    progress: Arc<Progress>,
    staged: String,
    is_gzip: bool,
    in_parts: Option<InParts>,
    uploads: Sender<Upload>,
    /// The objects so far, and the number of the part that is being filled.
    parts: Parts,
    number: usize,
    open: Option<OpenPart>,
    /// The bytes of the file's text before that part.
    text_before: Option<u64>,
    block: Vec<u8>,
    /// The bytes of the file that this conversion has been given, and those of the rows made of them.
    pub downloaded: Arc<AtomicU64>,
    written: u64,
}

struct OpenPart {
    /// The paths of the part's two objects, each until its first line.
    paths: [Option<String>; 2],
    bytes: u64,
    rows: Sender<Block>,
    bad_rows: Sender<Bytes>,
    end: oneshot::Sender<Option<Saved<Checkpoint>>>,
}

impl Cutter {
    pub fn new(writer: &Writer<'_>, uploads: Sender<Upload>) -> Self {
        let (parts, number) = writer.in_parts.as_ref().map(|parts| parts.earlier.clone()).unwrap_or_default();
        Self {
            runtime: writer.runtime.clone(),
            progress: Arc::clone(writer.progress),
            staged: writer.staged.into(),
            is_gzip: writer.gzip_threads.is_some(),
            in_parts: writer.in_parts.clone(),
            uploads,
            parts,
            number,
            open: None,
            text_before: None,
            block: Vec::new(),
            downloaded: Arc::default(),
            written: 0,
        }
    }

    /// Queues the last rows. A job needs a source, so a file without rows gets an empty one.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.block.is_empty() && !self.parts.rows.is_empty() { Ok(()) } else { self.send_block() }
    }

    /// Lets the last part appear.
    pub fn finish(self) -> Parts {
        if let Some(part) = self.open {
            let _ = part.end.send(None);
        }
        self.parts
    }

    /// Takes the part that is being filled, and starts its upload if it is new.
    fn take_part(&mut self) -> io::Result<OpenPart> {
        if let Some(part) = self.open.take() {
            return Ok(part);
        }
        let stem = (self.in_parts.as_ref())
            .map_or_else(|| self.staged.clone(), |parts| parts.folder.stem(self.number, &self.staged));
        // BigQuery tells gzip by its content, but an emulator by its name.
        let paths =
            [if self.is_gzip { ".json.gz" } else { "" }, ".refused"].map(|ending| format!("{stem}{ending}"));
        let ((rows, row_queue), (bad_rows, bad_row_queue)) = (queue(&self.runtime), queue(&self.runtime));
        let (end, ended) = oneshot::channel();
        let upload =
            Upload { stem, paths: paths.clone(), rows: row_queue, bad_rows: bad_row_queue, end: ended };
        send(&mut self.uploads, upload, 0, &self.progress)?;
        Ok(OpenPart { paths: paths.map(Some), bytes: 0, rows, bad_rows, end })
    }

    fn send_block(&mut self) -> io::Result<()> {
        let part = self.take_part()?;
        let (part, text) = (self.open.insert(part), std::mem::take(&mut self.block));
        let length = text.len();
        self.parts.rows.extend(part.paths[0].take());
        (part.bytes, self.written) = (part.bytes + length as u64, self.written + length as u64);
        let level = gzip::level(self.written as f64 / self.downloaded.load(Relaxed) as f64);
        send(&mut part.rows, Block { text, level }, length, &self.progress)
    }
}

impl Sink for Cutter {
    fn rows(&mut self, mut lines: &[u8]) -> io::Result<()> {
        while !lines.is_empty() {
            let (fitting, rest) = lines.split_at(lines.len().min(BLOCK_BYTES - self.block.len()));
            self.block.reserve_exact(fitting.len());
            self.block.extend_from_slice(fitting);
            lines = rest;
            if self.block.len() == BLOCK_BYTES {
                self.send_block()?;
            }
        }
        Ok(())
    }

    fn bad_rows(&mut self, lines: &[u8]) -> io::Result<()> {
        let part = self.take_part()?;
        let part = self.open.insert(part);
        self.parts.bad_rows.extend(part.paths[1].take());
        (lines.chunks(BLOCK_BYTES)).try_for_each(|block| {
            send(&mut part.bad_rows, Bytes::copy_from_slice(block), block.len(), &self.progress)
        })
    }

    /// A part also ends after much text, so that a file which gives few rows gets checkpoints too.
    fn wants_checkpoint(&mut self, text_bytes: u64) -> bool {
        let text = text_bytes - *self.text_before.get_or_insert(text_bytes);
        let rows = self.open.as_ref().map_or(0, |part| part.bytes);
        self.in_parts
            .as_ref()
            .is_some_and(|parts| text.max(rows) >= parts.sizes.of_part(self.number, parts.most))
    }

    fn checkpoint(&mut self, converter: convert::Checkpoint) -> io::Result<()> {
        let Some(now) = self.in_parts.as_ref().map(|parts| parts.now) else { return Ok(()) };
        if !self.block.is_empty() {
            self.send_block()?;
        }
        let part = self.take_part()?;
        (self.number, self.text_before) = (self.number + 1, None);
        let checkpoint = Checkpoint { next_part: self.number, now, converter };
        let _ = part.end.send(Some(Saved { parts: self.parts.clone(), checkpoint }));
        Ok(())
    }
}

/// Blocks until the queue has room for an item of so many `bytes`.
fn send<T>(queue: &mut Sender<T>, item: T, bytes: usize, progress: &Progress) -> io::Result<()> {
    progress.uploading(bytes, || block_on(queue.feed(item))).map_err(|_| io::ErrorKind::BrokenPipe.into())
}
