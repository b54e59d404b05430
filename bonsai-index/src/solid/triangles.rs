//! A short way to test two triangles, for all but the coplanar, touching and degenerate.

use std::cmp::Ordering;

use bonsai_planner::internal::api::{Point3, Triangle};
use robust::{Coord3D, orient3d};

/// The library's arithmetic is exact unless it underflows, which it may below this.
const LEAST_COORDINATE: f64 = 1e-70;

fn side([a, b, c]: [Point3; 3], point: Point3) -> Ordering {
    let [a, b, c, point] = [a, b, c, point].map(|[x, y, z]| Coord3D { x, y, z });
    orient3d(a, b, c, point).partial_cmp(&0.0).unwrap_or(Ordering::Equal)
}

/// `None` if it takes the general test.
pub(super) fn meet(first: Triangle, second: Triangle) -> Option<bool> {
    let (first, second) = ([first.a, first.b, first.c], [second.a, second.b, second.c]);
    if first.iter().any(|corner| second.contains(corner)) {
        return Some(true);
    }
    let is_safe = |number: &f64| *number == 0.0 || number.abs() >= LEAST_COORDINATE;
    [first, second].as_flattened().as_flattened().iter().all(is_safe).then_some(())?;

    let is_one_sided = |[a, b, c]: [Ordering; 3]| a == b && b == c && a.is_ne();
    let first_sides = first.map(|corner| side(second, corner));
    if is_one_sided(first_sides) {
        return Some(false);
    }
    let second_sides = second.map(|corner| side(first, corner));
    if is_one_sided(second_sides) {
        return Some(false);
    }
    let is_general = first_sides.iter().chain(&second_sides).all(|side| side.is_ne());
    is_general.then(|| pierces(first, first_sides, second) || pierces(second, second_sides, first))
}

/// Whether an edge of `corners`, which lie on these `sides` of `target`, goes through it.
fn pierces(corners: [Point3; 3], sides: [Ordering; 3], target: [Point3; 3]) -> bool {
    const EDGES: [(usize, usize); 3] = [(0, 1), (1, 2), (2, 0)];
    EDGES.into_iter().filter(|&(from, to)| sides[from] != sides[to]).any(|(from, to)| {
        let turns = EDGES.map(|(a, b)| side([corners[from], corners[to], target[a]], target[b]));
        !(turns.contains(&Ordering::Less) && turns.contains(&Ordering::Greater))
    })
}
