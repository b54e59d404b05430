//! A shape of your own. Run it with `cargo run --example capsule`.
//!
//! A capsule says what its numbers are, what holds it, and how it relates to other shapes. Bonsai
//! derives all of the pruning.

use arrow::array::RecordBatch;
use bonsai_index::{
    Compiled, Compiler, Error, Index, Parameters, Point3, Relations, Set, Shape, Sphere, array, parameter,
};

/// The points within `radius` of the segment from `a` to `b`.
#[derive(Debug, Clone, Copy)]
struct Capsule {
    a: Point3,
    b: Point3,
    radius: f64,
}

impl Shape for Capsule {
    const NAME: &'static str = "capsule";
    const NUMBERS: usize = 7;

    fn from_numbers(numbers: &[f64]) -> Self {
        Self {
            a: Point3::from_numbers(&numbers[..3]),
            b: Point3::from_numbers(&numbers[3..6]),
            radius: numbers[6],
        }
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers[..6].copy_from_slice([self.a, self.b].as_flattened());
        numbers[6] = self.radius;
    }

    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        ball(Sphere::new(self.a, self.radius));
        ball(Sphere::new(self.b, self.radius));
    }
}

impl Capsule {
    /// It is negative inside.
    fn distance(&self, point: &Point3) -> f64 {
        let dot = |u: Point3, v: Point3| u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
        let [axis, offset] = [self.b, *point].map(|to| [0, 1, 2].map(|at| to[at] - self.a[at]));
        let along = (dot(axis, offset) / dot(axis, axis).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        let across = [0, 1, 2].map(|at| offset[at] - along * axis[at]);
        dot(across, across).sqrt() - self.radius
    }
}

/// What the queries below name.
fn needed() -> Relations {
    Relations::new()
        .distance(Capsule::distance)
        .intersects(|capsule: &Capsule, point: &Point3| capsule.distance(point) <= 0.0)
}

/// With these too, a capsule prunes a tree of spheres by its own outline, and not by the box round it.
fn with_shortcuts() -> Relations {
    needed()
        .intersects(|capsule: &Capsule, ball: &Sphere| capsule.distance(&ball.centre) <= ball.radius)
        .covers(|capsule: &Capsule, ball: &Sphere| capsule.distance(&ball.centre) <= -ball.radius)
}

/// Points that fill a cube of side 100 evenly.
fn cloud(count: u32) -> Vec<Point3> {
    (0..count)
        .map(|at| {
            [0.819_172_513, 0.671_043_607, 0.549_700_478].map(|step| (f64::from(at) * step).fract() * 100.0)
        })
        .collect()
}

fn rods() -> Vec<Capsule> {
    cloud(5000)
        .into_iter()
        .map(|a @ [x, y, z]| Capsule { a, b: [x + 2.0, y + z / 50.0, z - 1.0], radius: x / 200.0 })
        .collect()
}

fn batch<S: Shape>(shapes: Vec<S>) -> [RecordBatch; 1] {
    [RecordBatch::try_from_iter([("shape", array(shapes))]).expect("there is a column")]
}

/// Here capsules are stored.
fn nearest_rod() -> Result<Compiled<Option<(usize, f64)>>, Error> {
    let (index, rods) = (Index::builder().key::<Capsule>("shape").build(&batch(rods()))?, Set::new("rods"));
    let query = rods.argmin(rods.column::<Capsule>("shape").distance(&parameter::<Point3>("point")));
    Compiler::new().index("rods", &index).relations(needed()).compile(&query)
}

/// Here one is the parameter.
fn points_swept(relations: Relations) -> Result<Compiled<u64>, Error> {
    let index = Index::builder().key::<Point3>("shape").volume::<Sphere>().build(&batch(cloud(50_000)))?;
    let points = Set::new("points");
    let query =
        points.filter(parameter::<Capsule>("sweep").intersects(&points.column::<Point3>("shape"))).count();
    Compiler::new().index("points", &index).relations(relations).compile(&query)
}

const SWEEP: Capsule = Capsule { a: [15.0; 3], b: [85.0; 3], radius: 15.0 };

fn main() -> Result<(), Error> {
    let nearest = nearest_rod()?;
    println!(
        "{}\nnearest rod: {:?}",
        nearest.ttir(),
        nearest.run(&Parameters::new().with("point", [50.0; 3]))?
    );
    for relations in [needed(), with_shortcuts()] {
        let swept = points_swept(relations)?;
        println!(
            "{} points swept, with {:?}",
            swept.run(&Parameters::new().with("sweep", SWEEP))?,
            swept.work()
        );
    }
    Ok(())
}

#[test]
fn the_nearest_rod_is_that_of_brute_force() -> Result<(), Error> {
    let (nearest, rods) = (nearest_rod()?, rods());
    for point in cloud(100).into_iter().map(|[x, y, z]| [z, x, y * 1.2]) {
        let found = nearest.run(&Parameters::new().with("point", point))?;
        let least = rods.iter().map(|rod| rod.distance(&point).max(0.0)).reduce(f64::min);
        assert_eq!(found.map(|(row, _)| rods[row].distance(&point).max(0.0)), least);
    }
    assert!(nearest.work().rows_tested < 100 * 100, "{:?}", nearest.work());
    Ok(())
}

#[test]
fn a_relation_with_the_volume_saves_work_and_changes_no_answer() -> Result<(), Error> {
    let expected = cloud(50_000).iter().filter(|point| SWEEP.distance(point) <= 0.0).count() as u64;
    let [lazy, thorough] = [points_swept(needed())?, points_swept(with_shortcuts())?];
    for swept in [&lazy, &thorough] {
        assert_eq!(swept.run(&Parameters::new().with("sweep", SWEEP))?, expected);
    }
    assert!(thorough.work().rows_tested * 4 < lazy.work().rows_tested, "{:?}", thorough.work());
    Ok(())
}

#[test]
fn a_query_that_names_a_missing_relation_is_refused() {
    let error = points_swept(Relations::new()).unwrap_err().to_string();
    assert!(["intersects", "capsule", "point3"].iter().all(|name| error.contains(name)), "{error}");
}
