//! A gzip decoder that can be stopped between two blocks, and continued from there by another process.
//!
//! It is about half as fast as the usual one, which cannot tell where a block ends.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crc32fast::Hasher;
use flate2::bufread::GzDecoder;
use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_STOP_ON_BLOCK_BOUNDARY,
};
use miniz_oxide::inflate::core::{BlockBoundaryState, DecompressorOxide, decompress};
use serde::{Deserialize, Serialize};

/// How far back a block may refer.
const WINDOW_BYTES: usize = 32 << 10;
/// The decoder writes round and round in a buffer of this size, which must be a power of two.
const BUFFER_BYTES: usize = 256 << 10;

pub struct Gunzip {
    /// `None` between two of the file's members.
    member: Option<Member>,
    buffer: Vec<u8>,
    /// What has been decoded and not yet read.
    ready: Range<usize>,
}

struct Member {
    decoder: Box<DecompressorOxide>,
    crc32: Hasher,
    length: u32,
}

/// All that a decoder knows between two blocks of a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Boundary {
    /// The bits of the last byte that belong to the next block, and how many they are.
    bits: (u8, u8),
    crc32: u32,
    length: u32,
    /// The last bytes that were decoded, in base64.
    window: String,
}

impl Gunzip {
    /// A decoder at the start of a member.
    pub fn new() -> Self {
        Self { member: None, buffer: vec![0; BUFFER_BYTES], ready: 0..0 }
    }

    pub fn at(boundary: &Boundary) -> io::Result<Self> {
        let &Boundary { bits: (bit_buf, num_bits), crc32, length, ref window } = boundary;
        let mut buffer = STANDARD.decode(window).map_err(io::Error::other)?;
        buffer.resize(BUFFER_BYTES, 0);
        let state = BlockBoundaryState { bit_buf, num_bits, ..BlockBoundaryState::default() };
        let decoder = DecompressorOxide::from_block_boundary_state(&state).into();
        let member = Some(Member { decoder, crc32: Hasher::new_with_initial(crc32), length });
        Ok(Self { member, buffer, ready: WINDOW_BYTES..WINDOW_BYTES })
    }

    /// Whether all that has been read ends with a block or a member.
    pub fn can_stop(&self) -> bool {
        self.ready.is_empty()
            && self.member.as_ref().is_none_or(|member| member.decoder.block_boundary_state().is_some())
    }

    /// `None` between two members. Only for a decoder that [`Self::can_stop`].
    pub fn boundary(&self) -> Option<Boundary> {
        let Member { decoder, crc32, length } = self.member.as_ref()?;
        let state = decoder.block_boundary_state()?;
        let (newer, older) = self.buffer.split_at(self.ready.end);
        let window = [older, newer].concat();
        Some(Boundary {
            bits: (state.bit_buf, state.num_bits),
            crc32: crc32.clone().finalize(),
            length: *length,
            window: STANDARD.encode(&window[BUFFER_BYTES - WINDOW_BYTES..]),
        })
    }

    /// Reads from one block at most.
    pub fn read(&mut self, input: &mut impl BufRead, out: &mut [u8]) -> io::Result<usize> {
        while self.ready.is_empty() {
            if self.member.is_none() && input.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.decode(input)?;
        }
        let count = (&self.buffer[self.ready.clone()]).read(out)?;
        self.ready.start += count;
        Ok(count)
    }

    fn decode(&mut self, input: &mut impl BufRead) -> io::Result<()> {
        let member = match &mut self.member {
            Some(member) => member,
            None => {
                skip_header(input)?;
                self.member.insert(Member { decoder: Box::default(), crc32: Hasher::new(), length: 0 })
            }
        };
        let (bytes, start) = (input.fill_buf()?, self.ready.end % BUFFER_BYTES);
        let flags = TINFL_FLAG_HAS_MORE_INPUT | TINFL_FLAG_STOP_ON_BLOCK_BOUNDARY;
        let (status, read, written) = decompress(&mut member.decoder, bytes, &mut self.buffer, start, flags);
        let is_stuck = bytes.is_empty() && written == 0;
        input.consume(read);
        self.ready = start..start + written;
        member.crc32.update(&self.buffer[self.ready.clone()]);
        member.length = member.length.wrapping_add(written as u32);
        match status {
            TINFLStatus::NeedsMoreInput if is_stuck => Err(io::Error::other("incomplete deflate stream")),
            TINFLStatus::NeedsMoreInput | TINFLStatus::HasMoreOutput | TINFLStatus::BlockBoundary => Ok(()),
            TINFLStatus::Done => {
                let mut trailer = [[0; 4]; 2];
                input.read_exact(trailer.as_flattened_mut()).map_err(|error| match error.kind() {
                    io::ErrorKind::UnexpectedEof => error.kind().into(),
                    _ => error,
                })?;
                let expected = [member.crc32.clone().finalize(), member.length].map(u32::to_le_bytes);
                self.member = None;
                if trailer == expected { Ok(()) } else { Err(io::Error::other("its checksum is wrong")) }
            }
            _ => Err(io::Error::other("a block cannot be decoded")),
        }
    }
}

/// The usual decoder reads a header as it is made, and keeps any error for its first read.
fn skip_header(input: &mut impl BufRead) -> io::Result<()> {
    let mut decoder = GzDecoder::new(input);
    match decoder.header() {
        Some(_) => Ok(()),
        None => Err(decoder.read(&mut [0]).err().unwrap_or_else(|| io::ErrorKind::UnexpectedEof.into())),
    }
}
