//! Recognises compression by content, and undoes it within bounds.

use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use flate2::{Decompress, FlushDecompress};

use super::{Bytes, damaged, refuse, snappy, with_head};
use crate::convert::Error;
use crate::convert::limits::{GROWTH_BYTES, GROWTH_FACTOR};
use crate::convert::memory::Reservation;

/// A `.gz` file that is stored with `Content-Encoding: gzip` has two.
const MOST_LAYERS: usize = 3;
/// Enough to see the header of a tar archive, or to try a decoder.
const HEAD_BYTES: usize = 512;
const BUFFER_BYTES: usize = 64 << 10;
/// What `xz -9` needs, with a little room.
const XZ_MEMORY_KIB: u32 = 72 << 10;

/// Counts a file's bytes as they are stored, and at each depth of unpacking.
#[derive(Clone, Default)]
pub struct Meter {
    counts: Arc<[AtomicU64; MOST_LAYERS + 1]>,
    depth: usize,
}

impl Meter {
    /// The bytes as they are stored. Their errors are marked, and never blamed on the file.
    pub fn stored<'a>(&self, input: &'a mut (dyn Read + Send)) -> Bytes<'a> {
        Box::new(Stored { input, meter: self.clone() })
    }

    /// How many layers have been unpacked.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Counts the `stored` bytes that the input lacks, and what they unpack to.
    pub fn add_absent(&self, [stored, unpacked]: [u64; 2], is_packed: bool) {
        self.counts[0].fetch_add(stored, Relaxed);
        self.counts[1].fetch_add(if is_packed { unpacked } else { 0 }, Relaxed);
    }

    /// The meter for what is inside one more layer.
    pub fn deeper(&self) -> Result<Self, Error> {
        if self.depth == MOST_LAYERS {
            return Err(refuse(format!(
                "the file is compressed more than {MOST_LAYERS} times over; compress it once"
            )));
        }
        Ok(Self { depth: self.depth + 1, ..self.clone() })
    }

    /// What `decoder` gives, within the limit of growth. Its errors reject the file.
    pub fn unpacked<'a>(&self, format: &'static str, decoder: impl Read + Send + 'a) -> Bytes<'a> {
        self.unpacked_with(format, decoder, 0)
    }

    /// The same, for a decoder that remembers the last `window` bytes.
    fn unpacked_with<'a>(
        &self,
        format: &'static str,
        decoder: impl Read + Send + 'a,
        window: u64,
    ) -> Bytes<'a> {
        Box::new(Unpacked { format, decoder, meter: self.clone(), window, memory: Reservation::default() })
    }
}

/// Undoes each layer of compression. Returns the first bytes of the content, and all of it.
pub fn unpack<'a>(mut bytes: Bytes<'a>, meter: &mut Meter) -> Result<(Vec<u8>, Bytes<'a>), Error> {
    loop {
        let (head, packed) = with_head(bytes, HEAD_BYTES)?;
        let buffered = |packed| BufReader::with_capacity(BUFFER_BYTES, packed);
        let (format, decoder): (_, Bytes<'_>) = match head[..] {
            [0x1F, 0x8B, ..] => ("gzip", Box::new(MultiGzDecoder::new(buffered(packed)))),
            // Parallel compressors start with a frame that is to be skipped.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                ("zstd", Box::new(zstd::Decoder::with_buffer(buffered(packed)).map_err(Error::Read)?))
            }
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [b'B', b'Z', b'h', _, 0x17, 0x72, 0x45, ..] => {
                ("bzip2", Box::new(bzip2::bufread::MultiBzDecoder::new(buffered(packed))))
            }
            [0xFD, b'7', b'z', b'X', b'Z', ..] => {
                ("xz", Box::new(lzma_rust2::XzReader::new_mem_limit(buffered(packed), true, XZ_MEMORY_KIB)))
            }
            // The other formats have no mark that a text could not start with.
            _ if is_text(&head) => return Ok((head, packed)),
            _ if snappy::is_framed(&head) => ("snappy", snappy::framed(&head, packed)?),
            [0x78, level @ (0x01 | 0x5E | 0x9C | 0xDA), ..]
                if inflated(&head, true).is_some_and(|text| level != b'^' || text.len() > head.len() / 2) =>
            {
                ("deflate", Box::new(Inflated::new(ZlibDecoder::new(buffered(packed)), ZlibDecoder::get_mut)))
            }
            _ if inflated(&head, false).is_some_and(|text| text.len() > head.len() / 2 && is_text(&text)) => {
                (
                    "deflate",
                    Box::new(Inflated::new(DeflateDecoder::new(buffered(packed)), DeflateDecoder::get_mut)),
                )
            }
            _ => match snappy::unframed(&head, packed)? {
                Ok(content) => ("snappy", content),
                Err(packed) => return Ok((head, packed)),
            },
        };
        *meter = meter.deeper()?;
        bytes = meter.unpacked_with(format, decoder, window(&head));
    }
}

/// How much of its output a decoder remembers, as far as the start of its input tells.
fn window(head: &[u8]) -> u64 {
    /// Xz's mark for its usual filter, which the size of the dictionary follows.
    const LZMA2: &[u8] = &[0x21, 0x01];
    match head {
        // A frame that is one segment has no window of its own: it is as large as the content.
        [0x28, 0xB5, 0x2F, 0xFD, flags, ..] if flags & 0x20 != 0 => 128 << 20,
        [0x28, 0xB5, 0x2F, 0xFD, _, size, ..] => 1 << (10 + (size >> 3)),
        [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] | [b'B', b'Z', b'h', ..] => 8 << 20,
        [0xFD, b'7', b'z', b'X', b'Z', rest @ ..] => {
            let size = memchr::memmem::find(rest, LZMA2).and_then(|at| rest.get(at + LZMA2.len()));
            size.map_or(u64::MAX, |&size| (2 | u64::from(size & 1)) << (size.min(40) / 2 + 11))
        }
        _ => 0,
    }
}

/// Whether `head` is the start of UTF-8 that has no control characters but those that delimit.
fn is_text(head: &[u8]) -> bool {
    let is_usual = |byte: &u8| *byte >= b' ' || b"\t\n\r\x01\x02\x03\x1A\x1E\x1F".contains(byte);
    head.iter().all(is_usual)
        && str::from_utf8(head).map_or_else(|error| error.error_len().is_none(), |_| true)
}

/// The start of what `head` inflates to, unless it is no deflate stream.
fn inflated(head: &[u8], has_zlib_header: bool) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(4 * HEAD_BYTES);
    Decompress::new(has_zlib_header).decompress_vec(head, &mut text, FlushDecompress::None).ok().map(|_| text)
}

/// A deflate stream that must be all of its input: the decoder itself would ignore what follows.
struct Inflated<D, R> {
    decoder: D,
    input: fn(&mut D) -> &mut R,
}

impl<D, R> Inflated<D, R> {
    fn new(decoder: D, input: fn(&mut D) -> &mut R) -> Self {
        Self { decoder, input }
    }
}

impl<D: Read, R: Read> Read for Inflated<D, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.decoder.read(buffer)? {
            0 if !buffer.is_empty() && (self.input)(&mut self.decoder).read(&mut [0])? > 0 => {
                Err(io::Error::other("more bytes follow its end"))
            }
            count => Ok(count),
        }
    }
}

struct Stored<'a> {
    input: &'a mut (dyn Read + Send),
    meter: Meter,
}

impl Read for Stored<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.input.read(buffer) {
                Ok(count) => {
                    self.meter.counts[0].fetch_add(count as u64, Relaxed);
                    return Ok(count);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(io::Error::other(Error::Read(error))),
            }
        }
    }
}

struct Unpacked<D> {
    format: &'static str,
    decoder: D,
    meter: Meter,
    window: u64,
    memory: Reservation,
}

impl<D: Read> Read for Unpacked<D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (format, Meter { counts, depth }) = (self.format, &self.meter);
        let count = self.decoder.read(buffer).map_err(|error| io::Error::other(damaged(format, error)))?;
        let total = counts[*depth].fetch_add(count as u64, Relaxed) + count as u64;
        self.memory.resize(total.min(self.window) as usize);
        if total > GROWTH_BYTES.max(GROWTH_FACTOR * counts[0].load(Relaxed)) {
            return Err(io::Error::other(refuse(format!(
                "the {format} data grows to more than {GROWTH_FACTOR} times its compressed size, which is the limit; \
                 if that is meant, upload it uncompressed"
            ))));
        }
        Ok(count)
    }
}
