//! Threads that each read a chunk, convert it, and hand on whatever is next in order.
//!
//! No thread has a role of its own, so reading, converting and writing share the cores in any proportion.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use serde::Serialize;

use super::sequence::{Job, Sequence};
use super::{Chunks, Worker};
use crate::convert::Error;
use crate::convert::error::Withholding;

/// Reading and writing are serial, so more threads would only take more memory.
const MOST_THREADS: usize = 8;
/// Jobs beyond one for each thread, which let a thread go on while its last chunk waits for earlier ones.
const SPARE_JOBS: usize = 3;

struct Shared<'c, 'i, 't, 's, S> {
    /// The chunks, and the number of the next.
    reader: Mutex<(&'c mut Chunks<'i>, u64)>,
    sequence: Mutex<Sequence<'t, 's, S>>,
    schedule: Mutex<Schedule<S>>,
    changed: Condvar,
}

/// What the threads tell each other. It is locked only for moments.
struct Schedule<S> {
    free: Vec<Job<S>>,
    /// Jobs that wait for earlier ones, by number.
    waiting: BTreeMap<u64, Result<Job<S>, Error>>,
    next: u64,
    likely_state: S,
    wrong_guesses: u32,
    /// Set once no more chunks are to be read.
    closed: bool,
    error: Option<Error>,
}

pub fn run<W: Worker>(
    chunks: &mut Chunks<'_>,
    sequence: Sequence<'_, '_, W::State>,
    threads: usize,
    mut worker: W,
    new_worker: impl Fn() -> W + Sync,
) -> Result<(), Error> {
    let threads = threads.min(MOST_THREADS);
    let schedule = Schedule {
        free: (0..threads + SPARE_JOBS).map(|_| Job::default()).collect(),
        waiting: BTreeMap::new(),
        next: 0,
        likely_state: sequence.state,
        wrong_guesses: sequence.wrong_guesses,
        closed: false,
        error: None,
    };
    let shared = Shared {
        reader: Mutex::new((chunks, 0)),
        sequence: Mutex::new(sequence),
        schedule: Mutex::new(schedule),
        changed: Condvar::new(),
    };
    let withholds = Withholding::is_on();
    let serve = || {
        let _withholding = Withholding::start(withholds);
        shared.serve(&mut new_worker());
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // If the system has no thread to spare, the others do its share.
            if thread::Builder::new().spawn_scoped(scope, serve).is_err() {
                break;
            }
        }
        shared.serve(&mut worker);
    });
    lock(&shared.schedule).error.take().map_or(Ok(()), Err)
}

impl<S: Copy + PartialEq + Serialize> Shared<'_, '_, '_, '_, S> {
    fn serve(&self, worker: &mut impl Worker<State = S>) {
        let _closer = Closer(&self.schedule, &self.changed);
        while let Some((mut job, likely_state, wrong_guesses)) = self.free_job() {
            let (number, read) = {
                let (chunks, next) = &mut *lock(&self.reader);
                if chunks.is_done() {
                    return;
                }
                chunks.learn(wrong_guesses);
                *next += 1;
                (*next - 1, chunks.next(&mut job.chunk))
            };
            if read.is_ok() {
                job.work_ahead(worker, likely_state);
            }
            self.hand_in(number, read.map(|()| job), worker);
        }
    }

    fn free_job(&self) -> Option<(Job<S>, S, u32)> {
        let schedule = self
            .changed
            .wait_while(lock(&self.schedule), |schedule| schedule.free.is_empty() && !schedule.closed);
        let mut schedule = schedule.unwrap_or_else(PoisonError::into_inner);
        if schedule.closed {
            None
        } else {
            Some((schedule.free.pop()?, schedule.likely_state, schedule.wrong_guesses))
        }
    }

    /// `next` grows only after a job is accepted, so one thread at a time is in the loop.
    fn hand_in(&self, number: u64, job: Result<Job<S>, Error>, worker: &mut impl Worker<State = S>) {
        let mut schedule = lock(&self.schedule);
        schedule.waiting.insert(number, job);
        while let next = schedule.next
            && let Some(job) = schedule.waiting.remove(&next)
        {
            drop(schedule);
            let mut sequence = lock(&self.sequence);
            let accepted = job.and_then(|mut job| sequence.accept(&mut job, worker).map(|()| job));
            schedule = lock(&self.schedule);
            match accepted {
                Ok(job) => {
                    schedule.free.push(job);
                    schedule.next += 1;
                    (schedule.likely_state, schedule.wrong_guesses) =
                        (sequence.state, sequence.wrong_guesses);
                }
                Err(error) => (schedule.error, schedule.closed) = (Some(error), true),
            }
            self.changed.notify_all();
        }
    }
}

/// Wakes the other threads when one leaves, even by a panic.
struct Closer<'a, S>(&'a Mutex<Schedule<S>>, &'a Condvar);

impl<S> Drop for Closer<'_, S> {
    fn drop(&mut self) {
        lock(self.0).closed = true;
        self.1.notify_all();
    }
}

/// A panic reaches the caller when the threads are joined, so poison adds nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
