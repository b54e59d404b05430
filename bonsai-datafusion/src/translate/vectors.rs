//! Distances and products of vectors of any length.
//!
//! Kernels measure one thing: the squared gap of two vectors in single precision, as they are or scaled to length 1. The
//! gap of their first coordinates is no greater, and so bounds it for a node. Each function is a formula of that gap, widened
//! by what single precision loses. DataFusion decides the few rows that the widening leaves open.

use bonsai_index::internal::GAP_ERROR;
use bonsai_planner::internal::{Arith, Monotone, SequenceMetric, Type, Value};
use datafusion::arrow::datatypes::DataType;

use super::Translator;
use super::formula::{Formula, balanced};
use crate::Expr;
use crate::encode::{LONGEST_LIST, Part, VectorPart};
use crate::eval::{element_type, uncast};

/// Rounding a vector to single precision moves it by less than this share of its norm.
const ROUNDING: f64 = 2e-7;
/// Squares that underflow take less than this from a distance.
const UNDERFLOW: f64 = 1e-17;
/// A unit vector is off by under 3e-7, so a chord c is off by e = 6e-7. Since 2ce <= rc² + e²/r for any r, its square is off
/// by under this share and this much. They have room for the gap's own error, and for DataFusion's.
const ANGLE_SHARE: f64 = 1e-4;
const ANGLE_SLACK: f64 = 2e-8;
/// More than squares gain by rounding, where single precision has few digits left.
const TINIEST_GAP: f64 = 1e-40;
const LARGEST_GAP: f64 = 1e60;
const LARGEST_UNIT_GAP: f64 = 4.1;

struct Gap<'a> {
    squared: Formula<'a>,
    norms: [Formula<'a>; 2],
    /// Whether single precision stands for both, and they are of one length.
    is_regular: Formula<'a>,
}

impl<'a> Translator<'a> {
    /// Where the scope has no coordinates, every pair is measured.
    fn gap(&self, arguments: &[Expr], metric: SequenceMetric, norm: VectorPart) -> Option<Gap<'a>> {
        let is_numeric = |list: &DataType| element_type(list).is_some_and(DataType::is_numeric);
        let is_widening =
            |from: &DataType, to: &DataType| is_numeric(from) && element_type(to) == Some(&DataType::Float64);
        let [a, b] = arguments else { return None };
        let lists = [a, b].map(|list| uncast(list, self.schema, is_widening));
        lists.iter().all(|list| self.data_type(list).is_some_and(|own| is_numeric(&own))).then_some(())?;
        let parts = [VectorPart::Handle, VectorPart::Dimensions, norm].map(Part::Vector);
        let (a, b) = (self.sketches(lists[0], parts)?, self.sketches(lists[1], parts)?);

        let (coordinate, largest): (fn(usize) -> _, _) = match metric {
            SequenceMetric::SquaredGap => (VectorPart::Coordinate, LARGEST_GAP),
            _ => (VectorPart::Direction, LARGEST_UNIT_GAP),
        };
        let fixed = lists.iter().find_map(|list| match self.data_type(list)? {
            DataType::FixedSizeList(_, len) => Some(len as usize),
            _ => None,
        });
        let head = |list| {
            self.sketches(
                list,
                (0..fixed.unwrap_or(LONGEST_LIST).min(LONGEST_LIST)).map(coordinate).map(Part::Vector),
            )
        };
        let heads = head(lists[0]).zip(head(lists[1])).unwrap_or_default();
        let square = |(a, b): (Formula<'a>, Formula<'a>)| {
            let difference = a.cast(Type::F64) - b.cast(Type::F64);
            difference * difference
        };
        let float = |number| a[0].literal(Value::float(Type::F64, number));
        let squares = heads.0.into_iter().zip(heads.1).map(square).collect();
        let of_heads = balanced(squares, Arith::Add);
        let at_least = of_heads.unwrap_or(float(0.0)) * (1.0 - GAP_ERROR);
        let is_all_head = fixed.is_some_and(|len| len <= LONGEST_LIST);
        let at_most = of_heads
            .filter(|_| is_all_head)
            .map_or(float(largest), |gap| gap * (1.0 + GAP_ERROR) + TINIEST_GAP);
        Some(Gap {
            squared: at_least.call(metric, &[at_most, float(f64::INFINITY), a[0], b[0]]),
            norms: [a[2], b[2]],
            is_regular: a[1].equals(b[1]) & !a[1].lt(0),
        })
    }

    pub(super) fn vector_distance(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let Gap { squared, norms: [a, b], is_regular } =
            self.gap(arguments, SequenceMetric::SquaredGap, VectorPart::Size)?;
        Some(
            squared
                .apply(Monotone::Sqrt)
                .give_or_take(GAP_ERROR, (a + b) * ROUNDING + UNDERFLOW)
                .provided(is_regular),
        )
    }

    /// With 1 less the cosine in place of the squared gap.
    fn angle(&self, arguments: &[Expr], norm: VectorPart) -> Option<Gap<'a>> {
        let gap = self.gap(arguments, SequenceMetric::SquaredUnitGap, norm)?;
        Some(Gap { squared: (gap.squared * 0.5).give_or_take(ANGLE_SHARE, ANGLE_SLACK), ..gap })
    }

    pub(super) fn cosine_distance(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let Gap { squared: distance, norms: [a, b], is_regular } = self.angle(arguments, VectorPart::Size)?;
        Some((a.equals(0) | b.equals(0)).choose(distance.null(), distance).provided(is_regular))
    }

    pub(super) fn inner_product(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let Gap { squared: distance, norms: [a, b], is_regular } = self.angle(arguments, VectorPart::Norm)?;
        Some((a * b * (distance.constant(1) - distance)).provided(is_regular))
    }
}
