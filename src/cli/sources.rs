//! The files that a path, a `gs://` prefix or a glob stands for.

use std::future::ready;
use std::path::Path;

use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};

use super::files::{self, LocalFile};
use super::glob::{self, Glob};
use super::{Failure, Result, messages};
use crate::backend::{self, Backend};
use crate::catalog::Feeds;
use crate::loader::Source;
use crate::store::{Object, parse_url};

pub type Sources<'a> = LocalBoxStream<'a, Result<Source>>;

pub fn of_file(file: &LocalFile, backend: &Backend, feeds: &Feeds) -> Source {
    backend.file(&file.path, &file.name(feeds, backend.settings()))
}

pub fn of_files<'a>(files: Vec<LocalFile>, backend: &'a Backend, feeds: &'a Feeds) -> Sources<'a> {
    stream::iter(files).map(|file| Ok(of_file(&file, backend, feeds))).boxed_local()
}

/// Without `--project`, a `gs://` URL means something only where `--bucket-dir` stands for its bucket.
pub fn check_url(text: &str, backend: &Backend) -> Result {
    match (parse_url(text).filter(|_| backend.is_local()), &backend.settings().bucket_dir) {
        (None, _) => {}
        (Some(_), None) => return Err(backend::Error::NeedsProject(text.into()).into()),
        (Some(_), Some(folder)) => messages::say(format_args!(
            "note: this is about the local tables, and {} in place of the bucket; for Google Cloud, add --project and --state",
            folder.display()
        )),
    }
    Ok(())
}

/// The glob that `place` is, unless a file or an object has that very name or starts with it.
pub async fn as_glob<'a>(place: &'a Path, backend: &Backend) -> Result<Option<Glob<'a>>> {
    let Some(text) = place.to_str() else { return Ok(None) };
    let glob = Glob::parse(text);
    let is_literal = match (&glob, parse_url(text)) {
        (Ok(None), _) => true,
        (_, Some((bucket, _))) if glob::has_wildcard(bucket) => false,
        (_, Some((bucket, prefix))) => !backend.bucket(bucket)?.list(prefix, None).await?.objects.is_empty(),
        (_, None) => place.exists(),
    };
    if is_literal { Ok(None) } else { glob }
}

/// The files or objects that match a glob.
pub fn matching<'a>(glob: Glob<'a>, backend: &'a Backend, feeds: &'a Feeds) -> Result<Sources<'a>> {
    if parse_url(glob.prefix).is_some() {
        let objects = find(Path::new(glob.prefix), backend, feeds)?;
        return Ok(objects.try_filter(move |source| ready(glob.matches(&source.url))).boxed_local());
    }
    let folder = glob.local_folder();
    let mut found = if folder.is_dir() { files::find(folder, backend.settings())? } else { Vec::new() };
    found.retain(|file| file.path.strip_prefix(folder).is_ok_and(|rest| glob.matcher.is_match(rest)));
    // Each is named as if a shell had expanded the glob.
    let paths: Vec<_> = found.into_iter().map(|file| file.path).collect();
    Ok(of_files(files::find_all(&paths, backend.settings())?, backend, feeds))
}

/// A local file, the files below a local folder, or the objects whose names start with a prefix.
pub fn find<'a>(place: &'a Path, backend: &'a Backend, feeds: &'a Feeds) -> Result<Sources<'a>> {
    let Some((bucket, prefix)) = place.to_str().and_then(parse_url) else {
        if place.exists() && !place.is_dir() && !place.is_file() {
            return Err(Failure::Usage(format!(
                "{} is no regular file; save it as one first",
                place.display()
            )));
        }
        return Ok(of_files(files::find(place, backend.settings())?, backend, feeds));
    };
    let first_page = Some((backend.bucket(bucket)?, None::<String>));
    let pages = stream::try_unfold(first_page, async move |next| {
        let Some((store, token)) = next else { return Result::Ok(None) };
        let page = store.list(prefix, token.as_deref()).await?;
        Ok(Some((stream::iter(page.objects).map(Result::Ok), page.next.map(|token| (store, Some(token))))))
    });
    let source =
        async move |object: Object| Ok(backend.upload(bucket, &object.name, Some(object.generation))?);
    Ok(pages.try_flatten().and_then(source).boxed_local())
}
