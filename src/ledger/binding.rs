//! Ties a table to its ledger, so that a load under another state or project is refused.
//!
//! The ledger has a record with a random id, and the table has a label that is made from it.

use std::sync::Arc;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::id::digest;
use super::store::{LedgerStore, RecordKey, all};
use super::{Error, Result};
use crate::runtime::Runtime;
use crate::schema::{Change, Layout, TableId};
use crate::warehouse::{LiveTable, Warehouse};

pub const LABEL: &str = "bqloader_ledger";

/// Where the tables are.
#[derive(Clone, Debug, Default)]
pub struct Site {
    /// `None` for the local back end.
    pub project: Option<String>,
    /// Whether a table that belongs to another ledger is moved to this one.
    pub adopts: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Identity {
    id: String,
    project: Option<String>,
}

/// Leads from a label to the ledger that it stands for, after its table was renamed or its identity was damaged.
#[derive(Serialize, Deserialize)]
struct LabelOwner {
    table: TableId,
    identity: Identity,
}

pub(super) struct Binding {
    table: TableId,
    store: LedgerStore,
    warehouse: Arc<dyn Warehouse>,
    runtime: Runtime,
    site: Site,
    label: OnceCell<String>,
}

impl Binding {
    pub fn new(
        table: TableId,
        store: LedgerStore,
        warehouse: Arc<dyn Warehouse>,
        runtime: Runtime,
        site: Site,
    ) -> Self {
        Self { table, store, warehouse, runtime, site, label: OnceCell::new() }
    }

    /// The label that the table must have. The first call gives a new ledger its identity.
    pub async fn bind(&self) -> Result<&str> {
        let label = self.label.get_or_try_init(|| async {
            let (live, identity) = self.look().await?;
            let former = self.former_name(live.as_ref(), identity.is_some()).await?;
            if let Some(former) = former {
                self.copy_records(&self.store.of_table(&former)).await?;
            }
            let label = self.label_of(&self.ensure_identity(identity).await?);
            if let Some(live) = live.filter(|live| label_of_table(live).is_some_and(|found| *found != label))
            {
                self.relabel(&live, &label).await?;
            }
            Result::Ok(label)
        });
        Ok(label.await?)
    }

    /// Fails if [`Self::bind`] would. Changes nothing.
    pub async fn check(&self) -> Result<()> {
        if self.label.initialized() { Ok(()) } else { self.look().await.map(drop) }
    }

    /// Fails if the table has been given to another ledger since.
    pub async fn check_table(&self, live: &LiveTable) -> Result<()> {
        match label_of_table(live) {
            Some(found) if found != self.bind().await? => Err(self.other_ledger(found).await?),
            _ => Ok(()),
        }
    }

    async fn look(&self) -> Result<(Option<LiveTable>, Option<(Identity, u64)>)> {
        // The table comes first: whoever labels it has written the identity before.
        let live = self.warehouse.table(&self.table).await?;
        let identity: Option<(Identity, u64)> = self.store.read(RecordKey::Identity).await?;
        if self.site.adopts {
            return Ok((live, identity));
        }
        if let Some((Identity { project: Some(project), .. }, _)) = &identity
            && Some(project) != self.site.project.as_ref()
        {
            return Err(Error::Unbound(format!(
                "this state records what was loaded into {} of the project {project}; give each project a --state of \
                 its own, or add --adopt to move the records to this project",
                self.table
            )));
        }
        let own = identity.as_ref().map(|(identity, _)| self.label_of(identity));
        match live.as_ref().and_then(label_of_table) {
            Some(found) if Some(found) != own.as_ref() => Err(self.other_ledger(found).await?),
            _ => Ok((live, identity)),
        }
    }

    async fn other_ledger(&self, label: &str) -> Result<Error> {
        let table = &self.table;
        Ok(Error::Unbound(match self.owner_of(label).await?.filter(|owner| owner != table) {
            Some(owner) => format!(
                "{table} was loaded as {owner}, and loading it under this name would add its files again; \
                 if it was renamed, run `bqloader load --adopt` once to carry its records over"
            ),
            None => format!(
                "{table} is loaded under another state, and loading it under this one would add its files again; \
                 check --state or --data-dir, or add --adopt to move the table to this state"
            ),
        }))
    }

    async fn owner_of(&self, label: &str) -> Result<Option<TableId>> {
        let owner: Option<LabelOwner> =
            self.store.shared().record(RecordKey::Path(&owner_path(label))).await?;
        Ok(owner.map(|owner| owner.table))
    }

    /// The name that the table had before it was renamed, if its records are still to be carried over.
    async fn former_name(&self, live: Option<&LiveTable>, has_identity: bool) -> Result<Option<TableId>> {
        let Some(label) = live.and_then(label_of_table).filter(|_| !has_identity) else { return Ok(None) };
        Ok(self.owner_of(label).await?.filter(|owner| *owner != self.table))
    }

    async fn copy_records(&self, from: &LedgerStore) -> Result<()> {
        if from.head().await?.head.batch.is_some() {
            return Err(Error::Unbound(format!(
                "a load was under way when {} was renamed; give it its old name, load once, and rename it again",
                self.table
            )));
        }
        for folder in ["receipts/", "retriable/", "refused/", "extents/"] {
            let mut pages = from.pages(RecordKey::Path(folder));
            while let Some(page) = pages.try_next().await? {
                all(page.iter().map(|object| self.store.copy(object, RecordKey::Path(from.path_of(object)))))
                    .await?;
            }
        }
        Ok(())
    }

    async fn ensure_identity(&self, found: Option<(Identity, u64)>) -> Result<Identity> {
        let project = self.site.project.clone();
        let (identity, generation) = match found {
            Some((identity, _)) if identity.project == project && !self.site.adopts => return Ok(identity),
            Some((identity, generation)) => (Identity { project, ..identity }, Some(generation)),
            None => (Identity { id: self.runtime.fresh_name(), project }, None),
        };
        let (path, owner) = (
            owner_path(&self.label_of(&identity)),
            LabelOwner { table: self.table.clone(), identity: identity.clone() },
        );
        self.store.shared().write(RecordKey::Path(&path), &owner, None).await?;
        if self.store.write(RecordKey::Identity, &identity, generation).await?.is_some() {
            return Ok(identity);
        }
        self.store
            .record(RecordKey::Identity)
            .await?
            .ok_or(Error::Interrupted("the ledger's identity was deleted"))
    }

    async fn relabel(&self, live: &LiveTable, label: &str) -> Result<()> {
        let layout = Layout { labels: [(LABEL.into(), label.into())].into(), ..Layout::default() };
        self.warehouse.alter_table(&self.table, &live.etag, &[Change::Settings(layout)]).await?;
        tracing::info!("{} now belongs to this state", self.table);
        Ok(())
    }

    /// In the cloud the label depends on the state's location too, so that a copy of the state does
    /// not pass for it. Locally the tables and the state move together.
    fn label_of(&self, identity: &Identity) -> String {
        let location = self.site.project.as_ref().map(|_| self.store.url(RecordKey::Identity));
        digest(format!("{} {}", identity.id, location.unwrap_or_default()).as_bytes())
    }
}

/// The identity that `label` was made from, if this state has made it.
pub(super) async fn identity_of(store: &LedgerStore, label: &str) -> Result<Option<Identity>> {
    let owner: Option<LabelOwner> = store.shared().record(RecordKey::Path(&owner_path(label))).await?;
    Ok(owner.map(|owner| owner.identity))
}

fn label_of_table(live: &LiveTable) -> Option<&String> {
    live.spec.layout.labels.get(LABEL)
}

fn owner_path(label: &str) -> String {
    format!("labels/{}", digest(label.as_bytes()))
}
