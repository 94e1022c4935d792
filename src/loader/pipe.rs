//! Joins the converter, which blocks, to a download, which does not. Nothing touches a disk.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use futures::channel::mpsc::{self, Receiver, Sender};
use futures::executor::block_on;
use futures::{SinkExt, StreamExt};

use crate::convert;
use crate::ledger::Error;
use crate::runtime::Runtime;
use crate::store::{self, ByteStream};

/// How much of a file is downloaded for its checksum alone. With no bound, a huge file could never be rejected.
const MOST_UNUSED_BYTES: usize = 1 << 30;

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
pub(super) fn queue<T>(runtime: &Runtime) -> (Sender<T>, Receiver<T>) {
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
/// It reads on even if nobody listens any more: a file that looks bad may only have been
/// damaged on the way, which the checksum tells last.
async fn download(mut input: ByteStream, mut queue: Sender<Bytes>) -> StageResult<()> {
    let mut unused = 0;
    while unused < MOST_UNUSED_BYTES
        && let Some(chunk) = input.next().await.transpose().map_err(StageError::Source)?
    {
        let length = chunk.len();
        if length > 0 && queue.feed(chunk).await.is_err() {
            unused += length;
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
