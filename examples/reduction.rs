//! A reduction of your own, stored in the tree. Run it with `cargo run --example reduction`.

use arrow::array::RecordBatch;
use bonsai_index::{
    Compiled, Compiler, Error, Index, IndexBuilder, Parameters, Reduction, Set, array, parameter,
};

/// Counts values in ten bins of one width, from 0. The first and the last are open.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Histogram {
    width: f64,
}

type Bins = [u64; 10];

impl Reduction<f64> for Histogram {
    const NAME: &'static str = "histogram";
    type State = Bins;

    fn identity(&self) -> Bins {
        Bins::default()
    }

    fn add(&self, bins: &mut Bins, value: f64) {
        bins[((value / self.width) as usize).min(bins.len() - 1)] += 1;
    }

    fn merge(&self, bins: &mut Bins, other: &Bins) {
        bins.iter_mut().zip(other).for_each(|(count, other)| *count += other);
    }
}

const BY_TENS: Histogram = Histogram { width: 10.0 };

/// Each has an x, a y and a height.
fn trees() -> impl Iterator<Item = [f64; 3]> {
    (0..90_000).map(|at| [at % 300 - 150, at / 300 - 150, at * 7919 % 101].map(f64::from))
}

/// The histogram of heights within a distance of the origin.
fn heights_nearby(index: IndexBuilder, histogram: Histogram) -> Result<Compiled<Bins>, Error> {
    let columns =
        (0..).zip(["x", "y", "height"]).map(|(at, name)| (name, array(trees().map(|tree| tree[at]))));
    let batch = RecordBatch::try_from_iter(columns).expect("the columns are alike in length");
    let index = index.key::<f64>("x").key::<f64>("y").build(&[batch])?;

    let forest = Set::new("forest");
    let [x, y, height] = ["x", "y", "height"].map(|name| forest.column::<f64>(name));
    let nearby = forest.filter((&x * &x + &y * &y).sqrt().le(parameter::<f64>("distance")));
    Compiler::new().index("forest", &index).compile(&nearby.map(height).reduce(histogram))
}

fn main() -> Result<(), Error> {
    let query = heights_nearby(Index::builder().store("height", BY_TENS), BY_TENS)?;
    println!("{}\n{:?}", query.ttir(), query.run(&Parameters::new().with("distance", 100.0))?);
    Ok(())
}

#[test]
fn a_stored_histogram_is_used_only_by_an_equal_one_and_changes_no_answer() -> Result<(), Error> {
    let stored = Index::builder().store("height", BY_TENS);
    let cases = [
        (stored.clone(), BY_TENS, true),
        (stored, Histogram { width: 3.0 }, false),
        (Index::builder().include::<f64>("height"), BY_TENS, false),
    ];
    for (index, histogram, is_stored) in cases {
        let query = heights_nearby(index, histogram)?;
        assert_eq!(query.ttir().contains(".histogram("), is_stored, "{}", query.ttir());
        for distance in [-1.0, 0.0, 100.0, 1000.0] {
            let mut expected = Bins::default();
            let nearby = trees().filter(|[x, y, _]| (x * x + y * y).sqrt() <= distance);
            nearby.for_each(|[.., height]| histogram.add(&mut expected, height));
            assert_eq!(query.run(&Parameters::new().with("distance", distance))?, expected);
        }
    }
    Ok(())
}
