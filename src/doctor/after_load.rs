//! Whether the steps of `after_load` are allowed. Nothing is published, moved or run.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::{Value, json};

use super::fix::{Grant, command};
use super::{Doctor, Error, Finding, Result, Status, each};
use crate::google::Api;
use crate::loader::Feed;
use crate::store::parse_url;
use crate::warehouse::{ErrorKind, Query, check_atomic};

pub async fn check(doctor: &Doctor<'_>) -> Vec<Finding> {
    let steps = || doctor.feeds().iter().map(|feed| &feed.table.after_load);
    let statements =
        doctor.feeds().iter().filter_map(|feed| Some((feed, feed.table.after_load.sql.as_deref()?)));
    let mut findings =
        each(Vec::from_iter(statements.map(|(feed, sql)| check_statement(doctor, feed, sql)))).await;
    if doctor.backend.is_local() {
        return findings;
    }
    let topics = BTreeSet::from_iter(steps().filter_map(|steps| steps.notify.as_deref()));
    findings.extend(each(Vec::from_iter(topics.into_iter().map(|topic| check_topic(doctor, topic)))).await);

    let mut needs = BTreeSet::new();
    for folder in steps().filter_map(|steps| steps.archive.as_deref()) {
        let (sources, other) =
            (doctor.buckets.iter().map(String::as_str), parse_url(folder).map(|(bucket, _)| bucket));
        needs.extend(sources.clone().map(|bucket| (bucket, "storage.objects.delete")));
        let targets = other.map_or_else(|| sources.collect(), |bucket| vec![bucket]);
        needs.extend(
            targets
                .into_iter()
                .flat_map(|bucket| [(bucket, "storage.objects.create"), (bucket, "storage.objects.get")]),
        );
    }
    findings.extend(
        each(Vec::from_iter(
            needs.into_iter().map(|(bucket, permission)| check_bucket(doctor, bucket, permission)),
        ))
        .await,
    );
    findings
}

async fn check_statement(doctor: &Doctor<'_>, feed: &Feed, sql: &str) -> Finding {
    let subject = format!("after_load.sql of {}", feed.table.id);
    let dry_run = async {
        check_atomic(sql)?;
        Result::Ok(doctor.backend.queries()?.estimate(&Query::after_load(sql, &[])).await?)
    };
    match dry_run.await {
        Ok(_) => Finding::new(Status::Ok, subject, "it passes a dry run"),
        Err(Error::Warehouse(error)) if error.kind == ErrorKind::NotFound => Finding::new(
            Status::Skipped,
            subject,
            format!("it cannot be tried before its tables exist: {error}"),
        ),
        Err(error) => doctor.failure(&subject, Api::BIGQUERY, &error, &[]),
    }
}

async fn check_topic(doctor: &Doctor<'_>, topic: &str) -> Finding {
    const PERMISSION: &str = "pubsub.topics.publish";
    let path = if topic.contains('/') {
        topic.into()
    } else {
        format!("projects/{}/topics/{topic}", doctor.project())
    };
    let (method, body) = (format!("v1/{path}:testIamPermissions"), json!({"permissions": [PERMISSION]}));
    let segments: Vec<_> = method.split('/').collect();
    let ask = async {
        Ok(doctor.backend.rest(Api::PUBSUB)?.call(Method::POST, &segments, &[], Some(&body)).await?)
    };
    let (subject, grant) =
        (format!("topic {path}"), doctor.member.grant("roles/pubsub.publisher", "pubsub topics", &path));
    match ask.await {
        Err(error) if Error::status(&error) == Some(404) => Finding {
            fix: vec![command("gcloud pubsub topics create", &[&path]), grant.command],
            ..Finding::new(Status::Failed, subject, "it does not exist")
        },
        held => judge(doctor, &subject, Api::PUBSUB, PERMISSION, held, grant),
    }
}

async fn check_bucket(doctor: &Doctor<'_>, bucket: &str, permission: &str) -> Finding {
    let (path, query) =
        (["storage", "v1", "b", bucket, "iam", "testPermissions"], [("permissions", permission)]);
    let ask = async { Ok(doctor.backend.rest(Api::STORAGE)?.call(Method::GET, &path, &query, None).await?) };
    let grant = doctor.member.grant_on_bucket("roles/storage.objectUser", bucket);
    judge(doctor, &format!("archiving in gs://{bucket}"), Api::STORAGE, permission, ask.await, grant)
}

/// `held` is Google's answer to which of the permissions asked for this account has.
fn judge(
    doctor: &Doctor<'_>,
    subject: &str,
    api: Api,
    permission: &str,
    held: Result<Value>,
    grant: Grant,
) -> Finding {
    match held {
        Ok(held) if held["permissions"][0] == permission => {
            Finding::new(Status::Ok, subject, format!("{permission} is granted"))
        }
        Ok(_) => {
            let detail = format!("{permission} is missing; grant {}", grant.role);
            Finding { fix: vec![grant.command], ..Finding::new(Status::Failed, subject, detail) }
        }
        Err(error) => doctor.failure(subject, api, &error, &[grant]),
    }
}
