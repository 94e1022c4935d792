//! Bounds the memory that all conversions of a process hold beyond their usual small buffers.
//!
//! A file's size does not tell how much it needs, so a conversion reserves memory as it finds out,
//! and waits if there is none. They share a pool. One at a time may go beyond it, and that one never
//! waits, so conversions that each hold a part cannot block each other for ever.

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::sync::{Condvar, LazyLock, Mutex, PoisonError};
use std::thread::{self, ThreadId};

const POOL_BYTES: usize = 64 << 20;
/// Memory is counted in whole units, so that ordinary files never take the lock.
const UNIT_BYTES: usize = 1 << 20;

static ACCOUNTS: LazyLock<Mutex<Accounts>> = LazyLock::new(Mutex::default);
static RELEASED: Condvar = Condvar::new();

thread_local! {
    static IS_EXEMPT: Cell<bool> = const { Cell::new(false) };
}

/// Runs a conversion on this thread that reserves nothing, because it must not wait.
pub fn unreserved<T>(convert: impl FnOnce() -> T) -> T {
    IS_EXEMPT.set(true);
    let converted = convert();
    IS_EXEMPT.set(false);
    converted
}

/// A conversion is known by the thread that it was started on.
#[derive(Default)]
struct Accounts {
    held: HashMap<ThreadId, usize>,
    beyond_pool: Option<ThreadId>,
    waiting: VecDeque<ThreadId>,
}

impl Accounts {
    fn in_pool(&self) -> usize {
        self.held.iter().filter(|&(&owner, _)| Some(owner) != self.beyond_pool).map(|(_, bytes)| bytes).sum()
    }

    /// `owner` must be among those who wait.
    fn try_grow(&mut self, owner: ThreadId, bytes: usize) -> bool {
        if self.beyond_pool != Some(owner) && self.in_pool() + bytes > POOL_BYTES {
            if self.beyond_pool.is_some() || self.waiting.front() != Some(&owner) {
                return false;
            }
            self.beyond_pool = Some(owner);
        }
        *self.held.entry(owner).or_default() += bytes;
        self.waiting.iter().position(|&other| other == owner).and_then(|place| self.waiting.remove(place));
        true
    }

    fn shrink(&mut self, owner: ThreadId, bytes: usize) {
        self.held.entry(owner).and_modify(|held| *held -= bytes);
        self.held.retain(|_, held| *held > 0);
        if self.held.values().sum::<usize>() <= POOL_BYTES {
            self.beyond_pool = None;
        }
    }
}

/// Memory that is reserved until this is dropped. Create it on the thread that started the
/// conversion; any of its threads may then resize it.
#[derive(Debug)]
pub struct Reservation {
    owner: ThreadId,
    bytes: usize,
}

impl Default for Reservation {
    fn default() -> Self {
        Self { owner: thread::current().id(), bytes: 0 }
    }
}

impl Reservation {
    pub fn of(bytes: usize) -> Self {
        let mut reservation = Self::default();
        reservation.resize(bytes);
        reservation
    }

    /// An empty one for the same conversion.
    pub fn another(&self) -> Self {
        Self { owner: self.owner, bytes: 0 }
    }

    /// Blocks until there is room.
    #[inline]
    pub fn resize(&mut self, bytes: usize) {
        let bytes = bytes.min(u32::MAX as usize) / UNIT_BYTES * UNIT_BYTES;
        if bytes != self.bytes && !IS_EXEMPT.get() {
            self.settle(bytes);
        }
    }

    /// Like [`Self::resize`], for a buffer that never shrinks.
    pub fn grow_to(&mut self, bytes: usize) {
        self.resize(bytes.max(self.bytes));
    }

    #[cold]
    fn settle(&mut self, bytes: usize) {
        let mut accounts = ACCOUNTS.lock().unwrap_or_else(PoisonError::into_inner);
        if bytes < self.bytes {
            accounts.shrink(self.owner, self.bytes - bytes);
        } else {
            accounts.waiting.push_back(self.owner);
            drop(
                RELEASED.wait_while(accounts, |accounts| !accounts.try_grow(self.owner, bytes - self.bytes)),
            );
        }
        self.bytes = bytes;
        RELEASED.notify_all();
    }

    /// `content`, which keeps this reservation for as long as it lives.
    pub fn attach(mut self, content: Vec<u8>) -> bytes::Bytes {
        struct Reserved {
            content: Vec<u8>,
            _reservation: Reservation,
        }
        impl AsRef<[u8]> for Reserved {
            fn as_ref(&self) -> &[u8] {
                &self.content
            }
        }
        self.resize(content.len());
        bytes::Bytes::from_owner(Reserved { content, _reservation: self })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_conversion_at_a_time_goes_beyond_the_pool_in_the_order_of_asking() {
        let [first, second, third] =
            [(); 3].map(|()| thread::spawn(|| thread::current().id()).join().unwrap());
        let mut accounts = Accounts::default();
        let ask = |accounts: &mut Accounts, owner, bytes| {
            accounts.waiting.push_back(owner);
            accounts.try_grow(owner, bytes)
        };
        assert!(ask(&mut accounts, first, POOL_BYTES / 2) && ask(&mut accounts, second, POOL_BYTES / 2));
        assert!(ask(&mut accounts, first, POOL_BYTES) && ask(&mut accounts, first, POOL_BYTES));
        assert!(!ask(&mut accounts, second, POOL_BYTES) && !ask(&mut accounts, third, POOL_BYTES));

        accounts.shrink(first, 2 * POOL_BYTES);
        assert!(!accounts.try_grow(third, POOL_BYTES) && accounts.try_grow(second, POOL_BYTES));
    }
}
