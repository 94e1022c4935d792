//! Counts the bytes that a loader has read, and those that it has yet to.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use futures::{StreamExt, TryStreamExt};

use crate::store::ByteStream;

#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<Totals>);

#[derive(Debug, Default)]
struct Totals {
    read: AtomicU64,
    expected: AtomicU64,
}

impl Meter {
    /// The bytes that have been read, and those of all files that are or were to be read.
    pub fn bytes(&self) -> (u64, u64) {
        (self.0.read.load(Relaxed), self.0.expected.load(Relaxed))
    }

    pub(super) fn expect(&self, size: u64) -> Arc<FileMeter> {
        self.0.expected.fetch_add(size, Relaxed);
        Arc::new(FileMeter { meter: self.clone(), size, read: AtomicU64::new(0) })
    }
}

/// One file's share of a [`Meter`]. What has not been read when it is dropped is no longer expected.
#[derive(Debug)]
pub(super) struct FileMeter {
    meter: Meter,
    size: u64,
    read: AtomicU64,
}

impl FileMeter {
    /// Counts `input`, which begins at `offset` in the file, for as long as the file's share lasts.
    pub fn watch(share: Weak<Self>, mut offset: u64, input: ByteStream) -> ByteStream {
        let counted = input.inspect_ok(move |chunk| {
            offset += chunk.len() as u64;
            share.upgrade().iter().for_each(|share| share.reach(offset));
        });
        counted.boxed()
    }

    /// Some reading has come to `offset`. Bytes that are read twice count once.
    fn reach(&self, offset: u64) {
        let offset = offset.min(self.size);
        self.meter.0.read.fetch_add(offset.saturating_sub(self.read.fetch_max(offset, Relaxed)), Relaxed);
    }
}

impl Drop for FileMeter {
    fn drop(&mut self) {
        self.meter.0.expected.fetch_sub(self.size - *self.read.get_mut(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_counts_once_and_a_file_that_is_given_up_leaves_no_rest() {
        let meter = Meter::default();
        let (large, small) = (meter.expect(100), meter.expect(10));
        [60, 20, 70].into_iter().for_each(|offset| large.reach(offset));
        small.reach(15);
        assert_eq!(meter.bytes(), (80, 110));
        drop((large, small));
        assert_eq!(meter.bytes(), (80, 80));
    }
}
