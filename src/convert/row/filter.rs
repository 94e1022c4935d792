//! `where`: whether a row is the table's.

use std::borrow::Cow;

use super::Row;
use super::lookup::plain;
use crate::config::Condition;
use crate::convert::SetupError;
use crate::convert::error::quoted;
use crate::convert::plan::{Kind, Plan};
use crate::convert::value::{Marks, Scalar, Wrote};
use crate::schema::FieldType;

/// A [`Condition`], with its values spelled as rows have them.
#[derive(Debug)]
pub struct Filter {
    slot: usize,
    kind: FieldType,
    values: Vec<Option<Vec<u8>>>,
    is_negated: bool,
}

impl Filter {
    pub fn new(plan: &Plan, condition: &Condition) -> Result<Self, SetupError> {
        let slot = plan.column(&condition.column)?;
        let field = &plan.table.columns[slot].field;
        // A column's `parse` is for the file's values, and does not apply here.
        let scalar = match &plan.slots[slot].kind {
            Kind::Scalar(hashed @ Scalar::Hashed(_)) => Some(hashed.clone()),
            _ => Scalar::new(field, None, &plan.table.timezone),
        };
        let typed = |text: &Option<String>| {
            let (Some(text), Some(scalar), mut json) = (text, &scalar, Vec::new()) else { return Ok(None) };
            match scalar.write(text.as_bytes(), Marks::PLAIN, &mut json) {
                Ok(Wrote::Null) => Ok(None),
                Ok(_) => Ok(Some(comparable(field.kind, &json).into_owned())),
                Err(why) => {
                    let reason = plan.slots[slot].bad_value(&quoted(text.as_bytes()), why).reason;
                    Err(SetupError(format!(
                        "the `where` of {}, column {}: {reason}",
                        plan.table.id, field.name
                    )))
                }
            }
        };
        let values = condition.values.iter().map(typed).collect::<Result<_, _>>()?;
        Ok(Self { slot, kind: field.kind, values, is_negated: condition.is_negated })
    }

    /// Whether `row`, which ends `rows`, meets the condition. A delete event has only some of the columns.
    pub fn keeps(&self, row: &Row, rows: &[u8]) -> bool {
        let value = row.value(self.slot, rows).map(|json| comparable(self.kind, json));
        (row.is_delete && value.is_none())
            || self.values.iter().any(|wanted| wanted.as_deref() == value.as_deref()) != self.is_negated
    }
}

/// The same bytes for any two spellings that rows can have of one value.
fn comparable(kind: FieldType, json: &[u8]) -> Cow<'_, [u8]> {
    use FieldType::{BigNumeric, DateTime, Float64, Int64, Numeric, Time, Timestamp};
    if !matches!(kind, Int64 | Float64 | Numeric | BigNumeric | Time | DateTime | Timestamp) {
        return plain(json);
    }
    let text = str::from_utf8(json).unwrap_or_default().trim_matches(['"', 'Z']);
    let text = match text {
        _ if kind == Float64
            && let Ok(number) = text.parse::<f64>() =>
        {
            return (number + 0.0).to_bits().to_le_bytes().to_vec().into();
        }
        _ if text.contains('.') => text.trim_end_matches('0').trim_end_matches('.'),
        _ => text,
    };
    match text {
        "-0" => b"0".into(),
        _ if text.contains(' ') => text.replace(' ', "T").into_bytes().into(),
        _ => text.as_bytes().into(),
    }
}
