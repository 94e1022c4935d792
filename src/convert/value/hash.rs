//! `mask: sha256`.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

/// SHA-256, or HMAC-SHA-256 if there is a key.
#[derive(Clone)]
pub struct Hasher(Option<Box<Hmac<Sha256>>>);

impl Hasher {
    pub fn new(key: Option<&[u8]>) -> Self {
        Self(key.map(|key| Hmac::new_from_slice(key).expect("HMAC takes a key of any length").into()))
    }

    /// Appends the digest as a JSON string of lower-case hexadecimal digits.
    pub fn write(&self, text: &[u8], out: &mut Vec<u8>) {
        let digest = match self.0.as_deref() {
            Some(keyed) => keyed.clone().chain_update(text).finalize().into_bytes(),
            None => Sha256::digest(text),
        };
        let digits = |byte: u8| [byte >> 4, byte & 15].map(|half| b"0123456789abcdef"[usize::from(half)]);
        out.push(b'"');
        out.extend(digest.into_iter().flat_map(digits));
        out.push(b'"');
    }
}

/// Shows nothing of the key.
impl fmt::Debug for Hasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hasher").finish_non_exhaustive()
    }
}
