//! What is assumed of Cloud Storage.

use futures::TryStreamExt as _;

use super::Assumption;
use crate::doctor::scratch::Objects;
use crate::doctor::state::try_conditions;
use crate::doctor::{Error, Result, expect};

pub fn assumptions(objects: &Objects) -> Vec<Assumption<'_>> {
    vec![
        Assumption::new(
            "a write happens only under its precondition, and is seen at once",
            try_conditions(objects),
        ),
        Assumption::new("a delete that names another generation deletes nothing", stale_delete(objects)),
        Assumption::new("an object that is uploaded in chunks reads back", large_upload(objects)),
        Assumption::new("an object can be copied by its generation, and composed", copy_and_compose(objects)),
    ]
}

async fn generation(objects: &Objects, name: &str) -> Result<u64> {
    let object = objects.store().stat(name, None).await?;
    object.map(|object| object.generation).ok_or_else(|| Error::Unexpected("an object was missing".into()))
}

async fn read(objects: &Objects, name: &str) -> Result<Vec<u8>> {
    let Some(object) = objects.store().stat(name, None).await? else { return Ok(Vec::new()) };
    Ok(objects.store().open(&object).await?.try_collect::<Vec<_>>().await?.concat())
}

async fn stale_delete(objects: &Objects) -> Result {
    let name = objects.add("kept", "").await?;
    objects.store().delete(&name, Some(generation(objects, &name).await? - 1)).await?;
    expect(read(objects, &name).await? == b"kept", "the object was deleted")
}

async fn large_upload(objects: &Objects) -> Result {
    let content: Vec<_> = (0..5_u32 << 18).flat_map(u32::to_le_bytes).collect();
    let name = objects.add(content.clone(), "").await?;
    expect(read(objects, &name).await? == content, "other bytes came back")
}

async fn copy_and_compose(objects: &Objects) -> Result {
    let (store, source) = (objects.store(), objects.add("half", "").await?);
    let (copy, whole) = (objects.name("copy"), objects.name("whole"));
    store.copy(&store.url(&source), generation(objects, &source).await?, &copy).await?;
    store.compose(&[source, copy], &whole).await?;
    expect(read(objects, &whole).await? == b"halfhalf", "other bytes came back")
}
