//! The volume round each node's solids.
//!
//! A volume is convex and holds the balls of each solid's hull, and so it holds the solid. The balls are first widened by
//! a share of the node's greatest coordinate. That puts the solids in its interior, even after `around` has rounded.

use std::marker::PhantomData;
use std::ops::Range;

use arrow::buffer::Buffer;
use bonsai_planner::internal::api::{Sphere, Volume};
use bonsai_planner::internal::{Form, LARGEST_NUMBER, LEAST_MARGIN, MARGIN, MOST_NUMBERS, Summary};

use super::{Beneath, Stored, Summarised, Summariser};
use crate::column::Packed;
use crate::error::{IndexError, Result, refuse};

/// Well beyond any standard shape, and short of what tests on volumes can take.
const LARGEST_HULL: f64 = 100.0 * LARGEST_NUMBER;

pub(super) struct Volumes<V>(pub PhantomData<fn(V)>);

impl<V: Volume> Summariser for Volumes<V> {
    fn summary(&self) -> Summary {
        Summary::Volume(Form::of::<V>())
    }

    fn summarise(&self, rows: &Beneath<'_>, _: &Summarised) -> Result<Stored> {
        let solids = rows
            .source
            .solids()
            .ok_or_else(|| IndexError::Mismatch("only solids have a volume".to_owned()))?;
        let around = |balls: Balls<'_>, numbers: &mut [f64]| V::around(balls).to_numbers(numbers);
        Ok(Stored::Words(vec![volumes(solids.form, rows, Form::of::<V>(), around)?]))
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

fn volumes(
    form: Form,
    rows: &Beneath<'_>,
    volume: Form,
    around: fn(Balls<'_>, &mut [f64]),
) -> Result<Packed> {
    let columns: Vec<&[f64]> = rows.values.solids.iter().map(Buffer::typed_data).collect();
    // It is negative for no solid at all, and infinite for one that no volume can hold.
    let magnitude = |row: usize| {
        let mut most = -1.0f64;
        hull(form, &columns, row, &mut |Sphere { centre: [x, y, z], radius, .. }| {
            let size = x.abs() + y.abs() + z.abs() + radius;
            most = most.max(if radius >= 0.0 && !size.is_nan() { size } else { f64::INFINITY });
        });
        if most < 0.0 && !columns[0][row].is_nan() { f64::INFINITY } else { most }
    };
    let magnitudes = rows.fold(-1.0, magnitude, f64::max)?;
    if magnitudes.iter().any(|&magnitude| magnitude > LARGEST_HULL) {
        refuse!("no volume can hold a {form:?} whose hull is empty, endless or not made of balls");
    }
    let width = volume.numbers();
    let mut numbers = vec![f64::NAN; rows.nodes.len() * width];
    let mut nodes: Vec<&mut [f64]> = numbers.chunks_mut(width).collect();
    rows.build.pieces(&mut nodes, rows.leaf_size * 4, &|first, nodes| {
        for (id, numbers) in (first..).zip(nodes).filter(|(id, _)| magnitudes[*id] >= 0.0) {
            let (rows, margin) = (rows.nodes[id].rows.range(), magnitudes[id] * MARGIN + LEAST_MARGIN);
            around(Balls { form, columns: &columns, rows, margin, waiting: Vec::new() }, numbers);
        }
    })?;
    let is_sound =
        |(numbers, &magnitude): (&[f64], &f64)| magnitude < 0.0 || numbers.iter().all(|n| n.is_finite());
    if !numbers.chunks(width).zip(&magnitudes).all(is_sound) {
        refuse!("a {volume:?} has a number that is not finite");
    }
    let column = |at: usize| {
        Packed::collected(numbers.iter().skip(at).step_by(width).copied()).map(Packed::into_buffer)
    };
    Ok(Packed::of_solids(rows.nodes.len(), (0..width).map(column).collect::<Result<Vec<_>>>()?))
}
