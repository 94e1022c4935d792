//! Cuts a text into chunks, converts them on any number of threads, and hands on the rows in order.
//!
//! Where records end cannot be known without reading all that comes before, so the cuts are guesses.
//! A chunk is converted as if it began with a record. Its result counts only if the chunk before it
//! turns out to end there, in the state that was assumed; otherwise it is converted again.
//! So a wrong guess costs time and changes nothing.

mod buffer;
mod chunks;
mod clues;
mod parallel;
mod sequence;
mod tally;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::buffer::{RowBuffer, Savepoint};
pub use self::chunks::Chunks;
pub use self::clues::Evidence;
use self::sequence::{Job, Sequence};
pub use self::tally::{Tally, Totals};
use super::position::TextOffset;
use super::{Error, LocatedError};

/// Text that starts between records.
#[derive(Clone, Copy)]
pub struct Piece<'a> {
    pub text: &'a [u8],
    pub start: TextOffset,
    pub ending: Ending,
}

impl Piece<'_> {
    pub fn place(&self, at: usize) -> TextOffset {
        self.start.after(self.text, at)
    }
}

/// What follows a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Nothing.
    File,
    /// More text, and the piece ends where a record was guessed to start.
    Cut,
    /// More text, and the piece ends anywhere but inside a CRLF.
    Ragged,
}

/// How far a worker came.
#[derive(Clone, Copy, Debug)]
pub struct Progress<S> {
    /// The bytes that are dealt with. The rest waits for more text, or for an empty buffer.
    pub used: usize,
    pub state: S,
}

/// Why a file cannot be read on.
#[derive(Clone, Debug)]
pub enum Halt {
    LocatedError(LocatedError),
    NewFields,
}

pub type ChunkResult<S> = Result<Progress<S>, Halt>;

/// Reads the records of one format. Each thread has its own.
pub trait Worker {
    /// All that has to be known between two records to read on. The default is that of a file's start.
    type State: Copy + Default + PartialEq + Send + Serialize + DeserializeOwned;

    /// Reads whole records until the piece ends or the buffer is full.
    fn work(
        &mut self,
        piece: Piece<'_>,
        state: Self::State,
        buffer: &mut RowBuffer,
    ) -> ChunkResult<Self::State>;
}

/// Reads all of `chunks` on this thread.
pub fn run_alone<W: Worker>(
    chunks: &mut Chunks<'_>,
    worker: &mut W,
    tally: &mut Tally<'_>,
) -> Result<(), Error> {
    let (mut sequence, mut job) = (Sequence::new(tally)?, Job::default());
    while !chunks.is_done() {
        chunks.next(&mut job.chunk)?;
        sequence.accept(&mut job, worker)?;
    }
    Ok(())
}

/// Reads all of `chunks` on up to `threads` threads, of which this is one.
pub fn run<W: Worker>(
    chunks: &mut Chunks<'_>,
    threads: usize,
    new_worker: impl Fn() -> W + Sync,
    tally: &mut Tally<'_>,
) -> Result<(), Error> {
    let mut worker = new_worker();
    if threads <= 1 {
        return run_alone(chunks, &mut worker, tally);
    }
    // The first chunk shows what state to assume, and is all that a small file has.
    let (mut sequence, mut job) = (Sequence::new(tally)?, Job::default());
    chunks.next(&mut job.chunk)?;
    sequence.accept(&mut job, &mut worker)?;
    if chunks.is_done() { Ok(()) } else { parallel::run(chunks, sequence, threads, worker, new_worker) }
}
