//! One delivery of the event that stays unacknowledged for a table's held events.
//!
//! Whoever holds an event writes its record, and then reads the timer. A timer is acknowledged only
//! if another has taken its place, or if it has stepped down and then listed no record. So every
//! record has a timer that will see it.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{sleep, timeout};

use super::replay::{Pass, Replay};
use crate::ledger::{Duties, Failing, Result, Timer};
use crate::loader::Report;

/// Pub/Sub delivers an event again within ten minutes, so a timer that is silent for this long is lost.
const SILENCE: Duration = Duration::from_hours(1);
/// Another event takes over after this time. Pub/Sub gives up on an event after about 16 hours.
const LONGEST_DUTY: Duration = Duration::from_hours(6);
/// A request stays open for a job that is at most this far away, since each 503 slows all tables.
const LONGEST_WAIT: Duration = Duration::from_mins(30);
/// How often a timer that has stepped down looks for its successor.
const POLL: Duration = Duration::from_secs(30);
const ALERT_AFTER: Duration = Duration::from_hours(1);

/// Whether the event `id` can rely on `timer`.
pub(super) fn covers(timer: &Timer, id: &str, now: Timestamp) -> bool {
    timer.event != id && timer.until.is_some_and(|until| now < until)
}

pub(super) struct Ending {
    /// What has become of the timer's own file, if it was held and has now ended.
    pub own: Vec<Report>,
    /// Why the event must be delivered again, if it must.
    pub unfinished: Option<String>,
}

enum Stop {
    /// Another event is the timer, or no event is held any more.
    Done,
    Failing(String),
    Waiting,
}

pub(super) struct TimerRun<'a> {
    replay: Replay<'a>,
    duties: &'a Duties,
    /// From then on a newer event may take over, so that this one need not be refused at `ends_at`.
    steps_down_at: Timestamp,
    ends_at: Timestamp,
    /// Whether a pass has loaded files without any failure.
    has_healed: bool,
}

impl<'a> TimerRun<'a> {
    pub fn new(replay: Replay<'a>, duties: &'a Duties, started: Timestamp, deadline: Duration) -> Self {
        let (steps_down_at, ends_at) = (started + deadline / 2, started + deadline.mul_f64(0.95));
        Self { replay, duties, steps_down_at, ends_at, has_healed: false }
    }

    fn now(&self) -> Timestamp {
        self.replay.runtime.now()
    }

    /// `busy_until` is when the table can run its next job, if that is known.
    pub async fn run(mut self, busy_until: Option<Timestamp>) -> Result<Ending> {
        let time = self.replay.runtime.until(self.ends_at);
        let stop = if self.take_over().await? {
            timeout(time, self.work(busy_until)).await.unwrap_or(Ok(Stop::Waiting))?
        } else {
            Stop::Done
        };
        let unfinished = match stop {
            Stop::Done => None,
            Stop::Failing(why) => self.stay(Some(&why)).await?.then_some(why),
            Stop::Waiting => self.stay(None).await?.then(|| "files are still waiting for a job".into()),
        };
        Ok(Ending { own: self.replay.own_reports(), unfinished })
    }

    /// Returns false if another event is the timer, and stays so.
    async fn take_over(&self) -> Result<bool> {
        let (id, now) = (self.duties.id(), self.now());
        let take = |timer: Option<&Timer>| match timer {
            Some(timer) if timer.event == id => None,
            Some(timer) if covers(timer, id, now) && self.duties.replaces() != Some(&timer.event) => None,
            _ => Some(Timer {
                event: id.into(),
                since: now,
                until: Some(now + SILENCE),
                failing: timer.and_then(|timer| timer.failing.clone()),
            }),
        };
        Ok(self.replay.held.change_timer(take).await?.is_some_and(|timer| timer.event == id))
    }

    /// Changes the timer, and returns it, unless another event has taken over.
    async fn change(&self, change: impl Fn(&mut Timer)) -> Result<Option<Timer>> {
        let is_own = |timer: &Timer| timer.event == self.duties.id();
        let changed = self.replay.held.change_timer(|timer| {
            let mut timer = timer.cloned().filter(is_own)?;
            timer.failing.take_if(|_| self.has_healed);
            change(&mut timer);
            Some(timer)
        });
        Ok(changed.await?.filter(is_own))
    }

    async fn work(&mut self, mut busy_until: Option<Timestamp>) -> Result<Stop> {
        let mut was_empty = false;
        loop {
            let steps_down = was_empty || self.now() >= self.steps_down_at;
            if steps_down && self.change(|timer| timer.until = None).await?.is_none() {
                return Ok(Stop::Done);
            }
            let wait = self.replay.runtime.until(busy_until.unwrap_or_default());
            if wait > LONGEST_WAIT {
                return Ok(Stop::Waiting);
            } else if !wait.is_zero() {
                sleep(wait.min(self.replay.runtime.until(self.steps_down_at).max(POLL))).await;
                continue;
            }
            let Pass { finished, busy_until: until, failure, .. } = self.replay.pass().await?;
            self.has_healed = failure.is_none() && (self.has_healed || until.is_none() || finished > 0);
            match (until, failure) {
                (None, Some(why)) => return Ok(Stop::Failing(why)),
                (None, None) if steps_down => return Ok(Stop::Done),
                (until, _) => (was_empty, busy_until) = (until.is_none(), until),
            }
        }
    }

    /// Prepares for the next delivery. Returns false if another event has taken over.
    async fn stay(&self, failure: Option<&str>) -> Result<bool> {
        let now = self.now();
        let renew = |timer: &mut Timer| {
            timer.until = Some((now + SILENCE).min(timer.since + LONGEST_DUTY));
            if let Some(reason) = failure {
                let since = timer.failing.as_ref().map_or(now, |failing| failing.since);
                timer.failing = Some(Failing { since, reason: reason.into() });
            }
        };
        let Some(timer) = self.change(renew).await? else { return Ok(false) };
        // This delivery may repeat an event that has been acknowledged, and then no other follows.
        if self.duties.replaces().is_none()
            || now >= timer.since + LONGEST_DUTY
            || self.duties.are_removed().await?
        {
            self.duties.raise_reminder(self.replay.table).await?;
        }
        if let (Some(why), Some(since)) =
            (failure, timer.failing.map(|failing| failing.since).filter(|&since| now >= since + ALERT_AFTER))
        {
            let (table, failing_since) = (self.replay.table, format!("{since:.0}"));
            let subject = table.unwrap_or("the configuration");
            tracing::error!(table, failing_since, "{subject} has been failing since {failing_since}: {why}");
        }
        Ok(true)
    }
}
