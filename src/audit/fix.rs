//! Sets damaged records aside, in such a way that no file is loaded a second time.

use super::Audit;
use crate::ledger::{File, FileKey, LABEL, LoadId, Outcome, Receipt, Record, Result};
use crate::undo::{Counts, Expected, Loads};
use crate::warehouse::LiveTable;

impl Audit<'_> {
    /// Returns what it has done about each record, in words.
    pub async fn repair(&self, loads: &Loads, damaged: &[Record]) -> Result<Vec<String>> {
        let (ledger, warehouse, table) =
            (self.loader.ledger(self.feed), self.loader.warehouse(), &self.feed.table);
        let live = warehouse.table(&table.id).await?;
        let counts = match &live {
            Some(live) => Counts::read(warehouse, &table.id, live, self.counted_columns(live)).await?,
            None => Counts::default(),
        };
        // `loads` lacks the damaged ones. If it accounts for every row, they have none.
        let accounted = match &live {
            Some(live) => Expected::of_table(self.loader, self.feed, loads, live).await?.least,
            None => 0,
        };
        let is_accounted_for = counts.unattributed == 0 || accounted >= counts.total();
        // The head comes last: once it can be read, waiting files load.
        let (heads, others): (Vec<_>, Vec<_>) = damaged.iter().partition(|record| record.is_head());
        let mut done = Vec::new();
        for record in others.into_iter().chain(heads) {
            let mut said = format!("set {} aside", record.url);
            let replacement = match record.receipt_id() {
                Some(id) => Some(self.replacement(&id, loads, &counts, is_accounted_for).await?),
                None => None,
            };
            if replacement
                .as_ref()
                .is_some_and(|receipt| matches!(receipt.outcome, Outcome::Loaded { rows: None, .. }))
            {
                said += &format!(
                    "; its file counts as loaded, and `bqloader reload {}` makes sure of that; if you had \
                     unloaded or dismissed the file, unload it again",
                    table.id
                );
            }
            if let Some(live) = live.as_ref().filter(|_| record.is_head() && !table.is_ordered()) {
                self.close_lost_batch(loads, live, &counts).await?;
            }
            let label = live.as_ref().and_then(|live| live.spec.layout.labels.get(LABEL));
            ledger.repairer().set_aside(record, replacement.as_ref(), label.map(String::as_str)).await?;
            done.push(said);
        }
        Ok(done)
    }

    /// The receipt that the table's rows speak for. Where they cannot tell, the file counts as loaded.
    async fn replacement(
        &self,
        id: &LoadId,
        loads: &Loads,
        counts: &Counts,
        is_accounted_for: bool,
    ) -> Result<Receipt> {
        let (key, now) = (id.file(), self.loader.runtime().now());
        let is_its = |url: &String| FileKey::of_url(url) == key;
        let mut file = File {
            url: key.to_string(),
            name: String::new(),
            generation: 0,
            created: jiff::Timestamp::UNIX_EPOCH,
            fingerprint: None,
            forced: true,
        };
        if let Some(known) = loads.known.values().find(|known| is_its(&known.file.url)) {
            file = File { fingerprint: None, ..known.file.clone() };
        }
        for source in self.sources {
            if let Some(url) = [&source.url].into_iter().chain(&source.aliases).find(|url| is_its(url))
                && let Some(object) = source.live().await?
            {
                let is_live = id.generation().is_none_or(|generation| generation == object.generation);
                let live = File { url: url.clone(), ..source.file(&object) };
                file = if is_live {
                    live
                } else {
                    File { created: jiff::Timestamp::UNIX_EPOCH, fingerprint: None, ..live }
                };
            }
        }
        file.generation = id.generation().unwrap_or(file.generation);
        let outcome = match counts.of((&file.url, file.generation)) {
            // A person may have kept it out, so only a person lets it in.
            0 if is_accounted_for
                && is_its(&file.url)
                && !self.feed.table.is_ordered()
                && id.generation().is_some()
                && self.feed.table.dedupe == crate::config::Dedupe::Generation =>
            {
                let reason = "its record was damaged, and the table has none of its rows; `bqloader retry` \
                              loads it, and `bqloader dismiss` keeps it out";
                Outcome::Rejected { reason: reason.into() }
            }
            0 => Outcome::Loaded { rows: None, bad_rows: None, left_out: 0 },
            rows => Outcome::Loaded { rows: Some(rows), bad_rows: None, left_out: 0 },
        };
        Ok(Receipt { resets: true, ..Receipt::new(file, outcome, now) })
    }

    /// A damaged head may have had a batch whose job ran. Its files still wait, and must not be appended again.
    async fn close_lost_batch(&self, loads: &Loads, live: &LiveTable, counts: &Counts) -> Result<()> {
        let ledger = self.loader.ledger(self.feed);
        if Expected::of_table(self.loader, self.feed, loads, live).await?.most >= Some(counts.total()) {
            return Ok(());
        }
        for (waiting, _) in ledger
            .reader()
            .waiting(None)
            .await?
            .into_iter()
            .filter(|(waiting, _)| waiting.marker.rows.is_some())
        {
            let marker = waiting.marker;
            let before =
                loads.known.get(&waiting.id.first_attempt()).and_then(|known| known.rows).unwrap_or(0);
            let outcome = match counts.of((&marker.file.url, marker.file.generation)) {
                rows if rows > before => marker.outcome,
                _ if counts.unattributed == 0 => continue,
                _ => Outcome::Rejected {
                    reason: format!(
                        "the record of its job was damaged, so its rows may be in the table already, and a retry could double them; run `bqloader reload {}`",
                        self.feed.table.id
                    ),
                },
            };
            ledger
                .repairer()
                .close(&waiting.id, &Receipt::new(marker.file, outcome, self.loader.runtime().now()))
                .await?;
        }
        Ok(())
    }
}
