//! Runs a job and records how it ended, in one transaction.

use rusqlite::{Connection, OptionalExtension as _, params};

use super::load::{self, JobError};
use super::{catalog, invalid, merge, query, statements};
use crate::warehouse::{Error, ErrorKind, Failure, FailureKind, Job, JobState, Result};

pub fn find(db: &Connection, id: &str) -> Result<Option<JobState>> {
    let mut select = db.prepare_cached("SELECT failure FROM _bqloader_jobs WHERE id = ?")?;
    let Some(failure) = select.query_row([id], |row| row.get::<_, Option<String>>(0)).optional()? else {
        return Ok(None);
    };
    let failure = failure.as_deref().map(serde_json::from_str).transpose();
    let failure =
        failure.map_err(|cause| invalid(format!("the record of job {id} is damaged")).caused_by(cause))?;
    Ok(Some(failure.map_or(JobState::Succeeded, JobState::Failed)))
}

pub fn run(db: &Connection, id: &str, job: &Job) -> Result<JobState> {
    if find(db, id)?.is_some() {
        return Err(Error::new(ErrorKind::Exists, format!("job {id} exists already")));
    }
    db.execute_batch("SAVEPOINT job")?;
    let outcome = match job {
        Job::Load(job) => load::run(db, job),
        Job::Merge(job) => merge::run(db, job).map_err(JobError::from),
        Job::RaiseVersions(job, versions) => merge::raise_versions(db, job, versions).map_err(JobError::from),
        Job::Supersede(job) => statements::supersede(db, job).map_err(JobError::from),
        Job::Delete(job) => statements::delete(db, job).map_err(JobError::from),
        Job::Copy { source, target, .. } => statements::copy(db, source, target).map_err(JobError::from),
        Job::Drop(table) => catalog::remove(db, table).map_err(JobError::from),
        Job::Statement(statement) => query::run_in_job(db, statement).map_err(JobError::from),
        Job::Fence => Err(invalid(Failure::FENCE).into()),
    };
    let failure = outcome.err().map(failure).transpose()?;
    if failure.is_some() {
        db.execute_batch("ROLLBACK TO job")?;
    }
    let record =
        failure.as_ref().map(|failure| serde_json::to_string(failure).expect("a failure is plain data"));
    db.execute("INSERT INTO _bqloader_jobs (id, failure) VALUES (?, ?)", params![id, record])?;
    Ok(failure.map_or(JobState::Succeeded, JobState::Failed))
}

/// A fault of the machine, such as a full disk, is no outcome: the job has not run.
fn failure(JobError { error, blamed }: JobError) -> Result<Failure> {
    let kind = match error.kind {
        ErrorKind::NotFound => FailureKind::NotFound,
        ErrorKind::Denied => FailureKind::Denied,
        ErrorKind::Invalid | ErrorKind::Exists => FailureKind::Invalid,
        ErrorKind::Unavailable | ErrorKind::Quota | ErrorKind::Changed => return Err(error),
    };
    Ok(Failure { kind, message: error.to_string(), blamed: blamed.into_iter().collect() })
}
