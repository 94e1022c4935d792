//! `bqloader load --watch`: the laptop's stand-in for the upload trigger.
//!
//! It looks at the folder over and over, which works on every kind of file system and misses nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::selection::Load;
use crate::backend::{open_for_writing, resolved};
use crate::cli::files::{self, LocalFile};
use crate::cli::reporter::Reporter;
use crate::cli::{Failure, Result, messages, sources};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How long a file must stay the same to count as written. Linux also tells whether it is still open.
const QUIET: Duration = Duration::from_secs(if cfg!(target_os = "linux") { 2 } else { 5 });
const AFTER_FAILURE: Duration = Duration::from_secs(10);

pub async fn run(folders: &[PathBuf], mut load: Load<'_>, mut reporter: Reporter) -> Result {
    if let Some(other) = folders.iter().find(|folder| !folder.is_dir()) {
        return Err(Failure::Usage(format!(
            "--watch needs local folders, and {} is not one",
            other.display()
        )));
    }
    messages::say("watching; Ctrl-C stops");
    // When each file, as it is now, is to be loaded; `None` once it has been.
    let mut due = BTreeMap::<LocalFile, Option<Instant>>::new();
    loop {
        let feeds = load.intake.catalog.latest().await?;
        if !Arc::ptr_eq(&feeds, &load.feeds) {
            // A new table may match files that none matched before.
            load = load.under(feeds)?;
            due.clear();
        }
        let now = Instant::now();
        let found = files::find_all(folders, load.intake.backend.settings())?.into_iter();
        due = found.map(|file| (file.clone(), due.remove(&file).unwrap_or(Some(now + QUIET)))).collect();

        let mut ready: Vec<_> = due.iter().filter(|(_, due)| due.is_some_and(|due| due <= now)).collect();
        if !ready.is_empty() {
            let open = open_for_writing();
            ready.retain(|(file, _)| !open.contains(&resolved(&file.path)));
        }
        let ready: Vec<_> = ready.into_iter().map(|(file, _)| file.clone()).collect();
        let failed = load
            .all(sources::of_files(ready.clone(), &load.intake.backend, &load.feeds), &mut reporter)
            .await?;
        let failed: BTreeSet<_> = failed.iter().map(|report| &report.object).collect();
        for file in ready {
            let again = failed
                .contains(&sources::of_file(&file, &load.intake.backend, &load.feeds).url)
                .then(|| Instant::now() + AFTER_FAILURE);
            due.insert(file, again);
        }
        sleep(LOOK_EVERY).await;
    }
}
