//! Compresses staged rows on several threads.
//!
//! Each block is compressed by itself and ends on a whole byte, so the blocks join into one gzip member.
//! Several members would be simpler, but a reader that stops after the first loses rows silently.

use std::sync::Mutex;

use bytes::Bytes;
use flate2::{Compress, Compression, Crc, FlushCompress};
use futures::{Stream, StreamExt, stream};

use crate::runtime::{Runtime, lock};
use crate::store::{ByteStream, Error, ErrorKind};

const HEADER: [u8; 10] = [0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 0, 0xFF];
/// An empty block that is marked as the last.
const LAST_BLOCK: [u8; 2] = [3, 0];

pub struct Block {
    pub text: Vec<u8>,
    pub level: Compression,
}

/// The level for rows that are `growth` times as large as the bytes that they were made from.
///
/// The link limits how fast a file comes in. Up to this growth, two cores keep up with it at level 4.
/// Level 2 takes half as long, and leaves a sixth more bytes. `docs/performance.md` has the measurements.
pub fn level(growth: f64) -> Compression {
    Compression::new(if growth <= 2.5 { 4 } else { 2 })
}

pub fn compress(
    runtime: Runtime,
    blocks: impl Stream<Item = Block> + Send + 'static,
    threads: usize,
) -> ByteStream {
    let packed = blocks.map(move |block| runtime.spawn_blocking(move || deflate(&block))).buffered(threads);
    let body = stream::try_unfold(Some((packed.boxed(), Crc::new())), |state| async move {
        let Some((mut packed, mut whole)) = state else { return Ok(None) };
        let Some(block) = packed.next().await else {
            let end = [&LAST_BLOCK[..], &whole.sum().to_le_bytes(), &whole.amount().to_le_bytes()];
            return Ok(Some((end.concat().into(), None)));
        };
        let (bytes, crc) = block
            .flatten()
            .ok_or_else(|| Error::new(ErrorKind::Unavailable, "the compressor stopped short"))?;
        whole.combine(&crc);
        Ok(Some((bytes, Some((packed, whole)))))
    });
    stream::iter([Ok(Bytes::from_static(&HEADER))]).chain(body).boxed()
}

/// A compressor, and room for what it writes.
struct Deflater {
    level: Compression,
    compress: Compress,
    packed: Vec<u8>,
}

/// The deflaters that are not in use. One for each block would leave large holes in the heap,
/// between the small blocks that wait for their upload.
static IDLE: Mutex<Vec<Deflater>> = Mutex::new(Vec::new());

fn deflate(&Block { ref text, level }: &Block) -> Option<(Bytes, Crc)> {
    let idle = lock(&IDLE).extract_if(.., |idle| idle.level == level).next();
    let mut deflater =
        idle.unwrap_or_else(|| Deflater { level, compress: Compress::new(level, false), packed: Vec::new() });
    let Deflater { compress, packed, .. } = &mut deflater;
    compress.reset();
    packed.clear();
    // The room is more than any text can need, so one call does it all.
    packed.reserve_exact(text.len() + text.len() / 8 + 64);
    compress.compress_vec(text, packed, FlushCompress::Sync).ok()?;
    let bytes = (packed.len() < packed.capacity()).then(|| Bytes::copy_from_slice(packed))?;
    lock(&IDLE).push(deflater);
    let mut crc = Crc::new();
    crc.update(text);
    Some((bytes, crc))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use futures::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn blocks_join_into_one_member_in_their_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(100_000).collect();
        for texts in [vec![], vec![b"a\n".repeat(50_000), noise, b"b".into()]] {
            let levels = [1.0, 9.0].map(level).into_iter().cycle();
            let blocks = texts.clone().into_iter().zip(levels).map(|(text, level)| Block { text, level });
            let packed: Vec<_> =
                compress(Runtime::system(), stream::iter(blocks), 2).try_collect().await.unwrap();
            let mut unpacked = Vec::new();
            flate2::read::GzDecoder::new(&packed.concat()[..]).read_to_end(&mut unpacked).unwrap();
            assert!(unpacked == texts.concat());
        }
    }
}
