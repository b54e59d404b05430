//! An argument that adds, subtracts and multiplies values of the two sides, as a sum of products of one from each.
//!
//! Every number is taken as a 256-bit integer times a unit, so multiplying out is exact, and large terms that cancel lose
//! nothing. DataFusion computes the same for each pair unless a step overflows its type, and [`Polynomial::expand`] proves
//! from the leaves' ranges that none does. With floats, it rounds each step where this rounds only the sum.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, i256};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, NegativeExpr, lit};

use super::stock::ColumnMap;
use crate::Expr;
use crate::eval::scale_of;
use crate::exec::join::{Both, Hand};

/// Each may need a sum of its own.
const MOST_PRODUCTS: usize = 32;
/// A value has fewer bits than this, so that a sum of 2^32 of them fits.
const MOST_BITS: u8 = 220;
/// With units within this power of two, no float overflows or loses digits to underflow.
const MOST_TWOS: u32 = 700;

#[derive(Debug)]
pub(crate) struct Polynomial {
    data_type: DataType,
    step: Step,
}

#[derive(Debug)]
enum Step {
    Leaf(Hand, usize),
    /// With the sign of each operand. A cast or a negation has just one.
    Sum(Vec<(i256, Polynomial)>),
    Product(Box<[Polynomial; 2]>),
}

/// 2^`twos` over 10^`decimals`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Unit {
    pub twos: i32,
    pub decimals: i32,
}

/// The least and the greatest of some numbers, in their unit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Extent {
    pub ends: [i256; 2],
    pub unit: Unit,
}

/// A coefficient, times some of each side's leaves.
pub(crate) type Product = (i256, Both<Vec<usize>>);

impl Polynomial {
    /// With each side's leaves. All are over the join's `output`.
    pub fn new(expr: &Expr, output: &ColumnMap) -> Option<(Self, Both<Vec<Expr>>)> {
        let mut leaves = Both::default();
        let polynomial = Self::read(expr, output, &mut leaves)?;
        (polynomial.products() <= MOST_PRODUCTS).then_some((polynomial, leaves))
    }

    fn read(expr: &Expr, output: &ColumnMap, leaves: &mut Both<Vec<Expr>>) -> Option<Self> {
        use DataType::*;
        let data_type = expr.data_type(&output.schema).ok()?;
        let is_exact = |ty: &DataType| ty.is_integer() || ty.is_decimal();
        if let Some(side) = output.one_sided(expr) {
            let hand = side.hand.unwrap_or(Hand::Left);
            let known = leaves[hand].iter().position(|leaf| leaf == expr);
            leaves[hand].extend(known.is_none().then(|| Arc::clone(expr)));
            let is_number =
                is_exact(&data_type) || matches!(data_type, Float64 | Date32 | Timestamp(..) | Duration(_));
            return is_number.then(|| Self {
                data_type,
                step: Step::Leaf(hand, known.unwrap_or(leaves[hand].len() - 1)),
            });
        }
        let mut read = |operand: &Expr| Self::read(operand, output, leaves);
        let step = if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            let operand = read(cast.expr())?;
            let keeps_value = match (&operand.data_type, &data_type) {
                (_, Float64) | (Duration(_), Int64) => true,
                (from, to) => is_exact(from) && is_exact(to) && scale_of(from) <= scale_of(to),
            };
            Step::Sum(vec![(i256::ONE, keeps_value.then_some(operand)?)])
        } else if let Some(negative) = expr.downcast_ref::<NegativeExpr>() {
            Step::Sum(vec![(i256::MINUS_ONE, read(negative.arg())?)])
        } else {
            let binary = expr.downcast_ref::<BinaryExpr>()?;
            let right: Expr = match binary.op() {
                Operator::Divide if data_type == Float64 && output.one_sided(binary.right()).is_some() => {
                    Arc::new(BinaryExpr::new(lit(1.0), Operator::Divide, Arc::clone(binary.right())))
                }
                Operator::Plus | Operator::Minus | Operator::Multiply => Arc::clone(binary.right()),
                _ => return None,
            };
            let [left, right] = [read(binary.left())?, read(&right)?];
            let is_plain = match (&left.data_type, &data_type) {
                (from, to) if from.is_decimal() => to.is_decimal() && right.data_type.is_decimal(),
                (from, _) if *from != right.data_type => false,
                (Date32, Int64) => true,
                (Timestamp(unit, _), Duration(same)) => unit == same,
                (from, to) => from == to,
            };
            match binary.op() {
                _ if !is_plain => return None,
                Operator::Plus => Step::Sum(vec![(i256::ONE, left), (i256::ONE, right)]),
                Operator::Minus => Step::Sum(vec![(i256::ONE, left), (i256::MINUS_ONE, right)]),
                _ => Step::Product(Box::new([left, right])),
            }
        };
        Some(Self { data_type, step })
    }

    fn products(&self) -> usize {
        match &self.step {
            Step::Leaf(..) => 1,
            Step::Sum(operands) => {
                operands.iter().map(|(_, operand)| operand.products()).fold(0, usize::saturating_add)
            }
            Step::Product(factors) => factors[0].products().saturating_mul(factors[1].products()),
        }
    }

    /// `None` if some step could overflow, given the extents of the `leaves`.
    pub fn expand(&self, leaves: &Both<Vec<Extent>>) -> Option<(Vec<Product>, Extent)> {
        let (products, extent) = match &self.step {
            &Step::Leaf(hand, at) => {
                let factors = Both::new(|side| Vec::from_iter((side == hand).then_some(at)));
                return Some((vec![(i256::ONE, factors)], leaves[hand][at]));
            }
            Step::Sum(operands) => self.expand_sum(operands, leaves)?,
            Step::Product(factors) => {
                let [(left, a), (right, b)] = [factors[0].expand(leaves)?, factors[1].expand(leaves)?];
                let times = |(first, own): &Product, (second, other): &Product| {
                    let factors = Both::new(|hand| {
                        let mut both = [&own[hand][..], &other[hand]].concat();
                        both.sort_unstable();
                        both
                    });
                    (first.wrapping_mul(*second), factors)
                };
                let unit =
                    Unit { twos: a.unit.twos + b.unit.twos, decimals: a.unit.decimals + b.unit.decimals };
                let products = left.iter().flat_map(|own| right.iter().map(move |other| times(own, other)));
                (products.collect(), Extent { ends: product_ends(a.ends, b.ends)?, unit })
            }
        };
        self.holds(extent).then_some((products, extent))
    }

    fn expand_sum(
        &self,
        operands: &[(i256, Polynomial)],
        leaves: &Both<Vec<Extent>>,
    ) -> Option<(Vec<Product>, Extent)> {
        let expanded: Vec<_> =
            operands.iter().map(|(_, operand)| operand.expand(leaves)).collect::<Option<_>>()?;
        let units = expanded.iter().map(|(_, extent)| extent.unit);
        let unit = Unit {
            twos: units.clone().map(|unit| unit.twos).min()?,
            decimals: units.map(|unit| unit.decimals).max()?.max(scale_of(&self.data_type)),
        };
        let (mut all, mut ends) = (Vec::new(), [i256::ZERO; 2]);
        for ((sign, _), (products, extent)) in operands.iter().zip(expanded) {
            let twos = i256::from(2).checked_pow(extent.unit.twos.abs_diff(unit.twos))?;
            let tens = i256::from(10).checked_pow(extent.unit.decimals.abs_diff(unit.decimals))?;
            let factor = sign.checked_mul(twos)?.checked_mul(tens)?;
            let own = product_ends(extent.ends, [factor; 2])?;
            // DataFusion brings each decimal to the sum's scale first.
            (!self.data_type.is_decimal() || self.holds(Extent { ends: own, unit })).then_some(())?;
            ends = [ends[0].checked_add(own[0])?, ends[1].checked_add(own[1])?];
            all.extend(products.into_iter().map(|(own, factors)| (own.wrapping_mul(factor), factors)));
        }
        Some((all, Extent { ends, unit }))
    }

    /// Whether its type holds all such numbers.
    fn holds(&self, Extent { ends, unit }: Extent) -> bool {
        use DataType::*;
        let below = |bits: u8| (i256::ONE << bits) - i256::ONE;
        let most = match self.data_type {
            Float64 => below(MOST_BITS),
            Decimal32(digits, _) | Decimal64(digits, _) | Decimal128(digits, _) | Decimal256(digits, _) => {
                (i256::from(10).wrapping_pow(digits.into()) - i256::ONE).min(below(MOST_BITS))
            }
            ref ty => {
                below(8 * ty.primitive_width().unwrap_or(1) as u8 - u8::from(!ty.is_unsigned_integer()))
            }
        };
        let least = if self.data_type.is_unsigned_integer() { i256::ZERO } else { -most };
        let has_unit = match self.data_type {
            Float64 => unit.twos.unsigned_abs() <= MOST_TWOS && unit.decimals.abs() <= 76,
            _ => unit == Unit { twos: 0, decimals: scale_of(&self.data_type) },
        };
        has_unit && least <= ends[0] && ends[1] <= most
    }
}

fn product_ends(a: [i256; 2], b: [i256; 2]) -> Option<[i256; 2]> {
    let corners =
        [a[0].checked_mul(b[0])?, a[0].checked_mul(b[1])?, a[1].checked_mul(b[0])?, a[1].checked_mul(b[1])?];
    Some([*corners.iter().min()?, *corners.iter().max()?])
}
