//! Computes a chunk's keys: the values that its tree bounds.

use std::sync::Arc;

use bonsai_index::internal::{Build, Groups, Layout, Solids, Summaries, Tree, TreeColumn, Values};
use bonsai_planner::internal::{Facts, Side};
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt8Array, UInt64Array};
use datafusion::arrow::compute::concat;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;

use super::Rows;
use super::classes::Parts;
use super::groups::EqualityKeys;
use super::tokens::{InnerTokens, RoundTokens};
use crate::encode::{Ranker, SequenceValues, ShapeValues, is_shape_field, is_sketch, numbers, space_kind};
use crate::eval::{column_expr, column_exprs, evaluate, guarded, substitute};
use crate::exec::join::Hand;
use crate::exec::join::plan::{Encoding, JoinPlan, Key, TokenKey};
use crate::tasks::{each_in_parallel, index_error};

/// Rows computed at a time, so that threads can share the work and it can be cancelled.
const SLICE: usize = 1 << 14;
/// One kernel call tests a whole leaf.
const LEAF_SIZE: usize = 16;

/// A side's keys, ready for a tree. Declared rows have their tree already, and so no values.
pub(super) struct KeyValues {
    hand: Hand,
    pub rows: Rows,
    pub values: Vec<Values>,
    /// For each key of an inner side, its ranker if it has one.
    rankers: Vec<Option<Ranker>>,
}

/// Which rows get a tree of their own: those of each equality key, or else of each of its parts.
#[derive(Clone, Copy, Default)]
pub(super) struct Forest<'a> {
    pub keys: Option<&'a Groups>,
    pub parts: Option<&'a Parts>,
}

impl KeyValues {
    /// The outer side passes the `inner` one, and is ranked among its values.
    pub fn new(plan: &JoinPlan, hand: Hand, rows: Rows, inner: Option<&Self>, build: &Build) -> Result<Self> {
        let keys = if inner.is_some() { plan.condition_keys(hand) } else { plan.keys(hand) };
        let twins = inner.map_or_else(Vec::new, |inner| inner.twins_of(plan, keys, &rows));
        Self::of(plan, (hand, keys), rows, (inner.map(|inner| &inner.rankers[..]), &twins), build)
    }

    /// For each of the other side's `keys`, its values if this side has computed the same from the same, as in a self-join.
    fn twins_of(&self, plan: &JoinPlan, keys: &[Key], rows: &Rows) -> Vec<Option<Values>> {
        let (own, other) = match (&self.rows, rows) {
            (Rows::Batch(own), Rows::Batch(other)) if own.num_rows() == other.num_rows() => (own, other),
            _ => return Vec::new(),
        };
        let twin_column = |column: &Column| {
            // Arrow cannot compare some nested arrays.
            let sought = Some(other.column(column.index()))
                .filter(|array| array.data_type().is_primitive() || array.data_type().is_string())?;
            let is_twin = |&at: &usize| {
                own.schema_ref().field(at).metadata() == other.schema_ref().field(column.index()).metadata()
                    && own.column(at) == sought
            };
            let at = (0..own.num_columns()).find(is_twin)?;
            Some(column_expr(own.schema_ref().field(at).name(), at))
        };
        let twin = |key: &Key| {
            let is_computed = !key.expr.is::<Column>() && !is_shape_field(&key.expr) && !is_sketch(&key.expr);
            (is_computed && key.encoding == Encoding::Plain).then_some(())?;
            let mut inputs = column_exprs(other.schema_ref());
            for column in collect_columns(&key.expr) {
                inputs[column.index()] = twin_column(&column)?;
            }
            let expr = substitute(&key.expr, &inputs).ok()?;
            let at = plan
                .keys(self.hand)
                .iter()
                .position(|own| own.encoding == Encoding::Plain && *own.expr == *expr)?;
            Some(self.values[at].clone())
        };
        keys.iter().map(twin).collect()
    }

    /// Ranked among themselves, unless there is a ranker for each of the other side's keys.
    pub fn of_condition(
        plan: &JoinPlan,
        hand: Hand,
        rows: RecordBatch,
        rankers: Option<&[Option<Ranker>]>,
        build: &Build,
    ) -> Result<Self> {
        Self::of(plan, (hand, plan.condition_keys(hand)), Rows::Batch(rows), (rankers, &[]), build)
    }

    fn of(
        plan: &JoinPlan,
        (hand, keys): (Hand, &[Key]),
        rows: Rows,
        (partners, twins): (Option<&[Option<Ranker>]>, &[Option<Values>]),
        build: &Build,
    ) -> Result<Self> {
        let batch = match &rows {
            Rows::Batch(batch) => batch,
            Rows::Declared(declared) => {
                let rankers =
                    plan.keys(hand).iter().map(|_| Some(declared.rows.segment.texts.ranker())).collect();
                return Ok(Self { hand, rows, values: Vec::new(), rankers });
            }
        };
        let mut shapes = ShapeValues::new(batch.schema_ref(), std::slice::from_ref(batch));
        let mut sequences = SequenceValues::new(batch.schema_ref(), std::slice::from_ref(batch));
        let mut encode = |(at, key): (usize, &Key)| -> Result<_> {
            if let Some(Some(values)) = twins.get(at) {
                return Ok((values.clone(), None));
            }
            if is_shape_field(&key.expr) {
                return Ok((shape_field(key, &mut shapes, batch.num_rows(), build)?, None));
            }
            let failed = || Values::failed(key.ty, batch.num_rows());
            if let Encoding::Token(key) = key.encoding {
                return Ok((untokened(plan, key, batch.num_rows())?, None));
            }
            if let Some(values) = sequences.of(&key.expr, build).transpose() {
                build.check().map_err(index_error)?;
                return Ok((values.unwrap_or_else(|_| failed()), None));
            }
            let Some(array) = compute(key, batch, build)? else { return Ok((failed(), None)) };
            let rank = |ranker: &Ranker| numbers(&ranker.rank(&array, build)?);
            Ok(match (key.encoding, partners) {
                (Encoding::Plain | Encoding::Token(_), _) => (numbers(&array)?, None),
                (Encoding::Presence, _) => {
                    let zeros = UInt8Array::new(vec![0; batch.num_rows()].into(), array.logical_nulls());
                    (numbers(&(Arc::new(zeros) as ArrayRef))?, None)
                }
                (Encoding::RankedWith(partner), Some(rankers)) => {
                    (rankers[partner].as_ref().map_or_else(|| Ok(failed()), rank)?, None)
                }
                (Encoding::RankedWith(_), None) => {
                    let ranker = Ranker::new(&array)?;
                    (rank(&ranker)?, Some(ranker))
                }
            })
        };
        let (mut values, rankers): (Vec<Values>, _) =
            keys.iter().enumerate().map(&mut encode).collect::<Result<_>>()?;
        values.iter_mut().zip(keys).for_each(|(values, key)| values.nearness = key.nearness);
        Ok(Self { hand, rows, values, rankers })
    }

    pub fn facts(&self) -> Vec<Facts> {
        match &self.rows {
            Rows::Batch(_) => self.values.iter().map(Values::facts).collect(),
            Rows::Declared(declared) => declared.tree.columns.iter().map(|column| column.facts()).collect(),
        }
    }

    pub fn equality_keys(&self, plan: &JoinPlan) -> Result<Option<EqualityKeys>> {
        match &self.rows {
            Rows::Batch(batch) if plan.stock.is_keyed() => {
                EqualityKeys::new(&plan.stock, self.hand, batch).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// With no `summaries`, the rows are only put in a good order to search a tree.
    pub fn tree(
        &self,
        splits: &[usize],
        forest: Forest<'_>,
        summaries: Option<&[Summaries]>,
        build: &Build,
    ) -> Result<Tree> {
        if let Rows::Declared(declared) = &self.rows {
            return Ok(declared.tree.clone());
        }
        let keys: Vec<&Values> = splits.iter().map(|&key| &self.values[key]).collect();
        let groups = forest.parts.map(|parts| &parts.groups).or(forest.keys);
        let ordered = match summaries {
            Some(_) => Layout::order(self.rows.len(), &keys, groups, LEAF_SIZE, build),
            None => Layout::order_probes(self.rows.len(), &keys, groups, build),
        };
        let mut ordered = ordered.map_err(index_error)?;
        forest.parts.iter().for_each(|parts| ordered.regroup(&parts.keys));
        Tree::new(&ordered, &self.values, summaries, build).map_err(index_error)
    }

    /// A tree for each token, and the tree that each position is in.
    pub fn tree_of_tokens(
        &self,
        plan: &JoinPlan,
        splits: &[usize],
        tokens: &InnerTokens,
        build: &Build,
    ) -> Result<(Tree, Vec<u32>)> {
        let split: Vec<&Values> = splits.iter().map(|&key| &self.values[key]).collect();
        let ordered = Layout::order_copies(tokens.trees(), &split, LEAF_SIZE, build).map_err(index_error)?;
        let (layout, keys, tree_at) = (&ordered.layout, plan.keys(self.hand), ordered.layout.groups());
        let column = |at: usize| {
            let summaries = keys[at].summaries(Side::Inner);
            let column = match keys[at].encoding {
                Encoding::Token(key) => {
                    let values = numbers(&tokens.values(key, layout.row_numbers(), &tree_at))?;
                    TreeColumn::by_position(layout, &values, &summaries, build)
                }
                _ => TreeColumn::new(&ordered, &self.values[at], Some(&summaries), build),
            };
            column.map(Arc::new).map_err(index_error)
        };
        let columns = each_in_parallel(keys.len(), build, column)?;
        Ok((Tree { layout: Arc::clone(layout), columns }, tree_at))
    }

    pub fn set_tokens(&mut self, plan: &JoinPlan, tokens: &RoundTokens) -> Result<()> {
        for (values, key) in self.values.iter_mut().zip(plan.keys(self.hand)) {
            if let Encoding::Token(key) = key.encoding {
                *values = numbers(&tokens.values(key))?;
            }
        }
        Ok(())
    }
}

/// What a key is until the rows have tokens. A trial then tests the rest of the condition.
fn untokened(plan: &JoinPlan, key: TokenKey, rows: usize) -> Result<Values> {
    let has_last = plan.tokens.as_ref().is_some_and(|tokens| tokens.tokenless.is_some());
    let array: ArrayRef = match key {
        TokenKey::Seen(_) => Arc::new(UInt64Array::from(vec![0; rows])),
        TokenKey::IsExact => Arc::new(UInt8Array::from(vec![1; rows])),
        TokenKey::IsLast => Arc::new(UInt8Array::from(vec![u8::from(has_last); rows])),
    };
    numbers(&array)
}

/// A malformed shape may be in a row that the query guards against.
fn shape_field(key: &Key, shapes: &mut ShapeValues<'_>, rows: usize, build: &Build) -> Result<Values> {
    let values = shapes.of(&key.expr, build).ok().flatten();
    build.check().map_err(index_error)?;
    Ok(values.unwrap_or_else(|| match space_kind(&key.expr) {
        Some(kind) => Solids::failed(kind.form(), rows),
        None => Values::failed(key.ty, rows),
    }))
}

/// `None` if the key fails on some row, which may be one that the query guards against.
pub(super) fn compute(key: &Key, batch: &RecordBatch, build: &Build) -> Result<Option<ArrayRef>> {
    let expr = guarded(&key.expr)?;
    if key.expr.is::<Column>() || batch.num_rows() <= SLICE {
        return Ok(evaluate(&expr, batch).ok());
    }
    let mut arrays: Vec<Option<ArrayRef>> = vec![None; batch.num_rows().div_ceil(SLICE)];
    let fill = |first: usize, piece: &mut [Option<ArrayRef>]| {
        for (start, array) in (first * SLICE..).step_by(SLICE).zip(piece) {
            *array = evaluate(&expr, &batch.slice(start, SLICE.min(batch.num_rows() - start))).ok();
        }
    };
    build.pieces(&mut arrays, SLICE, &fill).map_err(index_error)?;
    let arrays: Option<Vec<&dyn Array>> = arrays.iter().map(Option::as_deref).collect();
    Ok(arrays.and_then(|arrays| concat(&arrays).ok()))
}
