//! A bounding volume of your own: a 14-DOP, which is a box with its corners cut off. Run it with
//! `cargo run --example polytope`.

use arrow::array::RecordBatch;
use bonsai_index::{
    Aabb, Compiled, Compiler, Error, Index, Point3, Relations, Segment, Set, Shape, Sphere, Volume, array,
    parameter,
};

const AXES: [Point3; 7] =
    [[1., 0., 0.], [0., 1., 0.], [0., 0., 1.], [1., 1., 1.], [1., 1., -1.], [1., -1., 1.], [-1., 1., 1.]];

/// The least and the greatest place along each of [`AXES`].
#[derive(Debug, Clone, Copy)]
struct Polytope([[f64; 2]; 7]);

fn dot(a: Point3, b: Point3) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn shadow(ball: Sphere, axis: Point3) -> [f64; 2] {
    [-1.0, 1.0].map(|side| dot(ball.centre, axis) + side * ball.radius * dot(axis, axis).sqrt())
}

impl Shape for Polytope {
    const NAME: &'static str = "polytope";
    const NUMBERS: usize = 14;

    fn from_numbers(numbers: &[f64]) -> Self {
        Self(std::array::from_fn(|axis| [numbers[2 * axis], numbers[2 * axis + 1]]))
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers.copy_from_slice(self.0.as_flattened());
    }

    fn hull(&self, ball: impl FnMut(Sphere)) {
        let [low, high] = [0, 1].map(|end| [0, 1, 2].map(|axis| self.0[axis][end]));
        Aabb::new(low, high).hull(ball);
    }
}

impl Volume for Polytope {
    fn around(balls: impl Iterator<Item = Sphere> + Clone) -> Self {
        let union = |a: [f64; 2], b: [f64; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        Self(AXES.map(|axis| balls.clone().map(|ball| shadow(ball, axis)).fold([f64::MAX, f64::MIN], union)))
    }
}

/// It may say yes of a ball that is just beyond an edge, which is the safe way to be wrong.
fn may_meet(ball: &Sphere, volume: &Polytope) -> bool {
    AXES.iter().zip(volume.0).all(|(&axis, [from, to])| {
        let [start, end] = shadow(*ball, axis);
        start <= to && from <= end
    })
}

/// Long, slanting wires, which fill little of their boxes.
fn wires() -> Vec<Segment> {
    let wire = |at: u32| {
        let start = [f64::from(at % 70), f64::from(at / 70), 0.0];
        Segment::new(start, start.map(|number| number + 40.0))
    };
    (0..4900).map(wire).collect()
}

fn batch<S: Shape>(name: &str, shapes: impl IntoIterator<Item = S>) -> RecordBatch {
    RecordBatch::try_from_iter([(name, array(shapes))]).expect("there is a column")
}

fn balls() -> RecordBatch {
    batch("ball", (0..100).map(|at| Sphere::new([7, 11, 1].map(|step| f64::from(at * step % 97)), 1.5)))
}

fn wires_cut<V: Volume>(relations: Relations) -> Result<Compiled<u64>, Error> {
    let index = Index::builder().key::<Segment>("wire").volume::<V>().build(&[batch("wire", wires())])?;
    let wires = Set::new("wires");
    let query =
        wires.filter(parameter::<Sphere>("ball").intersects(&wires.column::<Segment>("wire"))).count();
    Compiler::new().index("wires", &index).relations(relations).compile(&query)
}

/// The same query on boxes, on polytopes with no relation, and on polytopes with one.
fn variants() -> Result<[Compiled<u64>; 3], Error> {
    let none = Relations::new;
    Ok([
        wires_cut::<Aabb>(none())?,
        wires_cut::<Polytope>(none())?,
        wires_cut::<Polytope>(none().intersects(may_meet))?,
    ])
}

fn main() -> Result<(), Error> {
    for query in variants()? {
        let cuts: u64 = query.run_each(&balls())?.iter().sum();
        println!("{}\n{cuts} cuts, with {:?}\n", query.ttir(), query.work());
    }
    Ok(())
}

#[test]
fn every_volume_gives_the_same_counts_and_a_tighter_one_saves_work() -> Result<(), Error> {
    let [boxes, lazy, tight] = variants()?;
    let expected = boxes.run_each(&balls())?;
    assert!(expected.iter().sum::<u64>() > 100);
    assert_eq!([lazy.run_each(&balls())?, tight.run_each(&balls())?], [expected.clone(), expected]);
    let [boxes, lazy, tight] = [boxes, lazy, tight].map(|query| query.work().rows_tested);
    assert!(lazy == boxes && tight * 2 < boxes, "{boxes} {lazy} {tight}");
    Ok(())
}
