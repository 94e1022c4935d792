//! The real loader and ledger on virtual time, in a cloud that fails in every way that Google's may.
//!
//! A run depends on its seed alone. `BQLOADER_SEEDS=20000` plays that many, and
//! `BQLOADER_SEEDS=7..8` only the seventh. With `BQLOADER_SHOW_OBJECTS=1`, one that fails prints every object.

mod after_load;
mod cases;
mod checks;
mod commands;
mod day;
mod edits;
mod feeds;
mod files;
mod fleet;
mod held;
mod large;
mod link;
mod oracle;
mod push;
mod quota;
mod run;
mod runtime;
mod sharing;
mod statements;
mod storage;
mod warehouse;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::Mutex;

use crate::runtime::{cores, lock};

/// Runs `work` on one thread, with a clock that jumps to whatever is due next.
fn simulate<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(Box::pin(work))
}

fn seeds() -> Range<u64> {
    let seeds = std::env::var("BQLOADER_SEEDS").unwrap_or_else(|_| "300".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    first.parse().unwrap()..end.parse().unwrap()
}

/// Plays the seeds on every core.
#[test]
fn every_table_holds_what_one_clean_pass_would_give() {
    let (seeds, failed) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
    let play = || {
        while let Some(seed) = { lock(&seeds).next() }.filter(|_| lock(&failed).len() < 5) {
            if catch_unwind(|| simulate(run::play(seed))).is_err() {
                eprintln!("seed {seed} failed");
                lock(&failed).push(seed);
            }
        }
    };
    std::thread::scope(|scope| (0..cores()).for_each(|_| drop(scope.spawn(play))));
    assert_eq!(*lock(&failed), [0; 0], "these seeds failed; BQLOADER_SEEDS=7..8 plays the seventh alone");
}

#[test]
fn a_seed_always_plays_the_same_run() {
    for seed in 0..10 {
        assert_eq!(simulate(run::play(seed)), simulate(run::play(seed)), "seed {seed}");
    }
}
