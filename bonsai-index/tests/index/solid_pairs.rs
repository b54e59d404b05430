//! Every question of every pair of standard solids, on a lattice so small that they touch, share planes
//! and degenerate all the time.

use arrow::array::RecordBatch;
use bonsai_index::{
    Aabb, Axis, Compiler, Expr, Index, Parameters, Point3, Ray, Segment, Set, SetQuery, Shape, Sphere,
    Triangle, array, constant,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::lattice::{Hull, Latticed};

const COUNT: usize = 40;

type Pair = (usize, usize);

fn draw<S: Latticed>(rng: &mut StdRng) -> Vec<S> {
    let shape = |number: usize| {
        let most = [[1, 1, 0], [2, 2, 2], [3, 0, 0], [3, 3, 3], [3, 3, 0]][number % 5];
        S::draw(&mut || most.map(|most| f64::from(rng.random_range(0..=most))))
    };
    (0..COUNT).map(shape).collect()
}

/// A power of two changes no answer, unless something underflows or overflows.
fn scaled<S: Shape>(shape: S, scale: f64) -> S {
    let mut numbers = vec![0.0; S::NUMBERS];
    shape.to_numbers(&mut numbers);
    S::from_numbers(&numbers.iter().map(|number| number * scale).collect::<Vec<_>>())
}

/// Two sets of shapes, in trees of boxes and of spheres.
struct Scene {
    compilers: [Compiler; 2],
    pairs: Set<Pair>,
    hulls: [Vec<Hull>; 2],
    names: [Vec<String>; 2],
}

impl Scene {
    fn new<A: Latticed, B: Latticed>(a: &[A], b: &[B], scale: f64) -> Self {
        fn indexes<S: Shape>(shapes: &[S], scale: f64) -> [Index; 2] {
            let batch = [RecordBatch::try_from_iter([(
                "s",
                array(shapes.iter().map(|&shape| scaled(shape, scale))),
            )])
            .unwrap()];
            let builder = Index::builder().key::<S>("s");
            [builder.clone().leaf_size(1), builder.volume::<Sphere>().leaf_size(2)]
                .map(|builder| builder.build(&batch).unwrap())
        }
        let (first, second) = (indexes(a, scale), indexes(b, scale));
        Self {
            compilers: [0, 1].map(|at| Compiler::new().index("a", &first[at]).index("b", &second[at])),
            pairs: Set::new("a").product(&Set::new("b")),
            hulls: [
                a.iter().map(|shape| shape.lattice()).collect(),
                b.iter().map(|shape| shape.lattice()).collect(),
            ],
            names: [
                a.iter().map(|shape| format!("{shape:?}")).collect(),
                b.iter().map(|shape| format!("{shape:?}")).collect(),
            ],
        }
    }

    fn run<R>(&self, query: &SetQuery<R>) -> [R; 2] {
        self.compilers
            .each_ref()
            .map(|compiler| compiler.compile(query).unwrap().run(&Parameters::new()).unwrap())
    }

    fn check_filter(&self, name: &str, predicate: &Expr<bool>, holds: &dyn Fn(Pair) -> bool) {
        for (predicate, wanted) in [(predicate.clone(), true), (!predicate, false)] {
            for mut found in self.run(&self.pairs.filter(predicate).elements()) {
                found.sort_unstable();
                let all =
                    (0..self.names[0].len()).flat_map(|i| (0..self.names[1].len()).map(move |j| (i, j)));
                for pair @ (i, j) in all {
                    let is_found = found.binary_search(&pair).is_ok();
                    assert_eq!(
                        is_found == wanted,
                        holds(pair),
                        "{name} of {} and {}",
                        self.names[0][i],
                        self.names[1][j]
                    );
                }
            }
        }
    }

    fn check_predicate(&self, name: &str, predicate: &Expr<bool>, oracle: &dyn Fn(&Hull, &Hull) -> bool) {
        let truths: Vec<Vec<bool>> =
            self.hulls[0].iter().map(|a| self.hulls[1].iter().map(|b| oracle(a, b)).collect()).collect();
        self.check_filter(name, predicate, &|(i, j)| truths[i][j]);
        let [listed, _] = self.run(&self.pairs.map(predicate).elements());
        assert!(listed.into_iter().all(|((i, j), truth)| truth == Some(truths[i][j])), "{name}");
    }

    /// Checks the values, and then that filters and searches agree with them to the last bit.
    fn check_measure(
        &self,
        name: &str,
        measure: &Expr<f64>,
        is_right: &dyn Fn(&Hull, &Hull, Option<f64>) -> bool,
    ) {
        let [mut listed, _] = self.run(&self.pairs.map(measure).elements());
        listed.sort_unstable_by_key(|(pair, _)| *pair);
        for &((i, j), value) in &listed {
            assert!(
                is_right(&self.hulls[0][i], &self.hulls[1][j], value),
                "{name} of {} and {} is {value:?}",
                self.names[0][i],
                self.names[1][j]
            );
        }
        let mut values: Vec<f64> = listed.iter().filter_map(|(_, value)| *value).collect();
        values.sort_by(f64::total_cmp);
        let limit = values.get(values.len() * 3 / 4).copied().unwrap_or(0.0);
        let is_within =
            |(i, j): Pair| listed[i * self.names[1].len() + j].1.is_some_and(|value| value <= limit);
        self.check_filter(name, &(!measure.is_null() & measure.le(limit)), &is_within);
        assert_eq!(self.run(&self.pairs.max(measure)), [values.last().copied(); 2], "{name}");
        let beyond = values.iter().copied().find(|&value| value > limit);
        assert_eq!(self.run(&self.pairs.filter(measure.gt(limit)).min(measure)), [beyond; 2], "{name}");
    }

    fn check_predicates<A: Shape, B: Shape>(&self, a: &Expr<A>, b: &Expr<B>) {
        self.check_predicate("intersects", &a.intersects(b), &Hull::intersects);
        self.check_predicate("covers", &a.covers(b), &Hull::covers);
        self.check_predicate("contains", &a.contains(b), &|a, b| a.covers(b) && a.interiors_meet(b));
        self.check_predicate("touches", &a.touches(b), &|a, b| a.intersects(b) && !a.interiors_meet(b));
        self.check_predicate("equals", &a.equals(b), &|a, b| a.covers(b) && b.covers(a));
        self.check_predicate("before", &a.before(b, Axis::Y), &|a, b| a.is_before(b, 1, false));
        self.check_predicate("before or at", &a.before_or_at(b, Axis::Z), &|a, b| a.is_before(b, 2, true));
    }
}

fn check<A: Latticed, B: Latticed>(rng: &mut StdRng) {
    let (first, second) = (draw::<A>(rng), draw::<B>(rng));
    let (a, b) = (Set::new("a").column::<A>("s"), Set::new("b").column::<B>("s"));
    let scene = Scene::new(&first, &second, 1.0);
    scene.check_predicates(&a, &b);
    for power in [-600, 160] {
        Scene::new(&first[..COUNT / 3], &second[..COUNT / 3], 2f64.powi(power)).check_predicates(&a, &b);
    }
    Scene::new(&first[3..4], &second, 1.0).check_predicates(&constant(first[3]), &b);

    let is_near =
        |value: Option<f64>, expected: f64| value.is_some_and(|value| (value - expected).abs() < 1e-12);
    scene.check_measure("distance", &a.distance(&b), &|a, b, value| {
        is_near(value, a.distance(b)) && (value == Some(0.0)) == a.intersects(b)
    });
    if A::NAME == Ray::NAME {
        scene.check_measure("hit", &Set::new("a").column::<Ray>("s").hit(&b), &|ray, target, value| {
            value.map_or(!ray.intersects(target), |distance| ray.first_hits_at(target, distance))
        });
    } else if B::NAME != Ray::NAME {
        scene.check_measure("max distance", &a.max_distance(&b), &|a, b, value| {
            is_near(value, a.max_distance(b))
        });
    }
}

macro_rules! against_every_shape {
    ($($test:ident: $shape:ty,)*) => {$(
        #[test]
        fn $test() {
            let checks = [
                check::<$shape, Point3>,
                check::<$shape, Segment>,
                check::<$shape, Ray>,
                check::<$shape, Triangle>,
                check::<$shape, Sphere>,
                check::<$shape, Aabb>,
            ];
            let mut rng = StdRng::seed_from_u64(<$shape>::NAME.len() as u64);
            checks.into_iter().for_each(|check| check(&mut rng));
        }
    )*};
}

against_every_shape! {
    points_agree_with_the_oracle: Point3,
    segments_agree_with_the_oracle: Segment,
    rays_agree_with_the_oracle: Ray,
    triangles_agree_with_the_oracle: Triangle,
    spheres_agree_with_the_oracle: Sphere,
    boxes_agree_with_the_oracle: Aabb,
}
