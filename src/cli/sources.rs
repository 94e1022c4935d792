//! The files that a path or a `gs://` prefix stands for.

use std::path::Path;

use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};

use super::files::{self, LocalFile};
use super::{Failure, Result};
use crate::backend::Backend;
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
