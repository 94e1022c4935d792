//! `bqloader load`.

mod selection;
mod watch;

use std::path::PathBuf;

use futures::{StreamExt, stream};

use self::selection::{Load, Selection};
use super::reporter::{Format, Reporter};
use super::{Options, Result, sources};

/// Load the files that are not loaded yet, from a folder or a bucket
///
/// It is safe to interrupt, to repeat, and to run beside the service.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bqloader load exports/
  bqloader load --watch inbox/
  bqloader load gs://acme-inbox/orders/2026- --project acme --state gs://acme-bqloader --dry-run")]
pub struct Args {
    /// Files, folders, or the start of objects' names
    #[arg(required = true, value_name = "PATH_OR_gs://PREFIX")]
    places: Vec<PathBuf>,
    /// Keep running, and load each file of the folders once it is completely written
    #[arg(long, conflicts_with = "dry_run")]
    watch: bool,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub async fn run(self, options: &Options) -> Result {
        let intake = options.intake(Vec::new())?;
        let load = Load::new(&self.selection, &intake, intake.catalog.latest().await?)?;
        let mut reporter = Reporter::new(self.format);
        if self.watch {
            return watch::run(&self.places, load, reporter).await;
        }
        let places = self
            .places
            .iter()
            .map(|place| sources::find(place, &intake.backend, &load.feeds))
            .collect::<Result<Vec<_>>>()?;
        load.all(stream::iter(places).flatten().boxed_local(), &mut reporter).await?;
        reporter.check_tables(&intake, &load.feeds).await?;
        reporter.finish()
    }
}
