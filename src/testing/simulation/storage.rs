//! Cloud Storage in memory: generations, preconditions, pages, and one write a second for a name.

use std::ops::Bound;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::link::Link;
use super::world::{Stored, World};
use crate::ledger::Upload;
use crate::runtime::lock;
use crate::store::{
    ByteStream, Condition, Error, ErrorKind, Fingerprint, Object, Page, Result, Start, Store, list_all,
};

pub const INBOX: &str = "inbox";

const PAGE: usize = 1_000;
const WRITE_INTERVAL: Duration = Duration::from_secs(1);

impl Stored {
    fn describe(&self, name: &str) -> Object {
        let Self { generation, created, .. } = *self;
        Object { name: name.into(), generation, size: self.content.len() as u64, created, fingerprint: None }
    }

    fn fingerprint(&self) -> Fingerprint {
        Fingerprint { content: crc32c::crc32c(&self.content).to_string(), storage: self.storage_class.into() }
    }
}

impl World {
    fn write(&mut self, url: &str, content: Bytes, storage_class: &'static str) -> Stored {
        self.objects.generations += 1;
        let stored =
            Stored { content, generation: self.objects.generations, created: self.now(), storage_class };
        self.objects.live.insert(url.into(), stored.clone());
        if let Some(name) =
            url.strip_prefix("gs://state/").filter(|name| name.starts_with("_bqloader/reminders/"))
        {
            self.reminders.push(Upload {
                bucket: "state".into(),
                name: name.into(),
                generation: Some(stored.generation),
            });
        }
        stored
    }

    /// Writes to the inbox, and returns the generation.
    pub fn upload(&mut self, url: &str, content: Bytes, storage_class: &'static str) -> u64 {
        let stored = self.write(url, content, storage_class);
        self.objects.last_upload = stored.created;
        if self.objects.keeps_versions {
            self.objects.versions.insert(stored.generation, stored);
        }
        self.objects.generations
    }

    fn find(&self, url: &str, generation: Option<u64>) -> Option<Stored> {
        let live = self
            .objects
            .live
            .get(url)
            .filter(|found| generation.is_none_or(|wanted| wanted == found.generation));
        live.or_else(|| self.objects.versions.get(&generation?)).cloned()
    }

    /// `None` if the name was written less than a second ago.
    fn put(&mut self, url: &str, content: &Bytes, condition: Condition) -> Option<Result<u64>> {
        let live = self.find(url, None);
        if live.as_ref().map_or(Condition::Absent, |live| Condition::Generation(live.generation)) != condition
        {
            return Some(Err(Error::new(ErrorKind::Changed, "412")));
        }
        let too_soon = live.is_some_and(|live| self.now() < live.created + WRITE_INTERVAL);
        (!too_soon).then(|| Ok(self.write(url, content.clone(), "STANDARD").generation))
    }
}

#[derive(Debug)]
pub struct Bucket {
    pub name: &'static str,
    pub link: Link,
}

fn unavailable(why: &str) -> Error {
    Error::new(ErrorKind::Unavailable, why)
}

impl Bucket {
    async fn call<T>(
        &self,
        kind: &'static str,
        name: &str,
        effect: impl Fn(&mut World, &str) -> T + Send + 'static,
    ) -> Result<T> {
        *lock(&self.link.world).calls.entry(kind).or_default() += 1;
        let url = self.url(name);
        self.link.call(move |world| effect(world, &url)).await.ok_or_else(|| unavailable("timed out"))
    }

    async fn create(&self, name: &str, content: Bytes) -> Result<()> {
        self.call("write", name, move |world, url| drop(world.put(url, &content, Condition::Absent))).await
    }

    async fn read(&self, url: String, generation: u64) -> Result<Bytes> {
        let found = self.call("read", "", move |world, _| world.find(&url, Some(generation))).await?;
        found.map(|found| found.content).ok_or_else(|| Error::new(ErrorKind::NotFound, "404"))
    }
}

#[async_trait]
impl Store for Bucket {
    fn url(&self, name: &str) -> String {
        format!("gs://{}/{name}", self.name)
    }

    async fn stat(&self, name: &str, generation: Option<u64>) -> Result<Option<Object>> {
        let found = self.call("read", name, move |world, url| world.find(url, generation)).await?;
        Ok(found.map(|found| Object { fingerprint: Some(found.fingerprint()), ..found.describe(name) }))
    }

    async fn open(&self, object: &Object) -> Result<ByteStream> {
        self.open_from(object, Start::BEGINNING).await
    }

    async fn open_from(&self, object: &Object, start: Start) -> Result<ByteStream> {
        let mut before = self.read(self.url(&object.name), object.generation).await?;
        let mut content = before.split_off(start.offset as usize);
        let world = &mut *lock(&self.link.world);
        world.objects.download_offsets.extend((self.name == INBOX).then_some(start.offset));
        let damaged = || Err(Error::new(ErrorKind::Damaged, "the checksum is wrong"));
        let (first, rest) = (content.split_to(world.rng.usize(..=content.len())), content);
        let rest = match world.happens(world.faults.call * 3.0).then(|| world.rng.u8(..3)) {
            None if start.crc32c.is_some_and(|given| given != crc32c::crc32c(&before)) => {
                vec![Ok(rest), damaged()]
            }
            None => vec![Ok(rest)],
            Some(0) => vec![Err(unavailable("the download broke off"))],
            // Damage that makes the file look bad, and damage that leaves it looking good.
            Some(1) => vec![Ok("}{".into()), Ok(rest), damaged()],
            Some(_) => vec![Ok(rest), Ok("{\"id\":-1}\n".into()), damaged()],
        };
        Ok(stream::iter([Ok(first)]).chain(stream::iter(rest)).boxed())
    }

    async fn get(&self, name: &str) -> Result<Option<(Bytes, u64)>> {
        let found = self.call("read", name, |world, url| world.find(url, None)).await?;
        Ok(found.map(|found| (found.content, found.generation)))
    }

    async fn put(&self, name: &str, content: Bytes, condition: Condition) -> Result<u64> {
        for retry in 0..6 {
            let content = content.clone();
            match self.call("write", name, move |world, url| world.put(url, &content, condition)).await? {
                Some(written) => return written,
                None => sleep(Duration::from_millis(150 << retry)).await,
            }
        }
        Err(unavailable("429"))
    }

    async fn upload(&self, name: &str, content: ByteStream) -> Result<()> {
        let content = content.try_collect::<Vec<_>>().await?.concat();
        let time = lock(&self.link.world).objects.upload_time;
        if !time.is_zero() {
            sleep(time).await;
        }
        self.create(name, content.into()).await?;
        let is_part = name.split_once("/rows/").is_some_and(|(_, path)| path.contains('/'));
        lock(&self.link.world).objects.uploads.extend(is_part.then(|| name.to_owned()));
        Ok(())
    }

    async fn copy(&self, url: &str, generation: u64, name: &str) -> Result<()> {
        self.create(name, self.read(url.into(), generation).await?).await
    }

    async fn compose(&self, _: &[String], _: &str) -> Result<()> {
        Err(Error::new(ErrorKind::Invalid, "a load composes nothing"))
    }

    async fn delete(&self, name: &str, generation: Option<u64>) -> Result<()> {
        let delete = move |world: &mut World, url: &str| {
            if world.find(url, generation).is_some() {
                world.objects.live.remove(url);
            }
        };
        self.call("delete", name, delete).await
    }

    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Page> {
        let (root, after) = (self.url("").len(), page.map(str::to_owned));
        let list = move |world: &mut World, prefix: &str| {
            let size = if world.happens(world.faults.call * 10.0) {
                world.rng.usize(1..4)
            } else {
                world.objects.page_size.unwrap_or(PAGE)
            };
            let start = after.as_deref().map_or(Bound::Included(prefix), Bound::Excluded);
            let found = world.objects.live.range::<str, _>((start, Bound::Unbounded));
            let found: Vec<_> = found.take_while(|(url, _)| url.starts_with(prefix)).take(size).collect();
            Page {
                next: found.last().filter(|_| found.len() == size).map(|(url, _)| (*url).clone()),
                objects: found.iter().map(|(url, stored)| stored.describe(&url[root..])).collect(),
            }
        };
        self.call("list", prefix, list).await
    }

    async fn list_folder(
        &self,
        folder: &str,
        wanted: &(dyn for<'a> Fn(&'a str) -> bool + Sync),
    ) -> Result<Vec<Object>> {
        let mut objects = list_all(self, folder).await?;
        objects.retain(|object| !object.name[folder.len()..].contains('/') && wanted(&object.name));
        Ok(objects)
    }
}
