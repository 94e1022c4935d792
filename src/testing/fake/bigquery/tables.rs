//! Datasets and tables, and the rules for patching them.

use serde_json::{Value, json};

use super::reply::{Refusal, duplicate, ensure, invalid, not_found};
use super::{Deviation, Outcome, PROJECT, Request, State, list, text};

pub struct Table {
    pub resource: Value,
    pub rows: Vec<Value>,
}

impl Table {
    pub fn fields(&self) -> &[Value] {
        list(&self.resource["schema"]["fields"])
    }
}

impl State {
    fn stamp(&mut self, resource: &mut Value) {
        self.etags += 1;
        resource["etag"] = format!("etag{}==", self.etags).into();
    }

    pub(super) fn dataset(&self, name: &str) -> Outcome<&Value> {
        self.datasets.get(name).ok_or_else(|| not_found(&format!("Dataset {PROJECT}:{name}")))
    }

    pub(super) fn insert_dataset(&mut self, mut dataset: Value) -> Outcome {
        let name = text(&dataset, "/datasetReference/datasetId").to_owned();
        let is_legal = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        ensure(is_legal, format!("Invalid dataset ID {name:?}"))?;
        let name = dataset_name(&dataset["datasetReference"]);
        if self.datasets.contains_key(&name) {
            return Err(duplicate(&format!("Dataset {PROJECT}:{name}")));
        }
        if dataset["location"].is_null() {
            dataset["location"] = "US".into();
        }
        dataset["access"] = json!([{"role": "OWNER", "specialGroup": "projectOwners"}]);
        self.stamp(&mut dataset);
        self.datasets.insert(name, dataset.clone());
        Ok(dataset)
    }

    pub(super) fn delete_dataset(&mut self, name: &str) -> Outcome<()> {
        self.dataset(name)?;
        ensure(!self.tables.keys().any(|table| table.starts_with(&format!("{name}."))), "Dataset is in use")?;
        self.datasets.remove(name);
        Ok(())
    }

    /// The addresses of groups are those that start with `team`.
    pub(super) fn patch_dataset(&mut self, name: &str, request: &Request) -> Outcome {
        let mut dataset = patched(self.dataset(name)?, request)?;
        for entry in list(&dataset["access"]) {
            let (group, user) = (text(entry, "/groupByEmail"), text(entry, "/userByEmail"));
            ensure(
                (group.is_empty() || group.starts_with("team")) && !user.starts_with("team"),
                "No such principal",
            )?;
        }
        self.stamp(&mut dataset);
        self.datasets.insert(name.into(), dataset.clone());
        Ok(dataset)
    }

    pub(super) fn table(&mut self, name: &str) -> Outcome<&mut Table> {
        self.tables.get_mut(name).ok_or_else(|| not_found(&format!("Table {PROJECT}:{name}")))
    }

    pub(super) fn add_table(
        &mut self,
        name: &str,
        location: &str,
        mut resource: Value,
        rows: Vec<Value>,
    ) -> Outcome<()> {
        let (dataset, table) = name.rsplit_once('.').unwrap();
        let (project, id) = dataset.split_once('.').unwrap_or((PROJECT, dataset));
        resource["tableReference"] = json!({"projectId": project, "datasetId": id, "tableId": table});
        if !self.datasets.contains_key(dataset) {
            self.insert_dataset(
                json!({"datasetReference": resource["tableReference"], "location": location}),
            )?;
        }
        self.insert_table(dataset, resource)?;
        self.table(name).map(|table| table.rows = rows)
    }

    pub(super) fn insert_table(&mut self, dataset: &str, mut resource: Value) -> Outcome {
        resource["location"] = self.dataset(dataset)?["location"].clone();
        let name = full_name(&resource["tableReference"])?;
        ensure(
            name.starts_with(&format!("{dataset}.")) && !name.contains('$'),
            format!("Invalid table ID {name}"),
        )?;
        if self.tables.contains_key(&name) {
            return Err(duplicate(&format!("Table {PROJECT}:{name}")));
        }
        check_table(&mut resource)?;
        if self.deviations.contains(&Deviation::DeniesPolicyTags)
            && resource["schema"].to_string().contains("policyTags")
        {
            return Err(Refusal::new(403, "accessDenied", "Permission bigquery.tables.setCategory denied"));
        }
        if let Some(Value::String(key)) = resource.pointer_mut("/encryptionConfiguration/kmsKeyName") {
            ensure(!key.contains("/cryptoKeyVersions/"), "Malformed Cloud KMS crypto key")?;
            key.push_str("/cryptoKeyVersions/1");
        }
        self.stamp(&mut resource);
        self.tables.insert(name, Table { resource: resource.clone(), rows: Vec::new() });
        Ok(resource)
    }

    pub(super) fn patch_table(&mut self, name: &str, request: &Request) -> Outcome {
        let table = self.table(name)?;
        let mut resource = patched(&table.resource, request)?;
        check_table(&mut resource)?;
        check_change(table.fields(), list(&resource["schema"]["fields"]))?;
        for fixed in ["/timePartitioning/type", "/timePartitioning/field", "/rangePartitioning"] {
            ensure(resource.pointer(fixed) == table.resource.pointer(fixed), "Cannot change partitioning")?;
        }
        self.stamp(&mut resource);
        self.table(name)?.resource = resource.clone();
        Ok(resource)
    }

    /// A copy over a table keeps what that has of its own, and cannot change how it is laid out.
    pub(super) fn copy(&mut self, job: &Value) -> Outcome<()> {
        ensure(job["writeDisposition"] == "WRITE_TRUNCATE", "Only a copy that replaces is faked")?;
        let source = self.table(&full_name(&job["sourceTables"][0])?)?;
        let (source, rows, name) =
            (source.resource.clone(), source.rows.clone(), full_name(&job["destinationTable"])?);
        const LAYOUT: [&str; 3] = ["timePartitioning", "rangePartitioning", "clustering"];
        let Some(target) = self.tables.get_mut(&name) else {
            let kept = LAYOUT.into_iter().chain(["schema"]).filter(|&key| !source[key].is_null());
            return self.add_table(&name, "", kept.map(|key| (key, source[key].clone())).collect(), rows);
        };
        let fits = LAYOUT.iter().all(|&key| target.resource[key] == source[key]);
        ensure(fits, "Incompatible table partitioning specification")?;
        (target.resource["schema"], target.rows) = (source["schema"].clone(), rows);
        Ok(())
    }

    /// The policy is kept in the table's resource, so it goes when the table does.
    pub(super) fn iam_policy(&mut self, name: &str, request: &Request) -> Outcome {
        let (name, method) = name.split_once(':').unwrap();
        let table = &mut self.table(name)?.resource;
        if method == "setIamPolicy" {
            table["iamPolicy"] = request.body["policy"].clone();
        }
        Ok(Some(table["iamPolicy"].clone()).filter(Value::is_object).unwrap_or(json!({"etag": "ACAB"})))
    }

    pub(super) fn delete_table(&mut self, name: &str) -> Outcome<()> {
        self.table(name)?;
        self.tables.remove(name);
        Ok(())
    }
}

/// `dataset.table`, with any decorator.
pub fn full_name(reference: &Value) -> Outcome<String> {
    ensure(reference["projectId"].is_string(), "A table reference needs a project")?;
    Ok(format!("{}.{}", dataset_name(reference), text(reference, "/tableId")))
}

pub fn dataset_name(reference: &Value) -> String {
    in_project(text(reference, "/projectId"), text(reference, "/datasetId"))
}

pub fn in_project(project: &str, name: &str) -> String {
    if project == PROJECT { name.into() } else { format!("{project}.{name}") }
}

fn patched(old: &Value, request: &Request) -> Outcome {
    if request.if_match.as_ref().is_some_and(|etag| old["etag"] != *etag) {
        return Err(Refusal::new(412, "conditionNotMet", "Precondition check failed."));
    }
    let mut new = old.clone();
    merge(&mut new, &request.body);
    Ok(new)
}

/// Objects are merged; an array, and so a list of columns, is replaced whole.
fn merge(old: &mut Value, patch: &Value) {
    match patch.as_object().filter(|_| old.is_object()) {
        Some(members) => members.iter().for_each(|(key, value)| merge(&mut old[key], value)),
        None => *old = patch.clone(),
    }
}

pub fn find<'a>(fields: &'a [Value], name: &str) -> Option<&'a Value> {
    fields.iter().find(|field| text(field, "/name").to_lowercase() == name.to_lowercase())
}

/// A column's type, in the spelling that BigQuery answers with.
pub fn kind(field: &Value) -> &str {
    match text(field, "/type") {
        "INT64" => "INTEGER",
        "FLOAT64" => "FLOAT",
        "BOOL" => "BOOLEAN",
        "STRUCT" => "RECORD",
        other => other,
    }
}

pub fn mode(field: &Value) -> &str {
    field["mode"].as_str().unwrap_or("NULLABLE")
}

fn check_table(table: &mut Value) -> Outcome<()> {
    check_columns(&mut table["schema"]["fields"])?;
    let fields = list(&table["schema"]["fields"]);
    let is_one_of = |name: &Value, kinds: &[&str]| {
        let Some(name) = name.as_str() else { return true };
        find(fields, name).is_some_and(|field| kinds.contains(&kind(field)) && mode(field) != "REPEATED")
    };
    let (time, range) = (&table["timePartitioning"], &table["rangePartitioning"]);
    ensure(time.is_null() || range.is_null(), "A table has one kind of partitioning")?;
    ensure(is_one_of(&time["field"], &["DATE", "DATETIME", "TIMESTAMP"]), "Invalid time partitioning field")?;
    ensure(is_one_of(&range["field"], &["INTEGER"]), "Invalid range partitioning field")?;
    let is_partitioned = !(time.is_null() && range.is_null());
    ensure(is_partitioned || table["requirePartitionFilter"] != true, "Only partitions can be required")?;
    let clustering = list(&table["clustering"]["fields"]);
    let can_cluster = |name: &Value| {
        find(fields, name.as_str().unwrap_or_default())
            .is_some_and(|field| text(field, "/collation").is_empty())
    };
    ensure(clustering.len() <= 4 && clustering.iter().all(can_cluster), "Invalid clustering fields")
}

fn check_columns(fields: &mut Value) -> Outcome<()> {
    let before = list(fields).to_vec();
    for (index, field) in fields.as_array_mut().into_iter().flatten().enumerate() {
        let name = text(field, "/name").to_owned();
        ensure(find(&before[..index], &name).is_none(), format!("Field {name} already exists in schema"))?;
        field["type"] = kind(field).to_owned().into();
        // An enum is taken by its number too.
        if let Some(number) = field["roundingMode"].as_u64() {
            field["roundingMode"] =
                ["ROUND_HALF_AWAY_FROM_ZERO", "ROUND_HALF_EVEN"][number as usize - 1].into();
        }
        let has_members = !list(&field["fields"]).is_empty();
        ensure(
            has_members == (field["type"] == "RECORD"),
            format!("Field {name}: only a RECORD has fields"),
        )?;
        let has_default = |member: &Value| member["defaultValueExpression"].is_string();
        ensure(!list(&field["fields"]).iter().any(has_default), "Only a top-level field has a default")?;
        field.get_mut("fields").map_or(Ok(()), check_columns)?;
    }
    Ok(())
}

fn check_change(old: &[Value], new: &[Value]) -> Outcome<()> {
    for before in old {
        let name = text(before, "/name");
        let after =
            find(new, name).ok_or_else(|| invalid(format!("Field {name} is missing in new schema")))?;
        ensure(kind(before) == kind(after), format!("Field {name} has changed type"))?;
        let is_relaxed = (mode(before), mode(after)) == ("REQUIRED", "NULLABLE");
        ensure(mode(before) == mode(after) || is_relaxed, format!("Field {name} has changed mode"))?;
        for attribute in ["precision", "scale", "maxLength", "collation", "rangeElementType"] {
            ensure(before[attribute] == after[attribute], format!("Field {name} has changed {attribute}"))?;
        }
        check_change(list(&before["fields"]), list(&after["fields"]))?;
    }
    let mut added = new.iter().filter(|field| find(old, text(field, "/name")).is_none());
    ensure(added.all(|field| mode(field) != "REQUIRED"), "Cannot add required fields to an existing schema")
}
