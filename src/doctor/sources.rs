//! Whether the buckets that files come from can be read.

use super::{Doctor, Finding, Result, Status, each};
use crate::google::Api;

pub async fn check(doctor: &Doctor<'_>) -> Vec<Finding> {
    if doctor.buckets.is_empty() && !doctor.backend.is_local() {
        return vec![Finding::new(Status::Skipped, "source buckets", "name them with --bucket")];
    }
    each(doctor.buckets.iter().map(|bucket| check_bucket(doctor, bucket))).await
}

async fn check_bucket(doctor: &Doctor<'_>, bucket: &str) -> Finding {
    let subject = format!("bucket gs://{bucket}");
    let grant = doctor.member.grant_on_bucket("roles/storage.objectViewer", bucket);
    match try_reading(doctor, bucket).await {
        Ok(()) => Finding::new(Status::Ok, subject, "its files can be listed and read"),
        Err(error) => doctor.failure(&subject, Api::STORAGE, &error, &[grant]),
    }
}

/// One permission covers an object's description and its bytes, so no data need be read.
async fn try_reading(doctor: &Doctor<'_>, bucket: &str) -> Result {
    let store = doctor.backend.bucket(bucket)?;
    let first = store.list("", None).await?.objects.into_iter().next();
    store.stat(first.as_ref().map_or("missing", |object| &object.name), None).await?;
    Ok(())
}
