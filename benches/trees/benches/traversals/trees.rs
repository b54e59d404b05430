//! Seeded trees.

use bonsai_index::internal::{Build, Layout, Solids, Summaries, Tree, Values, WIDTH};
use bonsai_index::{Aabb, Ray, Shape, array};
use bonsai_planner::internal::{Fold, Form, Summary};
use rand::SeedableRng;
use rand::rngs::StdRng;

/// On the first `keys` columns.
fn tree(rows: usize, columns: &[Values], keys: usize, summaries: Summaries) -> Tree {
    let build = Build { parallel: true, ..Build::default() };
    let keys = Vec::from_iter(&columns[..keys]);
    let ordered = Layout::order(rows, &keys, None, WIDTH, &build).expect("the rows fit");
    Tree::new(&ordered, columns, Some(&vec![summaries; columns.len()]), &build).expect("the rows are valid")
}

pub fn points(rows: usize, keys: usize, seed: u64, point: impl Fn(&mut StdRng) -> (f64, f64)) -> Tree {
    let mut rng = StdRng::seed_from_u64(seed);
    let (x, y): (Vec<f64>, Vec<f64>) = (0..rows).map(|_| point(&mut rng)).unzip();
    tree(
        rows,
        &[x, y].map(|column| Values::new(&array(column)).expect("they are numbers")),
        keys,
        Summaries::interval().with([Summary::Reduction(Fold::Count)]),
    )
}

pub fn solids<S: Shape>(shapes: impl IntoIterator<Item = S>) -> Tree {
    let summaries =
        if Form::of::<S>().is::<Ray>() { Summaries::default() } else { Summaries::volumes::<Aabb>() };
    let shapes = array(shapes);
    tree(
        shapes.len(),
        &[Solids::read(Form::of::<S>(), &shapes).expect("they are valid").into_values()],
        1,
        summaries,
    )
}
