//! Shapes as columns of numbers.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, NullBufferBuilder, UInt32Array};

use super::{Nearness, Values};
use crate::geometry::plane::{Outline, PlaneShape};

/// Gathers the planner's `PLANE_FIELDS` for one row after another.
#[derive(Debug, Default, Clone)]
pub struct PlaneColumns {
    least: [Vec<f64>; 2],
    /// Each with its row. A point has none, and its box is known from `least`.
    outlines: Vec<(u32, Arc<Outline>)>,
    nulls: Vec<u32>,
}

impl PlaneColumns {
    pub fn with_capacity(rows: usize) -> Self {
        Self { least: [0, 1].map(|_| Vec::with_capacity(rows)), ..Self::default() }
    }

    /// `None` is NULL.
    #[inline]
    pub fn push(&mut self, shape: Option<PlaneShape>) {
        let row = self.least[0].len() as u32;
        let extent = shape.as_ref().and_then(|shape| shape.borrowed().extent());
        let (x, y) = extent.map_or((f64::NAN, f64::NAN), |extent| extent.min.x_y());
        self.least[0].push(x);
        self.least[1].push(y);
        match shape {
            Some(PlaneShape::Outline(outline)) => self.outlines.push((row, outline)),
            Some(_) => {}
            None => self.nulls.push(row),
        }
    }

    pub fn append(&mut self, later: Self) {
        let first = self.least[0].len() as u32;
        self.least.iter_mut().zip(later.least).for_each(|(own, later)| own.extend(later));
        self.outlines.extend(later.outlines.into_iter().map(|(row, outline)| (first + row, outline)));
        self.nulls.extend(later.nulls.into_iter().map(|row| first + row));
    }

    pub fn finish(self) -> [Values; 5] {
        let rows = self.least[0].len();
        let mut nulls = NullBufferBuilder::new(rows);
        nulls.append_n_non_nulls(rows);
        self.nulls.iter().for_each(|&row| nulls.set_bit(row as usize, false));
        let nulls = nulls.finish();
        let values = |array: ArrayRef| Values::new(&array).expect("these are numbers");
        let corner = |numbers: Vec<f64>| values(Arc::new(Float64Array::new(numbers.into(), nulls.clone())));

        let mut numbers = vec![0; rows];
        let mut greatest = (!self.outlines.is_empty()).then(|| self.least.clone());
        for (number, (row, outline)) in (1..).zip(&self.outlines) {
            numbers[*row as usize] = number;
            if let Some([x, y]) = &mut greatest {
                (x[*row as usize], y[*row as usize]) = outline.extent().max.x_y();
            }
        }
        let [x_min, y_min] = self.least.map(corner);
        let [x_max, y_max] =
            greatest.map_or_else(|| [x_min.clone(), y_min.clone()], |greatest| greatest.map(corner));
        let outlines = Some(self.outlines.into_iter().map(|(_, outline)| outline).collect());
        [
            x_min,
            y_min,
            x_max,
            y_max,
            Values {
                outlines,
                nearness: Nearness::Unrelated,
                ..values(Arc::new(UInt32Array::from(numbers)))
            },
        ]
    }
}
