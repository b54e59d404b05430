//! Cuts row groups into zones, in each of which every field has one pair of bounds, and judges them.

use std::ops::Range;

use bonsai_index::internal::{Build, Values, Verdict, ZoneBounds, judge};
use bonsai_planner::internal::{Arena, Kinds};
use datafusion::arrow::array::{Array, ArrayRef, UInt32Array, new_null_array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;
use datafusion::datasource::table_schema::TableSchema;

use super::fields::{Bounded, FileScope, Origin};
use super::statistics::{RowGroup, Runs, numbers_of};
use crate::Expr;
use crate::encode::{Texts, as_numbers};
use crate::eval::{as_bytes, concatenated, is_text};
use crate::tasks::index_error;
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
        let zone = |ends: &[u64]| Zone { rows: ends[0]..ends[1], verdict: Verdict::Maybe };
        zones.push(starts.windows(2).map(zone).collect::<Vec<_>>());
    }
    let arrays = ends.iter().map(|ends| concatenated(&ends.arrays)).collect::<Result<Vec<_>>>()?;
    let build = &Build::default();
    let texts = Texts::new(arrays.iter().filter(|array| is_text(array.data_type())), build)?;
    let values = |array: &ArrayRef| match is_text(array.data_type()) {
        true => Values::new(&texts.ranker().rank(array, build)?).map_err(index_error),
        false => Values::new(array).map_err(index_error),
    };
    let bounds = |at: usize| {
        Ok(ZoneBounds::new(&values(&arrays[2 * at])?, &values(&arrays[2 * at + 1])?, &ends[2 * at].kinds))
    };
    let bounds = (0..fields.len()).map(bounds).collect::<Result<Vec<_>>>()?;

    let (mut arena, mut scope) = (Arena::default(), FileScope::of(table, fields, &texts));
    let predicate = translate_all(predicates, table.table_schema(), &mut arena, &mut scope);
    let verdicts = judge(arena, predicate, &bounds, zones.iter().map(Vec::len).sum()).map_err(index_error)?;
    zones.iter_mut().flatten().zip(verdicts).for_each(|(zone, verdict)| zone.verdict = verdict);
    Ok(zones)
}

impl RowGroup<'_> {
    /// The lower bounds, and the upper. The kinds are those of the first.
    fn bounds(self, field: &Bounded) -> [Runs; 2] {
        let anything = numbers_of(&field.data_type) | Kinds::NULL;
        let known = match &field.origin {
            Origin::Leaf(path) => self
                .of_leaf(path, |stored| {
                    *stored == field.data_type || is_text(stored) && is_text(&field.data_type)
                })
                // In a struct that is NULL, DataFusion reads a filler for a field that cannot be.
                .filter(|[runs, _]| {
                    self.footer.leaf(path).is_some_and(|(_, leaf)| leaf.is_nullable())
                        || runs.kinds.iter().all(|kinds| !kinds.intersects(Kinds::NULL))
                }),
            Origin::Partition(index) => self.partition_values.get(*index).and_then(|value| {
                let kinds = vec![if value.is_null() { Kinds::NULL } else { numbers_of(&field.data_type) }];
                let runs = Runs {
                    starts: vec![0],
                    ends: value.cast_to(&field.data_type).ok()?.to_array().ok()?,
                    kinds,
                };
                Some([runs.clone(), runs])
            }),
            Origin::Axis(column, axis) => self
                .of_axis(column, *axis)
                .map(|both| both.map(|runs| Runs { kinds: vec![anything; runs.starts.len()], ..runs })),
            Origin::Unknown => None,
        };
        known.unwrap_or_else(|| {
            [(); 2].map(|()| Runs {
                starts: vec![0],
                ends: new_null_array(&field.data_type, 1),
                kinds: vec![anything],
            })
        })
    }
}
