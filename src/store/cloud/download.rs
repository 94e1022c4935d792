//! Reads. Google's client asks for the stored bytes. A broken transfer is resumed here, since that
//! client neither resumes one that stalls, nor checks the checksum of one that starts in the middle.
//!
//! Cloud Storage removes the `Content-Encoding: gzip` of an object whose content type is compressed too,
//! whatever is asked. Such an object arrives without that layer, and can be neither checked nor resumed.

use bytes::Bytes;
use futures::{StreamExt, stream};
use google_cloud_storage::model_ext::ReadRange;
use google_cloud_storage::read_object::ReadObjectResponse;
use google_cloud_storage::read_resume_policy::NeverResume;

use super::Bucket;
use super::client::Client;
use super::failure::{Attempt, Failure, Operation};
use super::resource::Resource;
use crate::store::{self, ByteStream, Error, ErrorKind, Object, Result, Start, Store};

pub async fn stream(bucket: &Bucket, object: &Object, start: Start) -> Result<ByteStream> {
    let mut download = Download {
        bucket: bucket.clone(),
        object: object.clone(),
        position: start,
        described: None,
        reply: None,
    };
    if start.offset > 0 && download.describe().await?.is_decompressed() {
        return Ok(store::skip_to(Box::pin(stream(bucket, object, Start::BEGINNING)).await?, start));
    } else if start.offset == 0 || start.offset < object.size {
        download.connect().await?;
    }
    let chunks = stream::try_unfold(download, |mut download| async move {
        Ok(download.next().await?.map(|chunk| (chunk, download)))
    });
    Ok(chunks.fuse().boxed())
}

struct Download {
    bucket: Bucket,
    object: Object,
    /// Where the next bytes come from.
    position: Start,
    /// The object's metadata, once the bytes come from a range, which Google's client does not check.
    described: Option<Resource>,
    reply: Option<ReadObjectResponse>,
}

impl Download {
    async fn describe(&mut self) -> Result<&Resource> {
        let Object { name, generation, .. } = &self.object;
        let described = match self.described.take() {
            Some(described) => Some(described),
            None => self.bucket.describe(name, Some(*generation)).await?,
        };
        let gone = || Error::new(ErrorKind::NotFound, format!("{} is gone", self.bucket.url(name)));
        Ok(self.described.insert(described.ok_or_else(gone)?))
    }

    async fn connect(&mut self) -> Result<()> {
        let (bucket, Object { name, generation, .. }) = (&self.bucket, &self.object);
        let offset = self.position.offset;
        let reply = bucket.retry(Operation::Read, name, || async {
            let request = (bucket.client.storage().await?)
                .read_object(bucket.resource_name(), name)
                .set_generation(generation.cast_signed())
                .set_read_range(if offset == 0 { ReadRange::all() } else { ReadRange::offset(offset) })
                .with_read_resume_policy(NeverResume);
            bucket.client.in_time(Box::pin(request.send())).await
        });
        self.reply = Some(reply.await?);
        Ok(())
    }

    /// It resumes any number of times, as long as bytes keep coming.
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let mut retries = self.bucket.client.retry().retries;
        while let Some(reply) = &mut self.reply {
            let failure = match next(&self.bucket.client, reply).await {
                Ok(Some(chunk)) => {
                    self.position.advance(&chunk);
                    return Ok(Some(chunk));
                }
                Ok(None) => break,
                Err(failure) => failure,
            };
            if !failure.is_passing() || retries == 0 || self.describe().await?.is_decompressed() {
                return Err(self.error(failure));
            } else if self.position.offset >= self.object.size {
                break;
            }
            retries -= 1;
            self.connect().await?;
        }
        match (&self.described, self.position.crc32c) {
            (Some(described), Some(crc32c)) if !described.has_checksum(crc32c) => {
                Err(self.error(Failure::new(ErrorKind::Damaged, "the transfer was damaged")))
            }
            _ => Ok(None),
        }
    }

    fn error(&self, failure: Failure) -> Error {
        failure.into_error(Operation::Read, &self.bucket.url(&self.object.name))
    }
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
