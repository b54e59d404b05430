//! The exact tests, with their edge hierarchies, against `geo`'s plain ones.

use bonsai_index::internal::PlaneShape;
use bonsai_planner::internal::{Metric, Relation};
use geo::line_intersection::line_intersection;
use geo::{
    Area, CoordsIter, Distance, Euclidean, Geometry, GeometryCollection, HasDimensions, Line, LinesIter,
    MapCoords, Polygon, Relate, Validation,
};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::grid::{RELATIONS, geometry, shape};

/// `geo` takes a ring with no area to be valid.
fn has_flat_ring(geometry: &Geometry) -> bool {
    let is_flat = |polygon: &Polygon| {
        polygon
            .interiors()
            .iter()
            .chain([polygon.exterior()])
            .any(|ring| Polygon::new(ring.clone(), Vec::new()).unsigned_area() == 0.0)
    };
    match geometry {
        Geometry::Polygon(polygon) => is_flat(polygon),
        Geometry::MultiPolygon(polygons) => polygons.iter().any(is_flat),
        _ => false,
    }
}

/// `geo` rounds the point where a line crosses itself, and may then miss what runs along it.
fn crosses_itself(geometry: &Geometry) -> bool {
    let edges: Vec<Line> = match geometry {
        Geometry::LineString(line) => line.lines().collect(),
        Geometry::MultiLineString(lines) => lines.lines_iter().collect(),
        _ => Vec::new(),
    };
    edges
        .iter()
        .any(|&a| edges.iter().any(|&b| line_intersection(a, b).is_some_and(|meeting| meeting.is_proper())))
}

fn valid_geometries(count: usize, seed: u64) -> Vec<Geometry> {
    let mut rng = StdRng::seed_from_u64(seed);
    let is_plain = |geometry: &Geometry| {
        !matches!(geometry, Geometry::GeometryCollection(_))
            && !geometry.is_empty()
            && geometry.is_valid()
            && !has_flat_ring(geometry)
            && !crosses_itself(geometry)
    };
    std::iter::repeat_with(|| geometry(&mut rng)).filter(is_plain).take(count).collect()
}

#[test]
fn relations_are_those_of_the_intersection_matrix() {
    let geometries = valid_geometries(250, 1);
    let shapes: Vec<_> = geometries.iter().map(shape).collect();
    let mut held = [0; RELATIONS.len()];
    for (a, first) in geometries.iter().zip(&shapes) {
        for (b, second) in geometries.iter().zip(&shapes) {
            let matrix = a.relate(b);
            for (relation, held) in RELATIONS.into_iter().zip(&mut held) {
                let expected = match relation {
                    Relation::Intersects => matrix.is_intersects(),
                    Relation::Contains => matrix.is_contains(),
                    Relation::Covers => matrix.is_covers(),
                    Relation::Equals => matrix.is_equal_topo(),
                    Relation::Touches => matrix.is_touches(),
                    Relation::Crosses => matrix.is_crosses(),
                    Relation::Overlaps => matrix.is_overlaps(),
                };
                assert_eq!(
                    first.borrowed().relate(relation, second.borrowed()),
                    expected,
                    "{relation:?} {a:?} {b:?}"
                );
                *held += usize::from(expected);
            }
        }
    }
    assert!(held.iter().all(|&count| count > 200), "{held:?}");
}

#[test]
fn a_collection_is_the_union_of_its_members() {
    let members = valid_geometries(400, 4);
    let union = |members: &[&Geometry]| {
        shape(&Geometry::GeometryCollection(members.iter().copied().cloned().collect::<GeometryCollection>()))
    };
    let holds = |a: &PlaneShape, relation, b: &PlaneShape| a.borrowed().relate(relation, b.borrowed());
    let mut covered_only_together = 0;
    for group in members.as_chunks::<4>().0 {
        let [a, b, c, d] = group.each_ref();
        let (whole, parts) = (union(&[a, b, c, d]), group.each_ref().map(shape));
        assert!(holds(&whole, Relation::Equals, &union(&[d, b, a, c, a])), "{group:?}");
        assert!(parts.iter().all(|part| holds(&whole, Relation::Covers, part)), "{group:?}");
        for other in members.iter().map(shape) {
            let [meets, covers] = [Relation::Intersects, Relation::Covers]
                .map(|relation| parts.each_ref().map(|part| holds(&other, relation, part)));
            assert_eq!(
                holds(&other, Relation::Intersects, &whole),
                meets.contains(&true),
                "{other:?} {group:?}"
            );
            assert_eq!(
                holds(&other, Relation::Covers, &whole),
                !covers.contains(&false),
                "{other:?} {group:?}"
            );
            let (by_one, by_all) = (
                parts.iter().any(|part| holds(part, Relation::Covers, &other)),
                holds(&whole, Relation::Covers, &other),
            );
            assert!(by_all || !by_one, "{other:?} {group:?}");
            covered_only_together += usize::from(by_all && !by_one);
        }
    }
    assert!(covered_only_together > 50, "{covered_only_together}");
}

#[test]
fn distances_are_those_of_brute_force() {
    let geometries = valid_geometries(150, 2);
    for (a, b) in geometries.iter().flat_map(|a| geometries.iter().map(move |b| (a, b))) {
        let vertex_pairs =
            a.coords_iter().flat_map(|a| b.coords_iter().map(move |b| Euclidean.distance(a, b)));
        for (metric, expected) in
            [(Metric::Least, Euclidean.distance(a, b)), (Metric::Greatest, vertex_pairs.fold(0.0, f64::max))]
        {
            let found = shape(a).borrowed().distance(metric, shape(b).borrowed()).unwrap();
            assert!((found - expected).abs() < 1e-13, "{metric:?} is {found}, not {expected}: {a:?} {b:?}");
        }
    }
}

#[test]
fn near_the_equator_distances_on_the_sphere_are_nearly_those_in_the_plane() {
    const METRES_IN_A_STEP: f64 = 111.195_08;
    let geometries: Vec<_> = valid_geometries(80, 3)
        .iter()
        .map(|geometry| shape(&geometry.map_coords(|vertex| vertex / 1000.0)))
        .collect();
    for (a, b) in geometries.iter().flat_map(|a| geometries.iter().map(move |b| (a.borrowed(), b.borrowed())))
    {
        let (curved, flat) = (
            a.distance_on_sphere(b).unwrap(),
            a.distance(Metric::Least, b).unwrap() * 1000.0 * METRES_IN_A_STEP,
        );
        assert!((curved - flat).abs() < 1e-3, "{curved} and {flat}: {a:?} {b:?}");
    }
}
