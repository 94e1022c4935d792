//! Joins the converter, which blocks, to downloads and uploads, which do not.
//!
//! The three overlap, and short queues between them keep memory flat. Nothing touches a disk.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures::channel::mpsc::{self, Receiver, Sender};
use futures::executor::block_on;
use futures::{SinkExt, Stream, StreamExt, stream};

use super::permits::Progress;
use crate::convert::{self, Sink};
use crate::ledger::{Error, TableLedger};
use crate::runtime::Runtime;
use crate::store::{self, ByteStream};

pub(super) type StageResult<T> = Result<T, StageError>;

/// Why a file was not staged.
pub(super) enum StageError {
    /// The file is at fault.
    Rejected(String),
    /// The table needs more columns first.
    NewFields,
    /// The file could not be read.
    Source(store::Error),
    Ledger(Error),
}

impl From<Error> for StageError {
    fn from(error: Error) -> Self {
        Self::Ledger(error)
    }
}

/// A queue between two steps.
fn queue<T>(runtime: &Runtime) -> (Sender<T>, Receiver<T>) {
    mpsc::channel(runtime.queue_length())
}

/// Runs `work` on the bytes of `input`, off the async threads.
pub(super) async fn read<T: Send + 'static>(
    runtime: &Runtime,
    input: ByteStream,
    work: impl FnOnce(&mut (dyn Read + Send)) -> Result<T, convert::Error> + Send + 'static,
) -> StageResult<T> {
    let (sender, chunks) = queue(runtime);
    let working =
        runtime.spawn_blocking(move || work(&mut Reader { chunks, current: Bytes::new(), ended: false }));
    download(input, sender).await?;
    let worked = working.await.ok_or(Error::Interrupted("the converter stopped short"))?;
    worked.map_err(|error| match error {
        convert::Error::Rejected(rejection) => StageError::Rejected(rejection.to_string()),
        convert::Error::NewFields => StageError::NewFields,
        convert::Error::Read(_) | convert::Error::Write(_) => {
            Error::Interrupted("a transfer broke off").into()
        }
    })
}

/// Feeds the queue, and ends it with an empty chunk once the download is known to be whole.
///
/// It reads to the end even if nobody listens any more: a file that looks bad may only have been
/// damaged on the way, which the checksum tells last.
async fn download(mut input: ByteStream, mut queue: Sender<Bytes>) -> StageResult<()> {
    while let Some(chunk) = input.next().await.transpose().map_err(StageError::Source)? {
        if !chunk.is_empty() {
            let _ = queue.feed(chunk).await;
        }
    }
    let _ = queue.feed(Bytes::new()).await;
    Ok(())
}

struct Reader {
    chunks: Receiver<Bytes>,
    current: Bytes,
    ended: bool,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() && !self.ended {
            self.current = block_on(self.chunks.next()).ok_or(io::ErrorKind::ConnectionAborted)?;
            self.ended = self.current.is_empty();
        }
        let length = buffer.len().min(self.current.len());
        self.current.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}

/// Converts `input` with `work`, and stores its rows and bad rows under the name `staged`.
/// Neither object appears unless the whole file was converted.
pub(super) async fn stage<T: Send + 'static>(
    runtime: &Runtime,
    input: ByteStream,
    ledger: &TableLedger,
    staged: &str,
    progress: &Arc<Progress>,
    work: impl FnOnce(&mut (dyn Read + Send), &mut (dyn Sink + Send)) -> Result<T, convert::Error>
    + Send
    + 'static,
) -> StageResult<T> {
    let ((rows, row_queue), (bad_rows, mut bad_row_queue)) = (queue(runtime), queue(runtime));
    // An upload completes when its queue is closed. These senders keep that from happening when
    // the converter fails, until the uploads have been dropped.
    let (mut rows_open, mut bad_rows_open) = (rows.clone(), bad_rows.clone());
    let mut sink = Queues { rows, bad_rows, progress: Arc::clone(progress) };

    let convert = async {
        let done = read(runtime, input, move |file| work(file, &mut sink)).await?;
        rows_open.close_channel();
        Ok(done)
    };
    let store_rows = async {
        upload(ledger, ledger.rows_name(staged), row_queue).await?;
        bad_rows_open.close_channel();
        Ok(())
    };
    let store_bad_rows = async {
        let Some(first) = bad_row_queue.next().await else { return Ok(()) };
        upload(ledger, ledger.bad_rows_name(staged), stream::iter([first]).chain(bad_row_queue)).await
    };
    let (done, (), ()) = futures::try_join!(convert, store_rows, store_bad_rows)?;
    Ok(done)
}

async fn upload(
    ledger: &TableLedger,
    name: String,
    content: impl Stream<Item = Bytes> + Send + 'static,
) -> StageResult<()> {
    Ok(ledger.store().upload(&name, content.map(Ok).boxed()).await.map_err(Error::from)?)
}

struct Queues {
    rows: Sender<Bytes>,
    bad_rows: Sender<Bytes>,
    progress: Arc<Progress>,
}

impl Sink for Queues {
    fn rows(&mut self, lines: &[u8]) -> io::Result<()> {
        enqueue(&mut self.rows, lines, &self.progress)
    }

    fn bad_rows(&mut self, lines: &[u8]) -> io::Result<()> {
        enqueue(&mut self.bad_rows, lines, &self.progress)
    }
}

fn enqueue(queue: &mut Sender<Bytes>, lines: &[u8], progress: &Progress) -> io::Result<()> {
    /// Keeps the queue small although one row may have 100 MB.
    const PIECE: usize = 512 << 10;
    for piece in lines.chunks(PIECE) {
        let sent = progress.uploading(piece.len(), || block_on(queue.feed(Bytes::copy_from_slice(piece))));
        sent.map_err(|_| io::ErrorKind::BrokenPipe)?;
    }
    Ok(())
}
