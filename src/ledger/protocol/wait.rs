//! Whether a job may start now.

use std::time::Duration;

use jiff::Timestamp;

use crate::ledger::Budget;
use crate::ledger::head::{Head, Pause};

/// A lasting pause that ends within this time is waited out; a longer one fails its requests.
const PAUSE_WORTH_WAITING: Duration = Duration::from_secs(5);

/// When the next job may start, or the pause that is too long to wait for.
pub fn next_job(head: &Head, budget: Budget, now: Timestamp) -> Result<Timestamp, &Pause> {
    let token = budget.next_token(head.full_at).max(head.held_until.unwrap_or_default());
    match &head.pause {
        Some(pause) if pause.lasting && pause.until > now + PAUSE_WORTH_WAITING => Err(pause),
        Some(pause) => Ok(token.max(pause.until)),
        None => Ok(token),
    }
}
