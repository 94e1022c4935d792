//! Chooses between Google Cloud and the local back end, and hands out the parts of either.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::google::{Access, CredentialsError};
use crate::ledger::{File, Ledger, State};
use crate::loader::{Loader, Source};
use crate::runtime::Runtime;
use crate::store::{CloudStorage, Folder, Store, parse_url};
use crate::warehouse::{BigQuery, Queries, Sqlite, Warehouse};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// `None` selects the local back end.
    pub project: Option<String>,
    pub location: Option<String>,
    pub state: Option<String>,
    pub data_dir: PathBuf,
    pub bucket_dir: Option<PathBuf>,
    /// A service account's key, to use in place of the application default credentials.
    pub key: Option<serde_json::Value>,
}

/// Makes each client when it is first asked for, so that no command looks for credentials that it
/// does not need.
pub struct Backend {
    settings: Settings,
    storage: OnceLock<CloudStorage>,
    tables: OnceLock<Tables>,
    bucket_dir: Folder,
}

struct Tables {
    warehouse: Arc<dyn Warehouse>,
    queries: Arc<dyn Queries>,
}

impl Tables {
    fn of(both: impl Warehouse + Queries + 'static) -> Self {
        let both = Arc::new(both);
        Self { warehouse: both.clone(), queries: both }
    }
}

/// An error in the options, or missing credentials.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} is in Cloud Storage, which needs --project; without it bqloader works on local files only")]
    NeedsProject(String),
    #[error(
        "--project needs --state gs://BUCKET[/PREFIX], a bucket in which bqloader records what it has loaded"
    )]
    NeedsState,
    #[error(
        "--state {0:?} must be gs://BUCKET or gs://BUCKET/PREFIX, with no `*`, `,` or `//` in the prefix"
    )]
    BadState(String),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
}

impl Backend {
    pub fn new(settings: Settings) -> Result<Self> {
        if let (None, Some(state)) = (&settings.project, &settings.state) {
            return Err(Error::NeedsProject(format!("--state {state}")));
        }
        let bucket_dir = Folder::new(settings.bucket_dir.clone().unwrap_or_default());
        Ok(Self { settings, storage: OnceLock::new(), tables: OnceLock::new(), bucket_dir })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn is_local(&self) -> bool {
        self.settings.project.is_none()
    }

    fn access(&self, emulator_variable: &str, endpoint: &str) -> Result<Access> {
        match std::env::var(emulator_variable) {
            Ok(host) if !host.is_empty() => Ok(Access::emulator(&host)),
            _ => Ok(Access::google(endpoint, self.settings.key.clone())?),
        }
    }

    /// A bucket in Cloud Storage.
    pub fn bucket(&self, name: &str) -> Result<Arc<dyn Store>> {
        if self.is_local() {
            return Err(Error::NeedsProject(format!("gs://{name}")));
        }
        let connect = || self.access("STORAGE_EMULATOR_HOST", "https://storage.googleapis.com");
        Ok(once(&self.storage, || connect().map(CloudStorage::new))?.bucket(name))
    }

    fn tables(&self) -> Result<&Tables> {
        once(&self.tables, || {
            let Settings { project, location, data_dir, .. } = &self.settings;
            let Some(project) = project else { return Ok(Tables::of(Sqlite::open(data_dir))) };
            let access = self.access("BIGQUERY_EMULATOR_HOST", "https://bigquery.googleapis.com")?;
            Ok(Tables::of(BigQuery::new(access, project.clone(), location.clone())))
        })
    }

    pub fn warehouse(&self) -> Result<Arc<dyn Warehouse>> {
        Ok(Arc::clone(&self.tables()?.warehouse))
    }

    pub fn queries(&self) -> Result<Arc<dyn Queries>> {
        Ok(Arc::clone(&self.tables()?.queries))
    }

    pub fn state(&self) -> Result<State> {
        if self.is_local() {
            return Ok(State::new(Arc::new(Folder::new(&self.settings.data_dir)), ""));
        }
        let url = self.settings.state.as_deref().ok_or(Error::NeedsState)?;
        // Load jobs name objects below the prefix, and a source URI has no way to escape these.
        let is_plain = |prefix: &str| !(prefix.contains(['*', ',']) || format!("/{prefix}").contains("//"));
        let (bucket, prefix) = parse_url(url)
            .filter(|(_, prefix)| is_plain(prefix))
            .ok_or_else(|| Error::BadState(url.into()))?;
        Ok(State::new(self.bucket(bucket)?, prefix.trim_end_matches('/')))
    }

    pub fn loader(&self) -> Result<Arc<Loader>> {
        let runtime = Runtime::system();
        Ok(Loader::new(Ledger::new(self.state()?, self.warehouse()?, runtime.clone()), runtime))
    }

    /// The file that an event is about. Locally every bucket is `--bucket-dir`, and the event's
    /// generation means nothing, since a file's comes from its content.
    pub fn upload(&self, bucket: &str, name: &str, generation: Option<u64>) -> Result<Source> {
        if self.is_local() {
            let store = Arc::new(self.bucket_dir.clone());
            let url = self.identity(Path::new(&store.url(name)));
            return Ok(Source { url, name: name.into(), store, key: name.into(), generation: None });
        }
        let store = self.bucket(bucket)?;
        Ok(Source { url: store.url(name), name: name.into(), store, key: name.into(), generation })
    }

    /// A file on this machine, to be matched against tables as `name`.
    pub fn file(&self, path: &Path, name: &str) -> Source {
        let path = resolved(path);
        let store = Arc::new(Folder::new(path.parent().unwrap_or(&path)));
        let key = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Source { url: self.identity(&path), name: name.into(), store, key, generation: None }
    }

    /// The very version of a file that the ledger has a record of.
    pub fn recorded(&self, file: &File) -> Result<Source> {
        let source = match parse_url(&file.url) {
            Some((bucket, name)) => self.upload(bucket, name, None)?,
            None => self.file(&self.home().join(&file.url), &file.name),
        };
        Ok(Source { generation: Some(file.generation), ..source })
    }

    /// What the ledger knows a local file by. It is the same however the path is spelled, and stays
    /// the same when a folder that holds both the file and the local tables is moved.
    pub fn identity(&self, path: &Path) -> String {
        let path = resolved(path);
        let within_home = path.strip_prefix(self.home()).ok().filter(|_| self.is_local());
        within_home.unwrap_or(&path).to_string_lossy().into_owned()
    }

    fn home(&self) -> PathBuf {
        let data_dir = resolved(&self.settings.data_dir);
        data_dir.parent().unwrap_or(&data_dir).to_owned()
    }
}

/// `path` from the root and without links, as far as it exists.
pub fn resolved(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    let real = |start: &Path| Some((start.canonicalize().ok()?, path.strip_prefix(start).ok()?));
    match path.ancestors().find_map(real) {
        Some((real, rest)) => real.components().chain(rest.components()).collect(),
        None => path.clone(),
    }
}

fn once<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}
