//! The records of `serve --hold`: events that were acknowledged before their files loaded, and the
//! event that stays unacknowledged in their place. These types are a stored format.

use std::collections::BTreeSet;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::store::{LedgerStore, RecordKey, folder_name};
use super::{Result, State, digest};

const EVENTS: &str = "events/";
const TIMER: RecordKey<'static> = RecordKey::Path("timer");
/// The deployment has Cloud Storage send an event for each object that is written below this.
const REMINDERS: &str = "reminders/";

/// What an event is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub bucket: String,
    pub name: String,
    pub generation: Option<u64>,
}

impl Upload {
    fn digest(&self) -> String {
        digest(format!("{}/{}#{}", self.bucket, self.name, self.generation.unwrap_or(0)).as_bytes())
    }
}

/// The unacknowledged event whose deliveries finish the held ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timer {
    /// The event's [`Duties::id`].
    pub event: String,
    pub since: Timestamp,
    /// Other events rely on it until then. `None` once it has stepped down.
    pub until: Option<Timestamp>,
    pub failing: Option<Failing>,
}

/// Why the held events do not end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failing {
    pub since: Timestamp,
    pub reason: String,
}

pub struct HeldKey(String);

/// The held events of one table, or else of those whose tables are not known.
pub struct HeldEvents(LedgerStore);

impl HeldEvents {
    pub fn new(state: &State, table: Option<&str>) -> Self {
        let folder = table.map_or_else(|| "unrouted".into(), folder_name);
        Self(LedgerStore::at(state.clone(), &format!("held/{folder}/")))
    }

    /// `fresh_name` tells apart the events of one name that have no generation.
    pub async fn add(&self, upload: &Upload, fresh_name: &str) -> Result<()> {
        let path = format!("{EVENTS}{}{}", upload.digest(), upload.generation.map_or(fresh_name, |_| ""));
        self.0.write(RecordKey::Path(&path), upload, None).await.map(drop)
    }

    /// Whether the event is held here. It cannot tell that for one without a generation.
    pub async fn has(&self, upload: &Upload) -> Result<bool> {
        Ok(self.0.stat(RecordKey::Path(&format!("{EVENTS}{}", upload.digest()))).await?.is_some())
    }

    pub fn pages(&self) -> BoxStream<'_, Result<Vec<HeldKey>>> {
        let pages = self.0.pages(RecordKey::Path(EVENTS));
        pages
            .map_ok(|page| page.iter().map(|object| HeldKey(self.0.path_of(object).into())).collect())
            .boxed()
    }

    /// It counts no further than a thousand or so.
    pub async fn count(&self) -> Result<usize> {
        Ok(self.0.first_page(RecordKey::Path(EVENTS)).await?.objects.len())
    }

    pub async fn read(&self, key: &HeldKey) -> Result<Option<(Upload, u64)>> {
        self.0.read_or_discard(RecordKey::Path(&key.0)).await
    }

    pub async fn remove(&self, key: &HeldKey, generation: u64) -> Result<()> {
        self.0.delete(RecordKey::Path(&key.0), Some(generation)).await
    }

    pub async fn timer(&self) -> Result<Option<Timer>> {
        Ok(self.0.read_or_discard(TIMER).await?.map(|(timer, _)| timer))
    }

    /// Replaces the timer with what `change` makes of it, if anything, and returns the one that counts.
    pub async fn change_timer(
        &self,
        change: impl Fn(Option<&Timer>) -> Option<Timer>,
    ) -> Result<Option<Timer>> {
        loop {
            let (timer, generation) = self.0.read_or_discard(TIMER).await?.unzip();
            let Some(next) = change(timer.as_ref()).filter(|next| Some(next) != timer.as_ref()) else {
                return Ok(timer);
            };
            if self.0.write(TIMER, &next, generation).await?.is_some() {
                return Ok(Some(next));
            }
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct DutyRecord {
    tables: BTreeSet<Option<String>>,
    replaces: Option<String>,
}

/// The tables that one event may be the timer of. The configuration cannot tell, since it may have
/// been edited between two deliveries.
pub struct Duties {
    store: LedgerStore,
    id: String,
    record: DutyRecord,
    generation: Option<u64>,
}

impl Duties {
    /// A reminder's object is itself the record of its duties.
    pub async fn read(state: &State, upload: &Upload) -> Result<Self> {
        let store = LedgerStore::at(state.clone(), "");
        let url = format!("gs://{}/{}", upload.bucket, upload.name);
        let id = match url.strip_prefix(&store.url(RecordKey::Path(REMINDERS))) {
            Some(name) => format!("{REMINDERS}{name}"),
            None => format!("timers/{}", upload.digest()),
        };
        let (record, generation) = store.read_or_discard(RecordKey::Path(&id)).await?.unzip();
        Ok(Self { store, id, record: record.unwrap_or_default(), generation })
    }

    /// The same for each delivery of the event.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn tables(&self) -> &BTreeSet<Option<String>> {
        &self.record.tables
    }

    /// If the event is a reminder, the timer that raised it.
    pub fn replaces(&self) -> Option<&str> {
        self.record.replaces.as_deref()
    }

    /// Records `tables` beside those that it has.
    pub async fn add(&mut self, tables: &BTreeSet<Option<String>>) -> Result<()> {
        while !tables.is_subset(&self.record.tables) {
            self.record.tables.extend(tables.iter().cloned());
            self.generation =
                self.store.write(RecordKey::Path(&self.id), &self.record, self.generation).await?;
            if self.generation.is_none() {
                let (record, generation) =
                    self.store.read_or_discard(RecordKey::Path(&self.id)).await?.unzip();
                (self.record, self.generation) = (record.unwrap_or_default(), generation);
            }
        }
        Ok(())
    }

    /// Whether another delivery of the event has ended it, and so has been acknowledged.
    pub async fn are_removed(&self) -> Result<bool> {
        Ok(self.store.stat(RecordKey::Path(&self.id)).await?.is_none())
    }

    pub async fn remove(&self) -> Result<()> {
        match self.generation {
            Some(_) => self.store.delete(RecordKey::Path(&self.id), self.generation).await,
            None => Ok(()),
        }
    }

    /// Has Cloud Storage send an event that takes this one's place, unless that has been done.
    pub async fn raise_reminder(&self, table: Option<&str>) -> Result<()> {
        let record = DutyRecord { tables: [table.map(Into::into)].into(), replaces: Some(self.id.clone()) };
        let name = digest(format!("{} {}", self.id, table.unwrap_or_default()).as_bytes());
        self.store.write(RecordKey::Path(&format!("{REMINDERS}{name}")), &record, None).await.map(drop)
    }
}
