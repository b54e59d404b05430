//! Users' reductions, and the form in which a tree holds their states.

use std::any::Any;
use std::sync::Arc;

use super::Scalar;
use crate::summary::Fold;

/// A commutative monoid over values of type `T`. NULLs are skipped.
///
/// States are combined in any order and grouping. A tree that stores an equal reduction of the same
/// column takes a subtree that matches whole in one step.
pub trait Reduction<T: Scalar>: PartialEq + Send + Sync + 'static {
    /// What printed programs call it.
    const NAME: &'static str;

    type State: Clone + Send + Sync + 'static;

    /// The state for no values.
    fn identity(&self) -> Self::State;

    fn add(&self, state: &mut Self::State, value: T);

    /// Makes `state` stand for the values of `other` too.
    fn merge(&self, state: &mut Self::State, other: &Self::State);
}

/// The sum, which is 0 of no values. That of integers is an `i128`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sum;

macro_rules! sums {
    ($($value:ident => $state:ident),*) => {$(
        impl Reduction<$value> for Sum {
            const NAME: &'static str = "sum";
            type State = $state;

            fn identity(&self) -> $state {
                $state::default()
            }

            fn add(&self, state: &mut $state, value: $value) {
                *state += $state::from(value);
            }

            fn merge(&self, state: &mut $state, other: &$state) {
                *state += other;
            }
        }
    )*};
}

sums!(f64 => f64, i64 => i128);

/// A [`Reduction`] whose types are hidden.
pub trait Folder: Any + Send + Sync {
    fn name(&self) -> &'static str;

    fn is(&self, other: &dyn Folder) -> bool;

    /// This many states for no values.
    fn states(&self, count: usize) -> Box<dyn States>;
}

impl dyn Folder {
    /// The fold that computes the same state, if trees have one of their own.
    pub fn built_in(&self) -> Option<Fold> {
        (self as &dyn Any).is::<Typed<i64, Sum>>().then_some(Fold::WideSum)
    }
}

pub trait States: Any + Send + Sync {
    fn add(&mut self, slot: usize, lane: u64);

    fn merge_within(&mut self, slot: usize, from: usize);

    /// Merges one of `others`, which an equal folder made, `times` over.
    fn merge(&mut self, slot: usize, others: &dyn States, from: usize, times: u32);

    fn take(&mut self, slot: usize) -> Box<dyn Any>;
}

pub fn folder<T: Scalar, R: Reduction<T>>(reduction: R) -> Arc<dyn Folder> {
    Arc::new(Typed::<T, R> { reduction: Arc::new(reduction), states: Vec::new() })
}

struct Typed<T: Scalar, R: Reduction<T>> {
    reduction: Arc<R>,
    states: Vec<R::State>,
}

impl<T: Scalar, R: Reduction<T>> Folder for Typed<T, R> {
    fn name(&self) -> &'static str {
        R::NAME
    }

    fn is(&self, other: &dyn Folder) -> bool {
        (other as &dyn Any).downcast_ref::<Self>().is_some_and(|other| other.reduction == self.reduction)
    }

    fn states(&self, count: usize) -> Box<dyn States> {
        Box::new(Self {
            reduction: Arc::clone(&self.reduction),
            states: vec![self.reduction.identity(); count],
        })
    }
}

impl<T: Scalar, R: Reduction<T>> States for Typed<T, R> {
    fn add(&mut self, slot: usize, lane: u64) {
        self.reduction.add(&mut self.states[slot], T::from_lane(lane));
    }

    fn merge_within(&mut self, slot: usize, from: usize) {
        let [state, other] = self.states.get_disjoint_mut([slot, from]).expect("these are two slots");
        self.reduction.merge(state, other);
    }

    fn merge(&mut self, slot: usize, others: &dyn States, from: usize, mut times: u32) {
        let others = (others as &dyn Any).downcast_ref::<Self>().expect("an equal folder made them");
        let mut doubled = std::borrow::Cow::Borrowed(&others.states[from]);
        while times > 0 {
            if times % 2 == 1 {
                self.reduction.merge(&mut self.states[slot], &doubled);
            }
            times /= 2;
            if times > 0 {
                let half = R::State::clone(&doubled);
                self.reduction.merge(doubled.to_mut(), &half);
            }
        }
    }

    fn take(&mut self, slot: usize) -> Box<dyn Any> {
        Box::new(std::mem::replace(&mut self.states[slot], self.reduction.identity()))
    }
}
