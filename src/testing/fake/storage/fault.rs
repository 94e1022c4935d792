//! What a test can make go wrong.

use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    /// Reads an object's metadata.
    Stat,
    Download,
    List,
    /// Writes an object in one request.
    Write,
    /// Opens a resumable upload.
    StartUpload,
    /// Sends a chunk of a resumable upload, or asks how much is stored.
    Chunk,
    Rewrite,
    Compose,
    Delete,
    GetBucket,
    ListNotifications,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing goes wrong; the next fault is for a later call.
    Pass,
    /// The call has no effect and gets this status.
    Status(u16),
    /// The call takes effect, and the connection closes in place of the reply.
    LoseReply,
    /// The call has no effect and never gets a reply.
    Silence,
    /// A download's connection closes after this many bytes, or only this many of a chunk are stored.
    CutAfter(usize),
    /// A download sends this many bytes and then nothing more.
    StallAfter(usize),
    /// One bit of the content flips on its way, in either direction.
    Corrupt,
}

#[derive(Default)]
pub struct Script {
    waiting: Vec<(Call, String, Fault)>,
    counts: HashMap<Call, usize>,
}

impl Script {
    pub fn add(&mut self, call: Call, part: &str, faults: impl IntoIterator<Item = Fault>) {
        self.waiting.extend(faults.into_iter().map(|fault| (call, part.to_owned(), fault)));
    }

    /// Counts a call about the object `name`, and takes its fault.
    pub fn meet(&mut self, call: Call, name: &str) -> Fault {
        *self.counts.entry(call).or_default() += 1;
        let next = self.waiting.iter().position(|(wanted, part, _)| *wanted == call && name.contains(part));
        next.map_or(Fault::Pass, |index| self.waiting.remove(index).2)
    }

    pub fn count(&self, call: Call) -> usize {
        self.counts.get(&call).copied().unwrap_or(0)
    }

    pub fn left(&self) -> usize {
        self.waiting.len()
    }
}

impl Fault {
    /// The content as it arrives at the other end.
    pub(super) fn transmit(self, content: &[u8]) -> Vec<u8> {
        let mut content = content.to_vec();
        match self {
            Self::CutAfter(length) | Self::StallAfter(length) => content.truncate(length),
            Self::Corrupt => {
                let middle = content.len() / 2;
                content[middle] ^= 1;
            }
            _ => {}
        }
        content
    }
}
