//! One seed's run: uploads and faults for a while, then calm, a retry and a last load, with an audit at each step.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::audit::{Audit, Upload};
use super::fleet::{Fleet, INBOX};
use super::plot::{self, File, Kind};
use super::world::{Faults, World};
use crate::ledger::Budget;
use crate::loader::{BatchBarrier, Feed, OutcomeKind, Report};
use crate::runtime::lock;
use crate::warehouse::FailureKind;

const HOUR: Duration = Duration::from_secs(3_600);

struct Run {
    kind: Kind,
    world: Arc<Mutex<World>>,
    newer: Arc<Feed>,
    fleet: Fleet,
    uploads: Mutex<Vec<Upload>>,
    acknowledged: Mutex<Vec<(Upload, Report)>>,
}

/// Returns an account of the run, which is the same whenever the seed is.
pub async fn play(seed: u64) -> String {
    let (kind, mut world) = (Kind::of(seed), World::new(seed));
    let rng = &mut world.rng;
    let files = plot::files(kind, rng);
    let budget = Budget::per_day(if rng.bool() { 1_400 } else { 100 });
    let [older, newer] = [false, true].map(|newer| kind.feed(newer, budget));
    let feeds: Vec<_> =
        (0..rng.u8(1..=4)).map(|_| Arc::clone(if rng.bool() { &older } else { &newer })).collect();
    let request_timeout = Duration::from_secs(if rng.bool() { 10 } else { 600 });
    let mut chance = |most: f64| if rng.u8(..4) == 0 { 0.0 } else { rng.f64() * most };
    let faults = Faults { call: chance(0.04), kill: chance(0.01), freeze: chance(0.004) };
    let span = [2, 30, 600][rng.usize(..3)];
    world.tables.blames = rng.bool();

    let world = Arc::new(Mutex::new(world));
    let fleet = Fleet::new(Arc::clone(&world), &feeds, request_timeout);
    let run = Run { kind, world, newer, fleet, uploads: Mutex::default(), acknowledged: Mutex::default() };

    let uploads =
        join_all(files.into_iter().enumerate().map(|(number, file)| run.upload(file, number, span)));
    run.under_faults(faults, async { futures::join!(uploads, run.interfere(span)) }).await;
    for (upload, report) in &*lock(&run.acknowledged) {
        run.audit(|audit| audit.acknowledged(upload, report));
    }
    run.under_faults(faults, async { futures::join!(run.retry(), run.retry()) }).await;
    run.audit(|audit| audit.retried());
    run.last_load().await;

    let world = lock(&run.world);
    format!("{:?} {:?} {:?}", world.calls, world.tables.loads, lock(&run.acknowledged))
}

impl Run {
    fn audit(&self, check: impl FnOnce(&Audit<'_>)) {
        let (world, uploads) = (lock(&self.world), lock(&self.uploads));
        check(&Audit { kind: self.kind, table: &self.newer.table.id, world: &world, uploads: &uploads });
    }

    fn with_world<T>(&self, work: impl FnOnce(&mut World) -> T) -> T {
        work(&mut lock(&self.world))
    }

    /// Runs `work` under faults, which end after a while, and waits for frozen instances to have their say.
    async fn under_faults(&self, faults: Faults, work: impl Future) {
        self.with_world(|world| world.faults = faults);
        let calm = async {
            sleep(2 * HOUR).await;
            self.with_world(|world| world.faults = Faults::default());
        };
        let (finished, ()) = futures::join!(timeout(72 * HOUR, work), calm);
        assert!(finished.is_ok(), "an event was never acknowledged");
        sleep(2 * HOUR).await;
        self.audit(|audit| audit.always());
    }

    fn store(&self, file: File) -> Upload {
        let content = file.lines.iter().map(|line| format!("{line}\n")).collect::<String>();
        let stored =
            self.with_world(|world| world.write(&format!("gs://{INBOX}/{}", file.name), content.into()));
        let upload = Upload { file, stored };
        lock(&self.uploads).push(upload.clone());
        upload
    }

    /// Uploads a file within `span` seconds, and delivers its event up to three times, some of them late.
    async fn upload(&self, file: File, number: usize, span: u64) {
        // Each in a millisecond of its own, so that one is the newest.
        let second = self.with_world(|world| world.rng.u64(..span));
        sleep(Duration::from_secs(second) + Duration::from_millis(number as u64)).await;
        let upload = self.store(file);
        let deliveries =
            (0..self.with_world(|world| world.rng.u8(1..=3))).map(async |_| {
                sleep(self.with_world(|world| {
                    if world.rng.bool() { world.latency() } else { world.seconds(0..span) }
                }))
                .await;
                self.deliver(&upload).await;
            });
        join_all(deliveries).await;
    }

    async fn deliver(&self, upload: &Upload) {
        let report = self.fleet.deliver(&upload.file.name, upload.stored.generation).await;
        self.audit(|audit| audit.acknowledged(upload, &report));
        lock(&self.acknowledged).push((upload.clone(), report));
    }

    /// What people and BigQuery do meanwhile: one outage, a dropped table, and a lifecycle rule gone wrong.
    async fn interfere(&self, span: u64) {
        let sometime = async || {
            sleep(self.with_world(|world| world.seconds(0..span + 20))).await;
            self.with_world(|world| world.rng.u8(..3) == 0)
        };
        let outage = async {
            use FailureKind::{Denied, Invalid, Quota, Transient};
            if sometime().await {
                let kinds = [Denied, Invalid, Invalid, Quota, Transient];
                self.with_world(|world| {
                    world.tables.outage = Some((kinds[world.rng.usize(..5)], world.rng.bool()))
                });
                sleep(self.with_world(|world| if world.rng.bool() { world.seconds(1..60) } else { HOUR }))
                    .await;
                self.with_world(|world| world.tables.outage = None);
            }
        };
        let drop_table = async {
            if sometime().await {
                self.with_world(|world| world.tables.live.remove(&self.newer.table.id));
            }
        };
        let delete_rows = async {
            if sometime().await {
                self.with_world(|world| world.objects.live.retain(|url, _| !url.contains("/rows/")));
            }
        };
        futures::join!(outage, drop_table, delete_rows);
    }

    /// `bqloader retry` under the newer revision, run again until it ends well.
    async fn retry(&self) {
        let fleet = Fleet::new(Arc::clone(&self.world), &[Arc::clone(&self.newer)], 24 * HOUR);
        let retry = async |instance: super::fleet::Instance| {
            let (loader, feed, barrier) = (&instance.loader, &instance.feed, BatchBarrier::default());
            let retries =
                loader.ledger(feed).reader().retriable(None).await.ok()?.into_iter().map(|(id, receipt)| {
                    let source = instance.source(&receipt.file.name, receipt.file.generation);
                    loader.retry(feed, source, id, Some(barrier.clone()))
                });
            let retries = join_all(retries);
            drop(barrier);
            retries.await.iter().all(|report| report.outcome != OutcomeKind::Failed).then_some(())
        };
        fleet.until_answered(retry).await;
    }

    async fn last_load(&self) {
        sleep(25 * HOUR).await;
        let lines = vec![r#"{"id":999999,"day":"1970-01-01"}"#.into()];
        let partition = (self.kind == Kind::ReplacePartition).then(|| "19700101".into());
        let name = "t/1970-01-01/last.json".into();
        let upload =
            self.store(File { name, ids: 999_999..1_000_000, defect: plot::Defect::None, partition, lines });
        timeout(24 * HOUR, self.deliver(&upload)).await.expect("the last event was never acknowledged");
        sleep(HOUR).await;
        self.audit(|audit| {
            audit.always();
            audit.tidy();
        });
    }
}
