//! Users' tests on their own shapes, and what stands in for those that they leave out.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use bonsai_planner::internal::api::{Aabb, Ray, Shape};
use bonsai_planner::internal::{Form, LEAST_MARGIN, Lean, MARGIN, Question, SpaceAsk};

use super::batch::Flipped;
use super::{SolidAnswerer, dispatch, extent_of};
use crate::geometry::vector::{each, share, size};

/// The tests on shapes and volumes of your own. Those between two standard shapes are built in, and
/// cannot be replaced.
///
/// A query needs the relations that it names, for the shapes that it names. All else is for pruning,
/// and may be left out: where a shape and a volume lack a relation, the boxes round them are tested.
///
/// | With a volume, this relation | Speeds up |
/// | --- | --- |
/// | `intersects` | Every predicate |
/// | `covers`, of the volume | Predicates that hold of a whole subtree |
/// | `covers`, by the volume | Searches for what covers or equals a shape |
/// | `distance`, `max_distance` | Both distances |
/// | `hit` | The nearest hit |
///
/// A relation with a volume may be lax, so long as it errs on the safe side: towards meeting, covering
/// by the volume, less `distance` and `hit`, and more `max_distance`. No rounding in a distance may exceed
/// 1e-12 of the shapes' greatest number.
#[derive(Clone, Default)]
pub struct Relations {
    own: HashMap<(Question, [Form; 2]), Arc<dyn SolidAnswerer>>,
}

impl Relations {
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether two shapes have a point in common. It serves both orders.
    pub fn intersects<A: Shape, B: Shape>(
        self,
        test: impl Fn(&A, &B) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(Question::Intersects, move |a, b| test(a, b).into())
    }

    /// Whether every point of the second shape is one of the first.
    pub fn covers<A: Shape, B: Shape>(self, test: impl Fn(&A, &B) -> bool + Send + Sync + 'static) -> Self {
        self.with(Question::Covers, move |a, b| test(a, b).into())
    }

    /// Whether the first shape covers the second, and their interiors meet.
    pub fn contains<A: Shape, B: Shape>(self, test: impl Fn(&A, &B) -> bool + Send + Sync + 'static) -> Self {
        self.with(Question::Contains, move |a, b| test(a, b).into())
    }

    /// Whether two shapes meet, but their interiors do not. It serves both orders.
    pub fn touches<A: Shape, B: Shape>(self, test: impl Fn(&A, &B) -> bool + Send + Sync + 'static) -> Self {
        self.with(Question::Touches, move |a, b| test(a, b).into())
    }

    /// Whether two shapes have the same points. It serves both orders.
    pub fn equals<A: Shape, B: Shape>(self, test: impl Fn(&A, &B) -> bool + Send + Sync + 'static) -> Self {
        self.with(Question::Equals, move |a, b| test(a, b).into())
    }

    /// The least distance between a point of each. It serves both orders. A negative result counts as 0.
    pub fn distance<A: Shape, B: Shape>(
        self,
        measure: impl Fn(&A, &B) -> f64 + Send + Sync + 'static,
    ) -> Self {
        self.with(Question::Distance, measure)
    }

    /// The greatest distance between a point of each. It serves both orders.
    pub fn max_distance<A: Shape, B: Shape>(
        self,
        measure: impl Fn(&A, &B) -> f64 + Send + Sync + 'static,
    ) -> Self {
        self.with(Question::MaxDistance, measure)
    }

    /// The distance from a ray's origin to its first point in a shape, whatever its direction's length.
    pub fn hit<B: Shape>(self, measure: impl Fn(&Ray, &B) -> Option<f64> + Send + Sync + 'static) -> Self {
        self.with(Question::Hit, move |ray, shape| measure(ray, shape).unwrap_or(f64::INFINITY))
    }

    fn with<A: Shape, B: Shape>(
        mut self,
        question: Question,
        answer: impl Fn(&A, &B) -> f64 + Send + Sync + 'static,
    ) -> Self {
        let answer = move |a: &[f64], b: &[f64]| answer(&A::from_numbers(a), &B::from_numbers(b));
        self.own.insert((question, [Form::of::<A>(), Form::of::<B>()]), Arc::new(answer));
        self
    }

    /// `None` only for an exact question that nothing answers.
    pub(crate) fn answerer(&self, ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
        if let Question::Before { axis, or_at } = ask.question {
            let [first, second] = ask.forms.map(extent_of);
            return Some(Arc::new(move |a: &[f64], b: &[f64]| {
                let (end, start) = (first(a).high[axis], second(b).low[axis]);
                f64::from(end < start || or_at && end == start)
            }));
        }
        let direct = self.direct(ask);
        if ask.lean == Lean::Exact {
            return direct;
        }
        Some(direct.or_else(|| self.through_boxes(ask)).unwrap_or_else(|| dispatch::safe(ask.lean)))
    }

    fn direct(&self, ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
        dispatch::answerer(ask).or_else(|| {
            let [a, b] = ask.forms;
            let flipped = self.own.get(&(ask.question, [b, a])).filter(|_| ask.question.is_symmetric());
            let flipped = flipped.map(|own| Arc::new(Flipped(Arc::clone(own))) as Arc<dyn SolidAnswerer>);
            Some(leaning(ask, self.own.get(&(ask.question, [a, b])).cloned().or(flipped)?))
        })
    }

    /// Asks of the box round one shape, or else round both, where a larger shape errs the right way.
    fn through_boxes(&self, ask: SpaceAsk) -> Option<Arc<dyn SolidAnswerer>> {
        let choices: &[[bool; 2]] = match (ask.question, ask.lean) {
            (Question::Hit, _) | (Question::Covers, Lean::Under) => &[[false, true]],
            (Question::Covers, _) => &[[true, false]],
            _ => &[[false, true], [true, false], [true, true]],
        };
        choices.iter().find_map(|&is_boxed| {
            let forms = [0, 1].map(|at| if is_boxed[at] { Form::of::<Aabb>() } else { ask.forms[at] });
            let (inner, extents) = (self.direct(SpaceAsk { forms, ..ask })?, ask.forms.map(extent_of));
            Some(Arc::new(move |a: &[f64], b: &[f64]| {
                let boxes = [0, 1].map(|at| is_boxed[at].then(|| widened(extents[at]([a, b][at]))));
                let [a, b] =
                    [0, 1].map(|at| boxes[at].as_ref().map_or([a, b][at], |ends| ends.as_flattened()));
                let is_bounded = a.iter().chain(b).all(|number| number.is_finite());
                if is_bounded { inner.one(a, b) } else { ask.lean.safe_answer() }
            }) as Arc<dyn SolidAnswerer>)
        })
    }
}

fn widened(Aabb { low, high, .. }: Aabb) -> [[f64; 3]; 2] {
    let margin = size(low).max(size(high)) * MARGIN + LEAST_MARGIN;
    [each(|axis| low[axis] - margin), each(|axis| high[axis] + margin)]
}

/// Keeps a user's answer in range, and moves a bound the safe way by more than its rounding.
fn leaning(SpaceAsk { question, lean, .. }: SpaceAsk, own: Arc<dyn SolidAnswerer>) -> Arc<dyn SolidAnswerer> {
    if question.is_predicate() {
        return own;
    }
    Arc::new(move |a: &[f64], b: &[f64]| {
        let slack = || a.iter().chain(b).fold(0.0, |most, number| number.abs().max(most)) * 4.0 * MARGIN;
        let answer = match lean {
            Lean::Exact => own.one(a, b),
            Lean::Under => (own.one(a, b) - slack()) * (1.0 - share(26)),
            Lean::Over => own.one(a, b) + slack(),
        };
        match answer {
            _ if answer.is_nan() => lean.safe_answer(),
            _ if answer > 0.0 => answer,
            _ => 0.0,
        }
    })
}

impl fmt::Debug for Relations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.own.keys()).finish()
    }
}

/// The exact answerer for two standard shapes.
pub fn standard_answerer(question: Question, forms: [Form; 2]) -> Option<Arc<dyn SolidAnswerer>> {
    Relations::new().answerer(SpaceAsk { question, lean: Lean::Exact, forms })
}
