//! The promises of [`Store`], checked against each implementation.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future, stream};

use super::{
    ByteStream, CloudStorage, Condition, Error, ErrorKind, Folder, Object, Result, Start, Store, list_all,
};
use crate::google::Access;
use crate::testing::fake::storage::FakeStorage;

macro_rules! for_each_store {
    ($($promise:ident),* $(,)?) => {
        mod folder {
            $(#[tokio::test]
            async fn $promise() {
                let root = tempfile::tempdir().unwrap();
                super::$promise(&super::Folder::new(root.path().join("bucket"))).await;
            })*
        }

        mod cloud {
            $(#[tokio::test]
            async fn $promise() {
                let fake = super::FakeStorage::start(&["bucket"]).await;
                fake.set_write_interval(super::Duration::ZERO);
                let storage = super::CloudStorage::new(super::Access::emulator(fake.url()));
                super::$promise(&*storage.bucket("bucket")).await;
            })*
        }
    };
}

for_each_store!(
    what_was_never_written_is_absent,
    a_write_is_read_back_with_its_generation,
    a_download_can_start_in_the_middle_and_is_still_checked,
    a_write_happens_only_if_its_condition_holds,
    one_of_many_racing_writers_wins,
    a_replaced_generation_is_gone,
    a_delete_spares_another_generation,
    names_are_taken_literally,
    an_impossible_name_is_invalid,
    an_upload_keeps_content_of_any_size,
    a_failed_upload_leaves_no_object,
    an_upload_can_be_repeated_but_replaces_nothing,
    a_listing_is_in_order_and_by_prefix,
    a_listing_goes_on_over_pages,
    a_copy_is_of_one_generation_and_replaces_nothing,
    compose_joins_objects_in_order,
);

/// Bytes in which no piece could be dropped, repeated or moved unnoticed.
pub fn noise(size: usize) -> Bytes {
    let mut block = [0; 4099];
    fastrand::Rng::with_seed(size as u64).fill(&mut block);
    Bytes::from(block.repeat(size / block.len() + 1)).slice(..size)
}

pub fn in_pieces(content: &Bytes) -> ByteStream {
    let pieces: Vec<_> = content.chunks(100_003).map(|piece| Ok(content.slice_ref(piece))).collect();
    stream::iter(pieces).boxed()
}

pub async fn read(store: &dyn Store, object: &Object) -> Result<Bytes> {
    Ok(store.open(object).await?.try_collect::<Vec<_>>().await?.concat().into())
}

/// Writes a new object and describes it.
pub async fn create(store: &dyn Store, name: &str, content: &'static str) -> Object {
    store.put(name, content.into(), Condition::Absent).await.unwrap();
    store.stat(name, None).await.unwrap().unwrap()
}

pub async fn names(store: &dyn Store, prefix: &str) -> Vec<String> {
    list_all(store, prefix).await.unwrap().into_iter().map(|object| object.name).collect()
}

pub fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind)
}

async fn content(store: &dyn Store, name: &str) -> Bytes {
    store.get(name).await.unwrap().unwrap().0
}

async fn what_was_never_written_is_absent(store: &dyn Store) {
    assert_eq!(store.stat("a/b", None).await.unwrap(), None);
    assert_eq!(store.get("a/b").await.unwrap(), None);
    assert_eq!(names(store, "").await, [""; 0]);
    store.delete("a/b", None).await.unwrap();

    create(store, "a/b", "x").await;
    for name in ["a", "a/", "a/b/c"] {
        assert_eq!(store.stat(name, None).await.unwrap(), None, "{name}");
    }
}

async fn a_write_is_read_back_with_its_generation(store: &dyn Store) {
    for (name, text) in [("a/b.json", "hello"), ("empty", "")] {
        let generation = store.put(name, text.into(), Condition::Absent).await.unwrap();
        assert_eq!(store.get(name).await.unwrap(), Some((text.into(), generation)));

        let object = store.stat(name, Some(generation)).await.unwrap().unwrap();
        assert_eq!((&*object.name, object.generation, object.size), (name, generation, text.len() as u64));
        assert_eq!(read(store, &object).await.unwrap(), text);
        assert_eq!(list_all(store, name).await.unwrap(), [Object { fingerprint: None, ..object }]);
    }
}

async fn a_download_can_start_in_the_middle_and_is_still_checked(store: &dyn Store) {
    let object = create(store, "file", "one two").await;
    let from = async |offset, before: &str| {
        let start = Start { offset, crc32c: Some(crc32c::crc32c(before.as_bytes())) };
        Ok(store.open_from(&object, start).await?.try_collect::<Vec<_>>().await?.concat())
    };
    assert_eq!(from(4, "one ").await.unwrap(), b"two");
    assert_eq!(from(7, "one two").await.unwrap(), b"");
    assert_eq!(kind(from(4, "won ").await), Some(ErrorKind::Damaged));
}

async fn a_write_happens_only_if_its_condition_holds(store: &dyn Store) {
    let first = Condition::Generation(create(store, "head", "1").await.generation);
    assert_eq!(kind(store.put("head", "2".into(), Condition::Absent).await), Some(ErrorKind::Changed));
    store.put("head", "3".into(), first).await.unwrap();
    assert_eq!(kind(store.put("head", "4".into(), first).await), Some(ErrorKind::Changed));
    assert_eq!(kind(store.put("other", "5".into(), first).await), Some(ErrorKind::Changed));

    assert_eq!(content(store, "head").await, "3");
    assert_eq!(names(store, "").await, ["head"]);
}

async fn one_of_many_racing_writers_wins(store: &dyn Store) {
    let mut condition = Condition::Absent;
    for round in 0..3 {
        let text = |writer| Bytes::from(format!("{round} {writer}"));
        let outcomes =
            future::join_all((0..8).map(|writer| store.put("head", text(writer), condition))).await;
        let winners: Vec<_> =
            (0..).zip(outcomes).filter_map(|(writer, won)| Some((text(writer), won.ok()?))).collect();
        assert_eq!(winners, [store.get("head").await.unwrap().unwrap()]);
        condition = Condition::Generation(winners[0].1);
    }
}

async fn a_replaced_generation_is_gone(store: &dyn Store) {
    let old = create(store, "file", "old").await;
    store.put("file", "new".into(), Condition::Generation(old.generation)).await.unwrap();

    assert_eq!(store.stat("file", Some(old.generation)).await.unwrap(), None);
    assert_eq!(store.stat("file", Some(0)).await.unwrap(), None);
    assert_eq!(kind(read(store, &old).await), Some(ErrorKind::NotFound));
}

async fn a_delete_spares_another_generation(store: &dyn Store) {
    let generation = create(store, "a/file", "x").await.generation;
    store.delete("a/file", Some(generation ^ 1)).await.unwrap();
    assert_eq!(names(store, "").await, ["a/file"]);

    store.delete("a/file", Some(generation)).await.unwrap();
    assert_eq!(names(store, "").await, [""; 0]);
}

async fn names_are_taken_literally(store: &dyn Store) {
    for name in
        ["a b+c", "50%25/%2F", "q?alt=media&x#y", "*/[1]", "données/日本語", "x/compose", "...", "a'b\"c"]
    {
        let object = create(store, name, name).await;
        assert_eq!(read(store, &object).await.unwrap(), name);
        assert_eq!(names(store, name).await, [name]);
        assert!(store.url(name).ends_with(&format!("bucket/{name}")));
        store.delete(name, None).await.unwrap();
        assert_eq!(store.get(name).await.unwrap(), None);
    }
}

async fn an_impossible_name_is_invalid(store: &dyn Store) {
    create(store, "file", "x").await;
    for name in ["", ".", "..", &"n".repeat(1025)] {
        assert_eq!(kind(store.stat(name, None).await), Some(ErrorKind::Invalid), "{name}");
        assert_eq!(kind(store.put(name, "x".into(), Condition::Absent).await), Some(ErrorKind::Invalid));
        assert_eq!(kind(store.delete(name, None).await), Some(ErrorKind::Invalid));
    }
}

async fn an_upload_keeps_content_of_any_size(store: &dyn Store) {
    // Around the ends of the first and the second chunk of an upload to Cloud Storage.
    for size in [0, 1, 4 << 20, (4 << 20) + 1, 12 << 20, (12 << 20) + 1] {
        let (name, content) = (size.to_string(), noise(size));
        store.upload(&name, in_pieces(&content)).await.unwrap();
        assert!(self::content(store, &name).await == content, "{size}");
    }
}

async fn a_failed_upload_leaves_no_object(store: &dyn Store) {
    for size in [10, 5 << 20] {
        let failure = stream::iter([Err(Error::new(ErrorKind::Denied, "the source failed"))]);
        let error = store.upload("rows", in_pieces(&noise(size)).chain(failure).boxed()).await.unwrap_err();
        assert_eq!((error.kind, &*error.to_string()), (ErrorKind::Denied, "the source failed"));
        assert_eq!(names(store, "").await, [""; 0]);
    }
}

async fn an_upload_can_be_repeated_but_replaces_nothing(store: &dyn Store) {
    store.upload("rows", in_pieces(&"same".into())).await.unwrap();
    store.upload("rows", in_pieces(&"same".into())).await.unwrap();
    assert_eq!(kind(store.upload("rows", in_pieces(&"other".into())).await), Some(ErrorKind::Changed));
    assert_eq!(content(store, "rows").await, "same");
}

async fn a_listing_is_in_order_and_by_prefix(store: &dyn Store) {
    let all = ["B", "a-b", "a.b", "a/b/c", "a/c", "a0", "ab/c", "é"];
    for name in all.iter().rev() {
        create(store, name, "x").await;
    }
    assert_eq!(names(store, "").await, all);
    assert_eq!(names(store, "a").await, all[1..7]);
    assert_eq!(names(store, "a/").await, ["a/b/c", "a/c"]);
    assert_eq!(names(store, "a/b").await, ["a/b/c"]);
    assert_eq!(names(store, "none/").await, [""; 0]);
    assert_eq!(names(store, "a0/").await, [""; 0]);
}

async fn a_listing_goes_on_over_pages(store: &dyn Store) {
    let all: Vec<_> = (0..1010).map(|number| format!("p/{:02}/{number:04}", number / 30)).collect();
    let writes = stream::iter(&all).map(|name| store.put(name, Bytes::new(), Condition::Absent));
    writes.buffer_unordered(32).try_collect::<Vec<_>>().await.unwrap();

    assert!(store.list("p/", None).await.unwrap().next.is_some());
    assert_eq!(names(store, "p/").await, all);
}

async fn a_copy_is_of_one_generation_and_replaces_nothing(store: &dyn Store) {
    let (url, old) = (store.url("a b/source"), create(store, "a b/source", "old").await.generation);
    store.copy(&url, old, "copies/1").await.unwrap();
    let new = store.put("a b/source", "new".into(), Condition::Generation(old)).await.unwrap();

    store.copy(&url, old, "copies/1").await.unwrap();
    store.copy(&url, new, "copies/1").await.unwrap();
    assert_eq!(kind(store.copy(&url, old, "copies/2").await), Some(ErrorKind::NotFound));
    assert_eq!(kind(store.copy("nowhere", new, "copies/3").await), Some(ErrorKind::Invalid));

    assert_eq!(names(store, "copies/").await, ["copies/1"]);
    assert_eq!(content(store, "copies/1").await, "old");
}

async fn compose_joins_objects_in_order(store: &dyn Store) {
    let parts = |names: &[&str]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
    create(store, "a", "1").await;
    create(store, "b", "2").await;
    create(store, "all", "old").await;

    store.compose(&parts(&["b", "a", "b"]), "all").await.unwrap();
    store.compose(&parts(&["all", "a"]), "all").await.unwrap();
    assert_eq!(kind(store.compose(&parts(&["a", "none"]), "all").await), Some(ErrorKind::NotFound));
    assert_eq!(kind(store.compose(&[], "all").await), Some(ErrorKind::Invalid));
    assert_eq!(kind(store.compose(&parts(&["a"; 33]), "all").await), Some(ErrorKind::Invalid));
    assert_eq!(content(store, "all").await, "2121");
}
