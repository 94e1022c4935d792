//! Whether `schemas.yaml` can be read, and whether each table that exists takes its feed's rows.

use super::fix::command;
use super::{Doctor, Finding, Status, each};
use crate::catalog;
use crate::google::Api;
use crate::ledger::{self, Ledger, WriteSpec};
use crate::loader::Feed;
use crate::message::count;

const SUBJECT: &str = "configuration";

pub async fn check(doctor: &Doctor<'_>) -> Vec<Finding> {
    let error = doctor.feeds.as_ref().map_or_else(Some, |feeds| feeds.broken_edit.as_ref());
    match error {
        Some(catalog::Error::Invalid(why)) => return vec![Finding::new(Status::Failed, SUBJECT, why)],
        Some(error) => return vec![doctor.failure(SUBJECT, Api::STORAGE, error, &[])],
        None => {}
    }
    let valid =
        Finding::new(Status::Ok, SUBJECT, format!("valid, with {}", count(doctor.feeds().len(), "table")));
    let Ok(ledger) = doctor.backend.ledger() else { return vec![valid] };
    let tables = each(doctor.feeds().iter().map(|feed| check_table(&ledger, feed))).await;
    [valid].into_iter().chain(tables.into_iter().flatten()).collect()
}

/// A call that fails is no finding here, since the checks of the state and the datasets make the same calls.
async fn check_table(ledger: &Ledger, feed: &Feed) -> Option<Finding> {
    let id = &feed.table.id;
    let failed = |why| Finding::new(Status::Failed, format!("table {id}"), why);
    if let Err(ledger::Error::Unbound(why)) = ledger.table(id, feed.budget).check_binding().await {
        return Some(failed(why));
    }
    let live = ledger.warehouse().table(id).await.ok()??.spec;
    let wanted = WriteSpec { spec: feed.adapted_to(&live.fields).spec(), ..feed.write_spec() };
    let conflicts = wanted.compare(&live).conflicts;
    let reload = command("bqloader reload", &[&id.to_string()]);
    (!conflicts.is_empty()).then(|| failed(conflicts.join("; ")).fixed_by(reload))
}
