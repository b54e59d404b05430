//! Matches filters and projections over a scan to the indexes of the scanned table.

use std::sync::Arc;

use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;

use super::{Attempt, Context, Decline, decline};
use crate::catalog::{KeptScanExec, can_gather, scanned_table};
use crate::exec::{IndexedRows, Pipeline};
use crate::{Expr, Plan};

/// `pipeline` over `scan`, by way of each index that is up to date. There is at least one.
pub(super) fn through_indexes(
    pipeline: &Pipeline,
    scan: &Plan,
    context: Context<'_>,
) -> Attempt<Vec<IndexedRows>> {
    if !KeptScanExec::unwrap(scan).is::<DataSourceExec>() {
        return Err(Decline::Unrelated);
    }
    let Some(table) = scanned_table(scan) else { return decline("the table has no index") };
    let schema = table.original_schema();
    let current: Vec<_> = context.indexes.iter().filter(|index| index.is_scanned_by(scan)).collect();
    if current.is_empty() {
        // A table keeps its schema's allocation through INSERT, UPDATE and DELETE.
        return match context.indexes.iter().find(|index| Arc::ptr_eq(index.rows.schema(), &schema)) {
            Some(stale) => decline(format!(
                "the table has changed since index {} was built; drop it and create it again",
                stale.name
            )),
            None => decline("the table has no index"),
        };
    }
    if let Some(field) = scan.schema().fields().iter().find(|field| !can_gather(field.data_type())) {
        return decline(format!(
            "column {} of type {} cannot be read out of order",
            field.name(),
            field.data_type()
        ));
    }
    let columns = table.projection().clone().unwrap_or_else(|| (0..schema.fields().len()).collect());
    let scanned =
        columns.iter().map(|&index| Arc::new(Column::new(schema.field(index).name(), index)) as Expr);
    let Some(inlined) = pipeline.inline(scanned.collect()) else {
        return decline("an expression is too large to analyse");
    };
    let through =
        |index| IndexedRows::new(index, columns.clone(), scan.schema(), pipeline.clone(), inlined.clone());
    Ok(current.into_iter().cloned().map(through).collect())
}
