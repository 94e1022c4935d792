//! A table's day without faults: how many jobs and calls it takes, and how long files wait.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::cases::{DAY, JOB, assert_each_once, fleet, jobs, upload};
use super::feeds::Kind;
use super::simulate;
use crate::runtime::lock;

/// Files arrive at random times, at three instances. Returns a row of the table in `docs/exactly-once.md`.
async fn day(files: usize) -> String {
    let (fleet, start) = (fleet(Kind::Append, 3), Instant::now());
    let mut arrivals: Vec<_> = (0..files).map(|_| lock(&fleet.world).seconds(0..DAY.as_secs())).collect();
    arrivals.sort_unstable();
    let (mut uploads, mut waits) = (JoinSet::new(), Vec::new());
    for (id, arrival) in arrivals.into_iter().enumerate() {
        sleep_until(start + arrival).await;
        uploads.spawn(upload(Arc::clone(&fleet), id));
        waits.extend(std::iter::from_fn(|| uploads.try_join_next()).map(Result::unwrap));
    }
    waits.extend(uploads.join_all().await);
    waits.sort_unstable();

    assert_each_once(&fleet, files);
    let (jobs, median, p99) = (jobs(&fleet), waits[files / 2], waits[(files * 99).div_ceil(100) - 1]);
    assert!(
        jobs <= 1_450 && p99 <= Duration::from_secs(100),
        "{files} files: {jobs} jobs, 99% within {p99:?}"
    );
    assert!(files > 100 || median <= JOB + Duration::from_secs(2), "a quiet day waits {median:?}");
    let calls = &lock(&fleet.world).calls;
    let each =
        ["write", "list", "read", "delete"].map(|kind| format!("{:.1}", calls[kind] as f64 / files as f64));
    let (median, p99) = (median.as_secs_f64(), p99.as_secs_f64());
    format!("| {files} | {jobs} | {median:.0} s | {p99:.0} s | {} |", each.join(" | "))
}

/// `BQLOADER_SIMULATED_DAYS` lists the files of each day; `benches/quota` sets it.
#[test]
fn a_busy_day_stays_inside_the_quota_and_a_quiet_one_does_not_wait() {
    let days = std::env::var("BQLOADER_SIMULATED_DAYS").unwrap_or_else(|_| "100,2880".into());
    println!("| files a day | load jobs | median wait | 99% within | writes | lists | reads | deletes |");
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    for files in days.split(',') {
        println!("{}", simulate(day(files.parse().unwrap())));
    }
}
