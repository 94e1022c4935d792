//! Snappy in its four wrappings: its own frames, Hadoop's blocks, those of snappy-java, and none.

use std::io::{self, Cursor, Read};

use snap::raw::{Decoder, decompress_len, max_compress_len};

use super::{Bytes, damaged, generated, read_up_to};
use crate::convert::Error;
use crate::convert::limits::BLOCK_BYTES;
use crate::convert::memory::Reservation;

const FRAMES: &[u8] = b"\xFF\x06\0\0sNaPpY";
const JAVA: &[u8] = b"\x82SNAPPY\0";
const JAVA_HEADER_BYTES: usize = 16;

pub fn is_framed(head: &[u8]) -> bool {
    head.starts_with(FRAMES) || head.starts_with(JAVA) || is_hadoop(head)
}

/// Hadoop writes no mark, but a block's length, a chunk's length, and a chunk that agrees with both.
fn is_hadoop(head: &[u8]) -> bool {
    let length = |at: usize| Some(u32::from_be_bytes(*head.get(at..)?.first_chunk()?) as usize);
    let agree = || {
        let (block, stored, chunk) = (length(0)?, length(4)?, decompress_len(head.get(8..)?).ok()?);
        Some(
            (1..=block.min(BLOCK_BYTES)).contains(&chunk)
                && head[0] < 4
                && (3..=max_compress_len(chunk)).contains(&stored),
        )
    };
    agree() == Some(true)
}

/// The content of `packed`, whose `head` [`is_framed`].
pub fn framed<'a>(head: &[u8], mut packed: Bytes<'a>) -> Result<Bytes<'a>, Error> {
    if head.starts_with(FRAMES) {
        return Ok(Box::new(snap::read::FrameDecoder::new(packed)));
    }
    let has_blocks = !head.starts_with(JAVA);
    read_up_to(&mut packed, &mut Vec::new(), if has_blocks { 0 } else { JAVA_HEADER_BYTES })?;
    let (mut left_in_block, mut memory) = (0, Reservation::default());
    Ok(generated(move |out| {
        let Some(length) = next_length(&mut packed)? else {
            return if left_in_block == 0 { Ok(false) } else { Err(broken("a block lacks its end")) };
        };
        if has_blocks && left_in_block == 0 {
            left_in_block = length;
            return Ok(true);
        }
        let mut chunk = Vec::new();
        memory.grow_to(length.min(BLOCK_BYTES));
        if length > BLOCK_BYTES || !read_up_to(&mut packed, &mut chunk, length)? {
            return Err(broken("a chunk lacks its end"));
        }
        memory.grow_to(length + 2 * decompress_len(&chunk).unwrap_or(0).min(BLOCK_BYTES));
        let content = decompress(&chunk).ok_or_else(|| broken("a chunk cannot be decoded"))?;
        if has_blocks {
            left_in_block =
                left_in_block.checked_sub(content.len()).ok_or_else(|| broken("a block is too long"))?;
        }
        out.extend_from_slice(&content);
        Ok(true)
    }))
}

/// The content, if all of `packed` is one bare block. Otherwise `packed` again.
pub fn unframed<'a>(head: &[u8], mut packed: Bytes<'a>) -> Result<Result<Bytes<'a>, Bytes<'a>>, Error> {
    let Ok(length @ 1..=BLOCK_BYTES) = decompress_len(head) else { return Ok(Err(packed)) };
    // A block's first element can only be a literal.
    if head.iter().skip_while(|&&byte| byte >= 0x80).nth(1).is_none_or(|tag| tag & 3 != 0) {
        return Ok(Err(packed));
    }
    let (mut block, memory) = (Vec::new(), Reservation::of(max_compress_len(length) + length));
    let is_longer = read_up_to(&mut packed, &mut block, max_compress_len(length) + 1)?;
    Ok(match Some(&block).filter(|_| !is_longer).and_then(|block| decompress(block)) {
        Some(content) => Ok(Box::new(Cursor::new(memory.attach(content)))),
        None => Err(Box::new(Cursor::new(memory.attach(block)).chain(packed))),
    })
}

fn decompress(block: &[u8]) -> Option<Vec<u8>> {
    decompress_len(block).ok().filter(|&length| length <= BLOCK_BYTES)?;
    Decoder::new().decompress_vec(block).ok()
}

fn next_length(packed: &mut Bytes<'_>) -> Result<Option<usize>, Error> {
    let mut bytes = Vec::new();
    read_up_to(packed, &mut bytes, 4)?;
    match bytes[..].try_into() {
        Ok(bytes) => Ok(Some(u32::from_be_bytes(bytes) as usize)),
        Err(_) if bytes.is_empty() => Ok(None),
        Err(_) => Err(broken("a length lacks its end")),
    }
}

fn broken(why: &str) -> Error {
    damaged("snappy", io::Error::other(why))
}
