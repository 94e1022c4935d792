//! `bqloader tap`.

use std::env;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::about::{self, About};
use super::{Failure, Options, Result};
use crate::backend::{Backend, Settings};
use crate::query::Session;
use crate::singer::tap::{Config, Tap};
use crate::singer::{self, read_json};

const KEY_VARIABLE: &str = "GOOGLE_APPLICATION_CREDENTIALS_STRING";

/// Print tables as Singer messages, as tap-bigquery does
///
/// GOOGLE_APPLICATION_CREDENTIALS_STRING may hold the JSON of a service account's key.
#[derive(clap::Args)]
#[command(
    version,
    after_help = "Examples:
  bqloader tap --config tap.json --discover > catalog.json
  bqloader tap --config tap.json --catalog catalog.json --state state.json | target-jsonl"
)]
pub struct Args {
    /// A config file of tap-bigquery
    #[arg(short, long, value_name = "FILE", required_unless_present = "about")]
    config: Option<PathBuf>,
    /// Print the catalog of the config's streams
    #[arg(short, long)]
    discover: bool,
    /// The streams and columns to read [default: all of the config's]
    #[arg(long, value_name = "FILE", alias = "properties", short_alias = 'p')]
    catalog: Option<PathBuf>,
    /// A state that an earlier run has sent, to go on from
    // It has the name and type of the option for every command, so that it takes that one's place.
    #[arg(short, long, value_name = "FILE")]
    state: Option<String>,
    /// The first time to read, where there is no bookmark; it outranks the config's
    #[arg(long = "start_datetime", alias = "start-datetime", value_name = "TIME")]
    start_datetime: Option<String>,
    /// The time to stop before; it outranks the config's [default: now]
    #[arg(long = "end_datetime", alias = "end-datetime", value_name = "TIME")]
    end_datetime: Option<String>,
    #[command(flatten)]
    about: About,
}

impl Args {
    pub async fn run(self, options: &Options) -> Result {
        let Some(path) = self.config.filter(|_| !self.about.is_asked) else {
            return about::print(&singer::about::tap());
        };
        let mut config: Config = read_json(&path)?;
        config.start_datetime = self.start_datetime.or(config.start_datetime);
        config.end_datetime = self.end_datetime.or(config.end_datetime);
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        // clap hands BQLOADER_STATE down to this option, but that names the loader's bucket.
        let state = self.state.filter(|path| env::var("BQLOADER_STATE").ok().as_ref() != Some(path));
        let state = state.map(|path| read_json(Path::new(&path))).transpose()?.unwrap_or_default();

        let queries = backend(options, &config)?.queries()?;
        let tap = Tap { config: &config, session: Session::new(&*queries) };
        let catalog = match self.catalog.filter(|_| !self.discover) {
            Some(path) => read_json(&path)?,
            None => tap.discover().await?,
        };
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout());
        if self.discover {
            writeln!(out, "{:#}", serde_json::json!(catalog))?;
            return Ok(out.flush()?);
        }
        match tap.sync(&catalog, state, &mut out).await {
            Err(singer::Error::Io(_, cause)) if cause.kind() == io::ErrorKind::BrokenPipe => {
                Err(Failure::OutputClosed)
            }
            ended => Ok(ended?),
        }
    }
}

fn backend(options: &Options, config: &Config) -> Result<Backend> {
    let text = env::var(KEY_VARIABLE).ok().filter(|text| !text.is_empty());
    // The parser's own message could quote the secret.
    let no_key = |_| Failure::Usage(format!("{KEY_VARIABLE} must hold the JSON of a service account's key"));
    let key: Option<serde_json::Map<_, _>> =
        text.as_deref().map(serde_json::from_str).transpose().map_err(no_key)?;
    let settings = super::target::settings(options, &config.project_id, &config.location);
    let keys_project = || Some(key.as_ref()?.get("project_id")?.as_str()?.to_owned());
    let project = settings.project.or_else(keys_project).or_else(|| config.tables_project());
    Ok(Backend::new(Settings { project, key: key.map(Into::into), state: None, ..settings })?)
}
