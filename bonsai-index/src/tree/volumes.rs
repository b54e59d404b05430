//! The volume round each node's solids.

use std::ops::Range;

use arrow::buffer::Buffer;
use bonsai_planner::internal::api::{Sphere, Volume};
use bonsai_planner::internal::{Form, LARGEST_NUMBER, LEAST_MARGIN, MARGIN, MOST_NUMBERS};

use super::Layout;
use crate::build::Build;
use crate::column::Packed;
use crate::error::{IndexError, Result};

/// Well beyond any standard shape, and short of what tests on volumes can take.
const LARGEST_HULL: f64 = 100.0 * LARGEST_NUMBER;

/// A type of volume.
#[derive(Debug, Clone, Copy)]
pub struct Enclosure {
    form: Form,
    around: fn(Balls<'_>, &mut [f64]),
}

impl Enclosure {
    pub fn of<V: Volume>() -> Self {
        Self { form: Form::of::<V>(), around: |balls, numbers| V::around(balls).to_numbers(numbers) }
    }

    pub fn form(self) -> Form {
        self.form
    }
}

/// The hulls of some rows, with a margin.
#[derive(Clone)]
struct Balls<'a> {
    form: Form,
    columns: &'a [&'a [f64]],
    rows: Range<usize>,
    margin: f64,
    /// The rest of the latest row's.
    waiting: Vec<Sphere>,
}

impl Iterator for Balls<'_> {
    type Item = Sphere;

    #[inline]
    fn next(&mut self) -> Option<Sphere> {
        while self.waiting.is_empty() {
            let row = self.rows.next()?;
            hull(self.form, self.columns, row, &mut |ball| self.waiting.push(ball));
        }
        self.waiting.pop().map(|ball| Sphere::new(ball.centre, ball.radius + self.margin))
    }
}

#[inline]
fn hull(form: Form, columns: &[&[f64]], row: usize, ball: &mut dyn FnMut(Sphere)) {
    let mut numbers = [0.0; MOST_NUMBERS];
    numbers.iter_mut().zip(columns).for_each(|(number, column)| *number = column[row]);
    if !numbers[0].is_nan() {
        form.hull(&numbers[..columns.len()], ball);
    }
}

/// `columns` are the numbers of solids of `form`, in the tree's order.
pub(super) fn volumes(
    form: Form,
    columns: &[Buffer],
    enclosure: Enclosure,
    layout: &Layout,
    build: &Build,
) -> Result<Packed> {
    let columns: Vec<&[f64]> = columns.iter().map(Buffer::typed_data).collect();
    // It is negative for no solid at all, and infinite for one that no volume can hold.
    let magnitude = |row: usize| {
        let mut most = -1.0f64;
        hull(form, &columns, row, &mut |Sphere { centre: [x, y, z], radius, .. }| {
            let size = x.abs() + y.abs() + z.abs() + radius;
            most = most.max(if radius >= 0.0 && !size.is_nan() { size } else { f64::INFINITY });
        });
        if most < 0.0 && !columns[0][row].is_nan() { f64::INFINITY } else { most }
    };
    let magnitudes = layout.fold(build, -1.0, magnitude, f64::max)?;
    if magnitudes.iter().any(|&magnitude| magnitude > LARGEST_HULL) {
        return Err(IndexError::Invalid(format!(
            "no volume can hold a {form:?} whose hull is empty, endless or not made of balls"
        )));
    }
    let width = enclosure.form.numbers();
    let mut numbers = vec![f64::NAN; layout.nodes.len() * width];
    let mut nodes: Vec<&mut [f64]> = numbers.chunks_mut(width).collect();
    build.pieces(&mut nodes, layout.leaf_size() * 4, &|first, nodes| {
        for (id, numbers) in (first..).zip(nodes).filter(|(id, _)| magnitudes[*id] >= 0.0) {
            let (rows, margin) = (layout.nodes[id].rows.range(), magnitudes[id] * MARGIN + LEAST_MARGIN);
            (enclosure.around)(Balls { form, columns: &columns, rows, margin, waiting: Vec::new() }, numbers);
        }
    })?;
    let is_sound =
        |(numbers, &magnitude): (&[f64], &f64)| magnitude < 0.0 || numbers.iter().all(|n| n.is_finite());
    if !numbers.chunks(width).zip(&magnitudes).all(is_sound) {
        return Err(IndexError::Invalid(format!("a {:?} has a number that is not finite", enclosure.form)));
    }
    let column =
        |at: usize| Packed::new(numbers.iter().skip(at).step_by(width).copied().collect()).into_buffer();
    Ok(Packed::of_solids(layout.nodes.len(), (0..width).map(column)))
}
