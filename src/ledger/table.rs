//! One table's ledger, as the loader uses it: claim a load, then wait for its receipt.

use std::sync::Arc;

use super::driver::Driver;
use super::head::Pending;
use super::jobs::JobRunner;
use super::markers::Markers;
use super::schema_sync::SchemaSync;
use super::seal::Sealer;
use super::settle::Settler;
use super::status::LedgerReader;
use super::store::{LedgerStore, RecordKey};
use super::{Budget, LoadId, Marker, Receipt, Result, State, WriteSpec};
use crate::runtime::Runtime;
use crate::schema::TableId;
use crate::store::Store;
use crate::warehouse::Warehouse;

pub struct TableLedger {
    store: LedgerStore,
    markers: Markers,
    schema: Arc<SchemaSync>,
    driver: Arc<Driver>,
}

/// A load whose marker exists, or has existed.
pub struct Claim {
    id: LoadId,
    /// `None` if the marker was gone again before it could be read.
    pending: Option<Pending>,
}

impl Claim {
    pub fn needs_job(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.marker.rows.is_some())
    }
}

impl TableLedger {
    pub(super) fn new(id: TableId, state: State, warehouse: Arc<dyn Warehouse>, runtime: Runtime) -> Self {
        let store = LedgerStore::new(state, &id);
        let schema = Arc::new(SchemaSync::new(id.clone(), store.clone(), Arc::clone(&warehouse)));
        let sealer = Sealer::new(id.clone(), store.clone(), Arc::clone(&schema), runtime.clone());
        let jobs = JobRunner::new(id.clone(), store.clone(), warehouse, runtime.clone());
        let settler = Settler::new(id.clone(), store.clone(), jobs, runtime.clone());
        let driver = Arc::new(Driver::new(id, store.clone(), sealer, settler, runtime.clone()));
        Self { markers: Markers::new(store.clone(), runtime), store, schema, driver }
    }

    pub(super) fn set_budget(&self, budget: Budget) {
        self.driver.set_budget(budget);
    }

    pub fn reader(&self) -> LedgerReader<'_> {
        LedgerReader::new(&self.store, &self.markers)
    }

    /// The store that holds the staged rows.
    pub fn store(&self) -> &dyn Store {
        self.store.objects()
    }

    /// The store's name for the rows staged under `staged`, which comes from [`Runtime::fresh_name`].
    pub fn rows_name(&self, staged: &str) -> String {
        self.store.name(RecordKey::Rows(staged))
    }

    /// The store's name for the bad rows that go with them. Write these last: they are swept by
    /// the name of orphaned rows.
    pub fn bad_rows_name(&self, staged: &str) -> String {
        self.store.name(RecordKey::BadRows(staged))
    }

    pub async fn receipt(&self, id: &LoadId) -> Result<Option<Receipt>> {
        self.markers.receipt(id).await
    }

    /// The receipts of every attempt at a load, the first attempt first.
    pub async fn attempts(&self, id: &LoadId) -> Result<Vec<(LoadId, Receipt)>> {
        let (mut id, mut found) = (id.first_attempt(), Vec::new());
        while let Some(receipt) = self.receipt(&id).await? {
            let next = id.next_attempt();
            let is_final = receipt.outcome.is_final();
            found.push((std::mem::replace(&mut id, next), receipt));
            if is_final {
                break;
            }
        }
        Ok(found)
    }

    /// Makes the table fit `spec`, and returns the name by which a marker refers to the spec.
    pub async fn prepare(&self, spec: WriteSpec) -> Result<String> {
        self.schema.prepare(spec).await
    }

    /// The claim that someone has made on a load, if it is still pending.
    pub async fn claimed(&self, id: &LoadId) -> Result<Option<Claim>> {
        Ok(self.markers.read(id).await?.map(|pending| Claim { id: id.clone(), pending: Some(pending) }))
    }

    /// Claims a load with `marker`, or yields to the claim that was there first.
    pub async fn claim(&self, id: &LoadId, marker: Marker) -> Result<Claim> {
        Ok(Claim { id: id.clone(), pending: self.markers.claim(id, marker).await? })
    }

    /// Waits for a claim's receipt. `None` means that it was withdrawn, and the file must be staged again.
    pub async fn finish(&self, claim: Claim) -> Result<Option<Receipt>> {
        match claim.pending {
            Some(pending) if pending.marker.rows.is_none() => {
                return self.markers.close_alone(&pending).await.map(Some);
            }
            Some(_) => self.driver.wait_until_gone(&claim.id).await?,
            None => {}
        }
        let receipt = self.receipt(&claim.id).await?;
        if receipt.is_none() {
            // A withdrawal may mean that the table is no longer what it was.
            self.schema.forget();
        }
        Ok(receipt)
    }

    /// Completes the closing of a load that has a receipt, in case a crash has cut that short.
    pub async fn ensure_closed(&self, id: &LoadId) -> Result<()> {
        self.markers.retire_finished(&self.markers.read(id).await?).await.map(drop)
    }

    /// Removes a load from the list of those to retry, because a later attempt has a receipt.
    pub async fn forget_retriable(&self, id: &LoadId) -> Result<()> {
        self.store.delete(RecordKey::Retriable(id), None).await
    }
}
