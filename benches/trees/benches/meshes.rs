//! The graphics queries through the Rust API, beside parry. Both use one thread and `f64`.

use arrow::array::RecordBatch;
use bonsai_index::{
    Aabb, Compiled, Compiler, Index, Parameters, Point3, Ray, Set, SetQuery, Shape, Sphere, Triangle, Volume,
    array, parameter,
};
use bonsai_tree_benches::{camera, configured, ring, triangles};
use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use parry3d_f64::query::{PointQuery, RayCast};
use parry3d_f64::shape::TriMesh;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const POINTS: usize = 50_000;

fn batch<S: Shape>(name: &str, shapes: impl IntoIterator<Item = S>) -> RecordBatch {
    RecordBatch::try_from_iter([(name, array(shapes))]).expect("there is a column")
}

fn faces(mesh: &TriMesh) -> [RecordBatch; 1] {
    [batch("face", triangles(mesh))]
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
    let mut group = c.benchmark_group(format!("meshes/{name}"));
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
    group.bench_function("boxes, one run each", |b| b.iter(|| probes.iter().map(one).sum::<f64>()));
    group.bench_function("parry", |b| b.iter(theirs));
}

fn queries(c: &mut Criterion) {
    let (mesh, set, mut rng) = (&ring(0.0), Set::new("mesh"), StdRng::seed_from_u64(0));
    let (face, ray) = (set.column::<Triangle>("face"), parameter::<Ray>("probe"));
    let rays = camera();
    let as_parry = |ray: &Ray| parry3d_f64::query::Ray::new(ray.origin.into(), ray.direction.into());
    let or_zero = |distance: Option<f64>| distance.unwrap_or(0.0);
    compare(c, ("Closest hit, 250k rays", mesh, &rays), &set.min(ray.hit(&face)), or_zero, |ray| {
        or_zero(mesh.cast_local_ray(&as_parry(ray), f64::MAX, false))
    });
    compare(c, ("Any hit, 250k rays", mesh, &rays), &set.any(ray.intersects(&face)), f64::from, |ray| {
        mesh.intersects_local_ray(&as_parry(ray), f64::MAX).into()
    });
    let points: Vec<Point3> = (0..POINTS).map(|_| [(); 3].map(|()| rng.random_range(-1.5..1.5))).collect();
    let query = set.min(parameter::<Point3>("probe").distance(&face));
    compare(c, ("Closest point, 50k points", mesh, &points), &query, or_zero, |&point| {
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
    let mut group = c.benchmark_group("meshes/Collisions with a second mesh");
    group.bench_function("boxes", |b| b.iter(ours));
    group.bench_function("parry", |b| b.iter(theirs));
}

fn building(c: &mut Criterion) {
    let mesh = ring(0.0);
    let (faces, mut group) = (faces(&mesh), c.benchmark_group("meshes/Building the tree"));
    group.bench_function("boxes", |b| b.iter(|| index::<Aabb>(&faces)));
    group.bench_function("spheres", |b| b.iter(|| index::<Sphere>(&faces)));
    group.bench_function("parry", |b| {
        b.iter(|| TriMesh::new(mesh.vertices().to_vec(), mesh.indices().to_vec()))
    });
}

criterion_group! {
    name = benches;
    config = configured();
    targets = queries, collisions, building
}
criterion_main!(benches);
