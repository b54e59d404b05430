//! What all the benchmarks share: the shell's allocator, criterion's settings, and a scene.

#[expect(dead_code, reason = "only the shell has a memory limit")]
#[path = "../../../bonsai-cli/src/allocator.rs"]
mod allocator;

use std::f64::consts::TAU;
use std::time::Duration;

use bonsai_index::{Ray, Triangle};
use criterion::Criterion;
use parry3d_f64::math::Vector;
use parry3d_f64::shape::TriMesh;

/// A mesh has twice the square of this many triangles.
const STEPS: u32 = 224;
const RAYS_ACROSS: u32 = 500;

/// Ten short samples. A benchmark's id is `group/case/contender`, which is how the manual's tables find it.
pub fn configured() -> Criterion {
    allocator::tune(false);
    Criterion::default()
        .sample_size(10)
        .nresamples(2000)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400))
}

/// A rippled ring.
pub fn ring(offset: f64) -> TriMesh {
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

pub fn triangles(mesh: &TriMesh) -> impl Iterator<Item = Triangle> {
    mesh.triangles().map(|face| Triangle::new(face.a.into(), face.b.into(), face.c.into()))
}

/// A ray through each pixel of a view of the ring. None runs along its edges, where inexact tests may slip through.
pub fn camera() -> Vec<Ray> {
    let through_pixel = |pixel: u32| {
        let [u, v] = [pixel % RAYS_ACROSS, pixel / RAYS_ACROSS]
            .map(|at| (f64::from(at) + 0.5) / f64::from(RAYS_ACROSS) - 0.5);
        Ray::new([0.0, -2.0, 3.0], Vector::new(u, v + 0.6, -1.0).normalize().into())
    };
    (0..RAYS_ACROSS * RAYS_ACROSS).map(through_pixel).collect()
}
