//! Builds a query from a table's name and a few choices. Names are checked and quoted; values are bound.

use super::parameter;
use crate::schema::{Field, FieldType, Mode, TableId};
use crate::warehouse::{Parameter, Query, quote};

/// In GoogleSQL a table's own name would hide a column that has it too.
pub const ALIAS: &str = "_bqloader_rows";

const PREFIX: &str = "^=";
/// Each comes before those that it starts with.
const OPERATORS: [&str; 7] = [PREFIX, "!=", "<=", ">=", "=", "<", ">"];

#[derive(Clone, Debug, Default)]
pub struct Search {
    /// All of them, if there are none.
    pub columns: Vec<String>,
    /// Such as `price>=10`. A row must pass all.
    pub filters: Vec<String>,
    pub sort: Option<String>,
    pub descending: bool,
    pub limit: Option<i64>,
}

impl Search {
    /// `fields` are the columns of `table`.
    pub fn query(&self, table: &TableId, fields: &[Field]) -> Result<Query, String> {
        let columns = self.columns.iter().map(|name| Ok(quote(&column(fields, name.trim())?.name)));
        let columns = columns.collect::<Result<Vec<_>, String>>()?;
        let columns = if columns.is_empty() { "*".into() } else { columns.join(", ") };
        let mut sql = format!("SELECT {columns} FROM {} AS {ALIAS}", quote(&table.to_string()));
        let mut parameters = Vec::new();
        for (index, filter) in self.filters.iter().enumerate() {
            let (test, value) = condition(fields, filter, &format!("p{index}"))?;
            sql.extend([if index == 0 { " WHERE " } else { " AND " }, &test]);
            parameters.push(value);
        }
        if let Some(name) = &self.sort {
            let direction = if self.descending { "DESC" } else { "ASC" };
            sql.extend([" ORDER BY ", &quote(&comparable(column(fields, name)?)?.name), " ", direction]);
        }
        sql.extend(self.limit.map(|rows| format!(" LIMIT {rows}")));
        Ok(Query::new(sql, parameters))
    }
}

fn column<'a>(fields: &'a [Field], name: &str) -> Result<&'a Field, String> {
    Field::find(fields, name).ok_or_else(|| {
        let names: Vec<_> = fields.iter().map(|field| field.name.as_str()).collect();
        format!("the table has no column {name:?}; it has {}", names.join(", "))
    })
}

fn comparable(field: &Field) -> Result<&Field, String> {
    use FieldType::{Geography, Json, Range, Record};
    if field.mode == Mode::Repeated || matches!(field.kind, Record | Range | Json | Geography) {
        return Err(format!(
            "column {} is {}, which needs SQL to filter or sort by",
            field.name,
            field.type_label()
        ));
    }
    Ok(field)
}

/// The SQL of one filter, and its value as the parameter `name`.
fn condition(fields: &[Field], filter: &str, name: &str) -> Result<(String, Parameter), String> {
    // A column's name and a value may both hold an operator's characters.
    let readings = || {
        filter.char_indices().filter_map(|(at, _)| {
            let operator = OPERATORS.into_iter().find(|operator| filter[at..].starts_with(operator))?;
            Some((filter[..at].trim(), operator, &filter[at + operator.len()..]))
        })
    };
    let reading =
        readings().rfind(|(name, ..)| Field::find(fields, name).is_some()).or_else(|| readings().next());
    let (column_name, operator, value) = reading.ok_or_else(|| {
        format!("--where {filter:?} needs a column, one of {} and a value", OPERATORS.join(" "))
    })?;
    let field = comparable(column(fields, column_name)?)?;
    let quoted = quote(&field.name);
    let test = match (operator, field.kind) {
        // Unlike LIKE it has no wildcards to escape, and the first half lets BigQuery skip blocks.
        (PREFIX, FieldType::String) => {
            format!("{quoted} >= @{name} AND SUBSTR({quoted}, 1, LENGTH(@{name})) = @{name}")
        }
        (PREFIX, kind) => {
            return Err(format!("{PREFIX} needs a STRING column, and {} is {kind}", field.name));
        }
        _ => format!("{quoted} {operator} @{name}"),
    };
    let value = if field.kind == FieldType::String { value } else { value.trim() };
    Ok((
        test,
        parameter::typed(name, field.kind, value).map_err(|why| format!("column {}: {why}", field.name))?,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(search: &Search) -> Result<Query, String> {
        let columns = [
            ("Id", FieldType::Int64),
            ("a", FieldType::String),
            ("a>b", FieldType::Bool),
            ("j", FieldType::Json),
        ];
        search.query(&TableId::new("staging", "t"), &columns.map(|(name, kind)| Field::new(name, kind)))
    }

    fn filtered(filters: &[&str]) -> Search {
        Search { filters: filters.iter().map(|&filter| filter.into()).collect(), ..Search::default() }
    }

    #[test]
    fn names_come_from_the_schema_and_values_stay_out_of_the_sql() {
        let search = filtered(&["id >= 5", "a=x'=`", "a>b=true"]);
        let search = Search {
            columns: vec!["ID".into()],
            sort: Some("A".into()),
            descending: true,
            limit: Some(3),
            ..search
        };
        let query = build(&search).unwrap();
        let from = "SELECT `Id` FROM `staging.t` AS _bqloader_rows";
        assert_eq!(
            query.sql,
            format!("{from} WHERE `Id` >= @p0 AND `a` = @p1 AND `a>b` = @p2 ORDER BY `a` DESC LIMIT 3")
        );
        assert_eq!(
            query.parameters,
            ["p0:INT64:5", "p1::x'=`", "p2:BOOL:true"].map(|text| parameter::parse(text).unwrap())
        );
    }

    #[test]
    fn what_does_not_fit_the_table_is_refused() {
        for (search, expected) in [
            (filtered(&["name=1"]), "no column \"name\"; it has Id, a, a>b, j"),
            (filtered(&["id"]), "needs a column, one of"),
            (filtered(&["id=x"]), "column Id: \"x\" is not of type INT64"),
            (filtered(&["id^=1"]), "needs a STRING column"),
            (filtered(&["j=1"]), "column j is JSON"),
            (Search { sort: Some("id DESC".into()), ..Search::default() }, "no column \"id DESC\""),
            (Search { columns: vec!["*".into()], ..Search::default() }, "no column \"*\""),
        ] {
            let message = build(&search).unwrap_err();
            assert!(message.contains(expected), "{message}");
        }
    }
}
