//! BigQuery's fields, types and table layouts, and how two schemas compare.

mod compare;
mod field;
mod table;

pub use compare::{Change, Comparison, compare};
pub use field::{Field, FieldType, Mode, Rounding};
pub use table::{
    Granularity, Layout, MergeKeys, Partitioning, SOURCE_GENERATION, SOURCE_OBJECT, TableId, TableSpec,
};
