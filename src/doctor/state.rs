//! Whether the state can be written as the ledger writes it, and keeps what is written.

use bytes::Bytes;
use serde::Deserialize;

use super::fix::{Grant, command};
use super::lifecycle::Lifecycle;
use super::scratch::Objects;
use super::{Doctor, Error, Finding, Result, Status, expect};
use crate::google::Api;
use crate::ledger::State;
use crate::store::{self, Condition, ErrorKind, list_all, parse_url};

/// The settings of a bucket.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Bucket {
    pub location: String,
    lifecycle: Lifecycle,
    encryption: Encryption,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Encryption {
    default_kms_key_name: Option<String>,
}

impl Doctor<'_> {
    /// Empty for the local back end.
    pub(super) fn state_bucket(&self) -> &str {
        self.backend.settings().state.as_deref().and_then(parse_url).map_or("", |(bucket, _)| bucket)
    }

    pub(super) async fn state_settings(&self) -> Result<Bucket> {
        Ok(self.backend.rest(Api::STORAGE)?.get(&["storage", "v1", "b", self.state_bucket()]).await?)
    }

    pub(super) fn state_grants(&self) -> Vec<Grant> {
        let roles =
            ["roles/storage.objectViewer", "roles/storage.objectUser", "roles/storage.legacyBucketReader"];
        roles.map(|role| self.member.grant_on_bucket(role, self.state_bucket())).into()
    }
}

pub async fn check(doctor: &Doctor<'_>) -> Vec<Finding> {
    let state = match doctor.backend.state() {
        Ok(state) => state,
        Err(error) => return vec![doctor.failure("state", Api::STORAGE, &error, &[])],
    };
    let (subject, objects) = (format!("state {}", state.store.url(&state.name(""))), Objects::new(&state));
    let tried = try_conditions(&objects).await.and(objects.remove().await);
    let settings = doctor.state_settings().await;

    let mut grants = doctor.state_grants();
    if let Ok(Bucket { encryption: Encryption { default_kms_key_name: Some(key) }, .. }) = &settings {
        let command =
            command("gcloud storage service-agent --project", &[doctor.project(), "--authorize-cmek", key]);
        grants.push(Grant { role: "roles/cloudkms.cryptoKeyEncrypterDecrypter", command });
    }
    let access = match tried {
        Ok(()) => Finding::new(Status::Ok, &subject, "writes, preconditions and deletes work"),
        Err(Error::Store(error)) if error.kind == ErrorKind::NotFound => {
            return vec![doctor.failure(&subject, Api::STORAGE, &error, &[]).fixed_by(create_bucket(doctor))];
        }
        Err(error) => doctor.failure(&subject, Api::STORAGE, &error, &grants),
    };
    if doctor.backend.is_local() {
        return vec![access];
    }
    vec![access, check_lifecycle(doctor, &state, &subject, settings)]
}

fn create_bucket(doctor: &Doctor<'_>) -> String {
    let url = format!("gs://{}", doctor.state_bucket());
    let location = doctor.backend.settings().location.as_deref().unwrap_or("US");
    let words = [&url, "--project", doctor.project(), "--location", location, "--soft-delete-duration=0"];
    command("gcloud storage buckets create", &words)
}

fn check_lifecycle(doctor: &Doctor<'_>, state: &State, subject: &str, settings: Result<Bucket>) -> Finding {
    match settings {
        Ok(bucket) if bucket.lifecycle.deletes_below(&state.name("")) => {
            let why = "a lifecycle rule deletes receipts, and a file without its receipt can load again; \
                       limit the rule to another prefix, or remove all rules";
            let words = [&format!("gs://{}", doctor.state_bucket()), "--clear-lifecycle"];
            Finding::new(Status::Failed, subject, why)
                .fixed_by(command("gcloud storage buckets update", &words))
        }
        Ok(_) => Finding::new(Status::Ok, subject, "no lifecycle rule deletes receipts"),
        Err(error) => {
            let grant =
                doctor.member.grant_on_bucket("roles/storage.legacyBucketReader", doctor.state_bucket());
            doctor.cannot_read(subject, "the bucket's settings", Api::STORAGE, &error, grant)
        }
    }
}

/// Does to one object all that loading exactly once relies on.
pub async fn try_conditions(objects: &Objects) -> Result {
    let (store, name) = (objects.store(), objects.name("record"));
    let put = |text: &'static str, condition| store.put(&name, Bytes::from(text), condition);
    // A write whose reply was lost is refused when it is repeated, so only reading tells what happened.
    let stored = async |written: store::Result<u64>| match written {
        Err(error) if error.kind != ErrorKind::Changed => Err(error),
        _ => Ok(store.get(&name).await?.unwrap_or_default()),
    };
    let (content, first) = stored(put("first", Condition::Absent).await).await?;
    expect(content == "first", "a new object did not read back")?;
    let (content, _) = stored(put("again", Condition::Absent).await).await?;
    expect(content == "first", "a write that may only create an object replaced one")?;
    let (content, second) = stored(put("second", Condition::Generation(first)).await).await?;
    expect(content == "second", "a write over the current generation was refused")?;
    let (content, _) = stored(put("stale", Condition::Generation(first)).await).await?;
    expect(content == "second", "a write over an earlier generation succeeded")?;
    expect(list_all(store, &name).await?.len() == 1, "a listing left out a new object")?;
    store.delete(&name, Some(second)).await?;
    expect(store.stat(&name, None).await?.is_none(), "a deleted object was still there")
}
