//! Finds a condition of a join that holds only of two rows that share a *token*: a key, a list's element, or a piece of text.
//!
//! The inner side then has a tree for each token, and an outer row searches those of its own. A pair that shares several counts
//! at the first. Branches of an OR that have no token get one more tree, of all rows, which comes last.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, InListExpr};
use datafusion::physical_expr::split_conjunction;

use super::{ColumnMap, OneSided};
use crate::Expr;
use crate::eval::{can_gather, constant, plain_type};
use crate::exec::join::{Both, Hand};
use crate::translate::{Inclusion, Occurrence, Reading, Sharing};

/// Each has a table of its own.
const MOST_FAMILIES: usize = 32;

#[derive(Debug, Clone)]
pub(crate) struct Tokens {
    /// Which of the filter's conjuncts it is.
    pub conjunct: usize,
    pub families: Vec<Family>,
    /// Over the filter's columns.
    pub tokenless: Option<Expr>,
}

/// Tokens of one sort. Its expressions are over their own sides.
#[derive(Debug, Clone)]
pub(crate) struct Family {
    pub kind: Kind,
    /// A row has no token unless these are true.
    pub guards: Both<Vec<Expr>>,
    /// Whether to share a token is to meet the condition.
    pub is_exact: bool,
}

#[derive(Debug, Clone)]
pub(crate) enum Kind {
    /// Each value that a row has.
    Values { sources: Both<Vec<Source>>, nulls_are_equal: bool },
    /// Each element of the `whole` side's list, and the rarest of the other's.
    Subset { lists: Both<Expr>, whole: Hand },
    /// The `needle` side's text, and each such text that the other's holds.
    Text { strings: Both<Expr>, needle: Hand, reading: Reading },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    /// One value, which may have several parts.
    Key(Vec<Expr>),
    Elements(Expr),
}

impl Family {
    pub fn is_of_keys(&self) -> bool {
        matches!(&self.kind, Kind::Values { sources, .. } if sources.0.iter().flatten().all(|source| matches!(source, Source::Key(_))))
    }

    /// `x = p OR x = q` gives the one side a single token, and then no pair can come twice.
    fn absorb(&mut self, other: &Self) -> bool {
        let is_plain =
            [&*self, other].iter().all(|family| family.is_exact && family.guards.0.iter().all(Vec::is_empty));
        let (
            Kind::Values { sources, nulls_are_equal },
            Kind::Values { sources: more, nulls_are_equal: same },
        ) = (&mut self.kind, &other.kind)
        else {
            return false;
        };
        let shared = Hand::BOTH
            .into_iter()
            .find(|&hand| sources[hand] == more[hand] && is_plain && nulls_are_equal == same);
        shared.map(|hand| sources[hand.other()].extend_from_slice(&more[hand.other()])).is_some()
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            _ if self.is_of_keys() => "keys",
            Kind::Values { .. } | Kind::Subset { .. } => "elements",
            Kind::Text { .. } => "text",
        })
    }
}

impl Tokens {
    /// Of several such conjuncts, the first in which every branch has tokens.
    pub fn find(filter: &Expr, columns: &ColumnMap) -> Option<Self> {
        let found = split_conjunction(filter)
            .into_iter()
            .enumerate()
            .filter_map(|(at, conjunct)| Self::of(at, conjunct, columns));
        found.min_by_key(|tokens| tokens.tokenless.is_some())
    }

    fn of(conjunct: usize, condition: &Expr, columns: &ColumnMap) -> Option<Self> {
        let (mut families, mut tokenless, mut keyed) = (Vec::<Family>::new(), Vec::new(), 0);
        for branch in branches(condition, columns) {
            match family(&branch, columns) {
                Some(family) => {
                    keyed += 1;
                    if !families.iter_mut().any(|known| known.absorb(&family)) {
                        families.push(family);
                    }
                }
                None => tokenless.push(branch),
            }
        }
        // One equality, and tests of one side, are what a plain tree does well.
        let is_plain = keyed == 1
            && families[0].is_of_keys()
            && tokenless.iter().all(|branch| columns.one_sided(branch).is_some());
        let tokenless = tokenless.into_iter().reduce(|a, b| binary(a, Operator::Or, b));
        ((1..=MOST_FAMILIES).contains(&families.len()) && !is_plain).then_some(Self {
            conjunct,
            families,
            tokenless,
        })
    }

    /// Whether it ORs several keys, or keys and other tests.
    pub fn has_branches(&self) -> bool {
        self.families.len() > 1 || self.tokenless.is_some()
    }
}

fn binary(left: Expr, op: Operator, right: Expr) -> Expr {
    Arc::new(BinaryExpr::new(left, op, right))
}

/// Conditions of which one holds wherever `condition` does.
fn branches(condition: &Expr, columns: &ColumnMap) -> Vec<Expr> {
    match condition.downcast_ref::<BinaryExpr>().map(|binary| (binary.left(), binary.op(), binary.right())) {
        Some((left, Operator::Or, right)) => {
            return [branches(left, columns), branches(right, columns)].concat();
        }
        Some((test, Operator::IsNotDistinctFrom, truth))
            if constant(truth) == Some(&ScalarValue::from(true)) =>
        {
            return branches(test, columns);
        }
        _ => {}
    }
    let listed = condition
        .downcast_ref::<InListExpr>()
        .filter(|test| !test.negated() && columns.one_sided(condition).is_none());
    // IN may tell the two zeros apart, where `=` does not.
    match listed.filter(|test| test.expr().data_type(&columns.schema).is_ok_and(|own| !has_floats(&own))) {
        Some(test) => test
            .list()
            .iter()
            .map(|item| binary(Arc::clone(test.expr()), Operator::Eq, Arc::clone(item)))
            .collect(),
        None => vec![Arc::clone(condition)],
    }
}

/// Two expressions over their sides, and the side of the first, if they are of different sides.
fn opposed(first: &Expr, second: &Expr, columns: &ColumnMap) -> Option<(Both<Expr>, Hand)> {
    let (first, second) = (columns.one_sided(first)?, columns.one_sided(second)?);
    let hand = first.hand.filter(|hand| second.hand == Some(hand.other()))?;
    Some((Both::new(|side| Arc::clone(if side == hand { &first.expr } else { &second.expr })), hand))
}

fn has_floats(data_type: &DataType) -> bool {
    match plain_type(data_type) {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            has_floats(item.data_type())
        }
        DataType::Struct(fields) => fields.iter().any(|field| has_floats(field.data_type())),
        plain => plain.is_floating() || plain.is_nested(),
    }
}

/// `None` if equal values of this type might get different tokens. Otherwise, whether only equal ones get the same.
fn is_exact(data_type: &DataType) -> Option<bool> {
    let plain = plain_type(data_type);
    let has_tokens = can_gather(plain) && !plain.is_null() && !(plain.is_nested() && has_floats(plain));
    has_tokens.then(|| !plain.is_nested() && !plain.is_floating())
}

/// The two keys of an equality between the sides, and whether their tokens are exact.
fn equality(part: &Expr, op: Operator, columns: &ColumnMap) -> Option<(Both<Expr>, bool)> {
    let binary = part.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == op)?;
    let [left, right] = [binary.left(), binary.right()].map(|side| side.data_type(&columns.schema).ok());
    let is_exact =
        is_exact(&left.clone().filter(|left| Some(plain_type(left)) == right.as_ref().map(plain_type))?)?;
    Some((opposed(binary.left(), binary.right(), columns)?.0, is_exact))
}

fn family(branch: &Expr, columns: &ColumnMap) -> Option<Family> {
    let (mut guards, mut parts) = (Both::<Vec<Expr>>::default(), Vec::new());
    for part in split_conjunction(branch) {
        match columns.one_sided(part) {
            Some(OneSided { hand, expr }) => guards[hand.unwrap_or(Hand::Left)].push(expr),
            None => parts.push(part),
        }
    }
    let of_keys = |op: Operator| {
        let keys = Vec::from_iter(parts.iter().filter_map(|part| equality(part, op, columns)));
        let sources =
            Both::new(|hand| vec![Source::Key(keys.iter().map(|(key, _)| Arc::clone(&key[hand])).collect())]);
        let is_exact = keys.len() == parts.len() && keys.iter().all(|(_, is_exact)| *is_exact);
        (!keys.is_empty())
            .then_some((Kind::Values { sources, nulls_are_equal: op != Operator::Eq }, is_exact))
    };
    let of_part = || {
        let (kind, is_exact) =
            parts.iter().find_map(|part| of_list(part, columns).or_else(|| of_text(part, columns)))?;
        Some((kind, is_exact && parts.len() == 1))
    };
    let (kind, is_exact) =
        of_keys(Operator::Eq).or_else(|| of_keys(Operator::IsNotDistinctFrom)).or_else(of_part)?;
    Some(Family { kind, guards, is_exact })
}

fn of_list(part: &Expr, columns: &ColumnMap) -> Option<(Kind, bool)> {
    let stated = Inclusion::of(part, &columns.schema);
    let is_stated = stated.is_some();
    let Inclusion { sharing, list, other, data_type } =
        stated.or_else(|| Inclusion::implied_by(part, &columns.schema))?;
    let (lists, whole) = opposed(list, other, columns)?;
    let source = |hand: Hand| match sharing == Sharing::Element && hand != whole {
        true => vec![Source::Key(vec![Arc::clone(&lists[hand])])],
        false => vec![Source::Elements(Arc::clone(&lists[hand]))],
    };
    let kind = match sharing {
        Sharing::All => Kind::Subset { lists, whole },
        _ => Kind::Values {
            sources: Both::new(source),
            nulls_are_equal: sharing == Sharing::Any || !is_stated,
        },
    };
    Some((kind, is_exact(&data_type)? && is_stated))
}

fn of_text(part: &Expr, columns: &ColumnMap) -> Option<(Kind, bool)> {
    let found = Occurrence::of(part, &columns.schema).filter(|found| !found.is_negated)?;
    let (strings, needle) = opposed(&found.needle, &found.text, columns)?;
    Some((Kind::Text { strings, needle, reading: found.reading }, found.is_exact))
}
