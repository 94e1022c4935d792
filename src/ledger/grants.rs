//! Takes a table's tokens from the budget that the whole project shares.

use std::sync::Mutex;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Result;
use super::budget::ProjectBudget;
use super::head::Grant;
use super::store::{LedgerStore, RecordKey};
use crate::runtime::{Runtime, lock};

/// How long a process may use a grant that it has not stored in the head.
const UNSTORED_LIFE: Duration = Duration::from_secs(600);

#[derive(Default, Serialize, Deserialize)]
struct Shard {
    full_at: Timestamp,
}

pub(super) struct Grants {
    store: LedgerStore,
    runtime: Runtime,
    unstored: Mutex<Option<Grant>>,
}

impl Grants {
    pub fn new(store: &LedgerStore, runtime: Runtime) -> Self {
        Self { store: store.shared(), runtime, unstored: Mutex::default() }
    }

    /// The next token, even if that lies in the future, so that tables are served in the order in
    /// which they ask. Until [`Self::stored`] is called, it is the same one.
    pub async fn take(&self, budget: ProjectBudget) -> Result<Grant> {
        let is_valid = |grant: &Grant| self.runtime.now() < grant.spare_at + UNSTORED_LIFE;
        if let Some(grant) = lock(&self.unstored).filter(is_valid) {
            return Ok(grant);
        }
        loop {
            // Choosing the fuller of two keeps all shards nearly level.
            let (one, other) = futures::try_join!(self.any_shard(budget), self.any_shard(budget))?;
            let (number, Shard { full_at }, generation) =
                std::cmp::min_by_key(one, other, |shard| shard.1.full_at);
            let now = self.runtime.now();
            let spent = Shard { full_at: budget.shard.spend(1, full_at, now) };
            if self.store.write(RecordKey::BudgetShard(number), &spent, generation).await?.is_some() {
                let earliest = budget.shard.next_token(full_at);
                let grant = Grant { earliest, spare_at: budget.shard.next_spare_token(full_at).max(now) };
                return Ok(*lock(&self.unstored).insert(grant));
            }
        }
    }

    /// Notes that a head which has the grant, or has spent it, was swapped in.
    pub fn stored(&self) {
        *lock(&self.unstored) = None;
    }

    async fn any_shard(&self, budget: ProjectBudget) -> Result<(usize, Shard, Option<u64>)> {
        let number = self.runtime.index(budget.shards as usize);
        let (shard, generation) = self.store.read_or_discard(RecordKey::BudgetShard(number)).await?.unzip();
        Ok((number, shard.unwrap_or_default(), generation))
    }
}
