//! Solids as columns of numbers, and the answers to a question about two such columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float32Array, Float64Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use bonsai_planner::internal::api::{Aabb, Point3, Shape, Sphere};
use bonsai_planner::internal::{
    Form, LARGEST_NUMBER, MOST_NUMBERS, Question, SOLID_FIELD, with_widest_vectors,
};

use super::Values;
use crate::error::{IndexError, Result, refuse};
use crate::geometry::space::{Numbers, SolidAnswerer, answer_one_by_one, extent_of};
use crate::geometry::{Operand, Place};
use crate::lanes::{Item, Span, WIDTH};

/// A column for each of a form's numbers. The first is NaN where a solid is NULL or empty.
#[derive(Debug, Clone)]
pub struct Solids {
    pub(crate) form: Form,
    pub(crate) columns: Vec<ScalarBuffer<f64>>,
    nulls: Option<NullBuffer>,
}

impl Solids {
    /// Reads structs or fixed-size lists, nested in any way, whose numbers in order are the form's.
    pub fn read(form: Form, array: &ArrayRef) -> Result<Self> {
        let (mut columns, mut nulls) = (Vec::new(), None);
        if flatten(array, &mut columns, &mut nulls).is_none() || columns.len() != form.numbers() {
            return Err(IndexError::ShapeType { form, data_type: array.data_type().clone() });
        }
        Self::new(form, columns, nulls)
    }

    pub(crate) fn new(
        form: Form,
        columns: Vec<ScalarBuffer<f64>>,
        nulls: Option<NullBuffer>,
    ) -> Result<Self> {
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        let mut solids = Self { form, columns, nulls };
        let is_in_range = |column: &ScalarBuffer<f64>| {
            with_widest_vectors!({
                column.iter().map(|number| u64::from(number.abs() <= LARGEST_NUMBER)).sum::<u64>()
                    == column.len() as u64
            })
        };
        let is_plain = solids.nulls.is_none() && solids.columns.iter().all(is_in_range);
        if is_plain && !form.is::<Sphere>() && !form.is::<Aabb>() {
            return Ok(solids);
        }
        let (mut first, mut numbers) = (solids.columns[0].to_vec(), [0.0; MOST_NUMBERS]);
        for (row, first) in first.iter_mut().enumerate() {
            if solids.is_null(row) || !is_present(form, solids.numbers(row, &mut numbers))? {
                *first = f64::NAN;
            }
        }
        if !is_plain {
            solids.columns[0] = first.into();
        }
        Ok(solids)
    }

    /// A stand-in for solids that could not be computed.
    pub fn failed(form: Form, len: usize) -> Values {
        let columns = vec![vec![f64::NAN; len].into(); form.numbers()];
        let solids = Self { form, columns, nulls: None };
        Values { solids: Some(Arc::new(solids)), ..Values::failed(SOLID_FIELD, len) }
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// `None` if the solid is NULL or empty.
    #[inline]
    pub fn get<'n>(&self, row: usize, numbers: &'n mut Numbers) -> Option<&'n [f64]> {
        Some(self.numbers(row, numbers)).filter(|numbers| !numbers[0].is_nan())
    }

    #[inline]
    fn numbers<'n>(&self, row: usize, numbers: &'n mut Numbers) -> &'n [f64] {
        numbers.iter_mut().zip(&self.columns).for_each(|(number, column)| *number = column[row]);
        &numbers[..self.columns.len()]
    }

    /// The one field that stands for them in a tree.
    pub fn into_values(self) -> Values {
        let marks = self.columns[0].iter().map(|first| if first.is_nan() { f32::NAN } else { 0.0 });
        let marks: ArrayRef = Arc::new(Float32Array::new(marks.collect(), self.nulls.clone()));
        Values { solids: Some(Arc::new(self)), ..Values::new(&marks).expect("these are numbers") }
    }

    /// Numbers to order them by, among other keys.
    pub(crate) fn places(&self) -> Vec<Values> {
        let mut columns = self.columns.clone();
        if !self.form.is::<Point3>() && !self.form.is::<bonsai_planner::internal::api::Ray>() {
            let (extent, mut numbers) = (extent_of(self.form), [0.0; MOST_NUMBERS]);
            let mut centres = [const { Vec::new() }; 3];
            for row in 0..columns[0].len() {
                let aabb = self.get(row, &mut numbers).map(extent);
                for (axis, centres) in centres.iter_mut().enumerate() {
                    centres.push(aabb.map_or(f64::NAN, |aabb| aabb.low[axis].midpoint(aabb.high[axis])));
                }
            }
            columns = centres.map(ScalarBuffer::from).to_vec();
        }
        let values =
            |column| Values::new(&(Arc::new(Float64Array::new(column, self.nulls.clone())) as ArrayRef));
        columns.into_iter().filter_map(|column| values(column).ok()).collect()
    }

    pub(crate) fn same_as(&self, other: &Self) -> bool {
        let is_same =
            |(a, b): (&ScalarBuffer<f64>, &ScalarBuffer<f64>)| a.ptr_eq(b) || a.inner() == b.inner();
        self.form == other.form && self.columns.iter().zip(&other.columns).all(is_same)
    }
}

/// False for an empty solid, and an error for one that is not valid.
pub fn is_present(form: Form, numbers: &[f64]) -> Result<bool> {
    if let Some(number) = numbers.iter().find(|number| number.abs() > LARGEST_NUMBER) {
        refuse!("no number of a {form:?} may be larger than {LARGEST_NUMBER:e}, but one is {number:e}");
    }
    if form.is::<Sphere>() && numbers[3] < 0.0 {
        refuse!("a sphere's radius must not be negative, but is {}", numbers[3]);
    }
    if form.is::<Aabb>() && (0..3).any(|axis| numbers[axis] > numbers[3 + axis]) {
        let Aabb { low, high, .. } = Aabb::from_numbers(numbers);
        refuse!("an aabb's low corner {low:?} lies beyond its high corner {high:?}");
    }
    Ok(!numbers.iter().any(|number| number.is_nan()))
}

fn flatten(
    array: &ArrayRef,
    columns: &mut Vec<ScalarBuffer<f64>>,
    nulls: &mut Option<NullBuffer>,
) -> Option<()> {
    *nulls = NullBuffer::union(nulls.as_ref(), array.nulls());
    match array.data_type() {
        DataType::Struct(_) => {
            array.as_struct().columns().iter().try_for_each(|part| flatten(part, columns, nulls))
        }
        DataType::FixedSizeList(_, len) if *len as usize <= MOST_NUMBERS => {
            (0..*len as u64).try_for_each(|index| {
                let places = (0..array.len() as u64).map(|row| row * *len as u64 + index);
                let places = arrow::array::UInt64Array::from_iter_values(places);
                flatten(
                    &arrow::compute::take(array.as_fixed_size_list().values(), &places, None).ok()?,
                    columns,
                    nulls,
                )
            })
        }
        data_type if data_type.is_floating() || data_type.is_integer() => {
            columns
                .push(cast(array, &DataType::Float64).ok()?.as_primitive::<Float64Type>().values().clone());
            Some(())
        }
        _ => None,
    }
}

/// What a question gives of two solids that are not NULL. `None` is an empty solid, and a NULL result.
#[inline]
pub fn outcome(question: Question, answerer: &dyn SolidAnswerer, solids: [Option<&[f64]>; 2]) -> Option<f64> {
    let answer = solids[0].zip(solids[1]).map_or(0.0, |(a, b)| answerer.one(a, b));
    meaning(question, solids.map(|solid| solid.is_some()), answer)
}

#[inline]
fn meaning(question: Question, are_present: [bool; 2], answer: f64) -> Option<f64> {
    match are_present {
        [true, true] => Some(answer).filter(|answer| question != Question::Hit || answer.is_finite()),
        [false, false] if question == Question::Equals => Some(1.0),
        _ => question.is_predicate().then_some(0.0),
    }
}

/// The `outcome` for each of `rows` pairs, or `None` if a solid is NULL. A side of one solid is the same in all.
pub fn outcomes(
    question: Question,
    answerer: &dyn SolidAnswerer,
    solids: [&Solids; 2],
    rows: usize,
) -> Vec<Option<f64>> {
    let columns =
        solids.map(|solids| Vec::from_iter(solids.columns.iter().map(|column| column.inner().typed_data())));
    let steps = solids.map(|solids| usize::from(solids.columns[0].len() != 1));
    let operands = [0, 1].map(|at| Operand {
        sequences: None,
        columns: &columns[at],
        place: [Place::Given, Place::Inner][steps[at]],
        outlines: &[],
    });
    let items = Vec::from_iter(Item::covering(0, Span::new(0..rows)));
    let (mut answers, whole) = (vec![[0; WIDTH]; items.len()], rows / WIDTH);
    answerer.batch(operands.each_ref(), &items[..whole], &mut answers[..whole]);
    // These columns have no padding.
    answer_one_by_one(answerer, operands.each_ref(), &items[whole..], &mut answers[whole..]);
    let of_row = |(row, &answer): (usize, &u64)| {
        let is_null = solids[0].is_null(row * steps[0]) || solids[1].is_null(row * steps[1]);
        let are_present = [0, 1].map(|at| !solids[at].columns[0][row * steps[at]].is_nan());
        meaning(question, are_present, f64::from_bits(answer)).filter(|_| !is_null)
    };
    answers.as_flattened()[..rows].iter().enumerate().map(of_row).collect()
}
