//! What the BigQuery client makes of each reply, and of none.

use serde_json::json;

use super::*;
use crate::testing::fake::bigquery::{Call, Fault};

/// A table, and a job that would add one row to it.
async fn ready(bench: Bench) -> (Bench, JobRef, Job) {
    let bench = bench.with_table(spec(vec![id()])).await;
    let job = Job::Load(bench.load(&[r#"{"id":1}"#]).await);
    (bench, JobRef::fresh(), job)
}

fn submitted_ids(bench: &Bench) -> Vec<String> {
    let requests = bench.fake().requests(Call::InsertJob);
    requests.iter().map(|request| request.body["jobReference"]["jobId"].as_str().unwrap().into()).collect()
}

#[tokio::test]
async fn a_lost_or_stalled_reply_leaves_one_job_to_adopt() {
    for fault in [Fault::LoseReply, Fault::Hang] {
        let (bench, id, job) = ready(Bench::bigquery_with(None, Duration::from_secs(1))).await;
        bench.fake().script(Call::InsertJob, [fault]);
        assert_eq!(kind(bench.warehouse.submit(&id, &job).await), ErrorKind::Exists);
        assert_eq!(bench.warehouse.job(&id).await.unwrap(), Some(JobState::Succeeded));
        assert_eq!((bench.fake().jobs().len(), bench.ids().await), (1, vec![1]));
    }
}

#[tokio::test]
async fn a_lost_reply_to_a_table_call_applies_it_once() {
    let bench = Bench::bigquery();
    for call in [Call::InsertDataset, Call::PatchTable, Call::DeleteTable] {
        bench.fake().script(call, [Fault::LoseReply]);
    }
    bench.fake().script(Call::InsertTable, [Fault::Pass, Fault::LoseReply]);
    assert_eq!(kind(bench.warehouse.create_table(&orders(), &spec(vec![id()])).await), ErrorKind::Exists);
    let add = [Change::Add { parent: Vec::new(), field: Field::new("note", FieldType::String) }];
    let etag = bench.live().await.etag;
    assert_eq!(kind(bench.warehouse.alter_table(&orders(), &etag, &add).await), ErrorKind::Changed);
    assert_eq!(bench.live().await.spec.fields.len(), 2);
    bench.warehouse.drop_table(&orders()).await.unwrap();
    assert_eq!(bench.fake().table("staging.orders"), None);
}

#[tokio::test]
async fn a_409_for_a_job_that_failed_is_not_taken_for_success() {
    let (bench, id, job) = ready(Bench::bigquery()).await;
    bench.fake().script(Call::InsertJob, [Fault::FailJob("backendError")]);
    failure(bench.warehouse.submit(&id, &job).await.unwrap());
    assert_eq!(kind(bench.warehouse.submit(&id, &job).await), ErrorKind::Exists);
    assert_eq!(failure(bench.warehouse.job(&id).await.unwrap().unwrap()).kind, FailureKind::Transient);
    assert_eq!(bench.ids().await, [0; 0]);
}

#[tokio::test]
async fn a_brief_404_after_a_409_is_no_outcome() {
    let (bench, id, job) = ready(Bench::bigquery()).await;
    bench.fake().script(Call::InsertJob, [Fault::LoseReply]);
    bench.fake().script(Call::GetJob, [Fault::Refuse(404, "notFound")]);
    assert_eq!(kind(bench.warehouse.submit(&id, &job).await), ErrorKind::Exists);
    assert_eq!(bench.warehouse.job(&id).await.unwrap(), None);
    assert_eq!(bench.warehouse.job(&id).await.unwrap(), Some(JobState::Succeeded));
}

/// An error with `details`, whose `errors` Google's client drops.
fn with_details(status: u16, name: &str, reason: &str, detail: serde_json::Value) -> Fault {
    let error = json!({"code": status, "message": "no", "status": name, "errors": [{"reason": reason}], "details": [detail]});
    Fault::Reply(status, json!({"error": error}).to_string())
}

#[tokio::test]
async fn rate_limits_and_outages_are_repeated_under_the_same_id() {
    let help = json!({"@type": "type.googleapis.com/google.rpc.Help", "links": []});
    let info = json!({"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": "RATE_LIMIT_EXCEEDED"});
    for fault in [
        Fault::Refuse(403, "rateLimitExceeded"),
        Fault::Refuse(400, "jobRateLimitExceeded"),
        Fault::Refuse(400, "jobBackendError"),
        Fault::Refuse(500, "internalError"),
        Fault::Refuse(503, "backendError"),
        Fault::Reply(429, String::new()),
        Fault::Reply(502, "<html>Bad Gateway</html>".into()),
        Fault::Reply(200, "{\"jobRef".into()),
        with_details(403, "PERMISSION_DENIED", "rateLimitExceeded", help),
        with_details(403, "PERMISSION_DENIED", "rateLimitExceeded", info),
    ] {
        let (bench, id, job) = ready(Bench::bigquery()).await;
        bench.fake().script(Call::InsertJob, [fault.clone(), fault.clone()]);
        assert_eq!(bench.warehouse.submit(&id, &job).await.unwrap(), JobState::Succeeded, "{fault:?}");
        assert_eq!(submitted_ids(&bench), [id.id.as_str(); 3]);
    }
}

#[tokio::test]
async fn repeats_are_bounded_and_a_rate_limit_stays_an_outage() {
    let (bench, id, job) = ready(Bench::bigquery()).await;
    bench.fake().script(Call::InsertJob, vec![Fault::Refuse(403, "rateLimitExceeded"); 50]);
    assert_eq!(kind(bench.warehouse.submit(&id, &job).await), ErrorKind::Unavailable);
    assert_eq!(submitted_ids(&bench).len(), 1 + RETRIES);
}

#[tokio::test]
async fn what_a_repeat_cannot_fix_is_not_repeated() {
    for (fault, expected, fix) in [
        (Fault::Refuse(403, "quotaExceeded"), ErrorKind::Quota, "quotaExceeded"),
        (Fault::Refuse(403, "accessDenied"), ErrorKind::Denied, "roles/bigquery.jobUser"),
        (Fault::Refuse(401, "authError"), ErrorKind::Denied, "renew"),
        (Fault::Refuse(400, "invalid"), ErrorKind::Invalid, "HTTP 400"),
    ] {
        let (bench, id, job) = ready(Bench::bigquery()).await;
        bench.fake().script(Call::InsertJob, [fault]);
        let error = bench.warehouse.submit(&id, &job).await.unwrap_err();
        assert_eq!((error.kind, submitted_ids(&bench).len()), (expected, 1));
        assert!(error.to_string().contains(fix), "{error}");
    }
}

#[tokio::test]
async fn done_with_an_error_result_is_a_failure_of_its_kind() {
    for (reason, expected) in [
        ("invalid", FailureKind::Invalid),
        ("quotaExceeded", FailureKind::Quota),
        ("accessDenied", FailureKind::Denied),
        ("notFound", FailureKind::NotFound),
        ("rateLimitExceeded", FailureKind::Transient),
        ("stopped", FailureKind::Transient),
        ("somethingNew", FailureKind::Transient),
    ] {
        let (bench, id, job) = ready(Bench::bigquery()).await;
        bench.fake().keep_jobs_running(2);
        bench.fake().script(Call::InsertJob, [Fault::FailJob(reason)]);
        assert_eq!(bench.warehouse.submit(&id, &job).await.unwrap(), JobState::Running);
        assert_eq!(bench.warehouse.job(&id).await.unwrap(), Some(JobState::Running));
        assert_eq!(failure(bench.warehouse.job(&id).await.unwrap().unwrap()).kind, expected, "{reason}");
    }
}

#[tokio::test]
async fn errors_without_an_error_result_are_no_failure() {
    let bench = Bench::bigquery();
    let job = json!({"status": {"state": "DONE", "errors": [{"reason": "invalid", "message": "a warning"}]}});
    bench.fake().script(Call::GetJob, [Fault::Reply(200, job.to_string())]);
    assert_eq!(bench.warehouse.job(&JobRef::fresh()).await.unwrap(), Some(JobState::Succeeded));
}

#[tokio::test]
async fn an_upload_carries_on_from_what_was_kept_and_loads_once() {
    let bench = Bench::bigquery().with_table(spec(vec![id(), Field::new("pad", FieldType::String)])).await;
    let row = |id| format!(r#"{{"id":{id},"pad":"{}"}}"#, "x".repeat(1_500_000));
    let sources = vec![bench.file(&row(1)), bench.file(""), bench.file(&format!("{}\n{}\n", row(2), row(3)))];
    let (id, job) = (JobRef::fresh(), Job::Load(Load { sources, ..bench.load(&[]).await }));
    bench.fake().script(Call::UploadChunk, [Fault::KeepPart, Fault::Pass, Fault::LoseReply]);
    assert_eq!(kind(bench.warehouse.submit(&id, &job).await), ErrorKind::Exists);
    let loaded: Vec<_> = bench.fake().rows("staging.orders").iter().map(ToString::to_string).collect();
    assert!(loaded == [row(1), row(2), row(3)]);
}

#[tokio::test]
async fn a_query_whose_reply_is_lost_runs_once() {
    let bench = Bench::bigquery().with_table(spec(vec![id()])).await;
    bench.fake().script(Call::Query, [Fault::LoseReply]);
    bench.ask(&everything()).await.unwrap();
    assert_eq!((bench.fake().requests(Call::Query).len(), bench.fake().jobs().len()), (2, 1));
}

#[tokio::test]
async fn a_started_query_is_adopted_in_a_region_that_was_not_named() {
    let bench = Bench::bigquery();
    let table = json!({"schema": {"fields": [{"name": "id", "type": "INTEGER"}]}});
    bench.fake().add_table("staging.orders", "asia-east1", table, Vec::new());
    bench.fake().script(Call::InsertJob, [Fault::LoseReply]);
    bench.fake().script(Call::GetJob, [Fault::Refuse(404, "notFound")]);
    let job = bench.warehouse.start(&JobRef::fresh(), &everything()).await.unwrap();
    assert_eq!((job.location.as_deref(), bench.fake().jobs().len()), (Some("asia-east1"), 1));
}

#[tokio::test]
async fn a_row_that_does_not_fit_its_schema_is_an_error() {
    let bench = Bench::bigquery();
    let schema = json!({"fields": [{"name": "at", "type": "TIMESTAMP"}]});
    let rows = json!([{"f": [{"v": "1.7E9"}]}, {"f": []}, {"f": [{"v": []}]}]);
    let reply = json!({"jobComplete": true, "totalRows": "3", "schema": schema, "rows": rows});
    bench.fake().script(Call::GetQueryResults, [Fault::Reply(200, reply.to_string())]);
    let page = bench.warehouse.page(&JobRef::fresh(), &Position::default(), 3).await.unwrap().unwrap();
    assert_eq!(page.rows.map(kind).collect::<Vec<_>>(), [ErrorKind::Invalid; 3]);
}

#[tokio::test]
async fn a_statement_that_lost_against_another_is_repeated_and_a_wrong_one_is_not() {
    let bench = Bench::bigquery();
    for (message, expected) in [
        ("Could not serialize access to table t due to concurrent update", FailureKind::Transient),
        ("Unrecognized name: x", FailureKind::Invalid),
    ] {
        let status = json!({"state": "DONE", "errorResult": {"reason": "invalidQuery", "message": message}});
        bench.fake().script(Call::GetJob, [Fault::Reply(200, json!({"status": status}).to_string())]);
        assert_eq!(failure(bench.warehouse.job(&JobRef::fresh()).await.unwrap().unwrap()).kind, expected);
    }
}
