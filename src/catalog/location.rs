//! Where `schemas.yaml` and the files that it names are read from.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::generations;
use crate::store::{Result, Store};

/// The path by which the configuration itself is fetched.
pub(super) const ITSELF: &str = "";

/// Paths in the configuration are relative to the folder that it is in.
#[derive(Clone, Debug)]
pub enum ConfigLocation {
    Disk(PathBuf),
    Bucket { store: Arc<dyn Store>, name: String },
}

/// Differs once a file has been edited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    Modified(SystemTime, u64),
    Generation(u64),
}

pub(super) struct Fetched {
    /// The bytes, or why only an edit can provide them.
    pub content: std::result::Result<Arc<[u8]>, String>,
    pub version: Option<Version>,
    pub edited_at: Option<Timestamp>,
}

impl ConfigLocation {
    /// Whether the object or file at `url` is the configuration or one of `files`, which it names.
    pub fn holds(&self, url: &str, files: &[String]) -> bool {
        let mut paths = files.iter().map(String::as_str).chain([ITSELF]);
        match self {
            Self::Bucket { store, name } => paths.any(|path| store.url(&object_beside(name, path)) == url),
            Self::Disk(main) => Path::new(url).canonicalize().is_ok_and(|file| {
                paths.any(|path| file_beside(main, path).canonicalize().is_ok_and(|named| named == file))
            }),
        }
    }

    /// The local file or folder that the configuration means by `path`.
    pub fn path_beside(&self, path: &str) -> PathBuf {
        match self {
            Self::Disk(main) => file_beside(main, path),
            Self::Bucket { .. } => path.into(),
        }
    }

    /// The same for two processes only if they read the same file. Two revisions of a service on
    /// Cloud Run can each have a file of their own at one path.
    pub(super) fn identity(&self) -> String {
        let Self::Disk(path) = self else { return self.to_string() };
        let path = path.canonicalize().unwrap_or_else(|_| path.clone());
        let revision = std::env::var("K_REVISION").map(|revision| format!(" in {revision}"));
        format!("{}{}", path.display(), revision.unwrap_or_default())
    }

    pub(super) async fn fetch_all(&self, paths: &BTreeSet<String>) -> Result<Vec<Fetched>> {
        let fetches: Vec<_> = paths.iter().map(|path| self.fetch(path)).collect();
        stream::iter(fetches).buffered(generations::CALLS_AT_ONCE).try_collect().await
    }

    async fn fetch(&self, path: &str) -> Result<Fetched> {
        match self {
            Self::Disk(main) => {
                // The version comes first: an edit between the two then shows at the next look.
                let version = modified(main, path).await;
                let content = tokio::fs::read(file_beside(main, path)).await;
                let edited_at =
                    if let Some(Version::Modified(at, _)) = version { at.try_into().ok() } else { None };
                Ok(Fetched {
                    content: content.map(Into::into).map_err(|error| error.to_string()),
                    version,
                    edited_at,
                })
            }
            Self::Bucket { store, name } => {
                let name = object_beside(name, path);
                let (found, object) = futures::try_join!(store.get(&name), store.stat(&name, None))?;
                let (bytes, version) =
                    found.map(|(bytes, at)| (bytes[..].into(), Version::Generation(at))).unzip();
                let content = bytes.ok_or_else(|| "there is no such object".into());
                Ok(Fetched { content, version, edited_at: object.map(|object| object.created) })
            }
        }
    }

    pub(super) async fn still_has(&self, versions: &[(String, Option<Version>)]) -> Result<bool> {
        let paths = versions.iter().map(|(path, _)| path);
        let now = match self {
            Self::Disk(main) => join_all(paths.map(|path| modified(main, path)).collect::<Vec<_>>()).await,
            Self::Bucket { store, name } => {
                let names: Vec<_> = paths.map(|path| object_beside(name, path)).collect();
                let found = generations::of(&**store, &names).await?;
                names.iter().map(|name| found.get(name).copied().map(Version::Generation)).collect()
            }
        };
        Ok(versions.iter().map(|(_, version)| version).eq(&now))
    }
}

async fn modified(main: &Path, path: &str) -> Option<Version> {
    let file = tokio::fs::metadata(file_beside(main, path)).await.ok()?;
    Some(Version::Modified(file.modified().ok()?, file.len()))
}

impl fmt::Display for ConfigLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(path) => path.display().fmt(f),
            Self::Bucket { store, name } => store.url(name).fmt(f),
        }
    }
}

fn file_beside(main: &Path, path: &str) -> PathBuf {
    if path == ITSELF { main.to_owned() } else { main.with_file_name(path) }
}

fn object_beside(main: &str, path: &str) -> String {
    let mut parts: Vec<_> = main.split('/').collect();
    if path != ITSELF {
        parts.pop();
    }
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    parts.join("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_in_a_bucket_are_relative_to_the_configuration() {
        let beside = |path| object_beside("config/live/schemas.yaml", path);
        assert_eq!(beside(ITSELF), "config/live/schemas.yaml");
        assert_eq!(beside("./codes/ports.csv"), "config/live/codes/ports.csv");
        assert_eq!(beside("../orders.json"), "config/orders.json");
    }
}
