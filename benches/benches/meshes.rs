//! The graphics queries through the Rust API, beside parry. Both use one thread and `f64`.

use std::f64::consts::TAU;
use std::time::Duration;

use bonsai_index::{
    Aabb, Compiled, Compiler, Index, Parameters, Point3, Ray, Set, SetQuery, Shape, Sphere, Triangle, Volume,
    array, parameter,
};
use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use datafusion::arrow::array::RecordBatch;
use parry3d_f64::math::Vector;
use parry3d_f64::query::{PointQuery, RayCast};
use parry3d_f64::shape::TriMesh;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[path = "../../bonsai-cli/src/allocator.rs"]
mod allocator;

/// A mesh has twice the square of this many triangles.
const STEPS: u32 = 224;
const RAYS_ACROSS: u32 = 500;
const POINTS: usize = 50_000;

/// A rippled ring.
fn ring(offset: f64) -> TriMesh {
    let vertex = |at: u32| {
        let [u, v] = [at / STEPS, at % STEPS].map(|step| TAU * f64::from(step) / f64::from(STEPS));
        let tube = 0.4 + 0.05 * (9.0 * u).sin() * (7.0 * v).cos();
        Vector::new(
            (1.0 + tube * v.cos()) * u.cos() + offset,
            (1.0 + tube * v.cos()) * u.sin(),
            tube * v.sin() + offset / 3.0,
        )
    };
    let quad = |at: u32| {
        let [a, b, c, d] = [[0, 0], [1, 0], [1, 1], [0, 1]]
            .map(|[i, j]| (at / STEPS + i) % STEPS * STEPS + (at + j) % STEPS);
        [[a, b, c], [a, c, d]]
    };
    let cells = || 0..STEPS * STEPS;
    TriMesh::new(cells().map(vertex).collect(), cells().flat_map(quad).collect()).expect("it has triangles")
}

fn batch<S: Shape>(name: &str, shapes: impl IntoIterator<Item = S>) -> RecordBatch {
    RecordBatch::try_from_iter([(name, array(shapes))]).expect("there is a column")
}

fn faces(mesh: &TriMesh) -> [RecordBatch; 1] {
    [batch("face", mesh.triangles().map(|face| Triangle::new(face.a.into(), face.b.into(), face.c.into())))]
}

fn index<V: Volume>(faces: &[RecordBatch]) -> Index {
    Index::builder().key::<Triangle>("face").volume::<V>().build(faces).expect("the faces are valid")
}

/// Times a query for each of `probes`, once the two libraries agree on the sum of its results.
fn compare<S: Shape, R>(
    c: &mut Criterion,
    (name, mesh, probes): (&str, &TriMesh, &[S]),
    query: &SetQuery<R>,
    number: fn(R) -> f64,
    parry: impl Fn(&S) -> f64,
) {
    let mut group = c.benchmark_group(name);
    group.sampling_mode(SamplingMode::Flat);
    let (faces, parameters) = (faces(mesh), batch("probe", probes.iter().copied()));
    let theirs = || probes.iter().map(&parry).sum::<f64>();
    let compile = |index| Compiler::new().index("mesh", &index).compile(query).expect("the query is valid");
    let [boxes, spheres] = [index::<Aabb>(&faces), index::<Sphere>(&faces)].map(compile);
    let ours = |compiled: &Compiled<R>| {
        compiled.run_each(&parameters).expect("it runs").into_iter().map(number).sum::<f64>()
    };
    for (label, compiled) in [("boxes", &boxes), ("spheres", &spheres)] {
        assert!((ours(compiled) / theirs() - 1.0).abs() < 1e-6);
        group.bench_function(label, |b| b.iter(|| ours(compiled)));
    }
    let one = |&probe: &S| number(boxes.run(&Parameters::new().with("probe", probe)).expect("it runs"));
    group.bench_function("boxes-one-at-a-time", |b| b.iter(|| probes.iter().map(one).sum::<f64>()));
    group.bench_function("parry", |b| b.iter(theirs));
}

fn queries(c: &mut Criterion) {
    let (mesh, set, mut rng) = (&ring(0.0), Set::new("mesh"), StdRng::seed_from_u64(0));
    let (face, ray) = (set.column::<Triangle>("face"), parameter::<Ray>("probe"));
    // No ray runs along the mesh's edges, where parry's may slip through.
    let through_pixel = |pixel: u32| {
        let [u, v] = [pixel % RAYS_ACROSS, pixel / RAYS_ACROSS]
            .map(|at| (f64::from(at) + 0.5) / f64::from(RAYS_ACROSS) - 0.5);
        Ray::new([0.0, -2.0, 3.0], Vector::new(u, v + 0.6, -1.0).normalize().into())
    };
    let rays: Vec<Ray> = (0..RAYS_ACROSS * RAYS_ACROSS).map(through_pixel).collect();
    let as_parry = |ray: &Ray| parry3d_f64::query::Ray::new(ray.origin.into(), ray.direction.into());
    let or_zero = |distance: Option<f64>| distance.unwrap_or(0.0);
    compare(c, ("closest-hit", mesh, &rays), &set.min(ray.hit(&face)), or_zero, |ray| {
        or_zero(mesh.cast_local_ray(&as_parry(ray), f64::MAX, false))
    });
    compare(c, ("any-hit", mesh, &rays), &set.any(ray.intersects(&face)), f64::from, |ray| {
        mesh.intersects_local_ray(&as_parry(ray), f64::MAX).into()
    });
    let points: Vec<Point3> = (0..POINTS).map(|_| [(); 3].map(|()| rng.random_range(-1.5..1.5))).collect();
    let query = set.min(parameter::<Point3>("probe").distance(&face));
    compare(c, ("closest-point", mesh, &points), &query, or_zero, |&point| {
        mesh.distance_to_local_point(point.into(), false)
    });
}

fn collisions(c: &mut Criterion) {
    let (first, second, a, b) = (ring(0.0), ring(0.5), Set::new("a"), Set::new("b"));
    let query =
        a.product(&b).filter(a.column::<Triangle>("face").intersects(&b.column::<Triangle>("face"))).count();
    let compiler = Compiler::new()
        .index("a", &index::<Aabb>(&faces(&first)))
        .index("b", &index::<Aabb>(&faces(&second)));
    let compiled = compiler.compile(&query).expect("the query is valid");
    let ours = || compiled.run(&Parameters::new()).expect("it runs");
    let theirs = || {
        let near = first.bvh().leaf_pairs(second.bvh(), |a, b| a.intersects(b));
        let same_place = parry3d_f64::math::Pose::IDENTITY;
        let meet = |&(i, j): &(u32, u32)| {
            parry3d_f64::query::details::intersection_test_support_map_support_map(
                &same_place,
                &first.triangle(i),
                &second.triangle(j),
            )
        };
        near.filter(meet).count() as u64
    };
    assert!(ours().abs_diff(theirs()) * 100 < ours());
    let mut group = c.benchmark_group("collisions");
    group.bench_function("boxes", |b| b.iter(ours));
    group.bench_function("parry", |b| b.iter(theirs));
}

fn building(c: &mut Criterion) {
    let mesh = ring(0.0);
    let (faces, mut group) = (faces(&mesh), c.benchmark_group("mesh-build"));
    group.bench_function("boxes", |b| b.iter(|| index::<Aabb>(&faces)));
    group.bench_function("spheres", |b| b.iter(|| index::<Sphere>(&faces)));
    group.bench_function("parry", |b| {
        b.iter(|| TriMesh::new(mesh.vertices().to_vec(), mesh.indices().to_vec()))
    });
}

fn configured() -> Criterion {
    allocator::keep_freed_memory();
    Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(2))
}

criterion_group! {
    name = benches;
    config = configured();
    targets = queries, collisions, building
}
criterion_main!(benches);
