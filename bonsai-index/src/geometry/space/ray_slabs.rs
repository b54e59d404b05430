//! A ray against 16 boxes, which is most of the work of casting one. The ray alone says which faces it meets first.

use std::hint::select_unpredictable;

use bonsai_planner::internal::api::Shape;
use bonsai_planner::internal::with_widest_vectors;

use super::volume_bounds::{hit_box, hit_of, is_long, rate};
use super::{SolidAnswerer, answer_one_by_one};
use crate::geometry::vector::{each, length};
use crate::geometry::{Answerer, Operand};
use crate::lanes::{Item, WIDTH, greater, lesser};

/// Rays whose divisions are done at once.
const TOGETHER: usize = 16;

/// Gives what [`hit_box`] does.
pub(super) struct RaySlabs;

impl SolidAnswerer for RaySlabs {
    fn one(&self, ray: &[f64], volume: &[f64]) -> f64 {
        hit_box(Shape::from_numbers(ray), Shape::from_numbers(volume))
    }
}

impl Answerer for RaySlabs {
    fn batch(&self, [rays, boxes]: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        if rays.is_varying() || !boxes.is_varying() {
            return answer_one_by_one(self, [rays, boxes], items, out);
        }
        with_widest_vectors!({
            let (numbers, ends) = (&rays.columns[..6], &boxes.columns[..6]);
            let (mut all_rates, mut lengths) = ([[0.0; TOGETHER]; 3], [0.0; TOGETHER]);
            for (index, (item, out)) in items.iter().zip(out).enumerate() {
                let at = index % TOGETHER;
                if at == 0 {
                    (all_rates, lengths) = rates_and_lengths(rays, index, &items[index..]);
                }
                let (own, start) = (rays.start(index, item), boxes.start(index, item));
                let origin = each(|axis| f64::from_bits(numbers[axis][own]));
                let (rates, length) = (each(|axis| all_rates[axis][at]), lengths[at]);
                let (mut near, mut far) = ([&[0; WIDTH]; 3], [&[0; WIDTH]; 3]);
                for axis in 0..3 {
                    let low = ends[axis][start..].first_chunk().expect("columns are padded");
                    let high = ends[3 + axis][start..].first_chunk().expect("columns are padded");
                    let is_forwards = rates[axis].is_sign_positive();
                    near[axis] = select_unpredictable(is_forwards, low, high);
                    far[axis] = select_unpredictable(is_forwards, high, low);
                }
                let mut answers = [0; WIDTH];
                for (lane, answer) in answers.iter_mut().enumerate() {
                    let enters = each(|axis| (f64::from_bits(near[axis][lane]) - origin[axis]) * rates[axis]);
                    let leaves = each(|axis| (f64::from_bits(far[axis][lane]) - origin[axis]) * rates[axis]);
                    let entry = greater(greater(enters[0], enters[1]), enters[2]);
                    *answer =
                        hit_of((entry, lesser(lesser(leaves[0], leaves[1]), leaves[2])), length).to_bits();
                }
                *out = answers;
                if length == 0.0 {
                    out.fill(0);
                }
            }
        });
    }
}

/// Of the directions for some items, of which the first has this `index`. A length is 0 if the direction is too short.
#[inline(always)]
fn rates_and_lengths(
    rays: &Operand<'_>,
    index: usize,
    items: &[Item],
) -> ([[f64; TOGETHER]; 3], [f64; TOGETHER]) {
    let (steps, mut rates, mut lengths) = (&rays.columns[3..6], [[1.0; TOGETHER]; 3], [0.0; TOGETHER]);
    for (at, item) in (0..TOGETHER).zip(items) {
        let own = rays.start(index + at, item);
        (0..3).for_each(|axis| rates[axis][at] = f64::from_bits(steps[axis][own]));
    }
    for (at, own) in lengths.iter_mut().enumerate() {
        let direction = each(|axis| rates[axis][at]);
        *own = select_unpredictable(is_long(direction), length(direction), 0.0);
    }
    rates.as_flattened_mut().iter_mut().for_each(|step| *step = rate(*step));
    (rates, lengths)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::geometry::Place;

    #[test]
    fn a_batch_gives_what_each_pair_does() {
        let mut rng = StdRng::seed_from_u64(0);
        let choices = [0.0, -0.0, 1.0, -1.0, 2.5, -3.0, 1e-30, -1e-320, 1e50, -1e50];
        let mut column = || Vec::from_iter((0..2000).map(|_| choices[rng.random_range(0..choices.len())]));
        let (rays, mut boxes) = ([(); 6].map(|()| column()), [(); 6].map(|()| column()));
        let (lows, highs) = boxes.split_at_mut(3);
        for (low, high) in lows.iter_mut().flatten().zip(highs.iter_mut().flatten()) {
            (*low, *high) = (f64::min(*low, *high), f64::max(*low, *high));
        }
        let bits = [&rays, &boxes]
            .map(|columns| columns.each_ref().map(|c| Vec::from_iter(c.iter().map(|n| n.to_bits()))));
        let columns = bits.each_ref().map(|columns| columns.each_ref().map(Vec::as_slice));
        let operands = [(0, Place::Outer), (1, Place::Inner)].map(|(at, place)| Operand {
            sequences: None,
            columns: &columns[at],
            place,
            outlines: &[],
        });
        let items = Vec::from_iter((0..1900).map(|row| Item { outer: row, start: row, live: 0xFFFF }));
        let [mut together, mut apart] = [(); 2].map(|()| vec![[0; WIDTH]; items.len()]);
        RaySlabs.batch(operands.each_ref(), &items, &mut together);
        answer_one_by_one(&RaySlabs, operands.each_ref(), &items, &mut apart);
        assert_eq!(together, apart);
        assert!(apart.as_flattened().iter().filter(|&&bits| f64::from_bits(bits).is_normal()).count() > 100);
    }
}
