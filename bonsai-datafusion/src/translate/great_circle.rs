//! Sums that depend only on how far apart two places on a sphere are: the law of cosines, haversine, and their kin.
//!
//! As they are written, each angle occurs several times, and intervals are loose. But each is `near + slope * q`, where `q`
//! is the squared chord between the places. `q` is a sum of squares of the differences of their unit vectors, or else the
//! haversine of their angles, and intervals bound either tightly. It is widened by all that the written sum can lose to rounding.

use std::sync::Arc;

use bonsai_planner::internal::{Angle, Arith, Choice, Primitive, Sign, Type, Value};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::math;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, lit};

use super::Translator;
use super::formula::{Formula, balanced};
use super::waves::{ATOMS, Frequency, WaveReader, Waves, as_multiple, is_moderate};
use crate::Expr;
use crate::encode::Part;
use crate::eval::{arguments_of, constant, same_expr};

/// A sum is taken for such a function if its waves differ by less than this share. The difference counts as an error.
const MOST_RESIDUE: f64 = 1e-6;
/// The steps of the formula that stands in for it.
const OWN_STEPS: usize = 32;
/// In a sum where nothing cancels, and on usual angles, each factor is off by 1e-14 at most, and so the chord c by
/// e = 3e-13. Since 2ce <= rc² + e²/r for any r, `q` is off by under this share and this much.
const SHARE: f64 = 1e-7;
const FLOOR: f64 = 2e-18;
/// With room for the rounding of two unit vectors.
const SQUARED_DIAMETER: f64 = 4.0 + 1e-12;
/// As in `encode`, no formula holds of a larger angle.
const LARGEST_REACH: f64 = 1e6;
/// Two cosines or haversines that differ by this give different arcs, whatever the library's error.
const ARC_MARGIN: f64 = 1e-13;

/// A latitude and a longitude in radians.
type Place = [Expr; 2];

struct Fit {
    places: [Place; 2],
    near: f64,
    slope: f64,
    /// The most by which the sum's waves and the function's differ.
    residue: f64,
}

/// The cosine of the arc between two places. Each angle is a frequency and a phase.
fn cosine_of_arc([a, b]: [[(Frequency, f64); 2]; 2]) -> Waves {
    let apart = Waves::cosine(std::array::from_fn(|at| a[1].0[at] - b[1].0[at]), a[1].1 - b[1].1);
    let both =
        |function: fn(Frequency, f64) -> Waves| function(a[0].0, a[0].1).times(&function(b[0].0, b[0].1));
    both(Waves::sine).plus(&both(Waves::cosine).times(&apart), 1.0)
}

/// `order` has the atoms that are taken for a latitude, its longitude, and perhaps those of a second place.
fn fit(waves: &Waves, reader: &WaveReader<'_>, order: &[usize]) -> Option<Fit> {
    let fastest = |atom: usize| {
        waves
            .terms
            .iter()
            .filter(|(_, [re, im])| re.hypot(*im) > MOST_RESIDUE * waves.mass)
            .map(|(k, _)| k[atom])
            .max()
    };
    let multiples: Vec<i32> = order
        .iter()
        .map(|&atom| fastest(atom).filter(|&k| k >= reader.fastest[atom]))
        .collect::<Option<_>>()?;
    let sum = |signs: &[i32]| {
        let mut frequency = [0; ATOMS];
        (0..signs.len()).for_each(|at| frequency[order[at]] = signs[at] * multiples[at]);
        frequency
    };
    let angle = |at: usize| {
        let (atom, unit) = &reader.atoms[order[at]];
        let float = Arc::new(CastExpr::new(Arc::clone(atom), DataType::Float64, None));
        Arc::new(BinaryExpr::new(float, Operator::Multiply, lit(unit * f64::from(multiples[at])))) as Expr
    };
    let first = [(sum(&[1]), 0.0), (sum(&[0, 1]), 0.0)];
    let (amplitude, second, place) = if order.len() == ATOMS {
        (
            8.0 * waves.at(sum(&[1, 1, 1, -1]))[0],
            [(sum(&[0, 0, 1]), 0.0), (sum(&[0, 0, 0, 1]), 0.0)],
            [angle(2), angle(3)],
        )
    } else {
        // The other place is a constant, which the coefficients give. Of it and its antipode, a haversine means the far one.
        let ([re, im], sine) = (waves.at(sum(&[1, 1])), -2.0 * waves.at(sum(&[1]))[1]);
        let sign = if waves.at([0; ATOMS])[0] > MOST_RESIDUE * waves.mass { -1.0 } else { 1.0 };
        let cosine = 4.0 * re.hypot(im);
        let place = [(sign * sine).atan2(cosine), (-sign * im).atan2(sign * re)];
        (sign * sine.hypot(cosine), place.map(|phase| ([0; ATOMS], phase)), place.map(lit))
    };
    let mean = waves.at([0; ATOMS])[0];
    let residue = waves
        .clone()
        .plus(&cosine_of_arc([first, second]), -amplitude)
        .plus(&Waves::constant(mean), -1.0)
        .size();
    let places = [[angle(0), angle(1)], place];
    (is_moderate(amplitude) && residue <= MOST_RESIDUE * amplitude.abs()).then_some(Fit {
        places,
        near: mean + amplitude,
        slope: -amplitude / 2.0,
        residue,
    })
}

/// Each way to take the atoms for places.
fn orders(atoms: usize) -> Vec<Vec<usize>> {
    let splits = [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]].into_iter();
    match atoms {
        2 => vec![vec![0, 1], vec![1, 0]],
        ATOMS => splits
            .flat_map(|[a, b, c, d]| [[a, b, c, d], [b, a, c, d], [a, b, d, c], [b, a, d, c]])
            .map(Vec::from)
            .collect(),
        _ => Vec::new(),
    }
}

impl<'a> Translator<'a> {
    pub(super) fn great_circle(&self, expr: &Expr, ty: Type) -> Option<Formula<'a>> {
        let (waves, reader) = WaveReader::read(expr, self.schema)?;
        // Either longitude may go with either latitude, so two orders fit. The sides decide between them.
        let fits =
            Vec::from_iter(orders(reader.atoms.len()).iter().filter_map(|order| fit(&waves, &reader, order)));
        let Fit { near, slope, residue, .. } = *fits.first()?;
        let is_haversine = near.abs() <= SHARE * slope;
        let is_precise = !reader.may_cancel
            && !reader.has_single_precision
            && is_haversine
            && residue <= 1e-3 * SHARE * slope;
        let rounding = if reader.has_single_precision { f32::EPSILON.into() } else { f64::EPSILON };
        let error = ((reader.steps + OWN_STEPS) as f64 * rounding * waves.mass + residue) / slope.abs();

        let by_vectors = || fits.iter().find_map(|fit| self.chord_by_vectors(&fit.places, is_precise));
        let by_angles = || (!is_haversine).then(|| self.chord_by_angles(&fits[0].places))?;
        // Rounding is relative in a haversine as it is written, which in single precision matters more.
        let (chord, reach, holds) =
            (!(is_haversine && reader.has_single_precision)).then(by_vectors)?.or_else(by_angles)?;
        let chord = chord.give_or_take(SHARE, reach * error + FLOOR) * slope;
        // On usual angles a precise sum has no negative term, and so its root is a number even for one place twice.
        let sum = if is_precise {
            chord.within((reach.constant(0) - reach) * slope, f64::INFINITY)
        } else {
            chord + near
        };
        Some(sum.provided(holds).cast(ty))
    }

    /// The squared chord, what scales its error, and where those hold.
    fn chord_by_vectors(
        &self,
        places: &[Place; 2],
        is_precise: bool,
    ) -> Option<(Formula<'a>, Formula<'a>, Formula<'a>)> {
        let parts = [
            Part::Axis(0),
            Part::Axis(1),
            Part::Axis(2),
            if is_precise { Part::ReachIfUnusual } else { Part::Reach },
        ];
        let fields = |place: &Place| {
            parts.iter().map(|part| self.field(&part.of_all(place))).collect::<Option<Vec<_>>>()
        };
        constant(&places[1][0]).is_none().then_some(())?;
        let (a, b) = (fields(&places[0])?, fields(&places[1])?);
        let squared = |op: Arith| {
            let steps = (0..3).map(|axis| a[axis].with(op, b[axis]));
            balanced(steps.map(|step| step * step).collect(), Arith::Add)
        };
        // The chord to the antipode shows where the sum is in range, and so where its arc is no NaN.
        let to_antipode = squared(Arith::Add)?;
        let chord = squared(Arith::Sub)?
            .within(0, to_antipode.literal(Value::float(Type::F64, SQUARED_DIAMETER)) - to_antipode);
        let are_places = !(a[0].apply(Primitive::IsNan) | b[0].apply(Primitive::IsNan));
        Some((chord, a[3].cast(Type::F64) + b[3].cast(Type::F64), are_places))
    }

    fn chord_by_angles(&self, places: &[Place; 2]) -> Option<(Formula<'a>, Formula<'a>, Formula<'a>)> {
        let angles = places.iter().flatten().map(|angle| self.expr(angle)).collect::<Option<Vec<_>>>()?;
        let haversine = |at: usize| {
            let sine = ((angles[at] - angles[at + 2]) * 0.5).apply(Angle::Sin);
            sine * sine
        };
        let chord =
            (haversine(0) + angles[0].apply(Angle::Cos) * angles[2].apply(Angle::Cos) * haversine(1)) * 4.0;
        let reach = balanced(angles.iter().map(|angle| angle.apply(Sign::Abs)).collect(), Arith::Add)? + 2.0;
        Some((chord, reach, reach.le(LARGEST_REACH)))
    }

    /// For a key that is a multiple of an arc: a cheaper one. Rows whose bounds on that are apart come in that order.
    pub(super) fn without_arc(&self, key: &Expr) -> Option<Formula<'a>> {
        let (mut arc, mut scale) = (key, 1.0);
        while let Some((inner, factor)) =
            as_multiple(arc).filter(|(_, factor)| *factor > 0.0 && is_moderate(scale * factor))
        {
            (arc, scale) = (inner, scale * factor);
        }
        let root = |expr| arguments_of(expr, &math::sqrt())?.first();
        let (cosine, haversine) =
            match [math::acos(), math::asin(), math::atan2()].map(|function| arguments_of(arc, &function)) {
                [Some([cosine]), ..] => (Some(cosine), None),
                [_, Some([sine]), _] => (None, root(sine)),
                [.., Some([sine, cosine])] => {
                    let (own, rest) = (root(sine)?, root(cosine)?.downcast_ref::<BinaryExpr>()?);
                    let is_one = constant(rest.left()) == Some(&ScalarValue::Float64(Some(1.0)));
                    (
                        None,
                        Some(own).filter(|own| {
                            is_one && *rest.op() == Operator::Minus && same_expr(own, rest.right())
                        }),
                    )
                }
                _ => return None,
            };
        let is_plain = self.data_type(arc)? == DataType::Float64 && self.data_type(key)? == DataType::Float64;
        let operand = cosine.or(haversine).filter(|_| is_plain)?;
        // If the key is a field, its operand is not worth one.
        self.field(key).is_none().then_some(())?;
        let inner = self.expr(operand).filter(|inner| !inner.has_opaque())?;
        Some(if cosine.is_some() {
            let falling = inner.apply(Sign::Neg);
            (falling - ARC_MARGIN)
                .with(Choice::Between, falling + ARC_MARGIN)
                .provided(inner.is_no_larger(1.0))
        } else {
            let is_in_range = inner.literal(Value::float(Type::F64, 0.0)).le(inner) & inner.le(1.0);
            inner.give_or_take(ARC_MARGIN, FLOOR).provided(is_in_range)
        })
    }
}
