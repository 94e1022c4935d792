//! Lets the tables that share out the rows of a file read one download of it.
//!
//! A chunk is kept until every reader has had it, as far as there is room. Nobody waits for a slow
//! reader: one that has fallen behind goes on with a download of its own.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::runtime::lock;
use crate::store::{self, ByteStream, Object, Start, Store};

/// What all downloads of a process may keep for readers that are behind.
const KEPT_BYTES: usize = 32 << 20;

pub(super) struct SharedDownloads {
    by_upload: Mutex<HashMap<(String, u64), Weak<Download>>>,
    room: Arc<Semaphore>,
}

impl Default for SharedDownloads {
    fn default() -> Self {
        Self { by_upload: Mutex::default(), room: Arc::new(Semaphore::new(KEPT_BYTES)) }
    }
}

impl SharedDownloads {
    /// Joins the readers of an upload. The sooner that is done, the likelier its start is still kept.
    pub fn join(&self, url: &str, generation: u64) -> Reader {
        let mut by_upload = lock(&self.by_upload);
        if by_upload.len() == by_upload.capacity() {
            by_upload.retain(|_, download| download.strong_count() > 0);
        }
        let known = by_upload.entry((url.into(), generation)).or_default();
        let download = known.upgrade().unwrap_or_else(|| {
            Arc::new(Download {
                input: Default::default(),
                kept: Mutex::default(),
                room: Arc::clone(&self.room),
            })
        });
        *known = Arc::downgrade(&download);
        let number = {
            let offsets = &mut lock(&download.kept).offsets;
            offsets.push(Some(0));
            offsets.len() - 1
        };
        Reader { download, number, position: Start::BEGINNING }
    }
}

struct Download {
    /// The stream, once it has been opened.
    input: tokio::sync::Mutex<Option<ByteStream>>,
    kept: Mutex<Kept>,
    room: Arc<Semaphore>,
}

#[derive(Default)]
struct Kept {
    /// Each with its offset.
    chunks: VecDeque<(u64, Bytes, OwnedSemaphorePermit)>,
    /// How much the stream has given.
    length: u64,
    /// Whether the stream has ended well, once it has ended.
    is_whole: Option<bool>,
    /// Where each reader stands; `None` once it has left.
    offsets: Vec<Option<u64>>,
}

impl Kept {
    fn advance(&mut self, reader: usize, offset: Option<u64>) {
        self.offsets[reader] = offset;
        let slowest = self.offsets.iter().flatten().min().copied().unwrap_or(u64::MAX);
        while self.chunks.pop_front_if(|(offset, ..)| *offset < slowest).is_some() {}
    }

    /// What a reader at `offset` gets, unless it has to ask the stream.
    fn next(&self, offset: u64) -> Option<Next> {
        match (self.chunks.binary_search_by_key(&offset, |&(start, ..)| start), self.is_whole) {
            (_, Some(false)) => Some(Next::Behind),
            (Ok(index), _) => Some(Next::Chunk(self.chunks[index].1.clone())),
            _ if offset < self.length => Some(Next::Behind),
            (_, Some(true)) => Some(Next::End),
            (_, None) => None,
        }
    }
}

enum Next {
    Chunk(Bytes),
    End,
    Behind,
}

pub(super) struct Reader {
    download: Arc<Download>,
    number: usize,
    position: Start,
}

impl Reader {
    /// All bytes of `object`, which must be the same for each reader.
    pub fn open(self, store: Arc<dyn Store>, object: Object) -> ByteStream {
        let pieces = stream::try_unfold(Some((self, store, object)), async |state| {
            let Some((mut reader, store, object)) = state else { return Ok(None) };
            Ok(match reader.next(&*store, &object).await? {
                Next::Chunk(chunk) => {
                    reader.position.advance(&chunk);
                    lock(&reader.download.kept).advance(reader.number, Some(reader.position.offset));
                    Some((stream::iter([Ok(chunk)]).boxed(), Some((reader, store, object))))
                }
                Next::End => None,
                // The checksum of the whole is checked at the end of a download, so that must have some bytes.
                Next::Behind if reader.position.offset == object.size && object.size > 0 => {
                    return Err(store::Error::new(store::ErrorKind::Damaged, "the download was damaged"));
                }
                Next::Behind => Some((store.open_from(&object, reader.position).await?, None)),
            })
        });
        pieces.try_flatten().boxed()
    }

    async fn next(&self, store: &dyn Store, object: &Object) -> store::Result<Next> {
        let (Download { input, kept, room }, offset) = (&*self.download, self.position.offset);
        if let Some(next) = lock(kept).next(offset) {
            return Ok(next);
        }
        let mut input = input.lock().await;
        if let Some(next) = lock(kept).next(offset) {
            return Ok(next);
        }
        let input = match &mut *input {
            Some(input) => input,
            None => input.insert(
                store.open(object).await?.try_filter(|chunk| std::future::ready(!chunk.is_empty())).boxed(),
            ),
        };
        let read = input.try_next().await;
        let mut kept = lock(kept);
        let Ok(Some(chunk)) = read else {
            kept.is_whole = Some(read.is_ok());
            return read.map(|_| Next::End);
        };
        kept.length += chunk.len() as u64;
        let size = u32::try_from(chunk.len()).unwrap_or(u32::MAX);
        // Room is made at the cost of the slowest reader.
        loop {
            if let Ok(permit) = Arc::clone(room).try_acquire_many_owned(size) {
                kept.chunks.push_back((offset, chunk.clone(), permit));
            } else if kept.chunks.pop_front().is_some() {
                continue;
            }
            return Ok(Next::Chunk(chunk));
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        lock(&self.download.kept).advance(self.number, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Condition, Folder};

    #[tokio::test]
    async fn a_reader_gets_what_is_kept_and_downloads_the_rest_itself() {
        for (room, is_shared) in [(KEPT_BYTES, true), (10, false)] {
            let (folder, content) = (tempfile::tempdir().unwrap(), Bytes::from("0123456789".repeat(100_000)));
            let store: Arc<dyn Store> = Arc::new(Folder::new(folder.path()));
            store.put("a", content.clone(), Condition::Absent).await.unwrap();
            let object = store.stat("a", None).await.unwrap().unwrap();
            let downloads =
                SharedDownloads { room: Arc::new(Semaphore::new(room)), ..SharedDownloads::default() };
            let [first, second, third] = [(); 3].map(|()| downloads.join("a", 1));
            let read = async |reader: Reader| {
                let chunks = reader.open(Arc::clone(&store), object.clone()).try_collect::<Vec<_>>().await;
                chunks.is_ok_and(|chunks| chunks.concat() == content)
            };
            assert!(read(first).await && read(second).await);
            store.delete("a", None).await.unwrap();
            assert_eq!(read(third).await, is_shared);
            assert_eq!(downloads.room.available_permits(), room);
        }
    }
}
