//! The SQL of the jobs that remove rows or tables. The names of files reach it only as parameters.

use crate::schema::{Field, FieldType, Mode, SOURCE_OBJECT, TableId};
use crate::warehouse::count::any_partition;
use crate::warehouse::{Delete, Parameter, Query, Supersede, Value, quote};

// Aliases that no column is likely to have: in GoogleSQL a table's alias hides a column of its name.
pub const OLD: &str = "_bqloader_old";
pub const NEW: &str = "_bqloader_new";

pub fn table(project: &str, id: &TableId) -> String {
    quote(&format!("{}.{}.{}", id.project_or(project), id.dataset, id.name))
}

pub fn column_list(names: &[&str]) -> String {
    names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
}

pub fn insert_from_new(names: &[&str]) -> String {
    let values: Vec<_> = names.iter().map(|name| format!("{NEW}.{}", quote(name))).collect();
    format!("INSERT ({}) VALUES ({})", column_list(names), values.join(", "))
}

pub fn supersede(project: &str, job: &Supersede) -> Query {
    let names: Vec<_> = job.fields.iter().map(|field| field.name.as_str()).collect();
    let filter: String = job.filter_on.iter().map(|by| format!(" AND {}", any_partition(OLD, by))).collect();
    let sql = [
        format!("MERGE INTO {} AS {OLD}", table(project, &job.target)),
        format!("USING {} AS {NEW}", table(project, &job.source)),
        format!("ON FALSE{filter}"),
        format!(
            "WHEN NOT MATCHED BY SOURCE AND {OLD}.{SOURCE_OBJECT} IN UNNEST(@objects){filter} THEN DELETE"
        ),
        format!("WHEN NOT MATCHED THEN {}", insert_from_new(&names)),
    ];
    Query::new(sql.join("\n"), vec![texts("objects", job.objects.iter().cloned())])
}

pub fn delete(project: &str, job: &Delete) -> Query {
    let [object, generation] = job.columns.map(|name| format!("{OLD}.{}", quote(name)));
    let filter: String = job.filter_on.iter().map(|by| format!(" AND {}", any_partition(OLD, by))).collect();
    let sql = format!(
        "DELETE FROM {} AS {OLD} WHERE CONCAT(CAST({generation} AS STRING), ' ', {object}) IN UNNEST(@uploads){filter}",
        table(project, &job.table)
    );
    let uploads = job.uploads.iter().map(|(object, generation)| format!("{generation} {object}"));
    Query::new(sql, vec![texts("uploads", uploads)])
}

pub fn drop_table(project: &str, id: &TableId) -> Query {
    Query::new(format!("DROP TABLE IF EXISTS {}", table(project, id)), Vec::new())
}

fn texts(name: &str, values: impl Iterator<Item = String>) -> Parameter {
    let field = Field::new(name, FieldType::String).with_mode(Mode::Repeated);
    Parameter { field, value: Value::List(values.map(Value::Scalar).collect()) }
}
