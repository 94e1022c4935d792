//! The feeds of `schemas.yaml`, kept current while the file is edited.

mod backup;
mod generations;
mod location;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use tokio::sync::Mutex;

pub use location::ConfigLocation;

use self::backup::Backup;
use self::location::{ITSELF, Version};
use crate::config::{Config, Tolerance};

use crate::ledger::{Budget, State};
use crate::loader::Feed;
use crate::message::describe;
use crate::store;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Only an edit fixes it.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Unreachable(Arc<store::Error>),
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::Unreachable(Arc::new(error))
    }
}

/// The load jobs that may be run in a day.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub table: u32,
    pub project: u32,
}

/// The feeds that match a file, or why none does.
pub type Routing = std::result::Result<Vec<Arc<Feed>>, String>;

/// One revision of the configuration.
#[derive(Clone, Debug)]
pub struct Feeds {
    pub config: Arc<Config>,
    /// In the order of the configuration's tables.
    pub all: Vec<Arc<Feed>>,
    /// The other files that the configuration names, as it spells them.
    pub files: Vec<String>,
    /// What is wrong with a newer version, in whose place this one stays in force.
    pub broken_edit: Option<Error>,
}

impl Feeds {
    fn new(
        config: Config,
        files: Vec<String>,
        quota: Option<Quota>,
        location: &str,
        edited_at: Timestamp,
    ) -> Result<Self> {
        let config = Arc::new(config);
        let tables = config.tables();
        let with_rejects = tables.iter().filter(|table| table.max_bad_rows != Tolerance::Rows(0)).count();
        let share = |quota: Quota| Budget::shared(quota.table, quota.project, tables.len() + with_rejects);
        let budget = quota.map_or(Budget::UNLIMITED, share);
        let feeds = tables.iter().enumerate().map(|(index, table)| {
            Feed::of_config(&config, index, budget, location, edited_at)
                .map_err(|error| Error::Invalid(format!("{}: {error}", table.id)))
        });
        let all = feeds.collect::<Result<_>>()?;
        Ok(Self { all, config, files, broken_edit: None })
    }

    /// The feeds that load the object of this name. With `table`, only that one, whatever its `match`.
    pub fn matching(&self, name: &str, table: Option<&Arc<Feed>>) -> Routing {
        let matched = match table {
            Some(table) => vec![table],
            None => self.config.route(name).into_iter().map(|index| &self.all[index]).collect(),
        };
        let feeds: Vec<_> =
            matched.iter().copied().filter(|feed| feed.table.skips(name).is_none()).cloned().collect();
        match matched.iter().find_map(|feed| feed.table.skips(name)) {
            _ if !feeds.is_empty() => Ok(feeds),
            Some(why) => Err(format!("skipped: {why}")),
            None => Err(self.config.explain_miss(name)),
        }
    }

    /// The feeds that an upload of this name concerns: those that load it, and those that may wait for it.
    pub fn concerned(&self, name: &str, table: Option<&Arc<Feed>>) -> Routing {
        let feeds = table.map_or(&*self.all, std::slice::from_ref);
        let waiting: Vec<_> = feeds.iter().filter(|feed| feed.is_marker(name)).cloned().collect();
        match self.matching(name, table) {
            Err(why) if waiting.is_empty() => Err(why),
            matching => Ok([matching.unwrap_or_default(), waiting].concat()),
        }
    }

    pub fn find(&self, table: &str) -> Result<Arc<Feed>> {
        let index = self.config.find(table).map_err(|unknown| Error::Invalid(unknown.to_string()))?;
        Ok(Arc::clone(&self.all[index]))
    }

    /// The feed of `table`, or all of them.
    pub fn chosen(&self, table: Option<&str>) -> Result<Vec<Arc<Feed>>> {
        table.map_or_else(|| Ok(self.all.clone()), |table| Ok(vec![self.find(table)?]))
    }
}

/// Files by their paths in the configuration: the bytes of each, or why it has none.
type Files = BTreeMap<String, std::result::Result<Arc<[u8]>, String>>;

/// The paths of files that have yet to be fetched.
struct Wanted(BTreeSet<String>);

pub struct Catalog {
    location: ConfigLocation,
    backup: Option<Backup>,
    dataset: String,
    quota: Option<Quota>,
    /// Held for the length of a look, so that those who ask meanwhile share the next.
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    /// When the last look began, and what it found.
    last_look: Option<(Instant, Result<Arc<Feeds>>)>,
    revision: Option<Snapshot>,
}

/// The newest version of the files, good or broken.
struct Snapshot {
    versions: Vec<(String, Option<Version>)>,
    /// The last good feeds, or what is wrong if there never were any.
    feeds: Result<Arc<Feeds>>,
}

impl Catalog {
    /// Reads nothing yet.
    pub fn new(location: ConfigLocation, dataset: String, quota: Option<Quota>) -> Self {
        Self { location, backup: None, dataset, quota, memory: Mutex::default() }
    }

    /// Lets the last good revision outlast this process, by keeping a copy in `state`.
    pub fn keep_backup(&mut self, state: State) {
        self.backup = Some(Backup::new(state, &self.location));
    }

    pub fn location(&self) -> &ConfigLocation {
        &self.location
    }

    /// The feeds with every good edit that was made before this call.
    ///
    /// No older answer will do for an event, since what is acknowledged is not sent again.
    pub async fn latest(&self) -> Result<Arc<Feeds>> {
        let asked = Instant::now();
        let memory = &mut *self.memory.lock().await;
        if let Some((_, found)) = memory.last_look.as_ref().filter(|(started, _)| *started > asked) {
            return found.clone();
        }
        let started = Instant::now();
        let found = self.look(&mut memory.revision).await;
        memory.last_look = Some((started, found.clone()));
        found
    }

    async fn look(&self, revision: &mut Option<Snapshot>) -> Result<Arc<Feeds>> {
        if let Some(known) = revision
            && self.location.still_has(&known.versions).await?
        {
            return known.feeds.clone();
        }
        let known = revision.as_ref().map(|known| known.feeds.clone());
        let (mut files, mut versions) = (Files::new(), Vec::new());
        let mut edited_at = Timestamp::UNIX_EPOCH;
        // Only parsing tells which other files there are to fetch.
        let parsed = loop {
            match self.parse(&files, edited_at) {
                Ok(parsed) => break parsed,
                Err(Wanted(paths)) => {
                    let fetched = self.location.fetch_all(&paths).await?;
                    for (path, file) in paths.into_iter().zip(fetched) {
                        edited_at = edited_at.max(file.edited_at.unwrap_or_default().min(Timestamp::now()));
                        versions.push((path.clone(), file.version));
                        files.insert(path, file.content);
                    }
                }
            }
        };
        let feeds = match parsed {
            Ok(feeds) => Ok(self.adopt(feeds, &files, known.is_some()).await),
            Err(error) => self.fall_back(&error, known.and_then(Result::ok)).await?.ok_or(error),
        };
        *revision = Some(Snapshot { versions, feeds: feeds.clone() });
        feeds
    }

    async fn adopt(&self, feeds: Feeds, files: &Files, is_edit: bool) -> Arc<Feeds> {
        if is_edit {
            tracing::info!(tables = feeds.all.len(), "read the new version of {}", self.location);
        }
        if let Some(backup) = &self.backup
            && let Err(error) = backup.keep(files).await
        {
            tracing::warn!("cannot keep a copy of {}: {}", self.location, describe(&error));
        }
        Arc::new(feeds)
    }

    /// The last good revision, which stays in force after a broken edit.
    async fn fall_back(&self, error: &Error, mut good: Option<Arc<Feeds>>) -> Result<Option<Arc<Feeds>>> {
        if let (None, Some(backup)) = (&good, &self.backup) {
            good = backup
                .restore()
                .await?
                .and_then(|files| self.parse(&files, Timestamp::UNIX_EPOCH).ok()?.ok())
                .map(Arc::new);
        }
        if good.is_some() {
            tracing::error!(
                "the edit of {} is broken, so the version before it stays: {error}",
                self.location
            );
        }
        Ok(good.map(|good| Arc::new(Feeds { broken_edit: Some(error.clone()), ..Feeds::clone(&good) })))
    }

    fn parse(&self, files: &Files, edited_at: Timestamp) -> std::result::Result<Result<Feeds>, Wanted> {
        let yaml = match files.get(ITSELF).ok_or_else(|| Wanted([ITSELF.into()].into()))? {
            Ok(yaml) => yaml,
            Err(why) => {
                let error = format!(
                    "cannot read {}: {why}; name the file with --schemas, or start one with `bqloader infer FILE > schemas.yaml`",
                    self.location
                );
                return Ok(Err(Error::Invalid(error)));
            }
        };
        let mut wanted = BTreeSet::new();
        let config = Config::parse(&self.location.to_string(), yaml, &self.dataset, &mut |path| {
            wanted.extend((!files.contains_key(path)).then(|| path.to_owned()));
            files.get(path).cloned().unwrap_or(Err(String::new())).map_err(io::Error::other)
        });
        if !wanted.is_empty() {
            return Err(Wanted(wanted));
        }
        let others = files.keys().filter(|&path| path != ITSELF).cloned().collect();
        let config = config.map_err(|error| Error::Invalid(error.to_string()));
        Ok(config
            .and_then(|config| Feeds::new(config, others, self.quota, &self.location.identity(), edited_at)))
    }
}
