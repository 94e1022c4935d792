//! The SHA-256 of a file, worked out while it is read for another purpose.
//!
//! Cloud Storage's own sums will not do: CRC32C is too short to call two files the same whatever
//! else is known of them, and composed objects have no MD5.

use std::sync::{Arc, OnceLock};

use futures::{StreamExt, TryStreamExt, stream};
use sha2::{Digest, Sha256};

use crate::store::ByteStream;

#[derive(Clone, Default)]
pub(super) struct Checksum(Arc<OnceLock<Vec<u8>>>);

impl Checksum {
    /// The same bytes. The sum is known once they have been read to their end without an error.
    pub fn watch(&self, input: ByteStream) -> ByteStream {
        let watched =
            stream::try_unfold((input, Sha256::new(), self.clone()), |(mut input, hasher, sum)| async move {
                let Some(chunk) = input.try_next().await? else {
                    sum.0.get_or_init(|| hasher.finalize().to_vec());
                    return Ok(None);
                };
                let hasher = hasher.chain_update(&chunk);
                Ok(Some((chunk, (input, hasher, sum))))
            });
        watched.fuse().boxed()
    }

    pub fn get(&self) -> Option<Vec<u8>> {
        self.0.get().cloned()
    }
}
