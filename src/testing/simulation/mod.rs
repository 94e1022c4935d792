//! The real loader and ledger on virtual time, in a cloud that fails in every way that Google's may.
//!
//! A run depends on its seed alone. `BQLOADER_SEEDS=20000` plays that many, and
//! `BQLOADER_SEEDS=7..8` only the seventh.

mod audit;
mod cases;
mod fleet;
mod link;
mod plot;
mod quota;
mod run;
mod runtime;
mod storage;
mod warehouse;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

/// Runs `work` on one thread, with a clock that jumps to whatever is due next.
fn simulate<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

fn seeds() -> Range<u64> {
    let seeds = std::env::var("BQLOADER_SEEDS").unwrap_or_else(|_| "300".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_row_lands_once_and_no_event_is_acknowledged_early() {
    for seed in seeds() {
        let played = catch_unwind(|| simulate(run::play(seed)));
        let kind = plot::Kind::of(seed);
        assert!(
            played.is_ok(),
            "seed {seed} ({kind:?}) failed; replay it with BQLOADER_SEEDS={seed}..{}",
            seed + 1
        );
    }
}

#[test]
fn a_seed_always_plays_the_same_run() {
    for seed in 0..10 {
        assert_eq!(simulate(run::play(seed)), simulate(run::play(seed)), "seed {seed}");
    }
}
