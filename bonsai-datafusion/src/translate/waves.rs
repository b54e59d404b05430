//! Polynomials of sines and cosines, in a form that is the same however they are spelled: a sum of waves.
//!
//! An angle is a sum of multiples of a few *atoms*. Since `cos a` is the mean of `exp(ia)` and `exp(-ia)`, such a polynomial
//! is a sum of `c exp(i k·atoms)`, and two are one function just if they have the same `c` for each `k`.

use std::collections::BTreeMap;
use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::math;
use datafusion::logical_expr::{Operator, ScalarUDF};
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, NegativeExpr};

use crate::Expr;
use crate::eval::{arguments_of, constant, same_expr};

pub(super) const ATOMS: usize = 4;
const MOST_STEPS: usize = 200;
/// Constants lie within this factor of 1, so that no step overflows or underflows.
const LARGEST_FACTOR: f64 = 1e9;
const LARGEST_PHASE: f64 = 8.0;
/// Two spellings of one factor differ by less than this share. It counts as this many steps.
const FACTOR_TOLERANCE: f64 = 2.0 * f64::EPSILON;
const STEPS_OF_WAVE: usize = 6;

/// Each atom's multiple of its unit.
pub(super) type Frequency = [i32; ATOMS];

/// The real and the imaginary part of each frequency's coefficient.
#[derive(Clone, Default)]
pub(super) struct Waves {
    pub terms: BTreeMap<Frequency, [f64; 2]>,
    /// What the expression would be with each sine 1 and each sign positive. It scales the rounding errors.
    pub mass: f64,
}

impl Waves {
    pub fn constant(number: f64) -> Self {
        Self { terms: [([0; ATOMS], [number, 0.0])].into(), mass: number.abs() }
    }

    pub fn cosine(frequency: Frequency, phase: f64) -> Self {
        let (sine, cosine) = phase.sin_cos();
        let half = |frequency, sine: f64| Self {
            terms: [(frequency, [cosine / 2.0, sine / 2.0])].into(),
            mass: 0.5,
        };
        half(frequency, sine).plus(&half(frequency.map(|k| -k), -sine), 1.0)
    }

    pub fn sine(frequency: Frequency, phase: f64) -> Self {
        Self::cosine(frequency, phase - FRAC_PI_2)
    }

    pub fn at(&self, frequency: Frequency) -> [f64; 2] {
        self.terms.get(&frequency).copied().unwrap_or_default()
    }

    pub fn plus(mut self, other: &Self, weight: f64) -> Self {
        for (&frequency, [re, im]) in &other.terms {
            let own = self.terms.entry(frequency).or_default();
            *own = [own[0] + weight * re, own[1] + weight * im];
        }
        Self { mass: self.mass + weight.abs() * other.mass, ..self }
    }

    pub fn times(&self, other: &Self) -> Self {
        let mut product = Self { mass: self.mass * other.mass, ..Self::default() };
        for (k, [a, b]) in &self.terms {
            for (l, [c, d]) in &other.terms {
                let own = product.terms.entry(std::array::from_fn(|at| k[at] + l[at])).or_default();
                *own = [own[0] + (a * c - b * d), own[1] + (a * d + b * c)];
            }
        }
        product
    }

    /// No value of the function is larger.
    pub fn size(&self) -> f64 {
        self.terms.values().map(|[re, im]| re.hypot(*im)).sum()
    }
}

/// Reads an expression, and notes how it was spelled.
pub(super) struct WaveReader<'a> {
    schema: &'a Schema,
    /// Each with its unit, in radians.
    pub atoms: Vec<(Expr, f64)>,
    /// Each atom's greatest multiple in any angle.
    pub fastest: Frequency,
    /// About how many times it rounds.
    pub steps: usize,
    pub has_single_precision: bool,
    /// Whether it does anything but add two products of positive constants, cosines of an atom and squared sines of a difference.
    pub may_cancel: bool,
    sums: usize,
    /// The angles whose sine has come an odd number of times.
    unsquared: Vec<Expr>,
}

/// A sum of multiples of atoms, and a constant.
type Angle = (Vec<(Expr, f64)>, f64);

fn number(expr: &Expr) -> Option<f64> {
    let scalar = constant(expr).filter(|scalar| scalar.data_type().is_numeric())?;
    let ScalarValue::Float64(number) = scalar.cast_to(&DataType::Float64).ok()? else { return None };
    number.filter(|number| *number == 0.0 || is_moderate(*number))
}

pub(super) fn is_moderate(factor: f64) -> bool {
    (1.0 / LARGEST_FACTOR..=LARGEST_FACTOR).contains(&factor.abs())
}

/// An expression that is a constant multiple of another, and that constant.
pub(super) fn as_multiple(expr: &Expr) -> Option<(&Expr, f64)> {
    let unary = |function: Arc<ScalarUDF>, factor| Some((arguments_of(expr, &function)?.first()?, factor));
    let found =
        match expr.downcast_ref::<BinaryExpr>().map(|binary| (binary.left(), binary.op(), binary.right())) {
            Some((left, Operator::Multiply, right)) => {
                Some(left).zip(number(right)).or_else(|| Some(right).zip(number(left)))
            }
            Some((left, Operator::Divide, right)) => Some((left, number(right)?.recip())),
            Some(_) => None,
            None => (expr.downcast_ref::<NegativeExpr>().map(|negative| (negative.arg(), -1.0)))
                .or_else(|| unary(math::radians(), 1_f64.to_radians()))
                .or_else(|| unary(math::degrees(), 1_f64.to_degrees())),
        };
    found.filter(|(_, factor)| is_moderate(*factor))
}

fn as_sum(expr: &Expr) -> Option<(&Expr, &Expr, f64)> {
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    match binary.op() {
        Operator::Plus => Some((binary.left(), binary.right(), 1.0)),
        Operator::Minus => Some((binary.left(), binary.right(), -1.0)),
        _ => None,
    }
}

impl<'a> WaveReader<'a> {
    /// `None` unless `expr` is a sum of such products.
    pub fn read(expr: &Expr, schema: &'a Schema) -> Option<(Waves, Self)> {
        as_sum(expr)?;
        expr.exists(|part| Ok(arguments_of(part, &math::cos()).is_some())).ok()?.then_some(())?;
        let (atoms, fastest, steps, has_single_precision, may_cancel, sums, unsquared) = Default::default();
        let mut reader =
            Self { schema, atoms, fastest, steps, has_single_precision, may_cancel, sums, unsquared };
        let waves = reader.waves(expr)?;
        reader.may_cancel |= !reader.unsquared.is_empty();
        Some((waves, reader))
    }

    /// Counts `expr` as a step, and gives its type.
    fn step(&mut self, expr: &Expr) -> Option<DataType> {
        let data_type = expr.data_type(self.schema).ok().filter(|_| self.steps < MOST_STEPS)?;
        self.steps += 1;
        self.has_single_precision |= data_type == DataType::Float32 && !expr.children().is_empty();
        Some(data_type)
    }

    fn waves(&mut self, expr: &Expr) -> Option<Waves> {
        matches!(self.step(expr)?, DataType::Float32 | DataType::Float64).then_some(())?;
        let waves = if let Some(number) = number(expr) {
            self.may_cancel = true;
            Waves::constant(number)
        } else if let Some((inner, factor)) = as_multiple(expr) {
            self.may_cancel |= factor < 0.0;
            Waves::default().plus(&self.waves(inner)?, factor)
        } else if let Some((left, right, sign)) = as_sum(expr) {
            self.sums += 1;
            self.may_cancel |= sign < 0.0 || self.sums > 1;
            self.waves(left)?.plus(&self.waves(right)?, sign)
        } else if let Some(product) =
            expr.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == Operator::Multiply)
        {
            self.waves(product.left())?.times(&self.waves(product.right())?)
        } else if let Some([base, exponent]) = arguments_of(expr, &math::power()) {
            (number(exponent)? == 2.0).then_some(())?;
            self.waves(base)?.times(&self.waves(base)?)
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            self.waves(cast.expr())?
        } else if let Some([angle]) = arguments_of(expr, &math::sin()) {
            match self.unsquared.iter().position(|known| same_expr(known, angle)) {
                Some(at) => drop(self.unsquared.remove(at)),
                None => self.unsquared.push(Arc::clone(angle)),
            }
            self.wave(angle, Waves::sine, 2)?
        } else {
            self.wave(arguments_of(expr, &math::cos())?.first()?, Waves::cosine, 1)?
        };
        Some(waves).filter(|waves| waves.terms.len() <= MOST_STEPS && is_moderate(waves.mass))
    }

    /// In the haversine formula, an angle of this function has `usual_atoms`.
    fn wave(
        &mut self,
        angle: &Expr,
        function: fn(Frequency, f64) -> Waves,
        usual_atoms: usize,
    ) -> Option<Waves> {
        let ((multiples, phase), mut frequency) = (self.angle(angle)?, [0; ATOMS]);
        (phase.abs() <= LARGEST_PHASE).then_some(())?;
        self.steps += STEPS_OF_WAVE * if phase == 0.0 { 1 } else { 4 };
        self.may_cancel |= multiples.len() != usual_atoms || phase != 0.0;
        for (atom, factor) in multiples {
            let at =
                self.atoms.iter().position(|(known, _)| same_expr(known, &atom)).unwrap_or(self.atoms.len());
            if at == self.atoms.len() {
                self.atoms.push((atom, factor.abs() / 2.0));
            }
            let multiple = factor / self.atoms[at].1;
            let whole = multiple.round();
            let is_whole = (multiple - whole).abs() <= FACTOR_TOLERANCE * whole.abs() && whole.abs() <= 4.0;
            // An atom that comes twice could cancel, and take digits with it.
            (is_whole && *frequency.get(at)? == 0).then_some(())?;
            (frequency[at], self.fastest[at]) = (whole as i32, self.fastest[at].max(whole.abs() as i32));
        }
        Some(function(frequency, phase))
    }

    fn angle(&mut self, expr: &Expr) -> Option<Angle> {
        let data_type = self.step(expr)?;
        let (is_float, is_decimal) =
            (matches!(data_type, DataType::Float32 | DataType::Float64), data_type.is_decimal());
        let is_real = |from: &Expr| {
            from.data_type(self.schema).is_ok_and(|from| from.is_floating() || from.is_decimal())
        };
        let cast = expr
            .downcast_ref::<CastExpr>()
            .filter(|cast| data_type == DataType::Float64 && is_real(cast.expr()));
        if let Some(number) = number(expr) {
            Some((Vec::new(), number))
        } else if let Some(cast) = cast {
            self.angle(cast.expr())
        } else if let Some((inner, factor)) = as_multiple(expr).filter(|_| is_float) {
            scaled(self.angle(inner)?, factor)
        } else if let Some((left, right, sign)) = as_sum(expr).filter(|_| is_float || is_decimal) {
            let (left, right) = (self.angle(left)?, scaled(self.angle(right)?, sign)?);
            // Two constants could cancel too.
            (left.1 == 0.0 || right.1 == 0.0).then(|| ([left.0, right.0].concat(), left.1 + right.1))
        } else {
            (is_float || is_decimal).then(|| (vec![(expr.clone(), 1.0)], 0.0))
        }
    }
}

fn scaled((mut multiples, phase): Angle, factor: f64) -> Option<Angle> {
    multiples.iter_mut().for_each(|(_, own)| *own *= factor);
    multiples.iter().all(|(_, own)| is_moderate(*own)).then_some((multiples, phase * factor))
}
