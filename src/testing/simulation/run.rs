//! One seed's run: uploads and edits, retries, rewrites and commands that take things back, all
//! under faults. After each phase the tables must be what the oracle says.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::checks::{Checks, TableState};
use super::feeds::{Entry, Feeds, Kind, table_name};
use super::files::{Defect, File, Files, Role};
use super::fleet::{Fleet, INBOX, Instance};
use super::oracle::Upload;
use super::world::{Faults, Stored, World};
use crate::audit;
use crate::ledger::Budget;
use crate::loader::Sizes;
use crate::runtime::lock;
use crate::schema::TableId;
use crate::warehouse::FailureKind;

const HOUR: Duration = Duration::from_secs(3_600);

struct Run {
    world: Arc<Mutex<World>>,
    fleet: Fleet,
    budget: Budget,
    faults: Faults,
    /// The seconds over which files are uploaded.
    span: u64,
    tables: Mutex<Vec<TableState>>,
    files: Mutex<Vec<Files>>,
    uploads: Mutex<Vec<Upload>>,
    /// The tables that were dropped, and have not been reloaded.
    dropped: Mutex<BTreeSet<usize>>,
}

/// Returns an account of the run, which is the same whenever the seed is.
pub async fn play(seed: u64) -> String {
    let run = Run::new(seed);
    if run.chance(4) {
        run.upload_under_a_wrong_configuration().await;
    } else {
        run.upload_during_a_deployment().await;
    }
    run.under_faults(run.for_each_table(async |table| {
        futures::join!(
            run.twice(async |instance| instance.retry(table).await),
            run.command(async |instance| instance.load_all(table).await)
        );
        if lock(&run.dropped).remove(&table) {
            run.command(async |instance| instance.reload(table).await).await;
            run.after_reload(table).await;
        }
    }))
    .await;
    run.check_contents();

    run.under_faults(run.rewrite_some()).await;
    run.check_contents();
    run.under_faults(run.for_each_table(async |table| {
        futures::join!(run.take_back(table), run.upload_some(table, 4, false));
    }))
    .await;
    run.under_faults(
        run.for_each_table(async |table| run.command(async |instance| instance.retry(table).await).await),
    )
    .await;
    run.check_contents();
    run.finish().await;

    let world = lock(&run.world);
    format!("{:?} {:?} {:?}", world.calls, world.tables.loads, world.tables.written)
}

impl Drop for Run {
    /// A run that fails shows the objects that it has left.
    fn drop(&mut self) {
        if std::thread::panicking() && std::env::var_os("BQLOADER_SHOW_OBJECTS").is_some() {
            for (url, object) in &lock(&self.world).objects.live {
                eprintln!("{} {url} {}", object.generation, String::from_utf8_lossy(&object.content));
            }
        }
    }
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed);
        let rng = &mut world.rng;
        let mut kinds = vec![Kind::ALL[seed as usize % Kind::ALL.len()]];
        kinds.extend((0..[0, 0, 1, 2][rng.usize(..4)]).map(|_| Kind::ALL[rng.usize(..Kind::ALL.len())]));
        let files =
            kinds.iter().enumerate().map(|(table, &kind)| Files::new(table, kind, rng.fork())).collect();
        let state = |(index, &kind)| {
            let id = TableId::new("staging", table_name(index));
            TableState {
                id,
                kind,
                has_changed_kind: false,
                excluded: BTreeSet::new(),
                unloaded: BTreeSet::new(),
            }
        };
        let tables = Mutex::new(kinds.iter().enumerate().map(state).collect());
        let budget =
            [Budget::per_day(1_400), Budget::per_day(100), Budget::shared(1_400, 300, 6)][rng.usize(..3)];
        let (request_timeout, holds) = [(10, false), (600, false), (600, true)][rng.usize(..3)];
        let mut chance = |most: f64| if rng.u8(..4) == 0 { 0.0 } else { rng.f64() * most };
        let faults = Faults { call: chance(0.04), kill: chance(0.01), freeze: chance(0.004) };
        let (span, instances) = ([2, 30, 600][rng.usize(..3)], rng.usize(1..=4));
        (world.tables.blames, world.objects.keeps_versions) = (rng.bool(), rng.bool());
        if rng.u8(..3) == 0 {
            world.sizes = Sizes { large_file: 100, large_gzip: 100, part: 80, chunk: Some(4) };
        }

        // Some instances are of the revision before, which has its configuration built in.
        let older: Vec<_> = kinds.iter().map(|&kind| Entry::new(kind, false)).collect();
        let older = Feeds::new(&older, budget, "image", world.now() - HOUR);
        let built_in: Vec<_> =
            (0..instances).map(|_| (world.rng.u8(..3) == 0).then(|| older.clone())).collect();
        let world = Arc::new(Mutex::new(world));
        let fleet = Fleet::new(Arc::clone(&world), &built_in, Duration::from_secs(request_timeout));
        let fleet = if holds { fleet.holding() } else { fleet };
        Self {
            world,
            fleet,
            budget,
            faults,
            span,
            tables,
            files: Mutex::new(files),
            uploads: Mutex::default(),
            dropped: Mutex::default(),
        }
    }

    fn with_world<T>(&self, work: impl FnOnce(&mut World) -> T) -> T {
        work(&mut lock(&self.world))
    }

    fn chance(&self, one_in: u8) -> bool {
        self.with_world(|world| world.rng.u8(..one_in) == 0)
    }

    async fn sometime(&self) {
        sleep(self.with_world(|world| world.seconds(0..self.span + 20))).await;
    }

    /// Edits the configuration that the instances read. `change` gets each table's entry as it should be.
    fn edit(&self, change: impl Fn(Entry) -> Entry) {
        let entries: Vec<_> =
            lock(&self.tables).iter().map(|table| change(Entry::new(table.kind, true))).collect();
        self.with_world(|world| world.feeds = Some(Feeds::new(&entries, self.budget, "bucket", world.now())));
    }

    fn check<T>(&self, table: usize, check: impl FnOnce(&Checks<'_>) -> T) -> T {
        let (world, uploads, tables) = (lock(&self.world), lock(&self.uploads), lock(&self.tables));
        let uploads = uploads.iter().filter(|upload| upload.file.table == table).collect();
        check(&Checks { table: &tables[table], world: &world, uploads })
    }

    fn check_contents(&self) {
        let tables = lock(&self.tables).len();
        (0..tables).for_each(|table| self.check(table, |checks| checks.contents()));
    }

    async fn for_each_table(&self, work: impl AsyncFn(usize)) {
        let tables = lock(&self.tables).len();
        join_all((0..tables).map(|table| Box::pin(work(table)))).await;
    }

    /// Runs `work` under faults, which end after a while, and waits for frozen instances to have their say.
    async fn under_faults(&self, work: impl Future) {
        self.with_world(|world| world.faults = self.faults);
        let calm = async {
            sleep(2 * HOUR).await;
            self.with_world(|world| world.faults = Faults::default());
        };
        let (finished, ()) = futures::join!(timeout(72 * HOUR, Box::pin(work)), calm);
        assert!(finished.is_ok(), "an event was never acknowledged, or a command never ended");
        sleep(2 * HOUR).await;
        assert_eq!(lock(&self.world).tables.violations, [""; 0], "a limit was broken");
    }

    /// Runs a command on a machine of its own, again and again until it ends well.
    async fn command<T>(&self, command: impl AsyncFn(Instance) -> Option<T>) -> T {
        Fleet::new(Arc::clone(&self.world), &[None], 24 * HOUR)
            .until_answered(|instance| command(instance))
            .await
    }

    /// Runs two copies of a command side by side.
    async fn twice(&self, command: impl AsyncFn(Instance) -> Option<()>) {
        futures::join!(self.command(&command), async {
            self.sometime().await;
            self.command(&command).await;
        });
    }

    async fn store(&self, file: File) -> Upload {
        // Each at a time of its own, so that one is the newest.
        let url = format!("gs://{INBOX}/{}", file.name);
        while self.with_world(|world| world.objects.last_upload == world.now()) {
            sleep(Duration::from_millis(1)).await;
        }
        let upload = Upload {
            generation: self.with_world(|world| world.upload(&url, file.content().into(), "STANDARD")),
            file,
        };
        lock(&self.uploads).push(upload.clone());
        upload
    }

    /// Uploads files one after another, and delivers each event up to three times, some of them late.
    async fn upload(&self, files: Vec<File>) {
        let mut deliveries = futures::stream::FuturesUnordered::new();
        let count = files.len() as u32;
        for file in files {
            let pause = sleep(self.with_world(|world| world.seconds(0..self.span)) / count);
            let meanwhile = async {
                while futures::StreamExt::next(&mut deliveries).await.is_some() {}
                std::future::pending::<()>().await;
            };
            futures::future::select(Box::pin(pause), Box::pin(meanwhile)).await;
            let upload = self.store(file).await;
            for _ in 0..self.with_world(|world| world.rng.u8(1..=3)) {
                let delay = self.with_world(|world| {
                    if world.rng.bool() { world.latency() } else { world.seconds(0..self.span) }
                });
                let upload = upload.clone();
                deliveries.push(async move {
                    sleep(delay).await;
                    self.deliver(&upload).await;
                });
            }
        }
        while futures::StreamExt::next(&mut deliveries).await.is_some() {}
    }

    async fn upload_some(&self, table: usize, most: usize, reuses_names: bool) {
        let lists = lock(&self.files)[table].some(most, reuses_names);
        join_all(lists.into_iter().map(|files| self.upload(files))).await;
    }

    async fn deliver(&self, upload: &Upload) {
        let report = self.fleet.deliver(&upload.file.name, upload.generation).await;
        self.check(upload.file.table, |checks| checks.acknowledged(upload, &report));
    }

    /// The configuration gains a column while files arrive, and people and BigQuery interfere.
    async fn upload_during_a_deployment(&self) {
        self.edit(|entry| Entry { is_newer: false, ..entry });
        let deployment = async {
            self.sometime().await;
            self.edit(|entry| entry);
            self.sometime().await;
            self.fleet.retire_built_in();
        };
        let uploads = self.for_each_table(async |table| self.upload_some(table, 12, true).await);
        self.under_faults(async { futures::join!(uploads, deployment, self.interfere()) }).await;
    }

    /// One outage, a dropped table, and a lifecycle rule gone wrong.
    async fn interfere(&self) {
        let happens = async || {
            self.sometime().await;
            self.chance(3)
        };
        let outage = async {
            use FailureKind::{Denied, Invalid, Quota, Transient};
            if happens().await {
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
            if happens().await
                && self
                    .with_world(|world| world.tables.live.remove(&TableId::new("staging", table_name(0))))
                    .is_some()
            {
                lock(&self.dropped).insert(0);
            }
        };
        let delete_rows = async {
            if happens().await {
                self.with_world(|world| world.objects.live.retain(|url, _| !url.contains("/rows/")));
            }
        };
        futures::join!(outage, drop_table, delete_rows);
    }

    /// While no job succeeds, the feeds replace where they should not and let in test files. That is
    /// put right before the outage ends, so it must leave no trace.
    async fn upload_under_a_wrong_configuration(&self) {
        self.fleet.retire_built_in();
        self.edit(|entry| entry);
        self.for_each_table(async |table| {
            let files = lock(&self.files)[table].sound();
            self.upload(files).await;
        })
        .await;
        self.with_world(|world| world.tables.outage = Some((FailureKind::Denied, world.rng.bool())));
        self.edit(|entry| {
            let kind = match entry.kind {
                Kind::Append | Kind::Traced | Kind::Merge | Kind::Changes | Kind::Latest => Kind::Replace,
                Kind::Replace => Kind::Append,
                other => other,
            };
            Entry { kind, loads_tests: true, ..entry }
        });
        let correction = async {
            self.sometime().await;
            self.edit(|entry| entry);
            sleep(5 * HOUR).await;
            self.with_world(|world| world.tables.outage = None);
        };
        // An empty file needs no job, so the outage would not keep the wrong configuration from deciding about it.
        let uploads = self.for_each_table(async |table| {
            let mut lists = lock(&self.files)[table].some(12, true);
            lists.retain(|files| {
                files.iter().all(|file| file.role == Role::Marker || file.defect != Defect::Blank)
            });
            join_all(lists.into_iter().map(|files| self.upload(files))).await;
        });
        self.under_faults(async { futures::join!(uploads, correction) }).await;
    }

    /// Moves some objects to another storage class, and delivers the events of that.
    async fn rewrite_some(&self) {
        let prefix = format!("gs://{INBOX}/");
        let mut live: Vec<_> = self.with_world(|world| {
            world.objects.live.keys().filter(|url| url.starts_with(&prefix)).cloned().collect()
        });
        let share = self.with_world(|world| [1, 3, 200][world.rng.usize(..3)]);
        live.retain(|_| self.chance(share));
        let rewrites = live.iter().map(async |url| {
            self.sometime().await;
            let generation = self
                .with_world(|world| world.upload(url, world.objects.live[url].content.clone(), "COLDLINE"));
            let name = &url[prefix.len()..];
            self.fleet.deliver(name, generation).await;
        });
        join_all(rewrites).await;
    }

    /// Unloads, dismisses or reloads, with a second copy of the same command beside the first.
    async fn take_back(&self, table: usize) {
        let kind = lock(&self.tables)[table].kind;
        let data: Vec<_> = self.check(table, |checks| {
            checks
                .uploads
                .iter()
                .filter(|upload| upload.file.role == Role::Data)
                .map(|&upload| upload.clone())
                .collect()
        });
        let Some(chosen) = self.with_world(|world| world.rng.choice(&data)) else { return };
        let name = if kind.waits() || self.chance(2) { chosen.file.folder() } else { &chosen.file.name };
        let named = data.iter().filter(|upload| upload.file.name.starts_with(name));
        match self.with_world(|world| world.rng.u8(..5)) {
            0 | 1 => {
                let swaps = self.with_world(|world| world.tables.copied_to(table));
                let state = |change: &dyn Fn(&mut TableState)| change(&mut lock(&self.tables)[table]);
                state(&|state| state.excluded.extend(named.clone().map(|upload| upload.generation)));
                self.twice(async |instance| instance.exclude(table, name, true).await).await;
                state(&|state| state.unloaded.extend(named.clone().map(|upload| upload.generation)));
                if self.with_world(|world| world.tables.copied_to(table)) > swaps {
                    self.after_reload(table).await;
                }
            }
            2 if kind != Kind::Snapshots => {
                // It changes nothing about the files that have loaded, and the others never would.
                self.twice(async |instance| instance.exclude(table, name, false).await).await;
            }
            _ => {
                let other = Kind::EXCHANGEABLE[self.with_world(|world| world.rng.usize(..4))];
                let is_simple = data.iter().all(|upload| {
                    upload.file.defect != Defect::Blank
                        && !upload.file.content().contains(super::statements::UNMERGEABLE)
                }) && data.iter().all(|upload| {
                    data.iter().filter(|other| other.file.records == upload.file.records).count() == 1
                });
                if Kind::EXCHANGEABLE.contains(&kind) && is_simple {
                    let state = &mut lock(&self.tables)[table];
                    (state.kind, state.has_changed_kind) = (other, true);
                    lock(&self.files)[table].keep_simple();
                }
                self.edit(|entry| entry);
                self.twice(async |instance| instance.reload(table).await).await;
                self.after_reload(table).await;
            }
        }
        join_all(data.iter().map(|upload| self.fleet.deliver(&upload.file.name, upload.generation))).await;
    }

    /// A reload goes on without the uploads whose bytes are no longer there.
    async fn after_reload(&self, table: usize) {
        let gone: Vec<_> = self.check(table, |checks| {
            let is_gone = |upload: &&&Upload| {
                let live = &checks.world.objects.live[&format!("gs://{INBOX}/{}", upload.file.name)];
                !checks.world.objects.keeps_versions && live.content != upload.file.content()
            };
            checks.uploads.iter().filter(is_gone).map(|upload| upload.generation).collect()
        });
        lock(&self.tables)[table].excluded.extend(gone);
        // Such an upload makes way for the one that overwrote it, which `audit --fix` would load.
        if lock(&self.tables)[table].kind == Kind::ByName {
            self.command(async |instance| instance.load_all(table).await).await;
        }
    }

    /// A day later one more load leaves nothing behind, and an audit finds nothing but what is known to be wrong.
    async fn finish(&self) {
        // A reload that was cut short, and that the next run of its command did not need, is kept for a week.
        let is_unfinished = |head: &Stored| String::from_utf8_lossy(&head.content).contains(r#""reload":{"#);
        let has_reload = self.with_world(|world| world.objects.live.values().any(is_unfinished));
        sleep(if has_reload { 8 * 24 * HOUR } else { 25 * HOUR }).await;
        let last = self.for_each_table(async |table| {
            let files = lock(&self.files)[table].sound();
            self.upload(files).await;
            sleep(HOUR).await;
            let mut findings = self.command(async |instance| instance.audit(table).await).await;
            let waits = lock(&self.tables)[table].kind.waits();
            findings.retain(|finding| {
                !(finding.kind == audit::Kind::Rejected || (waits && finding.kind == audit::Kind::Waiting))
            });
            assert_eq!(findings, [], "the audit of {}", table_name(table));
            self.check(table, |checks| checks.tidy());
        });
        timeout(48 * HOUR, Box::pin(last)).await.expect("the last event was never acknowledged");
        self.check_contents();
    }
}
