//! Keeps the table's schema in step with the rows that are staged for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use super::binding::{Binding, LABEL};
use super::head::Work;
use super::id::digest;
use super::store::{LedgerStore, RecordKey};
use super::{Error, Result, WriteSpec};
use crate::runtime::{SingleFlight, lock};
use crate::schema::{Change, TableId};
use crate::warehouse::{ErrorKind, LiveTable, Warehouse};

/// How often a table may turn out to have been changed by someone else while it is being altered.
const TABLE_RACES: usize = 8;

/// Write specs by the names that markers know them by.
pub(super) type Specs = BTreeMap<String, Arc<WriteSpec>>;

pub(super) struct SchemaSync {
    table: TableId,
    store: LedgerStore,
    warehouse: Arc<dyn Warehouse>,
    binding: Option<Arc<Binding>>,
    /// False for a table that a reload builds: if that is lost, an empty one must not pass for it.
    creates_table: bool,
    /// The specs that are stored, and that the live table is known to fit.
    prepared: Mutex<Specs>,
    preparing: SingleFlight<String, Result<()>>,
}

impl SchemaSync {
    pub fn new(
        table: TableId,
        store: LedgerStore,
        warehouse: Arc<dyn Warehouse>,
        binding: Option<Arc<Binding>>,
        creates_table: bool,
    ) -> Self {
        Self {
            table,
            store,
            warehouse,
            binding,
            creates_table,
            prepared: Mutex::default(),
            preparing: SingleFlight::default(),
        }
    }

    /// Gives the table the columns of `spec`, and returns the name by which a marker refers to the spec.
    ///
    /// The table's settings, such as an expiry, are left to the seal: only that knows whether the
    /// configuration is still today's.
    pub async fn prepare(self: &Arc<Self>, spec: WriteSpec) -> Result<String> {
        let name = digest(&serde_json::to_vec(&spec).expect("a write spec is plain data"));
        if lock(&self.prepared).contains_key(&name) {
            return Ok(name);
        }
        let (this, own_name) = (Arc::clone(self), name.clone());
        let (prepared, _) = self.preparing.join(name.clone(), async move {
            match this.fit(&spec, false).await {
                // The seal makes the table fit, once the swap is over.
                Ok(_) | Err(Error::Swapping) => {}
                Err(error) => return Err(error),
            }
            this.store.write(RecordKey::Spec(&own_name), &spec, None).await?;
            lock(&this.prepared).insert(own_name, Arc::new(spec));
            Ok(())
        });
        prepared.await.ok_or(Error::Interrupted("preparing the table stopped short"))??;
        Ok(name)
    }

    /// Has the next [`Self::prepare`] look at the table again.
    pub fn forget(&self) {
        lock(&self.prepared).clear();
    }

    /// The specs of these names, as far as they can be found.
    pub async fn specs(&self, names: BTreeSet<&String>) -> Result<Specs> {
        let mut specs = Specs::new();
        for name in names {
            let known = lock(&self.prepared).get(name).cloned();
            let spec = match known {
                Some(spec) => Some(spec),
                None => self.store.record(RecordKey::Spec(name)).await?,
            };
            specs.extend(spec.map(|spec| (name.clone(), spec)));
        }
        Ok(specs)
    }

    pub async fn exists(&self, table: &TableId) -> Result<bool> {
        Ok(self.warehouse.table(table).await?.is_some())
    }

    /// Creates or alters the table until it accepts rows of `wanted`.
    pub async fn fit(&self, wanted: &WriteSpec, with_settings: bool) -> Result<LiveTable> {
        let conflict = |why| Error::Conflict { table: self.table.clone(), why };
        let mut wanted = wanted.clone();
        if let Some(binding) = &self.binding {
            wanted.spec.layout.labels.insert(LABEL.into(), binding.bind().await?.into());
        }
        let mut altered = false;
        for _ in 0..TABLE_RACES {
            let changed = match self.warehouse.table(&self.table).await? {
                None => {
                    self.check_missing().await?;
                    self.warehouse.create_table(&self.table, &wanted.spec).await
                }
                Some(live) => {
                    if let Some(binding) = &self.binding {
                        binding.check_table(&live).await?;
                    }
                    let mut found = wanted.compare(&live.spec);
                    found.changes.retain(|change| with_settings || !matches!(change, Change::Settings(_)));
                    if !found.conflicts.is_empty() {
                        let reload = format!(
                            "`bqloader reload {}` builds the table anew as it is declared",
                            self.table
                        );
                        return Err(conflict(format!("{}; {reload}", found.conflicts.join("; "))));
                    }
                    // A setting that does not read back as it was written is no reason to load nothing.
                    if found.changes.iter().all(|change| altered && matches!(change, Change::Settings(_))) {
                        return Ok(live);
                    }
                    let patched = self.warehouse.alter_table(&self.table, &live.etag, &found.changes).await;
                    altered = patched.is_ok();
                    patched
                }
            };
            match changed {
                Err(error) if error.kind == ErrorKind::Invalid => return Err(conflict(error.to_string())),
                Err(error) if !matches!(error.kind, ErrorKind::Exists | ErrorKind::Changed) => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        Err(Error::Interrupted("the table keeps being changed by others"))
    }

    /// Fails if the missing table must not be created, and warns if it has had rows.
    async fn check_missing(&self) -> Result<()> {
        let head = self.store.head().await?.head;
        if !self.creates_table {
            return Err(Error::Interrupted("the table that the reload was building is gone"));
        }
        if head.batch.is_some_and(|batch| matches!(batch.work, Work::Amend(_))) {
            return Err(Error::Swapping);
        }
        if head.recent.iter().any(|batch| batch.failure.is_none() && batch.action.is_none()) {
            let table = &self.table;
            tracing::warn!(
                "{table} was dropped or renamed, and is created anew; `bqloader reload {table}` brings back its rows"
            );
        }
        Ok(())
    }
}
