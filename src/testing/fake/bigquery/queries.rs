//! Queries and the pages of their results.

use std::sync::Arc;

use serde_json::{Value, json};

use super::jobs::Job;
use super::reply::{Refusal, ensure, not_found};
use super::tables::Table;
use super::{Deviation, Fault, Outcome, PROJECT, Request, State, integer, list, text, wire};

/// The dataset of the tables that hold results. Each is named after its job.
pub const ANONYMOUS: &str = "_anonymous";

/// What every query is said to process.
const BYTES: i64 = 10 << 20;

/// BigQuery ends a page at this size.
const PAGE_BYTES: usize = 10_000_000;

/// The result of a query.
#[derive(Clone)]
pub struct Answer {
    pub fields: Vec<Value>,
    pub total: usize,
    /// The row at an index, as it would be loaded.
    pub row: Arc<dyn Fn(usize) -> Value + Send + Sync>,
}

impl Answer {
    /// `fields` is a list of columns as the API describes them.
    pub fn of(fields: Value, rows: Vec<Value>) -> Self {
        Self::generated(fields, rows.len(), move |index| rows[index].clone())
    }

    pub fn generated(
        fields: Value,
        total: usize,
        row: impl Fn(usize) -> Value + Send + Sync + 'static,
    ) -> Self {
        Self { fields: list(&fields).to_vec(), total, row: Arc::new(row) }
    }

    pub fn rows(&self) -> Vec<Value> {
        (0..self.total).map(&*self.row).collect()
    }
}

fn invalid_query(message: impl Into<String>) -> Refusal {
    Refusal::new(400, "invalidQuery", message)
}

impl State {
    /// `jobs.query`.
    pub(super) fn query(&mut self, request: &Request) -> Outcome {
        let body = &request.body;
        let request_id =
            body["requestId"].as_str().map_or(format!("anonymous_{}", self.jobs.len()), str::to_owned);
        ensure(request_id.len() <= 36, "requestId is too long")?;
        for key in ["destinationTable", "priority", "createDisposition"] {
            ensure(body[key].is_null(), format!("jobs.query takes no {key}"))?;
        }
        let id = format!("job_{request_id}");
        let job = match self.jobs.iter().position(|job| job.resource["jobReference"]["jobId"] == id) {
            Some(repeated) => &mut self.jobs[repeated],
            None => {
                let reference = json!({"projectId": PROJECT, "jobId": id, "location": body["location"]});
                let resource = json!({"jobReference": reference, "configuration": {"query": body}});
                self.create_job(resource, None, &request.fault)?
            }
        };
        let size = integer(&body["maxResults"]).map(|size| size as usize);
        page(job, 0, size, body["formatOptions"]["useInt64Timestamp"] == true, &request.fault)
    }

    /// `jobs.getQueryResults`.
    pub(super) fn query_results(&mut self, id: &str, request: &Request) -> Outcome {
        let parameter = |name: &str| request.query.get(name).map(String::as_str);
        ensure(parameter("pageToken").and(parameter("startIndex")).is_none(), "Give a token or an index")?;
        let token =
            parameter("pageToken").map(|token| token.strip_prefix("row+/=").expect("a token of this fake"));
        let start = token.or(parameter("startIndex")).map_or(0, |row| row.parse().unwrap());
        let size = parameter("maxResults").map(|size| size.parse().unwrap());
        let in_micros = parameter("formatOptions.useInt64Timestamp") == Some("true");
        page(self.job(id, request)?, start, size, in_micros, &request.fault)
    }

    pub(super) fn dry_run(&mut self, mut job: Value) -> Outcome {
        self.locate(&mut job)?;
        let fields = self.evaluate(&job["configuration"]["query"])?.fields;
        let query = json!({"totalBytesProcessed": BYTES.to_string(), "schema": {"fields": fields}});
        job["statistics"] = json!({"query": query});
        job["jobReference"].as_object_mut().unwrap().remove("jobId");
        Ok(job)
    }

    pub(super) fn run_query(&mut self, job: &mut Job) -> Outcome<()> {
        let query = job.resource["configuration"]["query"].clone();
        let answer = self.evaluate(&query)?;
        let is_same = |job: &Job| {
            let earlier = &job.resource["configuration"]["query"];
            job.result.is_some() && ["query", "queryParameters"].iter().all(|key| earlier[key] == query[key])
        };
        let has_destination = query["destinationTable"].is_object();
        let is_cached = query["useQueryCache"] != false && !has_destination && self.jobs.iter().any(is_same);
        if !is_cached && integer(&query["maximumBytesBilled"]).is_some_and(|limit| limit < BYTES) {
            return Err(Refusal::new(
                400,
                "bytesBilledLimitExceeded",
                "Query exceeded limit for bytes billed",
            ));
        }
        if has_destination {
            self.write(&query, &answer.fields, answer.rows(), "WRITE_EMPTY")?;
        } else if query["createDisposition"] == "CREATE_NEVER" && !is_cached {
            return Err(not_found("Table for a cached result"));
        } else {
            let table = json!({"projectId": PROJECT, "datasetId": ANONYMOUS, "tableId": job.resource["jobReference"]["jobId"]});
            job.resource["configuration"]["query"]["destinationTable"] = table;
        }
        job.resource["statistics"] = json!({"query": {"cacheHit": is_cached}});
        job.result = Some(Arc::new(answer));
        Ok(())
    }

    pub(super) fn whole_table(&mut self, name: &str) -> Outcome<Answer> {
        let table = self.table(name)?;
        Ok(Answer::of(table.fields().into(), table.rows.clone()))
    }

    fn evaluate(&mut self, query: &Value) -> Outcome<Answer> {
        let sql = text(query, "/query");
        if query["useLegacySql"] != false {
            return Err(invalid_query("This is not legacy SQL"));
        }
        ensure(
            query["parameterMode"].is_string() != list(&query["queryParameters"]).is_empty(),
            "Bad parameterMode",
        )?;
        if let Some((_, answer)) = self.answers.iter().rfind(|(text, _)| sql.contains(text)) {
            return Ok(answer.clone());
        }
        let quoted: Vec<_> = sql.split('`').skip(1).step_by(2).collect();
        let tables = quoted.iter().filter(|name| name.matches('.').count() == 2);
        let tables: Vec<_> = tables.map(|name| name.trim_start_matches(&format!("{PROJECT}."))).collect();
        match (&quoted[..], &tables[..]) {
            ([name], _) if sql == format!("SELECT * FROM `{name}`") => self.whole_table(name),
            (_, [target, source, ..]) if sql.starts_with("MERGE") => self.merge(sql, target, source),
            (_, [table]) if sql.starts_with("DROP TABLE IF EXISTS") => {
                self.tables.remove(*table);
                Ok(Answer::of(Value::Null, Vec::new()))
            }
            ([name], _) if sql.starts_with("CREATE ROW ACCESS POLICY") => {
                self.table(name)?.resource["rowAccessPolicies"] = json!([{"filterPredicate": "TRUE"}]);
                Ok(Answer::of(Value::Null, Vec::new()))
            }
            _ if sql.starts_with("SELECT ERROR(") => {
                Err(invalid_query(sql.split('\'').nth(1).unwrap_or_default()))
            }
            ([name], _) if sql.starts_with("SELECT COUNT(*) AS n FROM") => {
                let rows = self.table(name)?.rows.len();
                Ok(Answer::of(json!([{"name": "n", "type": "INTEGER"}]), vec![json!({"n": rows})]))
            }
            _ => Err(invalid_query(format!("No answer is set for: {sql}"))),
        }
    }

    /// Upserts by the first key, if the staged rows are all that the statement reads.
    fn merge(&mut self, sql: &str, target: &str, source: &str) -> Outcome<Answer> {
        let is_plain =
            sql.contains("USING (SELECT * FROM") && !self.deviations.contains(&Deviation::SkipsMerges);
        let staged = self.table(source)?.rows.clone();
        let Table { resource: target, rows } = self.table(target)?;
        let by =
            ["timePartitioning", "rangePartitioning"].iter().find_map(|kind| target[kind]["field"].as_str());
        let condition = sql.lines().find(|line| line.starts_with("ON ")).unwrap_or_default();
        let filter = format!("`{}` IS NOT NULL", by.unwrap_or("_PARTITIONTIME"));
        if target["requirePartitionFilter"] == true && !condition.contains(&filter) {
            return Err(invalid_query(
                "Cannot query over the table without a filter for partition elimination",
            ));
        }
        let key = condition.split('`').nth(1).unwrap_or_default();
        for mut row in staged.into_iter().filter(|_| is_plain) {
            row.as_object_mut().unwrap().retain(|name, _| !name.starts_with("_bqloader_"));
            rows.retain(|old| old[key] != row[key]);
            rows.push(row);
        }
        Ok(Answer::of(Value::Null, Vec::new()))
    }
}

fn page(job: &mut Job, start: usize, size: Option<usize>, in_micros: bool, fault: &Fault) -> Outcome {
    let reference = job.resource["jobReference"].clone();
    if job.is_running() {
        return Ok(json!({"jobReference": reference, "jobComplete": false}));
    }
    job.failure.clone().map_or(Ok(()), Err)?;
    let answer =
        job.result.as_ref().ok_or_else(|| not_found(&format!("Table {PROJECT}:{ANONYMOUS}.result")))?;
    let size = if matches!(fault, Fault::EmptyPage) { 0 } else { size.unwrap_or(usize::MAX) };
    let mut bytes = 0;
    let rows = (start..answer.total)
        .take(size)
        .map(|index| wire::record(&answer.fields, &(answer.row)(index), in_micros));
    let rows = rows.take_while(|row| {
        let has_room = bytes < PAGE_BYTES;
        bytes += row.to_string().len();
        has_room
    });
    let rows: Vec<_> = rows.collect();
    let (end, is_cached) = (start + rows.len(), job.resource["statistics"]["query"]["cacheHit"] == true);
    let mut reply = json!({
        "jobReference": reference,
        "jobComplete": true,
        "schema": {"fields": answer.fields},
        "totalRows": answer.total.to_string(),
        "totalBytesProcessed": if is_cached { 0 } else { BYTES }.to_string(),
        "cacheHit": is_cached,
    });
    if !rows.is_empty() {
        reply["rows"] = rows.into();
    }
    if end < answer.total {
        reply["pageToken"] = format!("row+/={end}").into();
    }
    Ok(reply)
}
