//! Takes chunks in the file's order, and keeps or redoes the work that was done on them ahead.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::buffer::Growth;
use super::chunks::Chunk;
use super::{ChunkResult, Ending, Piece, RowBuffer, Tally, Worker};
use crate::convert::Error;
use crate::convert::error::DataError;
use crate::convert::limits::{BUFFER_BYTES, RECORD_BYTES};
use crate::convert::memory::Reservation;
use crate::convert::position::TextOffset;

/// A chunk and the buffers that travel with it.
#[derive(Default)]
pub struct Job<S> {
    pub chunk: Chunk,
    buffer: RowBuffer,
    /// The state that was assumed for work done ahead, and what came of it.
    ahead: Option<(S, ChunkResult<S>)>,
}

impl<S: Copy> Job<S> {
    pub fn work_ahead(&mut self, worker: &mut impl Worker<State = S>, assumed: S) {
        if self.chunk.follows_cut {
            self.buffer.growth = Growth::Forbidden;
            let worked = worker.work(self.chunk.piece(), assumed, &mut self.buffer);
            let growth = std::mem::take(&mut self.buffer.growth);
            self.ahead = (growth != Growth::Refused).then_some((assumed, worked));
        }
    }
}

pub struct Sequence<'t, 's, S> {
    tally: &'t mut Tally<'s>,
    /// The state after the last whole record.
    pub state: S,
    /// Text after that record, and where it starts.
    unread: Vec<u8>,
    unread_start: TextOffset,
    /// For `unread`, and for what is decoded from it.
    memory: Reservation,
    /// The length at which `unread` is tried again. It doubles, so a long record takes linear time.
    retry_at: usize,
    pub wrong_guesses: u32,
}

impl<'t, 's, S: Copy + PartialEq + Serialize> Sequence<'t, 's, S> {
    pub fn new(tally: &'t mut Tally<'s>) -> Result<Self, Error>
    where
        S: Default + DeserializeOwned,
    {
        Ok(Self {
            state: tally.first_state()?,
            tally,
            unread: Vec::new(),
            unread_start: TextOffset::START,
            memory: Reservation::default(),
            retry_at: 0,
            wrong_guesses: 0,
        })
    }

    pub fn accept(&mut self, job: &mut Job<S>, worker: &mut impl Worker<State = S>) -> Result<(), Error> {
        let piece = job.chunk.piece();
        // A whole chunk follows each checkpoint, so a resumed conversion sees the file's last lines too.
        if piece.ending != Ending::File {
            let at = if self.unread.is_empty() { piece.start } else { self.unread_start };
            self.tally.offer_checkpoint(at, self.state)?;
        }
        let ahead = job.ahead.take().filter(|(assumed, _)| self.unread.is_empty() && *assumed == self.state);
        if ahead.is_none() {
            job.buffer.clear();
        }
        if self.unread.is_empty() {
            let rest = self.read(piece, ahead.map(|(_, outcome)| outcome), worker, &mut job.buffer)?;
            self.unread.extend_from_slice(rest.text);
            self.unread_start = rest.start;
        } else {
            self.memory.grow_to(2 * (self.unread.len() + piece.text.len()));
            // Doubling the buffer as well could take twice the limit.
            self.unread.reserve_exact(piece.text.len().max(self.retry_at.saturating_sub(self.unread.len())));
            self.unread.extend_from_slice(piece.text);
            if self.unread.len() < self.retry_at && piece.ending != Ending::File {
                return Ok(());
            }
            let mut text = std::mem::take(&mut self.unread);
            let joined = Piece { text: &text, start: self.unread_start, ending: piece.ending };
            let rest = self.read(joined, None, worker, &mut job.buffer)?;
            self.unread_start = rest.start;
            text.drain(..text.len() - rest.text.len());
            self.unread = text;
            if self.unread.len() < BUFFER_BYTES && self.unread.capacity() > BUFFER_BYTES {
                self.unread.shrink_to_fit();
                self.memory.resize(2 * self.unread.len());
            }
        }
        self.wrong_guesses = self
            .wrong_guesses
            .saturating_add((piece.ending == Ending::Cut && !self.unread.is_empty()).into());
        self.retry_at = (2 * self.unread.len()).min(RECORD_BYTES + 1);
        if self.unread.len() > RECORD_BYTES {
            let reason = "the record is larger than the limit of 100 MB; look for a quote that is never closed, \
                          or set `records_at` if the records are inside one JSON object";
            return Err(self.tally.reject(DataError::new(reason).at(self.unread_start.position)));
        }
        Ok(())
    }

    /// Hands on the whole records of `piece`, and returns the rest of it.
    fn read<'p>(
        &mut self,
        mut piece: Piece<'p>,
        mut ahead: Option<ChunkResult<S>>,
        worker: &mut impl Worker<State = S>,
        buffer: &mut RowBuffer,
    ) -> Result<Piece<'p>, Error> {
        loop {
            let outcome = ahead.take().unwrap_or_else(|| worker.work(piece, self.state, buffer));
            let paused = buffer.is_full();
            self.tally.add(buffer)?;
            buffer.clear();
            let progress = outcome.map_err(|halt| self.tally.halt(halt))?;
            self.state = progress.state;
            // Counting lines is a pass over the text, which the usual chunk is spared.
            if paused || progress.used < piece.text.len() {
                piece.start = piece.place(progress.used);
            }
            piece.text = &piece.text[progress.used..];
            if !paused {
                return Ok(piece);
            }
        }
    }
}
