//! The instances of the service, and the trigger that delivers events to them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use jiff::SignedDuration;
use tokio::time::{sleep, timeout};

use super::feeds::Feeds;
use super::link::Link;
use super::storage::Bucket;
use super::warehouse::Project;
use super::world::World;
use crate::ledger::{Error, File, Ledger, Result, Site, State};
use crate::loader::{Environment, Feed, Loader, OutcomeKind, Report, Request, Source};
use crate::runtime::lock;
use crate::schema::TableId;
use crate::store::{Object, Store, list_all};

pub const INBOX: &str = "inbox";

/// An instance's way to the configuration and the inbox.
struct Surroundings {
    link: Link,
    inbox: Arc<dyn Store>,
    /// The configuration that was built into its image. Without one, it reads the world's.
    built_in: Option<Feeds>,
}

impl Surroundings {
    async fn feeds(&self) -> Result<Feeds> {
        let read = match &self.built_in {
            Some(feeds) => Some(feeds.clone()),
            None => self.link.call(|world| world.feeds.clone()).await.flatten(),
        };
        read.ok_or(Error::Interrupted("the configuration is out of reach"))
    }
}

#[async_trait]
impl Environment for Surroundings {
    async fn feed(&self, table: &TableId) -> Result<Arc<Feed>> {
        Ok(Arc::clone(self.feeds().await?.0.iter().find(|feed| feed.table.id == *table).unwrap()))
    }

    fn recorded(&self, file: &File) -> Result<Source> {
        Ok(self.object(&self.inbox, &file.name).as_recorded(file))
    }

    fn object(&self, bucket: &Arc<dyn Store>, name: &str) -> Source {
        Source::new(Arc::clone(bucket), name, None)
    }

    async fn list(&self, bucket: &Arc<dyn Store>, folder: &str) -> Result<Vec<(Source, Object)>> {
        let objects = list_all(&**bucket, folder).await?.into_iter();
        Ok(objects
            .map(|object| (Source::new(Arc::clone(bucket), &object.name, Some(object.generation)), object))
            .collect())
    }
}

#[derive(Clone)]
pub struct Instance {
    pub loader: Arc<Loader>,
    pub link: Link,
    surroundings: Arc<Surroundings>,
}

impl Instance {
    pub fn start(world: &Arc<Mutex<World>>, built_in: Option<Feeds>) -> Self {
        let link = Link::new(Arc::clone(world));
        let world = &mut *lock(world);
        let skew = SignedDuration::from_millis(world.rng.i64(-500..500));
        let runtime = super::runtime::runtime(world.now() + skew, world.rng.u64(..));
        let state = State::new(Arc::new(Bucket { name: "state", link: link.clone() }), "");
        let site = Site { project: Some("project".into()), adopts: false };
        let ledger = Ledger::new(state, Arc::new(Project(link.clone())), runtime.clone(), Some(site));
        let inbox = Arc::new(Bucket { name: INBOX, link: link.clone() });
        let surroundings = Arc::new(Surroundings { link: link.clone(), inbox, built_in });
        Self { loader: Loader::new(ledger, runtime, Some(surroundings.clone())), link, surroundings }
    }

    pub async fn feed(&self, table: usize) -> Option<Arc<Feed>> {
        Some(Arc::clone(&self.surroundings.feeds().await.ok()?.0[table]))
    }

    /// The live objects below `prefix` that concern `feed`.
    pub async fn sources(&self, feed: &Feed, prefix: &str) -> Option<Vec<Source>> {
        let listed = self.surroundings.list(&self.surroundings.inbox, prefix).await.ok()?.into_iter();
        Some(listed.map(|(source, _)| source).filter(|source| concerns(feed, &source.name)).collect())
    }

    /// What the service does for an event.
    pub async fn event(&self, table: usize, name: &str, generation: u64) -> Report {
        let source = Source::new(Arc::clone(&self.surroundings.inbox), name, Some(generation));
        match self.feed(table).await {
            Some(feed) if concerns(&feed, name) => self.loader.load(&feed, source, Request::Load, None).await,
            Some(_) => Report::new(&source.url, None, OutcomeKind::Ignored),
            None => Report::new(&source.url, None, OutcomeKind::Failed),
        }
    }
}

fn concerns(feed: &Feed, name: &str) -> bool {
    feed.is_marker(name) || feed.excludes(name, false).is_none()
}

pub struct Fleet {
    pub world: Arc<Mutex<World>>,
    instances: Mutex<Vec<Instance>>,
    /// How long a caller waits before it hangs up.
    request_timeout: Duration,
}

impl Fleet {
    /// One instance for each of `built_in`.
    pub fn new(world: Arc<Mutex<World>>, built_in: &[Option<Feeds>], request_timeout: Duration) -> Self {
        let instances =
            Mutex::new(built_in.iter().map(|feeds| Instance::start(&world, feeds.clone())).collect());
        Self { world, instances, request_timeout }
    }

    /// Has further requests go to instances that read the world's configuration. The others finish their work.
    pub fn retire_built_in(&self) {
        for instance in
            lock(&self.instances).iter_mut().filter(|instance| instance.surroundings.built_in.is_some())
        {
            *instance = Instance::start(&self.world, None);
        }
    }

    fn pick(&self) -> Instance {
        let mut instances = lock(&self.instances);
        let index = lock(&self.world).rng.usize(..instances.len());
        let instance = &mut instances[index];
        if instance.link.killed.is_cancelled() {
            *instance = Instance::start(&self.world, instance.surroundings.built_in.clone());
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
            let request = killed.run_until_cancelled(Box::pin(request(instance)));
            if let Ok(Some(Some(answer))) = timeout(self.request_timeout, request).await {
                return answer;
            }
            let wait = lock(&self.world).seconds(backoff / 2..backoff);
            sleep(wait).await;
            backoff = (backoff * 2).min(600);
        }
    }

    /// Delivers an upload's event until it is acknowledged.
    pub async fn deliver(&self, table: usize, name: &str, generation: u64) -> Report {
        self.until_answered(|instance| async move {
            Some(instance.event(table, name, generation).await)
                .filter(|report| report.outcome != OutcomeKind::Failed)
        })
        .await
    }
}
