//! A configured table, ready for files.

use std::sync::Arc;

use crate::config::{Fill, OnTypeChange, Table, UnknownFields, Write};
use crate::convert::{Converter, SetupError};
use crate::ledger::{Budget, Method, WriteSpec};
use crate::schema::Field;

#[derive(Debug)]
pub struct Feed {
    pub table: Table,
    pub converter: Converter,
    pub budget: Budget,
}

impl Feed {
    pub fn new(table: Table, budget: Budget) -> Result<Arc<Self>, SetupError> {
        Ok(Arc::new(Self { converter: Converter::new(&table)?, table, budget }))
    }

    /// Whether the feed's columns depend on those that the table has by now.
    pub fn follows_live_table(&self) -> bool {
        self.table.on_type_change == OnTypeChange::Version || self.table.unknown_fields == UnknownFields::Add
    }

    /// The feed's table, given that the live one has the columns `live`.
    pub fn adapted_to(&self, live: &[Field]) -> Table {
        let mut table = self.table.clone();
        if table.on_type_change == OnTypeChange::Version {
            table = table.versioned(live);
        }
        if table.unknown_fields == UnknownFields::Add {
            table = table.with_live_columns(live);
        }
        table
    }

    /// What the ledger must know to write this feed's rows.
    pub fn write_spec(&self) -> WriteSpec {
        let method = match &self.table.write {
            Write::Append => Method::Append,
            Write::Replace { partition_path: None } => Method::Replace,
            Write::Replace { partition_path: Some(_) } => Method::ReplacePartition,
            Write::Merge(keys) => {
                let retired = self.table.columns.iter().filter(|column| column.fill == Fill::Nothing);
                let kept = retired.map(|column| column.field.name.clone()).collect();
                Method::Merge {
                    keys: keys.clone(),
                    kept,
                    scratch_dataset: self.table.scratch_dataset.clone(),
                }
            }
        };
        WriteSpec { spec: self.table.spec(), method }
    }
}
