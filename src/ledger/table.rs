//! One table's ledger, as the loader uses it: claim a load, then wait for its receipt.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::book::{Book, Place};
use super::driver::Waiters;
use super::head::Pending;
use super::id::digest;
use super::{Budget, Error, LoadId, Marker, Receipt, Result, Shape, State};
use crate::runtime::SingleFlight;
use crate::runtime::{Runtime, lock};
use crate::schema::{Change, TableId};
use crate::store::Store;
use crate::warehouse::{ErrorKind, LiveTable, Warehouse};

/// How often a table may turn out to have been changed by someone else while it is being altered.
const TABLE_RACES: usize = 8;

pub struct TableLedger {
    pub(super) id: TableId,
    pub(super) book: Book,
    pub(super) warehouse: Arc<dyn Warehouse>,
    pub(super) runtime: Runtime,
    pub(super) budget: Mutex<Budget>,
    pub(super) waiters: Mutex<Waiters>,
    /// The shapes that are stored, and that the live table is known to fit.
    pub(super) prepared: Mutex<BTreeMap<String, Arc<Shape>>>,
    preparing: SingleFlight<String, Result<()>>,
}

/// A load whose marker exists, or has existed.
pub struct Claim {
    id: LoadId,
    /// `None` if the marker was gone again before it could be read.
    pending: Option<Pending>,
}

impl Claim {
    pub fn needs_job(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.marker.cargo.is_some())
    }
}

impl TableLedger {
    pub(super) fn new(id: TableId, state: State, warehouse: Arc<dyn Warehouse>, runtime: Runtime) -> Self {
        Self {
            book: Book::new(state, &id),
            id,
            warehouse,
            runtime,
            budget: Mutex::new(Budget::UNLIMITED),
            waiters: Mutex::default(),
            prepared: Mutex::default(),
            preparing: SingleFlight::default(),
        }
    }

    pub fn store(&self) -> &dyn Store {
        self.book.store()
    }

    /// The store's name for the rows staged under `staged`, which comes from [`Runtime::fresh_name`].
    pub fn rows_name(&self, staged: &str) -> String {
        self.book.name(Place::Rows(staged))
    }

    /// The store's name for the bad rows that go with them. Write these last: they are swept by
    /// the name of orphaned rows.
    pub fn refused_name(&self, staged: &str) -> String {
        self.book.name(Place::Refused(staged))
    }

    pub async fn receipt(&self, id: &LoadId) -> Result<Option<Receipt>> {
        self.book.record(Place::Receipt(id)).await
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

    /// Makes the table fit `shape`, and returns the name by which a marker refers to the shape.
    pub async fn prepare(self: &Arc<Self>, shape: Shape) -> Result<String> {
        let name = digest(&serde_json::to_vec(&shape).expect("a shape is plain data"));
        if lock(&self.prepared).contains_key(&name) {
            return Ok(name);
        }
        let (ledger, own_name) = (Arc::clone(self), name.clone());
        let (flight, _) = self.preparing.join(name.clone(), async move {
            ledger.fit(&shape).await?;
            ledger.book.write(Place::Shape(&own_name), &shape, None).await?;
            lock(&ledger.prepared).insert(own_name, Arc::new(shape));
            Ok(())
        });
        flight.await.ok_or(Error::Interrupted("preparing the table stopped short"))??;
        Ok(name)
    }

    /// Creates or alters the table until it takes rows of `wanted`.
    pub(super) async fn fit(&self, wanted: &Shape) -> Result<LiveTable> {
        let mut altered = false;
        for _ in 0..TABLE_RACES {
            let changed = match self.warehouse.table(&self.id).await? {
                None => self.warehouse.create_table(&self.id, &wanted.spec).await,
                Some(live) => {
                    let found = wanted.compare(&live.spec);
                    if !found.conflicts.is_empty() {
                        return Err(Error::Conflict {
                            table: self.id.clone(),
                            why: found.conflicts.join("; "),
                        });
                    }
                    // A setting that does not read back as it was written is no reason to load nothing.
                    if found.changes.iter().all(|change| altered && matches!(change, Change::Settings(_))) {
                        return Ok(live);
                    }
                    let patched = self.warehouse.alter_table(&self.id, &live.etag, &found.changes).await;
                    altered = patched.is_ok();
                    patched
                }
            };
            match changed {
                Err(error) if error.kind == ErrorKind::Invalid => {
                    return Err(Error::Conflict { table: self.id.clone(), why: error.to_string() });
                }
                Err(error) if !matches!(error.kind, ErrorKind::Exists | ErrorKind::Changed) => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        Err(Error::Interrupted("the table keeps being changed by others"))
    }

    /// The claim that someone has made on a load, if it is still pending.
    pub async fn claimed(&self, id: &LoadId) -> Result<Option<Claim>> {
        Ok(self.pending(id).await?.map(|pending| Claim { id: id.clone(), pending: Some(pending) }))
    }

    pub(super) async fn pending(&self, id: &LoadId) -> Result<Option<Pending>> {
        let found = self.book.read(Place::Marker(id)).await?;
        Ok(found.map(|(marker, generation)| Pending { id: id.clone(), generation, marker }))
    }

    /// Claims a load with `marker`, or yields to the claim that was there first.
    pub async fn claim(&self, id: &LoadId, marker: Marker) -> Result<Claim> {
        if let Some(generation) = self.book.write(Place::Marker(id), &marker, None).await? {
            return Ok(Claim {
                id: id.clone(),
                pending: Some(Pending { id: id.clone(), generation, marker }),
            });
        }
        // The marker in the way may be this one, after a lost reply. Then its rows must stay.
        let pending = self.pending(id).await?;
        if pending.as_ref().is_some_and(|winner| winner.marker.staged != marker.staged) {
            self.discard(id, &marker).await?;
        }
        Ok(Claim { id: id.clone(), pending })
    }

    /// Sees a claim through. `None` means that it was withdrawn, and the file must be staged again.
    pub async fn finish(self: &Arc<Self>, claim: Claim) -> Result<Option<Receipt>> {
        match claim.pending {
            Some(pending) if pending.marker.cargo.is_none() => {
                return self.close_alone(&pending).await.map(Some);
            }
            Some(_) => self.wait_until_gone(&claim.id).await?,
            None => {}
        }
        let receipt = self.receipt(&claim.id).await?;
        if receipt.is_none() {
            // A withdrawal may mean that the table is no longer what it was.
            lock(&self.prepared).clear();
        }
        Ok(receipt)
    }
}
