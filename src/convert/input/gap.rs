//! Finds a stretch of a file that a resumed conversion need not read.
//!
//! Such a conversion reads the file's head again, for its header and its dialect, and then goes on
//! shortly before its checkpoint. The bytes between are the gap. Only UTF-8 that is plain or in gzip
//! can have one. Any other file is read from its start, and its text is dropped up to the checkpoint.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use encoding_rs::UTF_8;
use serde::{Deserialize, Serialize};

use super::compression::Meter;
use super::gunzip::{Boundary, Gunzip};
use super::{Bytes, Guess, with_head};
use crate::convert::Error;

/// More than lie between the reader and the last whole record.
const KEPT_POINTS: usize = 8;

/// Which files may get a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gaps {
    Never,
    InPlainText,
    /// The checkpoints of a gzip file then hold 32 KiB of its text.
    AlsoInGzip,
}

/// The first bytes of a file as it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prefix {
    pub length: u64,
    pub crc32c: u32,
}

/// A place at which reading can stop or start.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Point {
    stored: Prefix,
    /// How many bytes those unpack to.
    unpacked: u64,
    boundary: Option<Boundary>,
}

/// How far a file had been read at a checkpoint.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reading {
    /// All bytes that the rows so far can depend on.
    pub read: Prefix,
    gap: Option<[Point; 2]>,
    /// Whether the text has shown that it is UTF-8, which it may have done within the gap.
    pub(super) is_utf8: bool,
}

impl Reading {
    /// The bytes before the gap, and those up to its end.
    pub fn gap(&self) -> Option<[Prefix; 2]> {
        self.gap.as_ref().map(|[start, end]| [start.stored, end.stored])
    }

    /// How much of the text is in the gap.
    pub fn absent_text(&self) -> u64 {
        self.gap.as_ref().map_or(0, |[start, end]| end.unpacked - start.unpacked)
    }
}

/// Follows the reading of one file.
#[derive(Clone)]
pub struct Tracker {
    gaps: Gaps,
    /// The bytes of text between two points.
    spacing: u64,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    reading: Reading,
    /// The encoding that the text shows. It is set once the head is read, if the file can have a gap.
    encoding: Option<Guess>,
    /// The first point after the head, and the latest ones.
    first: Option<Point>,
    latest: VecDeque<Point>,
}

impl Tracker {
    /// After `earlier`, the input must lack the gap that this names.
    pub fn new(gaps: Gaps, spacing: u64, earlier: Option<&Reading>) -> Self {
        let reading = earlier.cloned().unwrap_or_default();
        let first = reading.gap.as_ref().map(|[start, _]| start.clone());
        Self { gaps, spacing, state: Arc::new(Mutex::new(State { reading, first, ..State::default() })) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_utf8(&self) -> bool {
        self.state().reading.is_utf8
    }

    /// The file's bytes, with gzip undone if that may get a gap.
    pub(super) fn watch<'a>(&self, stored: Bytes<'a>, meter: &mut Meter) -> Result<Bytes<'a>, Error> {
        let (head, stored) = with_head(stored, 2)?;
        let gzip = (self.gaps == Gaps::AlsoInGzip && head == [0x1F, 0x8B]).then(Gunzip::new);
        let (gap, is_gzip) = (self.state().reading.gap.clone(), gzip.is_some());
        let stored = Stored {
            bytes: BufReader::with_capacity(64 << 10, stored),
            prefix: Prefix::default(),
            end: gap.as_ref().map_or(u64::MAX, |[start, _]| start.stored.length),
        };
        if let Some([start, end]) = &gap {
            meter.add_absent(
                [end.stored.length - start.stored.length, end.unpacked - start.unpacked],
                is_gzip,
            );
        }
        let tracked = Tracked { stored, gzip, unpacked: 0, next_point: 0, gap, tracker: self.clone() };
        if !is_gzip {
            return Ok(Box::new(tracked));
        }
        *meter = meter.deeper()?;
        Ok(meter.unpacked("gzip", tracked))
    }

    /// Lets a gap start after what has been read. `encoding` is what the text shows of its own.
    pub(super) fn end_head(&self, encoding: Guess) {
        self.state().encoding = Some(encoding).filter(|_| self.gaps != Gaps::Never);
    }

    /// The reading for a checkpoint at this offset of the text.
    pub fn reading_at(&self, offset: u64) -> Reading {
        let State { reading, encoding, first, latest } = &mut *self.state();
        let shown = encoding.as_ref().and_then(|encoding| encoding.get().copied());
        if shown.is_none_or(|encoding| encoding == UTF_8)
            && let Some((start, end)) = first.as_ref().zip(latest.iter().rfind(|end| end.unpacked <= offset))
        {
            (reading.gap, reading.is_utf8) =
                (Some([start.clone(), end.clone()]), reading.is_utf8 || shown.is_some());
        }
        reading.clone()
    }
}

/// The stored bytes, counted as they are used.
struct Stored<'a> {
    bytes: BufReader<Bytes<'a>>,
    prefix: Prefix,
    /// Where the gap starts, until it is passed.
    end: u64,
}

impl BufRead for Stored<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let left = usize::try_from(self.end - self.prefix.length).unwrap_or(usize::MAX);
        self.bytes.fill_buf().map(|bytes| &bytes[..left.min(bytes.len())])
    }

    fn consume(&mut self, count: usize) {
        let crc32c = crc32c::crc32c_append(self.prefix.crc32c, &self.bytes.buffer()[..count]);
        self.prefix = Prefix { length: self.prefix.length + count as u64, crc32c };
        self.bytes.consume(count);
    }
}

impl Read for Stored<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&count| self.consume(count))
    }
}

/// The unpacked bytes. It notes points as it goes, and passes over the gap.
struct Tracked<'a> {
    stored: Stored<'a>,
    gzip: Option<Gunzip>,
    unpacked: u64,
    next_point: u64,
    /// The gap, until it is passed.
    gap: Option<[Point; 2]>,
    tracker: Tracker,
}

impl Tracked<'_> {
    fn jump_to(&mut self, end: &Point) -> io::Result<()> {
        // The last bytes before the gap may only end a block, and so not have been needed.
        io::copy(&mut self.stored, &mut io::sink())?;
        (self.stored.prefix, self.stored.end, self.unpacked) = (end.stored, u64::MAX, end.unpacked);
        if let Some(gzip) = &mut self.gzip {
            *gzip = end.boundary.as_ref().map_or_else(|| Ok(Gunzip::new()), Gunzip::at)?;
        }
        Ok(())
    }

    fn note_progress(&mut self) {
        let (state, stored) = (&mut *self.tracker.state(), self.stored.prefix);
        if stored.length > state.reading.read.length {
            state.reading.read = stored;
        }
        let is_due = state.encoding.is_some() && self.gap.is_none() && self.unpacked >= self.next_point;
        if !is_due || !self.gzip.as_ref().is_none_or(Gunzip::can_stop) {
            return;
        }
        self.next_point = self.unpacked + self.tracker.spacing;
        let point = Point { stored, unpacked: self.unpacked, boundary: None };
        state.first.get_or_insert_with(|| point.clone());
        if state.latest.len() == KEPT_POINTS {
            state.latest.pop_front();
        }
        state.latest.push_back(Point { boundary: self.gzip.as_ref().and_then(Gunzip::boundary), ..point });
    }
}

impl Read for Tracked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some([_, end]) = self.gap.take_if(|[start, _]| start.unpacked == self.unpacked) {
            self.jump_to(&end)?;
        }
        let count = match &mut self.gzip {
            Some(gzip) => gzip.read(&mut self.stored, buffer)?,
            None => self.stored.read(buffer)?,
        };
        self.unpacked += count as u64;
        self.note_progress();
        Ok(count)
    }
}
