//! Cuts row groups into zones, in each of which every field has one pair of bounds, and judges them.

use std::ops::Range;

use bonsai_index::internal::{Build, Values, Verdict, ZoneBounds, judge};
use bonsai_planner::internal::{Arena, Kinds};
use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::compute::{concat, take};
use datafusion::common::Result;
use datafusion::datasource::table_schema::TableSchema;

use super::fields::{Bounded, FileScope};
use super::statistics::{RowGroup, Runs};
use crate::Expr;
use crate::encode::{Texts, as_bytes, as_numbers, is_text};
use crate::exec::index_error;
use crate::translate::translate_all;

/// Some of a row group's rows.
pub(super) struct Zone {
    pub rows: Range<u64>,
    pub verdict: Verdict,
}

/// One field's lower or upper bounds, zone by zone.
#[derive(Clone, Default)]
struct Ends {
    arrays: Vec<ArrayRef>,
    kinds: Vec<Kinds>,
}

impl Ends {
    fn extend(&mut self, runs: &Runs, zone_starts: &[u64]) -> Result<()> {
        let run_at = |&row: &u64| runs.starts.partition_point(|&start| start <= row) as u32 - 1;
        let of_zone = UInt32Array::from_iter_values(zone_starts.iter().map(run_at));
        let ends = take(&runs.ends, &of_zone, None)?;
        self.arrays.push(if is_text(ends.data_type()) { as_bytes(&ends) } else { as_numbers(&ends) }?);
        self.kinds.extend(of_zone.values().iter().map(|&run| runs.kinds[run as usize]));
        Ok(())
    }
}

/// The zones of each of `groups`, none of which is empty.
pub(super) fn judge_all(
    predicates: &[Expr],
    table: &TableSchema,
    fields: &[Bounded],
    groups: &[RowGroup<'_>],
) -> Result<Vec<Vec<Zone>>> {
    if groups.is_empty() {
        return Ok(Vec::new());
    }
    let (mut ends, mut zones) = (vec![Ends::default(); 2 * fields.len()], Vec::new());
    for group in groups {
        let runs: Vec<Runs> = fields.iter().flat_map(|field| group.bounds(field)).collect();
        let mut starts: Vec<u64> = runs.iter().flat_map(|runs| &runs.starts).copied().chain([0]).collect();
        starts.sort_unstable();
        starts.dedup();
        ends.iter_mut().zip(&runs).try_for_each(|(ends, runs)| ends.extend(runs, &starts))?;
        starts.push(group.rows());
        zones.push(
            starts
                .windows(2)
                .map(|ends| Zone { rows: ends[0]..ends[1], verdict: Verdict::Maybe })
                .collect::<Vec<_>>(),
        );
    }
    let joined =
        |ends: &Ends| Ok(concat(&ends.arrays.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?);
    let (arrays, build) = (ends.iter().map(joined).collect::<Result<Vec<_>>>()?, &Build::default());
    let texts = Texts::new(arrays.iter().filter(|array| is_text(array.data_type())), build)?;
    let values = |array: &ArrayRef| match is_text(array.data_type()) {
        true => Values::new(&texts.ranker().rank(array, build)?).map_err(index_error),
        false => Values::new(array).map_err(index_error),
    };
    let bounds = |at: usize| {
        Ok(ZoneBounds::new(&values(&arrays[2 * at])?, &values(&arrays[2 * at + 1])?, &ends[2 * at].kinds))
    };
    let bounds = (0..fields.len()).map(bounds).collect::<Result<Vec<_>>>()?;

    let mut arena = Arena::default();
    let predicate = translate_all(
        predicates,
        table.table_schema(),
        &mut arena,
        &mut FileScope::of(table, fields, &texts),
    );
    let verdicts = judge(arena, predicate, &bounds, zones.iter().map(Vec::len).sum()).map_err(index_error)?;
    zones.iter_mut().flatten().zip(verdicts).for_each(|(zone, verdict)| zone.verdict = verdict);
    Ok(zones)
}
