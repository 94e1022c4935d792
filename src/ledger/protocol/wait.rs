//! Whether a job may start now, and what it costs.

use std::time::Duration;

use jiff::Timestamp;

use crate::ledger::Budget;
use crate::ledger::head::{Head, Pause};

/// A lasting pause that ends within this time is waited out; a longer one fails its requests.
const PAUSE_WORTH_WAITING: Duration = Duration::from_secs(5);

/// When the next job may start, or the pause that is too long to wait for. The project's budget
/// counts only once the head has a grant.
pub fn next_job(head: &Head, budget: Budget, now: Timestamp) -> Result<Timestamp, &Pause> {
    if let Some(pause) =
        head.pause.as_ref().filter(|pause| pause.lasting && pause.until > now + PAUSE_WORTH_WAITING)
    {
        return Err(pause);
    }
    let granted = budget.project.zip(head.grant).map(|(project, grant)| {
        project.share.next_token(head.spent.project_share).min(grant.spare_at).max(grant.earliest)
    });
    let tokens = budget
        .jobs
        .next_token(head.full_at)
        .max(budget.partition_changes.next_token(head.spent.partition_changes));
    let others = [granted, head.reserved_until, head.pause.as_ref().map(|pause| pause.until)];
    Ok(others.into_iter().flatten().fold(tokens, Timestamp::max))
}

/// Takes the tokens for one job, which `searches` for a refused file or not.
pub fn spend(head: &mut Head, budget: Budget, searches: bool, now: Timestamp) {
    head.full_at = budget.jobs.spend(1, head.full_at, now);
    head.searched_last = searches;
    let spent = &mut head.spent;
    if searches {
        spent.search = budget.search.spend(1, spent.search, now);
    }
    if let (Some(_), Some(project)) = (head.grant.take(), budget.project)
        && project.share.next_token(spent.project_share) <= now
    {
        spent.project_share = project.share.spend(1, spent.project_share, now);
    }
}
