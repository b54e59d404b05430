//! Matches filters and projections over a scan to the indexes of the scanned table.

use std::sync::Arc;

use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;

use super::{Attempt, Decline, decline};
use crate::catalog::{KeptScanExec, can_gather};
use crate::exec::{IndexedRows, Pipeline};
use crate::{Expr, Plan};

/// `pipeline` over `scan`, by way of each of the table's indexes. There is at least one.
pub(super) fn through_indexes(pipeline: &Pipeline, scan: &Plan) -> Attempt<Vec<IndexedRows>> {
    let Some(kept) = scan.downcast_ref::<KeptScanExec>().filter(|kept| !kept.indexes.is_empty()) else {
        return if scan.is::<DataSourceExec>() {
            decline("the table has no index")
        } else {
            Err(Decline::Unrelated)
        };
    };
    if let Some(field) = scan.schema().fields().iter().find(|field| !can_gather(field.data_type())) {
        return decline(format!(
            "column {} of type {} cannot be read out of order",
            field.name(),
            field.data_type()
        ));
    }
    let schema = scan.schema();
    let scanned = kept
        .columns
        .iter()
        .zip(schema.fields())
        .map(|(&index, field)| Arc::new(Column::new(field.name(), index)) as Expr);
    let Some(inlined) = pipeline.inline(scanned.collect()) else {
        return decline("an expression is too large to analyse");
    };
    let through = |segments: &Vec<_>| {
        IndexedRows::new(segments, kept.columns.clone(), scan.schema(), pipeline.clone(), inlined.clone())
    };
    Ok(kept.indexes.iter().map(through).collect())
}
