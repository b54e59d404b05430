//! Finds the expressions of a predicate that a file's statistics may bound, which are its *fields*. Cuts row groups
//! into zones, in each of which every field has one pair of bounds, and judges them.

use std::ops::Range;

use bonsai_index::internal::{Build, Verdict, ZoneBounds, judge};
use bonsai_planner::internal::{Arena, ExprId, Field, Kinds, Side};
use datafusion::arrow::array::{Array, ArrayRef, UInt32Array, new_null_array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::functions::core::getfield::GetFieldFunc;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::Column;

use super::statistics::{RowGroup, Runs, numbers_of};
use crate::Expr;
use crate::encode::{Part, Texts, as_numbers, held_type};
use crate::eval::{
    as_bytes, concatenated, constant_text, has_late_value, is_text, is_uniform, label, plain_type,
};
use crate::tasks::index_error;
use crate::translate::{Scope, translate_all};

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Origin {
    /// A column of the files, or a field of one that is a struct.
    Leaf(Vec<String>),
    /// A value that is the same throughout each file.
    Partition(usize),
    /// A coordinate of a geometry column's shapes, on this axis.
    Axis(String, usize),
    Unknown,
}

#[derive(Debug, Clone)]
pub(super) struct Bounded {
    expr: Expr,
    pub origin: Origin,
    data_type: DataType,
}

impl Bounded {
    /// `None` unless it is a column of floats.
    pub fn float_path(&self) -> Option<&[String]> {
        match &self.origin {
            Origin::Leaf(path) if self.data_type.is_floating() => Some(path),
            _ => None,
        }
    }
}

/// `predicates` as one condition, and its fields. Until the query runs, a subquery's value is one.
pub(super) fn find_fields(predicates: &[Expr], table: &TableSchema) -> Result<(Arena, ExprId, Vec<Bounded>)> {
    let (mut arena, texts) = (Arena::default(), Texts::new([].into_iter(), &Build::default())?);
    let mut scope = FileScope { table, fields: Vec::new(), texts: &texts, is_open: true };
    let predicate = translate_all(predicates, table.table_schema(), &mut arena, &mut scope);
    Ok((arena, predicate, scope.fields))
}

struct FileScope<'a> {
    table: &'a TableSchema,
    fields: Vec<Bounded>,
    texts: &'a Texts,
    /// Whether it may add to `fields`.
    is_open: bool,
}

impl FileScope<'_> {
    fn path(&self, expr: &Expr) -> Option<Vec<String>> {
        if let Some(column) = expr.downcast_ref::<Column>() {
            return Some(vec![self.table.file_schema().fields().get(column.index())?.name().clone()]);
        }
        let (whole, names) =
            ScalarFunctionExpr::try_downcast_func::<GetFieldFunc>(expr.as_ref())?.args().split_first()?;
        let name = |name: &Expr| constant_text(name).map(str::to_owned);
        self.path(whole)?.into_iter().map(Some).chain(names.iter().map(name)).collect()
    }

    fn origin(&self, expr: &Expr) -> Option<Origin> {
        if is_uniform(expr) && has_late_value(expr) {
            return Some(Origin::Unknown);
        }
        if let Some((geometry, Part::Plane(index))) = Part::within(expr) {
            let [name] = self.path(geometry)?.try_into().ok()?;
            return Some(if index < 4 { Origin::Axis(name, index % 2) } else { Origin::Unknown });
        }
        let file_columns = self.table.file_schema().fields().len();
        match expr.downcast_ref::<Column>().and_then(|column| column.index().checked_sub(file_columns)) {
            Some(index) => {
                (index < self.table.table_partition_cols().len()).then_some(Origin::Partition(index))
            }
            None => self.path(expr).map(Origin::Leaf),
        }
    }
}

impl Scope for FileScope<'_> {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        let origin = self.origin(expr)?;
        let data_type = plain_type(&expr.data_type(self.table.table_schema()).ok()?).clone();
        let (ty, field) = (held_type(&data_type)?, Bounded { expr: expr.clone(), origin, data_type });
        let known = self.fields.iter().position(|known| known.expr.eq(expr));
        let column = known.or(self.is_open.then_some(self.fields.len()))?;
        self.fields.extend(known.is_none().then_some(field));
        Some(arena.field(Field { side: Side::Inner, column }, &label(expr), ty))
    }

    fn texts(&self) -> Option<&Texts> {
        Some(self.texts)
    }
}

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
    let values = |at: usize| texts.values(&arrays[at], build);
    let bounds = |at: usize| Ok(ZoneBounds::new(&values(2 * at)?, &values(2 * at + 1)?, &ends[2 * at].kinds));
    let bounds = (0..fields.len()).map(bounds).collect::<Result<Vec<_>>>()?;

    let mut arena = Arena::default();
    let mut scope = FileScope { table, fields: fields.to_vec(), texts: &texts, is_open: false };
    let predicate = translate_all(predicates, table.table_schema(), &mut arena, &mut scope);
    let verdicts = judge(arena, predicate, &bounds, zones.iter().map(Vec::len).sum()).map_err(index_error)?;
    zones.iter_mut().flatten().zip(verdicts).for_each(|(zone, verdict)| zone.verdict = verdict);
    Ok(zones)
}

impl RowGroup<'_> {
    /// The lower bounds, and the upper. The kinds are those of the first.
    fn bounds(self, field: &Bounded) -> [Runs; 2] {
        let anything = numbers_of(&field.data_type) | Kinds::NULL;
        let throughout = |ends, kinds| {
            let runs = Runs { starts: vec![0], ends, kinds: vec![kinds] };
            [runs.clone(), runs]
        };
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
                let kinds = if value.is_null() { Kinds::NULL } else { numbers_of(&field.data_type) };
                Some(throughout(value.cast_to(&field.data_type).ok()?.to_array().ok()?, kinds))
            }),
            Origin::Axis(column, axis) => self
                .of_axis(column, *axis)
                .map(|both| both.map(|runs| Runs { kinds: vec![anything; runs.starts.len()], ..runs })),
            Origin::Unknown => None,
        };
        known.unwrap_or_else(|| throughout(new_null_array(&field.data_type, 1), anything))
    }
}
