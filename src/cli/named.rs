//! The files that the arguments of `unload`, `dismiss`, `audit` and `reload --from` name.

use std::collections::BTreeMap;
use std::path::{MAIN_SEPARATOR, Path, PathBuf};
use std::sync::Arc;

use futures::TryStreamExt;

use super::glob::Glob;
use super::{Failure, Result, sources};
use crate::catalog::Feeds;
use crate::intake::Intake;
use crate::ledger::FileKey;
use crate::loader::{Feed, Source};
use crate::schema::TableId;
use crate::store::parse_url;
use crate::undo::Selector;

#[derive(Default)]
pub struct Named {
    pub selectors: Vec<Selector>,
    /// The files that are there now, by the tables that they concern.
    sources: BTreeMap<TableId, Vec<Source>>,
}

impl Named {
    /// An argument names one object if there is or was such an object, and otherwise the start of names or a glob.
    pub async fn find(
        arguments: &[String],
        intake: &Intake,
        feeds: &Feeds,
        chosen: &[Arc<Feed>],
    ) -> Result<Self> {
        let mut named = Self::default();
        for argument in arguments {
            sources::check_url(argument, &intake.backend)?;
            let split = argument
                .rsplit_once('#')
                .and_then(|(object, number)| Some((object, number.parse::<u64>().ok()?)));
            let (mut selector, mut found) = look(argument, intake, feeds, chosen).await?;
            if let Some((object, generation)) = split.filter(|_| selector.is_prefix && found.is_empty()) {
                (selector, found) = look(object, intake, feeds, chosen).await?;
                (selector.generation, selector.is_prefix) = (Some(generation), false);
            }
            for source in found {
                for feed in intake.route(&source, feeds, None).unwrap_or_default() {
                    named.sources.entry(feed.table.id.clone()).or_default().push(source.clone());
                }
            }
            named.selectors.push(selector);
        }
        Ok(named)
    }

    /// The files of this feed, and the markers that it may wait for.
    pub fn sources(&self, feed: &Feed) -> &[Source] {
        self.sources.get(&feed.table.id).map_or(&[], Vec::as_slice)
    }
}

async fn look(
    argument: &str,
    intake: &Intake,
    feeds: &Feeds,
    chosen: &[Arc<Feed>],
) -> Result<(Selector, Vec<Source>)> {
    let backend = &intake.backend;
    if argument.is_empty() {
        return Err(Failure::Usage("an empty argument names no file".into()));
    }
    let (urls, place) = match parse_url(argument) {
        Some((bucket, "")) if !backend.is_local() => {
            (vec![format!("gs://{bucket}/")], PathBuf::from(argument))
        }
        Some(_) if !backend.is_local() => (vec![argument.to_owned()], PathBuf::from(argument)),
        url => {
            // As in an event, a local object's name starts at --bucket-dir.
            let in_bucket = backend
                .settings()
                .bucket_dir
                .clone()
                .unwrap_or_default()
                .join(url.map_or(argument, |(_, name)| name));
            let exists = |path: &Path| match path.to_str().map(Glob::parse) {
                Some(Ok(Some(glob))) if !glob.folder.is_empty() => {
                    path.exists() || glob.local_folder().exists()
                }
                _ => path.exists(),
            };
            let path = if url.is_some() || (exists(&in_bucket) && !exists(Path::new(argument))) {
                in_bucket
            } else {
                argument.into()
            };
            (backend.spellings(&path), path)
        }
    };
    let is_remote = parse_url(&urls[0]).is_some();
    let is_folder = argument.ends_with(['/', MAIN_SEPARATOR]) || (!is_remote && place.is_dir());
    let mut is_object = !is_remote && place.is_file();
    for (feed, url) in
        chosen.iter().flat_map(|feed| urls.iter().map(move |url| (feed, url))).filter(|_| !is_folder)
    {
        is_object = is_object || intake.loader.ledger(feed).knows(&FileKey::of_url(url)).await?;
    }

    if !is_object && let Some(glob) = sources::as_glob(&place, backend).await? {
        let local = || backend.spellings(glob.local_folder()).into_iter().map(as_folder).collect();
        let urls = if is_remote { vec![glob.folder.into()] } else { local() };
        let selector = Selector { urls, is_prefix: true, glob: Some(glob.matcher.clone()), generation: None };
        return Ok((selector, sources::matching(glob, backend, feeds)?.try_collect().await?));
    }

    let mut found: Vec<Source> = Vec::new();
    if is_remote || place.exists() {
        found = sources::find(&place, backend, feeds)?.try_collect().await?;
    }
    if is_remote && !is_folder && (is_object || found.iter().any(|source| source.url == urls[0])) {
        found.retain(|source| source.url == urls[0]);
        is_object = true;
    }
    let urls = if is_remote || is_object { urls } else { urls.into_iter().map(as_folder).collect() };
    Ok((Selector { urls, is_prefix: !is_object, glob: None, generation: None }, found))
}

/// A local path is never the start of other names: `in/1` must not name `in/10.json`.
fn as_folder(url: String) -> String {
    if url.is_empty() { url } else { format!("{}{MAIN_SEPARATOR}", url.trim_end_matches(MAIN_SEPARATOR)) }
}
