//! A file's generation: the first 63 bits of its SHA-256, and at least 1.
//!
//! Receipts hold generations, so another formula would load every local file again.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, BufReader, Read, Write};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};

use super::root::open_file;
use crate::store::Object;

/// Smaller files are hashed each time.
const REMEMBER_FROM_SIZE: u64 = 1 << 20;
const REMEMBERED_FILES: usize = 4096;
/// The coarsest clock of a file system. A file that changed within it can change again unnoticed.
const CLOCK_TICK: Duration = Duration::from_secs(2);

pub fn of(mut content: impl Read) -> io::Result<u64> {
    let mut hasher = Hasher::default();
    io::copy(&mut content, &mut hasher)?;
    Ok(hasher.generation())
}

#[derive(Clone, Debug, Default)]
struct Hasher(Sha256);

impl Hasher {
    fn generation(&self) -> u64 {
        let digest = self.0.clone().finalize();
        (u64::from_be_bytes(std::array::from_fn(|index| digest[index])) >> 1).max(1)
    }
}

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads a file, and fails at its end unless what it read was the given generation.
pub struct PinnedReader {
    file: File,
    hasher: Hasher,
    generation: u64,
}

impl PinnedReader {
    pub fn open(path: &Path, generation: u64) -> io::Result<Self> {
        Ok(Self { file: open_file(path)?, hasher: Hasher::default(), generation })
    }
}

impl Read for PinnedReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.hasher.write_all(&buffer[..count])?;
        if count == 0 && !buffer.is_empty() && self.hasher.generation() != self.generation {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the file has changed"));
        }
        Ok(count)
    }
}

/// Finds generations, and remembers those of large files for as long as they stay untouched.
#[derive(Debug, Default)]
pub struct Generations {
    known: Mutex<HashMap<Stamp, u64>>,
}

impl Generations {
    pub fn describe(&self, name: &str, file: &File) -> io::Result<Object> {
        let metadata = file.metadata()?;
        let stamp = Stamp::of(&metadata).filter(Stamp::is_worth_remembering);
        let known = stamp.and_then(|stamp| self.known().get(&stamp).copied());
        let (generation, size) = match known {
            Some(generation) => (generation, metadata.len()),
            None => hash(file, metadata.len())?,
        };
        // If the file changed meanwhile, it will never show this stamp again.
        if let Some(stamp) = stamp {
            self.remember(stamp, generation);
        }
        Ok(Object {
            name: name.to_owned(),
            generation,
            size,
            created: written_at(&metadata)?,
            fingerprint: None,
        })
    }

    fn remember(&self, stamp: Stamp, generation: u64) {
        let mut known = self.known();
        if known.len() >= REMEMBERED_FILES {
            known.clear();
        }
        known.insert(stamp, generation);
    }

    fn known(&self) -> MutexGuard<'_, HashMap<Stamp, u64>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// When a file was written: its modification time, unless that is later than the last change of its
/// inode. A file that is dated in the future would otherwise be newer than every later one.
fn written_at(metadata: &Metadata) -> io::Result<jiff::Timestamp> {
    let changed = Stamp::of(metadata).map_or_else(SystemTime::now, |stamp| stamp.changed);
    Ok(super::modified(metadata)?.min(changed.try_into().unwrap_or_default()))
}

/// The generation and the size of what was read.
fn hash(file: &File, expected_size: u64) -> io::Result<(u64, u64)> {
    let mut reader = BufReader::with_capacity(expected_size.min(super::READ_SIZE) as usize, file);
    let mut hasher = Hasher::default();
    let size = io::copy(&mut reader, &mut hasher)?;
    Ok((hasher.generation(), size))
}

/// Differs after any write. It rests on the inode's change time, which unlike the modification time
/// no program can set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Stamp {
    inode: (u64, u64),
    size: u64,
    changed: SystemTime,
}

impl Stamp {
    #[cfg(unix)]
    fn of(metadata: &Metadata) -> Option<Self> {
        use std::os::unix::fs::MetadataExt;
        let changed =
            Duration::new(metadata.ctime().try_into().ok()?, metadata.ctime_nsec().try_into().ok()?);
        let changed = SystemTime::UNIX_EPOCH.checked_add(changed)?;
        Some(Self { inode: (metadata.dev(), metadata.ino()), size: metadata.len(), changed })
    }

    #[cfg(not(unix))]
    fn of(_: &Metadata) -> Option<Self> {
        None
    }

    fn is_worth_remembering(&self) -> bool {
        self.size >= REMEMBER_FROM_SIZE && self.changed.elapsed().is_ok_and(|age| age > CLOCK_TICK)
    }
}
