//! The values that each side's tree bounds: computed once for a row, or held already by a declared index.

use std::sync::Arc;

use bonsai_index::Aabb;
use bonsai_index::internal::{Nearness, Summaries, Tree};
use bonsai_planner::internal::{Arena, ExprId, Field, Fold, Side, Summary, Type};
use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::expressions::{Column, Literal, UnKnownColumn};

use super::{ColumnMap, OneSided};
use crate::Expr;
use crate::catalog::index::IndexScope;
use crate::encode::{Part, enclosing, held_type, nearness};
use crate::eval::{is_text, label, plain_type};
use crate::exec::IndexedRows;
use crate::exec::join::{Both, Hand};
use crate::translate::{Scope, is_field_of_enclosed, is_short_decimal, point_coordinates, translate};

#[derive(Debug, Clone)]
pub(crate) struct Key {
    /// Over its side's schema.
    pub expr: Expr,
    pub encoding: Encoding,
    pub ty: Type,
    /// What fused aggregates need of it.
    pub folds: Vec<Fold>,
    /// What rules read of it beside an interval, a box or a volume.
    pub read: Vec<Summary>,
    pub nearness: Nearness,
}

impl Key {
    /// What a tree keeps of it. Only an inner side's rows are folded.
    pub fn summaries(&self, side: Side) -> Summaries {
        let folds = self.folds.iter().filter(|_| side == Side::Inner).copied().map(Summary::Reduction);
        enclosing(&self.expr, &Summaries::volumes::<Aabb>()).with(self.read.iter().copied().chain(folds))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Plain,
    /// Only whether it is NULL.
    Presence,
    /// An integer that compares with this key of the other side as the values do.
    RankedWith(usize),
    /// It has no expression, since it comes of the row's tokens.
    Token(TokenKey),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TokenKey {
    /// One of two signatures. An inner row has that of its tokens before the tree's, and an outer row that of all, if it has several.
    /// Two that have no bit in common meet for the first time.
    Seen(u8),
    /// Whether all of the row's tokens prove the condition.
    IsExact,
    /// Whether an inner row is in the tree of the branches that have no token.
    IsLast,
}

/// Each side's keys. Those of the join condition come first.
pub(super) type Keys = Both<Vec<Key>>;

impl Keys {
    /// The index of a key that is not ranked, which is added if it is new.
    pub fn add(&mut self, hand: Hand, expr: Expr, data_type: &DataType) -> usize {
        let (encoding, ty) =
            number_type(data_type).map_or((Encoding::Presence, Type::U8), |ty| (Encoding::Plain, ty));
        let known = self[hand].iter().position(|key| key.encoding == encoding && key.expr.eq(&expr));
        known.unwrap_or_else(|| self.push(hand, expr, encoding, ty))
    }

    fn push(&mut self, hand: Hand, expr: Expr, encoding: Encoding, ty: Type) -> usize {
        let nearness =
            if matches!(encoding, Encoding::Token(_)) { Nearness::Unrelated } else { nearness(&expr) };
        self[hand].push(Key { expr, encoding, ty, folds: Vec::new(), read: Vec::new(), nearness });
        self[hand].len() - 1
    }

    pub fn token_field(&mut self, arena: &mut Arena, hand: Hand, inner: Hand, key: TokenKey) -> ExprId {
        let (name, ty) = match key {
            TokenKey::Seen(0) => ("seen", Type::U64),
            TokenKey::Seen(_) => ("also_seen", Type::U64),
            TokenKey::IsExact => ("is_exact", Type::U8),
            TokenKey::IsLast => ("is_last", Type::U8),
        };
        let known = self[hand].iter().position(|known| known.encoding == Encoding::Token(key));
        let column = known
            .unwrap_or_else(|| self.push(hand, Arc::new(UnKnownColumn::new(name)), Encoding::Token(key), ty));
        self.field(arena, hand, inner, column)
    }

    fn add_ranked(&mut self, exprs: Both<Expr>) -> Both<usize> {
        let [left, right] = &self.0;
        let known = left.iter().enumerate().find_map(|(index, key)| match key.encoding {
            Encoding::RankedWith(partner) if [&key.expr, &right[partner].expr] == exprs.0.each_ref() => {
                Some(Both([index, partner]))
            }
            _ => None,
        });
        let next = Both([left.len(), right.len()]);
        let encoding = |hand: Hand| Encoding::RankedWith(next[hand.other()]);
        let push = |hand| self.push(hand, exprs[hand].clone(), encoding(hand), Type::I64);
        known.unwrap_or_else(|| Both::new(push))
    }

    pub fn field(&self, arena: &mut Arena, hand: Hand, inner: Hand, column: usize) -> ExprId {
        let key = &self[hand][column];
        let name = match key.encoding {
            Encoding::RankedWith(_) => format!("{}.rank({})", hand.name(), label(&key.expr)),
            Encoding::Token(_) => format!("{}.{}", hand.name(), key.expr),
            _ => format!("{}.{}", hand.name(), label(&key.expr)),
        };
        arena.field(Field { side: side_of(hand, inner), column }, &name, key.ty)
    }
}

pub(crate) fn side_of(hand: Hand, inner: Hand) -> Side {
    if hand == inner { Side::Inner } else { Side::Outer }
}

/// Makes keys of the one-sided parts of a join filter.
pub(super) struct KeyFinder<'a> {
    pub keys: &'a mut Keys,
    pub column_map: &'a ColumnMap,
    pub inner: Hand,
    /// A side that has some of these gets the keys that they hold, and plain columns wherever else rules allow.
    pub indexes: Both<&'a [IndexedRows]>,
    /// Whether vectors get no coordinates.
    pub scans_vectors: bool,
}

impl KeyFinder<'_> {
    /// Whether `expr` is a cheap function of at most one column. Then that column is the better
    /// key: `x - 2` and `x + 2` need only `x`. Anything else is best computed once, as a key of its own.
    fn is_better_analysed(&self, expr: &Expr, prefers_columns: bool) -> bool {
        if let Some((whole, Part::Space(_))) = Part::within(expr) {
            return prefers_columns && point_coordinates(whole).is_some();
        }
        if prefers_columns && is_field_of_enclosed(expr) || is_short_decimal(expr, &self.column_map.schema) {
            return true;
        }
        let mut arena = Arena::default();
        let mut columns = |arena: &mut Arena, expr: &Expr| {
            let column = expr.downcast_ref::<Column>()?.index();
            let ty = number_type(self.column_map.schema.field(column).data_type())?;
            Some(arena.field(Field { side: Side::Inner, column }, "", ty))
        };
        let translated = translate(expr, &self.column_map.schema, &mut arena, &mut columns);
        translated.is_some_and(|id| match prefers_columns {
            true => !arena.has_opaque(id),
            false => arena.is_cheap(id) && arena.fields(&[id]).len() <= 1,
        })
    }
}

impl Scope for KeyFinder<'_> {
    fn field(&mut self, arena: &mut Arena, expr: &Expr) -> Option<ExprId> {
        match Part::within(expr) {
            Some((_, Part::Vector(_))) if self.scans_vectors && nearness(expr) == Nearness::Coordinate => {
                return None;
            }
            // An index holds the angles.
            Some((_, Part::Axis(_))) if self.indexes.0.iter().any(|indexes| !indexes.is_empty()) => {
                return None;
            }
            _ => {}
        }
        let OneSided { hand, expr: over_side } = self.column_map.one_sided(expr)?;
        let data_type =
            expr.data_type(&self.column_map.schema).ok().filter(|data_type| !is_text(data_type))?;
        let indexes = hand.map_or(&[][..], |hand| self.indexes[hand]);
        if expr.is::<Literal>()
            || !expr.is::<Column>()
                && !indexes.iter().any(|rows| rows.column_of(&over_side).is_some())
                && self.is_better_analysed(expr, !indexes.is_empty())
        {
            return None;
        }
        // A value that no row affects, such as a subquery's, can go with either side.
        let hand = hand.unwrap_or(Hand::Left);
        let column = self.keys.add(hand, over_side, &data_type);
        Some(self.keys.field(arena, hand, self.inner, column))
    }

    fn ranked(&mut self, arena: &mut Arena, left: &Expr, right: &Expr) -> Option<[ExprId; 2]> {
        let (first, second) = (self.column_map.one_sided(left)?, self.column_map.one_sided(right)?);
        let hand = first.hand.filter(|hand| second.hand == Some(hand.other()))?;
        let data_type = left.data_type(&self.column_map.schema).ok()?;
        if !can_rank(&data_type)
            || [left, right].iter().all(|side| is_short_decimal(side, &self.column_map.schema))
            || number_type(&data_type).is_some() && self.indexes.0.iter().any(|indexes| !indexes.is_empty())
        {
            return None;
        }
        let columns =
            self.keys.add_ranked(Both::new(|side| if side == hand { &first } else { &second }.expr.clone()));
        Some([hand, hand.other()].map(|side| self.keys.field(arena, side, self.inner, columns[side])))
    }
}

/// Text has numbers only in a comparison with the other side's.
fn number_type(data_type: &DataType) -> Option<Type> {
    held_type(data_type).filter(|_| !is_text(data_type))
}

/// Whether sorting orders the type as comparisons do.
fn can_rank(data_type: &DataType) -> bool {
    let plain = plain_type(data_type);
    is_text(plain) || plain.is_decimal() || matches!(plain, DataType::Interval(_))
}

#[derive(Debug)]
pub(crate) struct Declared {
    pub rows: IndexedRows,
    /// The index's tree, with a column for each of the join's keys, and then all of its own.
    pub tree: Tree,
    /// The index's column for each of the join's keys.
    key_columns: Vec<usize>,
    /// The same for the index's smaller segments.
    pub others: Vec<Arc<Declared>>,
}

impl Declared {
    /// `None` unless the index holds every key, and its filters all have bound rules. Text counts only if it `ranks` the
    /// other side's.
    pub(super) fn new(rows: IndexedRows, keys: &[Key], ranks: bool) -> Option<Self> {
        let segment = Arc::clone(&rows.segment);
        let is_held = |key: &Key| match key.encoding {
            Encoding::RankedWith(_) => {
                ranks && key.expr.data_type(rows.pipeline.schema()).is_ok_and(|ty| is_text(&ty))
            }
            encoding => encoding == Encoding::Plain,
        };
        let column_of = |key: &Key| rows.column_of(&key.expr).filter(|_| is_held(key));
        let key_columns: Vec<usize> = keys.iter().map(column_of).collect::<Option<_>>()?;
        let columns = key_columns.iter().copied().chain(0..segment.columns.len());
        let columns = columns.map(|column| Arc::clone(&segment.tree.columns[column])).collect();
        let others = rows
            .other_segments()
            .map(|rows| Self::new(rows, keys, ranks).map(Arc::new))
            .collect::<Option<_>>()?;
        let tree = Tree { layout: Arc::clone(&segment.tree.layout), columns };
        let declared = Self { tree, rows, key_columns, others };

        // A row is read once for each of its matches.
        let repeatable = declared.rows.pipeline.is_repeatable();
        let mut arena = Arena::default();
        let ruled = declared.filter(&mut arena, Side::Inner).is_none_or(|filter| !arena.has_opaque(filter));
        (repeatable && ruled).then_some(declared)
    }

    /// Whether the index splits on just the columns that the join's first `condition_keys` keys and
    /// its own filters test. If not, a new tree would prune better.
    pub(super) fn fits(&self, condition_keys: usize) -> bool {
        let mut arena = Arena::default();
        let filtered =
            self.filter(&mut arena, Side::Inner).map_or(Vec::new(), |filter| arena.fields(&[filter]));
        let joined = &self.key_columns[..condition_keys];
        let is_tested = |column| {
            joined.contains(&column)
                || filtered.iter().any(|field| field.column == self.key_columns.len() + column)
        };
        joined.iter().all(|&column| column < self.rows.segment.key_count)
            && (0..self.rows.segment.key_count).all(is_tested)
    }

    /// The filters between the table and the join, if there are any.
    pub(super) fn filter(&self, arena: &mut Arena, side: Side) -> Option<ExprId> {
        let mut scope = IndexScope::beside(&self.rows.segment, side, self.key_columns.len());
        self.rows.has_filter().then(|| scope.filter(&self.rows.inlined.predicates, arena))
    }
}
