//! A folder of plain files as a bucket.
//!
//! Reading takes no lock and writes nothing. A file's generation is a hash of its content.

mod generation;
mod root;
#[cfg(test)]
mod tests;
mod walk;
mod write;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use self::generation::{Generations, PinnedReader};
use self::root::{Root, absent_as_none, open_file};
use self::walk::{PausedWalks, Walk};
use self::write::{Draft, Writer};
use super::{ByteStream, Condition, Error, ErrorKind, Object, Page, Result, Store};

const PAGE_SIZE: usize = 1000;
const READ_SIZE: u64 = 256 << 10;

/// Safe to share between processes, any of which may be killed at any moment.
#[derive(Clone, Debug)]
pub struct Folder {
    inner: Arc<Inner>,
}

/// A file as a walk finds it, without reading it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FolderEntry {
    /// Its name as an object: the path below the root, with `/` between the parts.
    pub name: String,
    pub size: u64,
    pub modified: Timestamp,
}

impl Folder {
    /// The folder is created by the first write.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        let root = Root::new(&root.into());
        let writer = Writer::new(&root);
        let (generations, walks) = Default::default();
        Self { inner: Arc::new(Inner { root, writer, generations, walks }) }
    }

    /// Every file at any depth, in the order of names. Links to folders are not followed. Blocks.
    /// It also returns the files whose paths below the root are not UTF-8.
    pub fn entries(&self) -> io::Result<(Vec<FolderEntry>, Vec<PathBuf>)> {
        let root = &self.inner.root;
        // To a listing a missing folder is an empty one; here it is an error.
        fs::read_dir(root.path()).map_err(|error| walk::unreadable(root.path(), &error))?;
        let mut walk = Walk::new(root, "", "")?;
        Ok((walk.take(root, usize::MAX)?, walk.misnamed))
    }

    /// Runs `work` off the async threads.
    async fn run<T: Send + 'static>(
        &self,
        verb: &str,
        name: &str,
        work: impl FnOnce(&Inner, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (inner, owned_name) = (self.inner.clone(), name.to_owned());
        let done = tokio::task::spawn_blocking(move || work(&inner, &owned_name)).await;
        done.unwrap_or_else(|panic| Err(io::Error::other(panic))).map_err(|error| {
            Error::new(kind_of(&error), format!("cannot {verb} {}: {error}", self.url(name)))
        })
    }

    fn changed(&self, name: &str) -> Error {
        Error::new(ErrorKind::Changed, format!("cannot write {}: another write came first", self.url(name)))
    }
}

#[async_trait]
impl Store for Folder {
    fn url(&self, name: &str) -> String {
        // `join` would let an absolute name replace the root.
        format!("{}{name}", self.inner.root.path().join("").display())
    }

    async fn stat(&self, name: &str, generation: Option<u64>) -> Result<Option<Object>> {
        let object = self.run("read", name, Inner::stat).await?;
        Ok(object.filter(|object| generation.is_none_or(|wanted| wanted == object.generation)))
    }

    async fn open(&self, object: &Object) -> Result<ByteStream> {
        let Object { name, generation, size, .. } = object.clone();
        let open = move |inner: &Inner, name: &str| PinnedReader::open(&inner.root.locate(name)?, generation);
        let state = (self.run("read", &name, open).await?, self.clone(), name);
        let chunks = stream::try_unfold(state, move |(mut reader, folder, name)| async move {
            let read = move |_: &Inner, _: &str| {
                let mut chunk = Vec::with_capacity(size.min(READ_SIZE) as usize);
                reader.by_ref().take(READ_SIZE).read_to_end(&mut chunk)?;
                Ok((chunk, reader))
            };
            let (chunk, reader) = folder.run("read", &name, read).await?;
            Ok((!chunk.is_empty()).then(|| (chunk.into(), (reader, folder, name))))
        });
        Ok(chunks.fuse().boxed())
    }

    async fn get(&self, name: &str) -> Result<Option<(Bytes, u64)>> {
        self.run("read", name, Inner::get).await
    }

    async fn put(&self, name: &str, content: Bytes, condition: Condition) -> Result<u64> {
        let put = move |inner: &Inner, name: &str| {
            let mut draft = inner.draft(name)?;
            draft.write_all(&content)?;
            let generation = generation::of(&content[..])?;
            Ok(inner.publish_if(draft, name, condition)?.then_some(generation))
        };
        self.run("write", name, put).await?.ok_or_else(|| self.changed(name))
    }

    async fn upload(&self, name: &str, mut content: ByteStream) -> Result<()> {
        let mut draft = self.run("write", name, Inner::draft).await?;
        while let Some(piece) = content.try_next().await? {
            draft = self.run("write", name, move |_, _| draft.write_all(&piece).map(|()| draft)).await?;
        }
        let publish = move |inner: &Inner, name: &str| {
            let written = draft.reader()?;
            Ok(inner.publish_if(draft, name, Condition::Absent)?
                || inner.live(name)? == Some(generation::of(written)?))
        };
        if self.run("write", name, publish).await? { Ok(()) } else { Err(self.changed(name)) }
    }

    async fn copy(&self, url: &str, generation: u64, name: &str) -> Result<()> {
        let source = PathBuf::from(url);
        let copy = move |inner: &Inner, name: &str| inner.copy(&source, generation, name);
        self.run(&format!("copy {url} to"), name, copy).await
    }

    async fn compose(&self, sources: &[String], name: &str) -> Result<()> {
        super::check_compose_sources(sources, &self.url(name))?;
        let sources = sources.to_vec();
        self.run("write", name, move |inner, name| inner.compose(&sources, name)).await
    }

    async fn delete(&self, name: &str, generation: Option<u64>) -> Result<()> {
        self.run("delete", name, move |inner, name| inner.delete(name, generation)).await
    }

    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Page> {
        let token = page.unwrap_or_default().to_owned();
        self.run("list", prefix, move |inner, prefix| inner.list(prefix, &token)).await
    }

    async fn list_folder(
        &self,
        folder: &str,
        wanted: &(dyn for<'a> Fn(&'a str) -> bool + Sync),
    ) -> Result<Vec<Object>> {
        let names = self
            .run("list", folder, |inner, folder| walk::children(&inner.root, folder, folder, &mut Vec::new()))
            .await?;
        let mut objects = Vec::new();
        for name in names.iter().rev().filter(|name| !name.ends_with('/') && wanted(name)) {
            objects.extend(self.stat(name, None).await?);
        }
        Ok(objects)
    }
}

/// The blocking side of a [`Folder`].
#[derive(Debug)]
struct Inner {
    root: Root,
    writer: Writer,
    generations: Generations,
    walks: PausedWalks,
}

impl Inner {
    fn open(&self, name: &str) -> io::Result<Option<File>> {
        absent_as_none(self.root.locate(name).and_then(|path| open_file(&path)))
    }

    fn stat(&self, name: &str) -> io::Result<Option<Object>> {
        self.open(name)?.map(|file| self.generations.describe(name, &file)).transpose()
    }

    fn live(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self.stat(name)?.map(|object| object.generation))
    }

    fn get(&self, name: &str) -> io::Result<Option<(Bytes, u64)>> {
        let Some(mut file) = self.open(name)? else { return Ok(None) };
        let mut content = Vec::new();
        file.read_to_end(&mut content)?;
        let generation = generation::of(&content[..])?;
        Ok(Some((content.into(), generation)))
    }

    fn draft(&self, name: &str) -> io::Result<Draft> {
        self.writer.draft(self.root.locate_for_writing(name)?)
    }

    fn publish_if(&self, draft: Draft, name: &str, condition: Condition) -> io::Result<bool> {
        self.writer.publish_if(draft, || match condition {
            Condition::Absent => Ok(self.open(name)?.is_none()),
            Condition::Generation(generation) => Ok(self.live(name)? == Some(generation)),
        })
    }

    fn copy(&self, source: &Path, generation: u64, name: &str) -> io::Result<()> {
        if !source.is_absolute() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "the source is no absolute path"));
        }
        if self.open(name)?.is_some() {
            return Ok(());
        }
        let mut reader = PinnedReader::open(source, generation)?;
        let mut draft = self.draft(name)?;
        draft.reader()?.set_permissions(source.metadata()?.permissions())?;
        io::copy(&mut reader, &mut draft)?;
        self.publish_if(draft, name, Condition::Absent).map(drop)
    }

    fn compose(&self, sources: &[String], name: &str) -> io::Result<()> {
        let mut draft = self.draft(name)?;
        for source in sources {
            let missing = || io::Error::new(io::ErrorKind::NotFound, format!("its part {source} is missing"));
            io::copy(&mut self.open(source)?.ok_or_else(missing)?, &mut draft)?;
        }
        self.writer.publish_if(draft, || Ok(true)).map(drop)
    }

    fn delete(&self, name: &str, generation: Option<u64>) -> io::Result<()> {
        if self.open(name)?.is_none() {
            return Ok(());
        }
        self.writer.remove_if(&self.root.locate(name)?, || {
            Ok(generation.is_none() || self.live(name)? == generation)
        })
    }

    fn list(&self, prefix: &str, token: &str) -> io::Result<Page> {
        let mut walk = self.walks.resume(&self.root, prefix, token)?;
        let entries = walk.take(&self.root, PAGE_SIZE)?;
        // A listing must be whole: it may be that of a snapshot's parts.
        if let Some(path) = walk.misnamed.first() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("the name {path:?} is not UTF-8; rename it"),
            ));
        }
        let next = entries.last().filter(|_| !walk.is_over()).map(|last| self.walks.pause(walk, &last.name));
        let mut objects = Vec::with_capacity(entries.len());
        for entry in entries {
            match self.stat(&entry.name) {
                // No object can have this name, or it is a link that leaves the folder.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                object => objects.extend(object?),
            }
        }
        Ok(Page { objects, next })
    }
}

fn kind_of(error: &io::Error) -> ErrorKind {
    use io::ErrorKind as Io;
    match error.kind() {
        Io::NotFound => ErrorKind::NotFound,
        Io::PermissionDenied | Io::ReadOnlyFilesystem => ErrorKind::Denied,
        Io::InvalidInput | Io::InvalidData | Io::InvalidFilename => ErrorKind::Invalid,
        // A file is where the name needs a folder, or the reverse.
        Io::NotADirectory | Io::IsADirectory | Io::AlreadyExists => ErrorKind::Invalid,
        _ => ErrorKind::Unavailable,
    }
}

/// A time beyond the years that a [`Timestamp`] holds reads as the epoch.
fn modified(metadata: &fs::Metadata) -> io::Result<Timestamp> {
    Ok(metadata.modified()?.try_into().unwrap_or_default())
}
