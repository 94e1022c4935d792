//! Parts of a download, and the checksums that tie them together.

use futures::{StreamExt, TryStreamExt, future, stream};

use super::{ByteStream, Error, ErrorKind};

/// A place in an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    pub offset: u64,
    /// The checksum of the bytes before it. Without it, the bytes after it cannot be checked.
    pub crc32c: Option<u32>,
}

impl Start {
    pub const BEGINNING: Self = Self { offset: 0, crc32c: Some(0) };

    pub fn advance(&mut self, bytes: &[u8]) {
        self.offset += bytes.len() as u64;
        self.crc32c = self.crc32c.map(|before| crc32c::crc32c_append(before, bytes));
    }
}

/// The same bytes, which come from `position` on. They fail as damaged if they do not lead to `known`.
pub fn checked(bytes: ByteStream, mut position: Start, known: Start) -> ByteStream {
    let mut check = move |chunk: bytes::Bytes| {
        let before = usize::try_from(known.offset - position.offset).unwrap_or(usize::MAX).min(chunk.len());
        position.advance(&chunk[..before]);
        if position.offset == known.offset && known.crc32c.is_some() && position != known {
            return Err(Error::new(ErrorKind::Damaged, "two downloads of the same bytes differ"));
        }
        Ok(chunk)
    };
    bytes.and_then(move |chunk| future::ready(check(chunk))).boxed()
}

/// The first `length` bytes. The rest is not waited for.
pub fn take(bytes: ByteStream, length: u64) -> ByteStream {
    let chunks = stream::try_unfold((bytes, length), |(mut bytes, left)| async move {
        let chunk = if left == 0 { None } else { bytes.try_next().await? };
        Ok(chunk.map(|mut chunk| {
            chunk.truncate(usize::try_from(left).unwrap_or(usize::MAX));
            let left = left - chunk.len() as u64;
            (chunk, (bytes, left))
        }))
    });
    chunks.boxed()
}

/// The rest of a whole download.
pub(super) fn skip_to(bytes: ByteStream, start: Start) -> ByteStream {
    let mut left = start.offset;
    let rest = checked(bytes, Start::BEGINNING, start).map_ok(move |mut chunk| {
        let skipped = usize::try_from(left).unwrap_or(usize::MAX).min(chunk.len());
        left -= skipped as u64;
        chunk.split_off(skipped)
    });
    rest.boxed()
}
