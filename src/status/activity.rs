//! Files and rows over time.

use std::pin::pin;

use futures::TryStreamExt;
use jiff::{SignedDuration, Timestamp};

use super::loads::{Totals, entries};
use crate::ledger::Result;
use crate::loader::{Feed, Loader};

const MOST_PERIODS: i64 = 48;
/// Each is one read, so a page would take minutes for a feed that has many more.
pub const MOST_RECEIPTS: usize = 20_000;

/// Equal periods that end with the present one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Periods {
    pub since: Timestamp,
    pub length: SignedDuration,
    /// That of the first period, which begins on a round time.
    first: i64,
    pub count: usize,
}

impl Periods {
    pub fn between(since: Timestamp, now: Timestamp) -> Self {
        const MINUTES: [i64; 7] = [1, 5, 15, 60, 180, 360, 1_440];
        let since = since.min(now);
        let least = (now.as_second() - since.as_second()) / MOST_PERIODS;
        let round = MINUTES.into_iter().map(|minutes| minutes * 60).find(|&seconds| seconds > least);
        let seconds = round.unwrap_or((least / 86_400 + 1) * 86_400);
        let (first, last) = (since.as_second().div_euclid(seconds), now.as_second().div_euclid(seconds));
        Self { since, length: SignedDuration::from_secs(seconds), first, count: (last - first + 1) as usize }
    }

    pub fn start(&self, index: usize) -> Timestamp {
        Timestamp::from_second((self.first + index as i64) * self.length.as_secs()).unwrap_or(self.since)
    }

    /// A time beyond the last period, as another machine's clock may give, is in the last.
    fn index(&self, at: Timestamp) -> usize {
        let index = at.as_second().div_euclid(self.length.as_secs()) - self.first;
        usize::try_from(index).unwrap_or(0).min(self.count - 1)
    }
}

/// The totals of each period.
#[derive(Clone, Debug)]
pub struct Activity {
    pub totals: Vec<Totals>,
    /// Whether there were more than [`MOST_RECEIPTS`], so that the totals are too low.
    pub is_partial: bool,
}

impl Activity {
    pub fn none(periods: Periods) -> Self {
        Self { totals: vec![Totals::default(); periods.count], is_partial: false }
    }

    pub async fn of(loader: &Loader, feed: &Feed, periods: Periods) -> Result<Self> {
        let (ledger, mut activity, mut read) = (loader.ledger(feed), Self::none(periods), 0);
        let mut entries = pin!(entries(&ledger, feed, periods.since));
        while let Some(entry) = entries.try_next().await? {
            read += 1;
            if read > MOST_RECEIPTS {
                return Ok(Self { is_partial: true, ..activity });
            }
            activity.totals[periods.index(entry.at)] += Totals::of(&entry.report);
        }
        Ok(activity)
    }

    pub fn add(&mut self, other: &Self) {
        self.totals.iter_mut().zip(&other.totals).for_each(|(own, other)| *own += *other);
        self.is_partial |= other.is_partial;
    }

    pub fn sum(&self) -> Totals {
        let mut sum = Totals::default();
        self.totals.iter().for_each(|totals| sum += *totals);
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_begin_on_round_times_and_are_never_many() {
        let time = |text: &str| text.parse::<Timestamp>().unwrap();
        let now = time("2026-03-08T13:20:00Z");
        let week = Periods::between(time("2026-03-01T13:20:00Z"), now);
        assert_eq!(
            (week.length.as_hours(), week.count, week.start(0)),
            (6, 29, time("2026-03-01T12:00:00Z"))
        );
        assert_eq!([week.since, time("2026-03-01T18:00:00Z"), now].map(|at| week.index(at)), [0, 1, 28]);
        for since in [Timestamp::MIN, Timestamp::UNIX_EPOCH, now, Timestamp::MAX] {
            assert!((1..=50).contains(&Periods::between(since, now).count), "{since}");
        }
    }
}
