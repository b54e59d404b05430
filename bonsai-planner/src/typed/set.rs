//! The set operators.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::{Column, Datum, Expr, Folder, Number, Reduction, Scalar, Syntax, folder};
use crate::ops::Logic;

mod sealed {
    pub trait Element: 'static {
        #[doc(hidden)]
        fn from_rows(rows: [u32; 2]) -> Self;
    }
}

/// What stands for an element in a result: a row's number, or a pair of them for a product.
///
/// Rows count from 0, through all the batches that their index was built from.
pub trait Element: sealed::Element {}
impl<E: sealed::Element> Element for E {}

impl sealed::Element for usize {
    fn from_rows([_, inner]: [u32; 2]) -> Self {
        inner as usize
    }
}

impl sealed::Element for (usize, usize) {
    fn from_rows([outer, inner]: [u32; 2]) -> Self {
        (outer as usize, inner as usize)
    }
}

/// The rows of one index, or pairs of rows of two, that pass some filters.
///
/// Operators only describe work. They all fuse into one traversal when the query is compiled.
#[derive(Debug, Clone)]
pub struct Set<E = usize> {
    names: Vec<Arc<str>>,
    filter: Option<Syntax>,
    of: PhantomData<fn() -> E>,
}

/// A value for each element of a set.
#[derive(Debug, Clone)]
pub struct Mapped<E, T> {
    set: Set<E>,
    value: Expr<T>,
}

/// A whole query, which gives an `R` each time that it runs.
pub struct SetQuery<R> {
    draft: Draft,
    read: fn(Outcome<'_>) -> R,
}

#[derive(Clone)]
pub struct Draft {
    /// One name, or the outer and the inner.
    pub sets: Vec<Arc<str>>,
    pub filter: Option<Syntax>,
    /// What is listed, reduced or ordered by.
    pub value: Option<Syntax>,
    pub ending: Ending,
}

#[derive(Clone)]
pub enum Ending {
    List,
    Count,
    /// It counts 1 if there is any element.
    Any,
    /// The same, where the filter picks the elements that break a rule.
    All,
    Reduce(Arc<dyn Folder>),
    Best {
        descending: bool,
    },
}

/// The parts of a result. Which of them are set depends on the [`Ending`].
#[derive(Default)]
pub struct Outcome<'a> {
    /// Outer and inner row numbers.
    pub elements: &'a [[u32; 2]],
    /// A lane for each element.
    pub values: &'a [Option<u64>],
    pub count: u64,
    pub state: Option<Box<dyn Any>>,
}

impl Set {
    /// All rows of the index that gets this name when the query is compiled.
    pub fn new(name: &str) -> Self {
        Self { names: vec![name.into()], filter: None, of: PhantomData }
    }

    /// One of the index's columns.
    pub fn column<T: Datum>(&self, name: &str) -> Expr<T> {
        let set = self.names.first().cloned();
        Expr::new(Syntax::column(Column { set, name: name.into(), held: T::HELD }))
    }

    /// Every pair of an element of this and one of `other`, which must have another name.
    pub fn product(&self, other: &Set) -> Set<(usize, usize)> {
        let names = [&self.names[..], &other.names].concat();
        let pairs = Set { names, filter: self.filter.clone(), of: PhantomData };
        other.filter.iter().fold(pairs, |pairs, filter| pairs.filter(Expr::new(filter.clone())))
    }
}

impl<E: Element> Set<E> {
    /// The elements of which `predicate` is true. It is not computed for those that an earlier filter makes false.
    pub fn filter(&self, predicate: impl Into<Expr<bool>>) -> Self {
        let both = |later, earlier: &Syntax| Syntax::call(Logic::And, vec![earlier.clone(), later]);
        let filter = Some(self.filter.iter().fold(predicate.into().syntax, both));
        Self { names: self.names.clone(), filter, of: PhantomData }
    }

    /// The elements, each with a value.
    pub fn map<T: Scalar>(&self, value: impl Into<Expr<T>>) -> Mapped<E, T> {
        let set = Self { names: self.names.clone(), filter: self.filter.clone(), of: PhantomData };
        Mapped { set, value: value.into() }
    }

    /// Lists the elements, in no order.
    pub fn elements(&self) -> SetQuery<Vec<E>> {
        self.end(None, Ending::List, |found| found.elements.iter().copied().map(E::from_rows).collect())
    }

    /// Counts the elements.
    pub fn count(&self) -> SetQuery<u64> {
        self.end(None, Ending::Count, |found| found.count)
    }

    /// Whether some element makes `predicate` true.
    pub fn any(&self, predicate: impl Into<Expr<bool>>) -> SetQuery<bool> {
        self.filter(predicate).end(None, Ending::Any, |found| found.count > 0)
    }

    /// Whether no element makes `predicate` false.
    pub fn all(&self, predicate: impl Into<Expr<bool>>) -> SetQuery<bool> {
        self.filter(!predicate.into()).end(None, Ending::All, |found| found.count == 0)
    }

    /// The least value that is not NULL.
    pub fn min<T: Number>(&self, metric: impl Into<Expr<T>>) -> SetQuery<Option<T>> {
        self.best(metric.into(), false, |found| Some(first::<E, T>(found)?.1))
    }

    /// The greatest value that is not NULL.
    pub fn max<T: Number>(&self, metric: impl Into<Expr<T>>) -> SetQuery<Option<T>> {
        self.best(metric.into(), true, |found| Some(first::<E, T>(found)?.1))
    }

    /// [`Set::min`], with any one element that has it.
    pub fn argmin<T: Number>(&self, metric: impl Into<Expr<T>>) -> SetQuery<Option<(E, T)>> {
        self.best(metric.into(), false, first)
    }

    /// [`Set::max`], with any one element that has it.
    pub fn argmax<T: Number>(&self, metric: impl Into<Expr<T>>) -> SetQuery<Option<(E, T)>> {
        self.best(metric.into(), true, first)
    }

    fn best<T: Number, R>(
        &self,
        metric: Expr<T>,
        descending: bool,
        read: fn(Outcome<'_>) -> R,
    ) -> SetQuery<R> {
        // Without the filter, a search that finds only NULLs would have to try every element.
        self.filter(!metric.is_null()).end(Some(metric.syntax), Ending::Best { descending }, read)
    }

    fn end<R>(&self, value: Option<Syntax>, ending: Ending, read: fn(Outcome<'_>) -> R) -> SetQuery<R> {
        SetQuery {
            draft: Draft { sets: self.names.clone(), filter: self.filter.clone(), value, ending },
            read,
        }
    }
}

fn first<E: Element, T: Scalar>(found: Outcome<'_>) -> Option<(E, T)> {
    Some((E::from_rows(*found.elements.first()?), T::from_lane((*found.values.first()?)?)))
}

impl<E: Element, T: Scalar> Mapped<E, T> {
    /// Lists the elements with their values, in no order.
    pub fn elements(&self) -> SetQuery<Vec<(E, Option<T>)>> {
        self.set.end(Some(self.value.syntax.clone()), Ending::List, |found| {
            let pairs = found.elements.iter().zip(found.values);
            pairs.map(|(&rows, lane)| (E::from_rows(rows), lane.map(T::from_lane))).collect()
        })
    }

    pub fn reduce<R: Reduction<T>>(&self, reduction: R) -> SetQuery<R::State> {
        self.set.end(Some(self.value.syntax.clone()), Ending::Reduce(folder(reduction)), |found| {
            *found.state.and_then(|state| state.downcast().ok()).expect("a reduction ends in its own state")
        })
    }
}

pub fn open<R>(query: &SetQuery<R>) -> (&Draft, fn(Outcome<'_>) -> R) {
    (&query.draft, query.read)
}

impl<R> Clone for SetQuery<R> {
    fn clone(&self) -> Self {
        Self { draft: self.draft.clone(), read: self.read }
    }
}

impl<R> fmt::Debug for SetQuery<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SetQuery").field("sets", &self.draft.sets).finish_non_exhaustive()
    }
}
