//! A Pub/Sub push subscription: a window that starts small, retries, dead letters, and a pause of
//! the whole subscription when events fail.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::fleet::{Fleet, REMINDER_DELAY};
use crate::ledger::Upload;
use crate::loader::OutcomeKind;
use crate::runtime::lock;

const FIRST_WINDOW: usize = 8;
const LARGEST_WINDOW: usize = 3_000;
const ACK_DEADLINE: Duration = Duration::from_secs(600);
const MOST_ATTEMPTS: u32 = 100;

struct Message {
    upload: Upload,
    attempts: u32,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub failures: usize,
    pub dead_letters: usize,
    pub most_open: usize,
}

pub struct Subscription {
    fleet: Arc<Fleet>,
    ready: VecDeque<Message>,
    /// Each ends with its message, unless that was acknowledged.
    open: JoinSet<Option<Message>>,
    backing_off: JoinSet<Message>,
    window: usize,
    paused_until: Instant,
    recent_failures: VecDeque<Instant>,
    pub tally: Tally,
}

impl Subscription {
    pub fn new(fleet: Arc<Fleet>) -> Self {
        Self {
            fleet,
            ready: VecDeque::new(),
            open: JoinSet::new(),
            backing_off: JoinSet::new(),
            window: FIRST_WINDOW,
            paused_until: Instant::now(),
            recent_failures: VecDeque::new(),
            tally: Tally::default(),
        }
    }

    pub fn publish(&mut self, upload: Upload) {
        self.ready.push_back(Message { upload, attempts: 0 });
    }

    /// Delivers until every event is acknowledged or dead.
    pub async fn drain(&mut self) {
        while !(self.ready.is_empty() && self.open.is_empty() && self.backing_off.is_empty()) {
            self.run_until(Instant::now() + REMINDER_DELAY).await;
        }
    }

    pub async fn run_until(&mut self, end: Instant) {
        loop {
            let raised = std::mem::take(&mut lock(&self.fleet.world).reminders);
            raised.into_iter().for_each(|reminder| self.publish(reminder));
            let is_paused = Instant::now() < self.paused_until;
            while !is_paused
                && self.open.len() < self.window
                && let Some(message) = self.ready.pop_front()
            {
                self.push(message);
            }
            tokio::select! {
                biased;
                Some(ended) = self.open.join_next() => match ended.unwrap() {
                    Some(message) => self.fail(message),
                    None => self.window = LARGEST_WINDOW.min(self.window + 1),
                },
                Some(message) = self.backing_off.join_next() => self.ready.push_back(message.unwrap()),
                () = sleep_until(self.paused_until), if is_paused => {}
                () = sleep_until(end) => return,
            }
        }
    }

    fn push(&mut self, message: Message) {
        let instance = self.fleet.pick();
        self.open.spawn(Box::pin(async move {
            let reply = timeout(ACK_DEADLINE, instance.reply(&message.upload)).await;
            (!reply.is_ok_and(|report| report.outcome != OutcomeKind::Failed)).then_some(message)
        }));
        self.tally.most_open = self.tally.most_open.max(self.open.len());
    }

    /// One failure in a second pauses all deliveries for a third of a second, and five for a minute.
    fn fail(&mut self, mut message: Message) {
        let now = Instant::now();
        self.recent_failures.retain(|&at| at + Duration::from_secs(1) > now);
        self.recent_failures.push_back(now);
        let pause = (0.1 * 3.6_f64.powi(self.recent_failures.len().min(5) as i32)).min(60.0);
        self.paused_until = self.paused_until.max(now + Duration::from_secs_f64(pause));
        self.tally.failures += 1;

        message.attempts += 1;
        if message.attempts == MOST_ATTEMPTS {
            self.tally.dead_letters += 1;
            return;
        }
        let backoff = (10 << message.attempts.min(6)).min(600);
        let backoff = lock(&self.fleet.world).seconds(backoff / 2..backoff);
        self.backing_off.spawn(async move {
            sleep(backoff).await;
            message
        });
    }
}
