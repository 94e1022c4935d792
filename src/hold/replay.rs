//! One pass over a table's held events.

use std::sync::Mutex;

use futures::TryStreamExt;
use futures::future::try_join_all;
use jiff::Timestamp;

use super::Handler;
use crate::ledger::{HeldEvents, HeldKey, Result, State, Upload};
use crate::loader::{OutcomeKind, Report};
use crate::runtime::{Runtime, lock};

/// This many events are tried first. If none of them ends, the others are not tried.
const PROBE: usize = 8;

/// What a pass came to.
#[derive(Default)]
pub(super) struct Pass {
    pub finished: usize,
    /// Those, and the events that lack only a step of `after_load`, which must not hold up the others.
    loaded: usize,
    /// When the files that wait for a job can go on.
    pub busy_until: Option<Timestamp>,
    /// Why one of the others has failed.
    pub failure: Option<String>,
}

pub(super) struct Replay<'a> {
    pub held: HeldEvents,
    pub table: Option<&'a str>,
    pub runtime: &'a Runtime,
    state: &'a State,
    handler: &'a dyn Handler,
    /// The event that is being delivered, and what has become of it if a pass has finished it.
    own: &'a Upload,
    own_reports: Mutex<Vec<Report>>,
}

impl<'a> Replay<'a> {
    pub fn new(
        state: &'a State,
        table: Option<&'a str>,
        handler: &'a dyn Handler,
        own: &'a Upload,
        runtime: &'a Runtime,
    ) -> Self {
        Self {
            held: HeldEvents::new(state, table),
            table,
            runtime,
            state,
            handler,
            own,
            own_reports: Mutex::default(),
        }
    }

    pub fn own_reports(&self) -> Vec<Report> {
        lock(&self.own_reports).clone()
    }

    pub async fn pass(&self) -> Result<Pass> {
        let (mut pass, mut pages) = (Pass::default(), self.held.pages());
        while let Some(mut page) = pages.try_next().await? {
            if pass.loaded == 0 && !page.is_empty() {
                // The probe starts at random, so that files which always fail cannot hide the others.
                let start = self.runtime.index(page.len());
                page.rotate_left(start);
                let probe: Vec<_> = page.drain(..PROBE.min(page.len())).collect();
                self.replay_all(&probe, &mut pass).await?;
                if pass.loaded == 0 {
                    break;
                }
            }
            let before = pass.loaded;
            self.replay_all(&page, &mut pass).await?;
            if pass.loaded == before && pass.failure.is_some() {
                break;
            }
        }
        Ok(pass)
    }

    async fn replay_all(&self, keys: &[HeldKey], pass: &mut Pass) -> Result<()> {
        for failed in try_join_all(keys.iter().map(|key| self.replay(key)).collect::<Vec<_>>()).await? {
            pass.loaded += usize::from(failed.as_ref().is_none_or(|report| report.has_receipt));
            match failed {
                None => pass.finished += 1,
                Some(Report { retry_at: Some(at), .. }) => {
                    pass.busy_until = Some(pass.busy_until.map_or(at, |earlier| earlier.min(at)));
                }
                Some(report) => pass.failure = Some(report.detail.unwrap_or_default()),
            }
        }
        Ok(())
    }

    /// Whether the timer of another table will finish the event there.
    async fn is_attended(&self, table: Option<&str>, upload: &Upload) -> Result<bool> {
        let held = HeldEvents::new(self.state, table);
        Ok(held.has(upload).await?
            && held
                .timer()
                .await?
                .and_then(|timer| timer.until)
                .is_some_and(|until| self.runtime.now() < until))
    }

    /// Returns the report of a load that has failed again. Like a redelivery it goes to all of the
    /// file's tables, since an edit may have given it others.
    async fn replay(&self, key: &HeldKey) -> Result<Option<Report>> {
        let Some((upload, generation)) = self.held.read(key).await? else { return Ok(None) };
        let reports = self.handler.handle(&upload).await;
        let (failed, ended): (Vec<_>, Vec<_>) =
            reports.into_iter().partition(|report| report.outcome == OutcomeKind::Failed);
        if upload == *self.own {
            *lock(&self.own_reports) = ended;
        } else {
            let is_news =
                |report: &&Report| failed.is_empty() || report.outcome != OutcomeKind::AlreadyLoaded;
            ended.iter().filter(is_news).for_each(|report| self.handler.finished(report));
        }
        for report in failed {
            let table = report.table.as_deref();
            if table == self.table || !self.is_attended(table, &upload).await? {
                return Ok(Some(report));
            }
        }
        self.held.remove(key, generation).await.map(|()| None)
    }
}
