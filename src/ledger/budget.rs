//! How much of BigQuery's daily quotas a table may use, as token buckets that each fit in one timestamp.

use std::time::Duration;

use jiff::Timestamp;

const DAY: Duration = Duration::from_secs(86_400);
/// An object can be written once a second, so the project's tokens are spread over up to this many.
const MOST_SHARDS: u32 = 64;
const LEAST_JOBS_PER_SHARD: u32 = 1_000;

/// A burst of tokens, and a steady refill. Its state is the time at which it will be full again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TokenBucket {
    burst: u32,
    refill: Duration,
}

impl TokenBucket {
    const UNLIMITED: Self = Self { burst: 1, refill: Duration::ZERO };
    /// A job that starts with one token left can change 4,000 partitions, and the day must still stay below 30,000.
    pub const PARTITION_CHANGES: Self =
        Self { burst: 6_000, refill: Duration::from_millis(86_400_000 / 19_000) };

    /// At most `tokens` in any 24 hours, a seventh of them as a burst.
    fn per_day(tokens: u32) -> Self {
        let burst = (tokens / 7).max(1);
        Self { burst, refill: DAY / tokens.saturating_sub(burst).max(1) }
    }

    /// When there is a token.
    pub fn next_token(self, full_at: Timestamp) -> Timestamp {
        if self == Self::UNLIMITED { Timestamp::UNIX_EPOCH } else { full_at - self.refill * (self.burst - 1) }
    }

    /// When there is a token that leaves the bucket half full.
    pub fn next_spare_token(self, full_at: Timestamp) -> Timestamp {
        full_at - self.refill * ((self.burst - 1) / 2)
    }

    /// Takes `tokens`, and returns when the bucket will be full again.
    pub fn spend(self, tokens: u32, full_at: Timestamp, now: Timestamp) -> Timestamp {
        if self == Self::UNLIMITED { full_at } else { full_at.max(now) + self.refill * tokens }
    }

    /// The tokens that could be taken without waiting; `None` if there is no limit.
    pub fn left(self, full_at: Timestamp, now: Timestamp) -> Option<u32> {
        let owed = Duration::try_from(full_at.duration_since(now)).unwrap_or_default();
        let spent = || u32::try_from(owed.as_nanos().div_ceil(self.refill.as_nanos())).unwrap_or(u32::MAX);
        (self != Self::UNLIMITED).then(|| self.burst.saturating_sub(spent()))
    }
}

/// One table's limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub(super) jobs: TokenBucket,
    /// The part of those jobs that may go to finding files which BigQuery refuses.
    pub(super) search: TokenBucket,
    pub(super) partition_changes: TokenBucket,
    /// `None` if the tables cannot exceed the project's budget even together.
    pub(super) project: Option<ProjectBudget>,
}

/// The jobs that all tables draw on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ProjectBudget {
    pub shards: u32,
    pub shard: TokenBucket,
    /// A table's even share. Beyond that it gets only spare tokens, so busy tables do not delay quiet ones.
    pub share: TokenBucket,
}

impl Budget {
    /// For a warehouse that has no quota.
    pub const UNLIMITED: Self = Self {
        jobs: TokenBucket::UNLIMITED,
        search: TokenBucket::UNLIMITED,
        partition_changes: TokenBucket::UNLIMITED,
        project: None,
    };

    /// At most `jobs` in any 24 hours.
    pub fn per_day(jobs: u32) -> Self {
        Self {
            jobs: TokenBucket::per_day(jobs),
            search: TokenBucket::per_day(jobs / 2),
            partition_changes: TokenBucket::PARTITION_CHANGES,
            project: None,
        }
    }

    /// Each table's budget, such that `tables` of them stay within the project's too.
    pub fn shared(table_jobs: u32, project_jobs: u32, tables: usize) -> Self {
        let tables = u32::try_from(tables).unwrap_or(u32::MAX).max(1);
        if table_jobs <= project_jobs / tables || tables == 1 {
            return Self::per_day(table_jobs.min(project_jobs));
        }
        // Each table may keep one token from the day before.
        let jobs = project_jobs - tables.min(project_jobs / 2);
        let shards = (jobs / LEAST_JOBS_PER_SHARD).clamp(1, MOST_SHARDS);
        let (shard, share) = (TokenBucket::per_day(jobs / shards), TokenBucket::per_day(jobs / tables));
        Self { project: Some(ProjectBudget { shards, shard, share }), ..Self::per_day(table_jobs) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tokens that someone who always wants `each` more takes within one day.
    fn greedy_day(bucket: TokenBucket, each: u32) -> u32 {
        let start = Timestamp::UNIX_EPOCH + DAY;
        let (mut full_at, mut now, mut tokens) = (Timestamp::UNIX_EPOCH, start, 0);
        while now < start + DAY {
            full_at = bucket.spend(each, full_at, now);
            now = now.max(bucket.next_token(full_at));
            tokens += each;
        }
        tokens
    }

    #[test]
    fn a_busy_table_uses_its_budget_and_no_more() {
        for jobs in [2, 10, 90, 1_400] {
            assert!((jobs - 1..=jobs).contains(&greedy_day(Budget::per_day(jobs).jobs, 1)), "{jobs}");
        }
        for partitions in [1, 100, 4_000] {
            assert!((24_000..30_000).contains(&greedy_day(TokenBucket::PARTITION_CHANGES, partitions)));
        }
    }

    #[test]
    fn only_tables_that_could_exceed_the_projects_budget_draw_on_it() {
        assert_eq!(Budget::shared(1_400, 90_000, 64), Budget::per_day(1_400));
        let ProjectBudget { shards, shard, .. } = Budget::shared(1_400, 90_000, 500).project.unwrap();
        assert!((89_000..=89_500).contains(&(shards * greedy_day(shard, 1))));
    }

    #[test]
    fn spent_tokens_come_back_one_by_one() {
        let (bucket, now) = (TokenBucket::per_day(1_400), Timestamp::UNIX_EPOCH + DAY);
        let full_at = bucket.spend(2, Timestamp::UNIX_EPOCH, now);
        assert_eq!(bucket.left(full_at, now), Some(198));
        assert_eq!(bucket.left(full_at, now + Duration::from_secs(72)), Some(199));
        assert_eq!(TokenBucket::UNLIMITED.left(full_at, now), None);
    }
}
