//! DataFusion's joins that Bonsai replaces, seen as one, and the side that each of their columns comes from.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::conjunction;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};

use crate::eval::{batch_of, column_expr, column_exprs, is_portable, substitute};
use crate::exec::join::{Both, Hand};
use crate::{Expr, Plan};

#[derive(Debug, Clone)]
pub(crate) struct StockJoin {
    pub inputs: Both<Plan>,
    pub join_type: JoinType,
    pub equality_keys: Both<Vec<Expr>>,
    pub nulls_are_equal: bool,
    /// Whether it is the join for NOT IN, where a NULL key affects other rows.
    pub null_aware: bool,
    pub filter: Expr,
    pub filter_columns: ColumnMap,
    pub output: ColumnMap,
}

impl StockJoin {
    /// `None` unless `plan` is a nested-loop or hash join with a filter.
    pub fn of(plan: &Plan) -> Option<Self> {
        Self::of_any(plan).filter(Self::has_filter)
    }

    /// A cross join too, and those with no filter.
    pub fn of_any(plan: &Plan) -> Option<Self> {
        if plan.is::<CrossJoinExec>() {
            return Some(Self::new(plan, JoinType::Inner, None, None));
        }
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            return Some(Self::new(plan, *join.join_type(), join.filter(), join.projection().as_deref()));
        }
        let join = plan.downcast_ref::<HashJoinExec>().filter(|_| plan.fetch().is_none())?;
        let may_be_null = |(left, right): &(Expr, Expr)| {
            left.nullable(&join.left().schema()).unwrap_or(true)
                || right.nullable(&join.right().schema()).unwrap_or(true)
        };
        let (left, right) = join.on().iter().cloned().unzip();
        Some(Self {
            equality_keys: Both([left, right]),
            nulls_are_equal: join.null_equality() == NullEquality::NullEqualsNull,
            null_aware: join.null_aware && join.on().iter().any(may_be_null),
            ..Self::new(plan, *join.join_type(), join.filter(), join.projection.as_deref())
        })
    }

    fn new(
        plan: &Plan,
        join_type: JoinType,
        filter: Option<&JoinFilter>,
        projection: Option<&[usize]>,
    ) -> Self {
        let filter = filter
            .cloned()
            .unwrap_or_else(|| JoinFilter::new(lit(true), Vec::new(), Arc::new(Schema::empty())));
        let inputs = Both::new(|hand| Arc::clone(plan.children()[hand as usize]));
        let (_, columns) = build_join_schema(&inputs.0[0].schema(), &inputs.0[1].schema(), &join_type);
        let output = match projection {
            Some(indexes) => ColumnMap::new(plan.schema(), indexes.iter().map(|&index| &columns[index])),
            None => ColumnMap::new(plan.schema(), &columns),
        };
        Self {
            inputs,
            join_type,
            equality_keys: Both::default(),
            nulls_are_equal: false,
            null_aware: false,
            filter: Arc::clone(filter.expression()),
            filter_columns: ColumnMap::new(Arc::clone(filter.schema()), filter.column_indices()),
            output,
        }
    }

    /// The same join, with its equality keys as conditions of its filter.
    pub fn unkeyed(&self) -> Result<Self> {
        let [left, right] = self.inputs.0.each_ref().map(|input| input.schema());
        let (schema, sources) = build_join_schema(&left, &right, &JoinType::Inner);
        let all = column_exprs(&schema);
        let columns = Both([&all[..left.fields().len()], &all[left.fields().len()..]]);
        let op = if self.nulls_are_equal { Operator::IsNotDistinctFrom } else { Operator::Eq };
        let equal = |at: usize| {
            let Both([left, right]) =
                Both::try_new(|hand| substitute(&self.equality_keys[hand][at], columns[hand]))?;
            Ok(Arc::new(BinaryExpr::new(left, op, right)) as Expr)
        };
        let read =
            self.filter_columns.sources.iter().flatten().map(|&(hand, at)| Arc::clone(&columns[hand][at]));
        let own = substitute(&self.filter, &Vec::from_iter(read));
        let filter = conjunction(
            (0..self.equality_keys.0[0].len()).map(equal).chain([own]).collect::<Result<Vec<_>>>()?,
        );
        let filter_columns = ColumnMap::new(Arc::new(schema), &sources).only([&filter]);
        Ok(Self { equality_keys: Both::default(), filter, filter_columns, ..self.clone() })
    }

    /// The side whose rows a semi, anti or mark join returns.
    pub fn sought(&self) -> Option<Hand> {
        use JoinType::*;
        match self.join_type {
            LeftSemi | LeftAnti | LeftMark => Some(Hand::Left),
            RightSemi | RightAnti | RightMark => Some(Hand::Right),
            Inner | Left | Right | Full => None,
        }
    }

    pub fn has_filter(&self) -> bool {
        *self.filter != *lit(true)
    }

    pub fn is_keyed(&self) -> bool {
        !self.equality_keys.0[0].is_empty()
    }
}

#[derive(Debug, Clone)]
pub(crate) struct ColumnMap {
    pub schema: SchemaRef,
    /// The side and its column; `None` for the mark of a mark join, or a column that is left out.
    sources: Vec<Option<(Hand, usize)>>,
    /// The same, as expressions over that side.
    definitions: Vec<Expr>,
}

/// An expression over one side's schema. Without a side, it reads no column.
#[derive(Debug, Clone)]
pub(crate) struct OneSided {
    pub hand: Option<Hand>,
    pub expr: Expr,
}

impl ColumnMap {
    pub fn new<'a>(schema: SchemaRef, columns: impl IntoIterator<Item = &'a ColumnIndex>) -> Self {
        let source = |column: &ColumnIndex| match column.side {
            JoinSide::Left => Some((Hand::Left, column.index)),
            JoinSide::Right => Some((Hand::Right, column.index)),
            JoinSide::None => None,
        };
        let sources: Vec<_> = columns.into_iter().map(source).collect();
        let define = |(field, source): (&Arc<Field>, &Option<(Hand, usize)>)| {
            column_expr(field.name(), source.map_or(0, |(_, index)| index))
        };
        Self { definitions: schema.fields().iter().zip(&sources).map(define).collect(), schema, sources }
    }

    /// The columns that it takes from a side.
    pub fn columns_of(&self, hand: Hand) -> Vec<usize> {
        self.sources.iter().flatten().filter(|(side, _)| *side == hand).map(|(_, index)| *index).collect()
    }

    /// The same columns, but all that `exprs` do not read are NULL, and so cost nothing to gather.
    pub fn only<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Self {
        let read: HashSet<usize> =
            exprs.into_iter().flat_map(collect_columns).map(|column| column.index()).collect();
        let (mut fields, mut sources) = (self.schema.fields().to_vec(), self.sources.clone());
        for unread in (0..sources.len()).filter(|at| !read.contains(at)) {
            (fields[unread], sources[unread]) =
                (Field::new(fields[unread].name(), DataType::Null, true).into(), None);
        }
        Self { schema: Arc::new(Schema::new(fields)), sources, definitions: self.definitions.clone() }
    }

    /// `expr` over one side, if it reads no other and can be computed apart from the join.
    pub fn one_sided(&self, expr: &Expr) -> Option<OneSided> {
        let mut hand = None;
        for column in collect_columns(expr) {
            let (side, _) = (*self.sources.get(column.index())?)?;
            if hand.replace(side).is_some_and(|earlier| earlier != side) {
                return None;
            }
        }
        is_portable(expr).then(|| Some(OneSided { hand, expr: substitute(expr, &self.definitions).ok()? }))?
    }

    /// Makes a batch. `side` gives the arrays for [`ColumnMap::columns_of`], and `mark` the mark.
    pub fn assemble(
        &self,
        rows: usize,
        mut side: impl FnMut(Hand, &[usize]) -> Result<Vec<ArrayRef>>,
        mark: Option<ArrayRef>,
    ) -> Result<RecordBatch> {
        let mut arrays = Both::try_new(|hand| side(hand, &self.columns_of(hand)).map(Vec::into_iter))?;
        let column = |source: &Option<(Hand, usize)>| match source {
            Some((hand, _)) => arrays[*hand].next(),
            None => mark.clone().or_else(|| Some(Arc::new(NullArray::new(rows)))),
        };
        batch_of(&self.schema, self.sources.iter().filter_map(column).collect(), rows)
    }
}
