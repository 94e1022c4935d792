//! `serve --hold`: acknowledges an event whose table is failing or busy, and loads its file later.
//!
//! Pub/Sub slows a whole subscription for each event that fails, and keeps only so many open. So
//! such an event is recorded and acknowledged, except for one of each table: the [`timer`], whose
//! deliveries finish the others. `docs/many-feeds.md` gives the reasons.

mod replay;
mod timer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::try_join_all;
use jiff::Timestamp;

use self::replay::Replay;
use self::timer::{Ending, TimerRun};
use crate::ledger::{Duties, HeldEvents, Result, State, Upload};
use crate::loader::{OutcomeKind, Report};
use crate::runtime::{Runtime, lock};

/// How often a process looks whether the timer of a table that loads well has been lost.
const CHECK_INTERVAL: Duration = Duration::from_secs(600);

/// What the service does for an event.
#[async_trait]
pub trait Handler: Sync {
    /// Loads the upload into each table that it concerns today. A failed
    /// report without a table says that not all of its tables are known.
    async fn handle(&self, upload: &Upload) -> Vec<Report>;

    /// Tells what has become of an event that was held.
    fn finished(&self, report: &Report);
}

pub struct Holder {
    state: State,
    runtime: Runtime,
    /// How long a request may stay open.
    deadline: Duration,
    checked_at: Mutex<BTreeMap<String, Timestamp>>,
}

impl Holder {
    pub fn new(state: State, runtime: Runtime, deadline: Duration) -> Self {
        Self { state, runtime, deadline, checked_at: Mutex::default() }
    }

    /// The event may be acknowledged unless one of the reports has failed.
    pub async fn event(&self, handler: &dyn Handler, upload: &Upload) -> Vec<Report> {
        let started = self.runtime.now();
        let (mut reports, duties) = futures::join!(handler.handle(upload), Duties::read(&self.state, upload));
        let held = async { self.hold(handler, upload, duties?, &mut reports, started).await };
        if let Err(error) = held.await {
            reports.push(Report::new(&url(upload), None, OutcomeKind::Failed).failed(&error));
        }
        reports
    }

    async fn hold(
        &self,
        handler: &dyn Handler,
        upload: &Upload,
        mut duties: Duties,
        reports: &mut Vec<Report>,
        started: Timestamp,
    ) -> Result<()> {
        let mut unattended = BTreeSet::new();
        for report in reports.iter() {
            if self.needs_timer(upload, report, duties.id()).await? {
                unattended.insert(report.table.clone());
            }
        }
        duties.add(&unattended).await?;

        let runs = duties.tables().iter().map(|table| {
            let own = reports.iter().find(|report| report.table == *table);
            let (table, runtime) = (table.as_deref(), &self.runtime);
            let replay = Replay::new(&self.state, table, handler, upload, runtime);
            TimerRun::new(replay, &duties, started, self.deadline).run(own.and_then(|own| own.retry_at))
        });
        let endings = try_join_all(runs.collect::<Vec<_>>()).await?;
        if endings.iter().all(|ending| ending.unfinished.is_none()) {
            duties.remove().await?;
        }

        for report in reports.iter_mut().filter(|report| report.outcome == OutcomeKind::Failed) {
            report.outcome = OutcomeKind::Held;
        }
        for (table, Ending { own, unfinished }) in duties.tables().iter().zip(endings) {
            let is_replaced = !own.is_empty() || unfinished.is_some();
            reports.retain(|report| {
                !(is_replaced && report.outcome == OutcomeKind::Held && report.table == *table)
            });
            for report in own {
                if reports.iter().all(|known| known.table != report.table) {
                    reports.push(report);
                }
            }
            reports.extend(unfinished.map(|why| {
                let why = format!(
                    "{why}; this event stays unacknowledged, so that its next delivery loads the held files"
                );
                Report {
                    table: table.clone(),
                    ..Report::without_table(&url(upload), OutcomeKind::Failed, why)
                }
            }));
        }
        Ok(())
    }

    /// Records the event if its load has failed, and tells whether it has to be its table's timer.
    async fn needs_timer(&self, upload: &Upload, report: &Report, id: &str) -> Result<bool> {
        let held = HeldEvents::new(&self.state, report.table.as_deref());
        if report.outcome == OutcomeKind::Failed {
            // The record comes first: a timer that has not stepped down by then will list it.
            held.add(upload, &self.runtime.fresh_name()).await?;
            let timer = held.timer().await?;
            return Ok(!timer.is_some_and(|timer| timer::covers(&timer, id, self.runtime.now())));
        }
        if !report.table.as_ref().is_some_and(|table| self.is_due_for_check(table)) {
            return Ok(false);
        }
        Ok(held.timer().await?.and_then(|timer| timer.until).is_some_and(|until| until < self.runtime.now()))
    }

    fn is_due_for_check(&self, table: &str) -> bool {
        let (mut checked_at, now) = (lock(&self.checked_at), self.runtime.now());
        let is_due = checked_at.get(table).is_none_or(|&at| at + CHECK_INTERVAL < now);
        if is_due {
            checked_at.insert(table.into(), now);
        }
        is_due
    }
}

fn url(upload: &Upload) -> String {
    format!("gs://{}/{}", upload.bucket, upload.name)
}
