//! The four graphics queries on closed meshes, beside brute force, and the work that they do.

use std::f64::consts::TAU;

use arrow::array::RecordBatch;
use bonsai_index::{
    Aabb, Compiler, Datum, Expr, Index, Parameters, Point3, Ray, Segment, Set, SetQuery, Sphere, Triangle,
    Volume, array, parameter,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const STEPS: usize = 36;
const FACES: usize = 2 * STEPS * STEPS;

/// Sizes and centres. The last leaves few bits for the mesh's own detail.
const PLACES: [(f64, Point3); 4] =
    [(1.0, [0.0; 3]), (1e-30, [0.0; 3]), (1e40, [0.0; 3]), (1.0, [1e9, -3e8, 0.1])];

fn batch<T: Datum>(name: &str, values: &[T]) -> RecordBatch {
    RecordBatch::try_from_iter([(name, array(values.iter().copied()))]).unwrap()
}

/// A point of a ring, whose tube has a radius of `tube`.
fn on_ring((size, centre): (f64, Point3), [i, j]: [usize; 2], tube: f64) -> Point3 {
    let [u, v] = [i, j].map(|step| TAU * (step % STEPS) as f64 / STEPS as f64);
    let point = [(1.0 + tube * v.cos()) * u.cos(), (1.0 + tube * v.cos()) * u.sin(), tube * v.sin()];
    [0, 1, 2].map(|axis| centre[axis] + size * point[axis])
}

fn ring(place: (f64, Point3)) -> Vec<Triangle> {
    let quad = |at: usize| {
        let [a, b, c, d] = [[0, 0], [1, 0], [1, 1], [0, 1]]
            .map(|[i, j]| on_ring(place, [at / STEPS + i, at % STEPS + j], 0.4));
        [Triangle::new(a, b, c), Triangle::new(a, c, d)]
    };
    (0..STEPS * STEPS).flat_map(quad).collect()
}

fn index<V: Volume>(faces: &[Triangle]) -> Index {
    Index::builder().key::<Triangle>("face").volume::<V>().build(&[batch("face", faces)]).unwrap()
}

fn compilers(faces: &[Triangle]) -> [Compiler; 2] {
    [index::<Aabb>(faces), index::<Sphere>(faces)].map(|index| Compiler::new().index("mesh", &index))
}

fn towards(from: Point3, to: Point3) -> Ray {
    Ray::new(from, [0, 1, 2].map(|axis| to[axis] - from[axis]))
}

fn scatter((size, centre): (f64, Point3), count: usize, seed: u64) -> Vec<Point3> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..count).map(|_| centre.map(|middle| middle + size * rng.random_range(-1.5..1.5))).collect()
}

/// For each probe, the measure of every face, in their order.
fn brute_force(compiler: &Compiler, measure: &Expr<f64>, probes: &RecordBatch) -> Vec<Vec<Option<f64>>> {
    let lists =
        compiler.compile(&Set::new("mesh").map(measure).elements()).unwrap().run_each(probes).unwrap();
    let in_order = |mut list: Vec<(usize, Option<f64>)>| {
        list.sort_unstable_by_key(|(row, _)| *row);
        list.into_iter().map(|(_, value)| value).collect()
    };
    lists.into_iter().map(in_order).collect()
}

/// Runs `query`, and asserts that it tests under a tenth of the faces for each probe.
fn pruned<R>(compiler: &Compiler, query: &SetQuery<R>, probes: &RecordBatch) -> Vec<R> {
    let compiled = compiler.compile(query).unwrap();
    let results = compiled.run_each(probes).unwrap();
    let work = compiled.work();
    assert!(work.rows_tested < (probes.num_rows() * FACES / 10) as u64, "{work:?}\n{}", compiled.ttir());
    results
}

fn check_nearest(
    faces: &[Triangle],
    measure: &Expr<f64>,
    query: &SetQuery<Option<(usize, f64)>>,
    probes: &RecordBatch,
) {
    let compilers = compilers(faces);
    let all = brute_force(&compilers[0], measure, probes);
    for compiler in &compilers {
        for (found, values) in pruned(compiler, query, probes).into_iter().zip(&all) {
            assert_eq!(found.map(|(_, value)| value), values.iter().flatten().copied().reduce(f64::min));
            assert!(found.is_none_or(|(row, value)| values[row] == Some(value)));
        }
    }
}

#[test]
fn the_closest_hit_is_that_of_brute_force() {
    let (mesh, ray) = (Set::new("mesh"), parameter::<Ray>("ray"));
    let face = mesh.column::<Triangle>("face");
    for place in PLACES {
        let faces = ring(place);
        let mut rays = Vec::new();
        for (at, from) in scatter(place, 40, 1).into_iter().enumerate() {
            let (corner, mut along) = (faces[at * 61].a, [0.0, -0.0, 0.0]);
            along[at % 3] = if at % 2 == 0 { place.0 } else { -place.0 };
            let behind = [0, 1, 2].map(|axis| corner[axis] - 3.0 * along[axis]);
            rays.extend([
                towards(from, corner),
                Ray::new(from, along),
                Ray::new(behind, along),
                towards(corner, from),
            ]);
        }
        let query = mesh.filter(ray.intersects(&face)).argmin(ray.hit(&face));
        // Boxes bound no ray whose direction is tiny.
        rays.iter_mut().for_each(|ray| ray.direction = ray.direction.map(|number| number / place.0));
        check_nearest(&faces, &ray.hit(&face), &query, &batch("ray", &rays));
    }
}

#[test]
fn no_ray_leaks_through_a_shared_edge_or_vertex() {
    let (mesh, ray) = (Set::new("mesh"), parameter::<Ray>("ray"));
    for place in [PLACES[0], PLACES[3]] {
        let faces = ring(place);
        let aim = |(at, face): (usize, &Triangle)| {
            let inside = on_ring(place, [at / 2 / STEPS, 0], 0.0);
            let middle = |a: Point3, b: Point3| [0, 1, 2].map(|axis| a[axis].midpoint(b[axis]));
            [face.a, middle(face.a, face.b), middle(face.a, face.c)].map(|target| towards(inside, target))
        };
        let rays = batch("ray", &faces.iter().enumerate().flat_map(aim).collect::<Vec<_>>());
        for compiler in compilers(&faces) {
            let hits = pruned(&compiler, &mesh.min(ray.hit(&mesh.column::<Triangle>("face"))), &rays);
            assert!(hits.into_iter().all(|hit| hit.is_some_and(|distance| distance < 0.5)));
        }
    }
}

#[test]
fn the_closest_point_is_that_of_brute_force() {
    let mesh = Set::new("mesh");
    let distance = parameter::<Point3>("point").distance(&mesh.column::<Triangle>("face"));
    for place in PLACES {
        let faces = ring(place);
        let points = [scatter(place, 100, 2), vec![place.1, faces[7].b]].concat();
        check_nearest(&faces, &distance, &mesh.argmin(&distance), &batch("point", &points));
    }
}

#[test]
fn a_shadow_ray_stops_at_the_first_face_that_blocks_it() {
    let (mesh, segment) = (Set::new("mesh"), parameter::<Segment>("segment"));
    let face = mesh.column::<Triangle>("face");
    let ends = scatter(PLACES[0], 400, 3);
    let segments =
        batch("segment", &ends.chunks(2).map(|ends| Segment::new(ends[0], ends[1])).collect::<Vec<_>>());
    let compilers = compilers(&ring(PLACES[0]));
    let gaps = brute_force(&compilers[0], &segment.distance(&face), &segments.slice(0, 20));
    for compiler in compilers {
        let queries = [mesh.any(segment.intersects(&face)), mesh.all(!segment.intersects(&face))];
        let [blocked, clear] = queries.each_ref().map(|query| pruned(&compiler, query, &segments));
        assert!(gaps.iter().zip(&blocked).all(|(gaps, &blocked)| gaps.contains(&Some(0.0)) == blocked));
        assert!(
            blocked.iter().zip(&clear).all(|(a, b)| a != b)
                && blocked.contains(&true)
                && clear.contains(&true)
        );

        let any = compiler.compile(&queries[0]).unwrap();
        let count = compiler.compile(&mesh.filter(segment.intersects(&face)).count()).unwrap();
        assert!(
            count
                .run_each(&segments)
                .unwrap()
                .iter()
                .map(|&count| count > 0)
                .eq(any.run_each(&segments).unwrap())
        );
        assert!(any.work().rows_tested < count.work().rows_tested);
    }
}

#[test]
fn collisions_are_those_of_brute_force() {
    let (a, b) = (Set::new("a"), Set::new("b"));
    let collide = a.column::<Triangle>("face").intersects(&b.column::<Triangle>("face"));
    let first = ring(PLACES[0]);
    for second in [&ring((0.9, [0.5, 0.1, 0.2]))[..200], &first[..200]] {
        let mut expected = Vec::new();
        for (outer, inner) in [
            (index::<Aabb>(second), index::<Aabb>(&first)),
            (index::<Sphere>(second), index::<Aabb>(&first)),
            (index::<Sphere>(second), index::<Sphere>(&first)),
        ] {
            let (compiler, none) = (Compiler::new().index("a", &outer).index("b", &inner), Parameters::new());
            if expected.is_empty() {
                let all =
                    compiler.compile(&a.product(&b).map(&collide).elements()).unwrap().run(&none).unwrap();
                expected
                    .extend(all.into_iter().filter(|(_, truth)| *truth == Some(true)).map(|(pair, _)| pair));
                expected.sort_unstable();
            }
            let listing = compiler.compile(&a.product(&b).filter(&collide).elements()).unwrap();
            let mut pairs = listing.run(&none).unwrap();
            pairs.sort_unstable();
            assert!(!pairs.is_empty() && pairs == expected);
            assert!(listing.work().rows_tested < (200 * FACES / 20) as u64, "{:?}", listing.work());
            assert_eq!(
                compiler.compile(&a.product(&b).filter(&collide).count()).unwrap().run(&none).unwrap(),
                pairs.len() as u64
            );
        }
    }
}

#[test]
fn huge_faces_among_small_ones_do_not_spoil_the_tree() {
    let (mesh, ray) = (Set::new("mesh"), parameter::<Ray>("ray"));
    let mut faces = ring(PLACES[0]);
    // Their centres lie among the others', so median splits would put one in many leaves.
    faces.extend(scatter(PLACES[0], 16, 4).into_iter().map(|[x, y, z]| {
        Triangle::new(
            [x - 99.0, y - 99.0, z - 99.0],
            [x + 99.0, y + 99.0, z + 99.0],
            [x + 99.0, y + 99.0, z + 98.0],
        )
    }));
    let compiled = compilers(&faces)[0]
        .compile(&mesh.filter(ray.intersects(&mesh.column::<Triangle>("face"))).count())
        .unwrap();
    assert_eq!(
        compiled.run(&Parameters::new().with("ray", Ray::new([50.0, -50.0, 0.0], [0.0, 0.0, 1.0]))).unwrap(),
        0
    );
    assert!(compiled.work().rows_tested <= 32, "{:?}", compiled.work());
}
