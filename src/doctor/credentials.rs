//! Whether there are credentials, and whose they are.

use super::fix::{LOG_IN, Member};
use super::{Doctor, Finding, Result, Status};
use crate::backend::Backend;
use crate::google::Api;
use crate::message::describe;
use crate::warehouse::{Query, Value, all_rows};

const SUBJECT: &str = "credentials";

pub async fn sign_in(backend: &Backend) -> std::result::Result<Member, Finding> {
    if backend.is_local() {
        return Ok(Member::default());
    }
    match tokens(backend).await {
        // An account that may not run a query stays unknown, and the check of its datasets tells why.
        Ok(()) => Ok(Member(email(backend).await.ok().flatten())),
        Err(error) => Err(missing(&error)),
    }
}

/// The finding for credentials that cannot be found or used.
pub fn missing(error: &dyn std::error::Error) -> Finding {
    Finding::new(Status::Failed, SUBJECT, describe(error)).fixed_by(LOG_IN.into())
}

async fn tokens(backend: &Backend) -> Result {
    for api in [Api::STORAGE, Api::BIGQUERY] {
        backend.rest(api)?.authorization().await?;
    }
    Ok(())
}

async fn email(backend: &Backend) -> Result<Option<String>> {
    let (queries, query) = (backend.queries()?, Query::new("SELECT SESSION_USER()", Vec::new()));
    Ok(match all_rows(&*queries, queries.run(&query, 1).await?).await?.concat().pop() {
        Some(Value::Scalar(email)) if email.contains('@') => Some(email),
        _ => None,
    })
}

pub async fn check(doctor: &Doctor<'_>) -> Vec<Finding> {
    let is_emulated = [Api::STORAGE, Api::BIGQUERY].iter().all(|api| api.emulator().is_some());
    vec![match &doctor.member.0 {
        _ if doctor.backend.is_local() => {
            Finding::new(Status::Skipped, SUBJECT, "without --project, all is local")
        }
        _ if is_emulated => Finding::new(Status::Skipped, SUBJECT, "the emulators need none"),
        Some(email) => Finding::new(Status::Ok, SUBJECT, format!("signed in as {email}")),
        None => Finding::new(Status::Ok, SUBJECT, "they give an access token"),
    }]
}
