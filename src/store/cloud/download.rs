//! Reads. Google's client asks for the stored bytes, resumes a broken transfer and checks the checksum.
//!
//! Cloud Storage removes the `Content-Encoding: gzip` of an object whose content type is compressed too,
//! whatever is asked. Such an object arrives without that layer, and can be neither checked nor resumed.

use bytes::Bytes;
use futures::{StreamExt, stream};
use google_cloud_storage::read_object::ReadObjectResponse;
use google_cloud_storage::read_resume_policy::{NeverResume, ReadResumePolicyExt, Recommended};

use super::Bucket;
use super::client::Client;
use super::failure::{Attempt, Operation};
use crate::store::{ByteStream, Object, Result, Store};

pub async fn stream(bucket: &Bucket, object: &Object) -> Result<ByteStream> {
    let attempts = u32::try_from(bucket.client.retry().retries + 1).unwrap_or(u32::MAX);
    let reply = bucket.retry(Operation::Read, &object.name, || async {
        let request = (bucket.client.storage().await?)
            .read_object(bucket.resource_name(), &object.name)
            .set_generation(object.generation.cast_signed())
            .with_read_resume_policy(Recommended.with_attempt_limit(attempts));
        bucket.client.in_time(Box::pin(request.send())).await
    });
    let state = (reply.await?, bucket.client.clone(), bucket.url(&object.name));
    let chunks = stream::try_unfold(state, |(mut reply, client, url)| async move {
        let chunk =
            next(&client, &mut reply).await.map_err(|failure| failure.into_error(Operation::Read, &url))?;
        Ok(chunk.map(|chunk| (chunk, (reply, client, url))))
    });
    Ok(chunks.fuse().boxed())
}

/// A failed transfer starts again. Resuming would ask for its generation, and report a live object as
/// missing if it had been replaced meanwhile.
pub async fn whole(bucket: &Bucket, name: &str) -> Result<(Bytes, u64)> {
    let attempt = || async {
        let request = bucket.client.storage().await?.read_object(bucket.resource_name(), name);
        let request = request.with_read_resume_policy(NeverResume);
        let mut reply = bucket.client.in_time(Box::pin(request.send())).await?;
        let mut content = Vec::new();
        while let Some(chunk) = next(&bucket.client, &mut reply).await? {
            content.extend_from_slice(&chunk);
        }
        Ok((content.into(), reply.object().generation.cast_unsigned()))
    };
    bucket.retry(Operation::Read, name, attempt).await
}

async fn next(client: &Client, reply: &mut ReadObjectResponse) -> Attempt<Option<Bytes>> {
    client.in_time(async { reply.next().await.transpose() }).await
}
