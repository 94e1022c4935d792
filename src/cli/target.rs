//! `bqloader target`.

use std::io;
use std::path::PathBuf;

use super::about::{self, About};
use super::serve::stop_signal;
use super::{Options, Result};
use crate::backend::{Backend, Settings};
use crate::ledger::Budget;
use crate::singer::target::{self, Config, Destination};
use crate::singer::{self, read_json};

/// Load a Singer tap's output from standard input, as target-bigquery does
///
/// It prints each STATE once every record before it is in its table. It needs no --state bucket.
#[derive(clap::Args)]
#[command(
    version,
    after_help = "Example:
  tap-github --config github.json | bqloader target --config bigquery.json | tail -n 1 > state.json"
)]
pub struct Args {
    /// A config file of target-bigquery; its project_id and location outrank the options
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    about: About,
}

impl Args {
    pub async fn run(self, options: &Options) -> Result {
        if self.about.is_asked {
            return about::print(&singer::about::target());
        }
        let mut config: Config = self.config.as_deref().map(read_json).transpose()?.unwrap_or_default();
        config.default_to(&options.dataset);
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let backend = Backend::new(settings(options, &config.project_id, &config.location))?;
        if backend.is_local() {
            tracing::info!("the config has no project_id, so the tables are local");
        }
        let budget = options.quota(&backend).map_or(Budget::UNLIMITED, |quota| Budget::per_day(quota.table));
        let destination = Destination::new(&backend, budget)?;
        Ok(target::run(config, destination, io::stdin(), io::stdout(), stop_signal()?).await?)
    }
}

/// The options, with what a Singer config says in their place.
pub fn settings(options: &Options, project: &Option<String>, location: &Option<String>) -> Settings {
    let (settings, given) = (options.settings(), super::options::given);
    Settings {
        project: given(project).or(settings.project),
        location: given(location).or(settings.location),
        ..settings
    }
}
