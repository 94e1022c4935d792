//! The instances of the service, and the trigger that delivers events to them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::SignedDuration;
use tokio::time::{sleep, timeout};

use super::link::Link;
use super::storage::Bucket;
use super::warehouse::Project;
use super::world::World;
use crate::ledger::{Ledger, State};
use crate::loader::{Feed, Loader, OutcomeKind, Report, Source};
use crate::runtime::lock;

pub const INBOX: &str = "inbox";

#[derive(Clone)]
pub struct Instance {
    pub loader: Arc<Loader>,
    pub feed: Arc<Feed>,
    pub link: Link,
}

impl Instance {
    pub fn start(world: &Arc<Mutex<World>>, feed: &Arc<Feed>) -> Self {
        let link = Link::new(Arc::clone(world));
        let world = &mut *lock(world);
        let skew = SignedDuration::from_millis(world.rng.i64(-500..500));
        let runtime = super::runtime::runtime(world.now() + skew, world.rng.u64(..));
        let state = State::new(Arc::new(Bucket { name: "state", link: link.clone() }), "");
        let ledger = Ledger::new(state, Arc::new(Project(link.clone())), runtime.clone());
        Self { loader: Loader::new(ledger, runtime), feed: Arc::clone(feed), link }
    }

    pub fn source(&self, name: &str, generation: u64) -> Source {
        let store = Arc::new(Bucket { name: INBOX, link: self.link.clone() });
        let url = format!("gs://{INBOX}/{name}");
        Source { url, name: name.into(), store, key: name.into(), generation: Some(generation) }
    }
}

pub struct Fleet {
    pub world: Arc<Mutex<World>>,
    instances: Mutex<Vec<Instance>>,
    /// How long a caller waits before it hangs up.
    request_timeout: Duration,
}

impl Fleet {
    /// One instance for each of `feeds`, which are revisions of one table.
    pub fn new(world: Arc<Mutex<World>>, feeds: &[Arc<Feed>], request_timeout: Duration) -> Self {
        let instances = Mutex::new(feeds.iter().map(|feed| Instance::start(&world, feed)).collect());
        Self { world, instances, request_timeout }
    }

    fn pick(&self) -> Instance {
        let mut instances = lock(&self.instances);
        let index = lock(&self.world).rng.usize(..instances.len());
        let instance = &mut instances[index];
        if instance.link.killed.is_cancelled() {
            *instance = Instance::start(&self.world, &instance.feed);
        }
        instance.clone()
    }

    /// Asks one instance after another, with a growing backoff, until `request` has an answer.
    pub async fn until_answered<T, F>(&self, request: impl Fn(Instance) -> F) -> T
    where
        F: Future<Output = Option<T>>,
    {
        let mut backoff = 10;
        loop {
            let instance = self.pick();
            let killed = instance.link.killed.clone();
            if let Ok(Some(Some(answer))) =
                timeout(self.request_timeout, killed.run_until_cancelled(request(instance))).await
            {
                return answer;
            }
            let wait = lock(&self.world).seconds(backoff / 2..backoff);
            sleep(wait).await;
            backoff = (backoff * 2).min(600);
        }
    }

    /// Delivers an upload's event until it is acknowledged.
    pub async fn deliver(&self, name: &str, generation: u64) -> Report {
        self.until_answered(|instance| async move {
            let report = instance.loader.load(&instance.feed, instance.source(name, generation), None).await;
            Some(report).filter(|report| report.outcome != OutcomeKind::Failed)
        })
        .await
    }
}
