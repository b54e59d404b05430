//! Seeded tables.

use std::sync::Arc;

use bonsai_sql_tests::Session;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

#[derive(Debug, Clone, Copy)]
pub enum Shape {
    Plain(usize),
    AllEqual(usize),
    NullHeavy(usize),
    /// With NULL, both NaNs, infinities, both zeros and integer extremes.
    Awkward(usize),
}

/// `id`, floats `x` and `y` in quarters so that sums are exact, an integer `n`, and a string `k`.
pub fn table(shape: Shape, seed: u64) -> RecordBatch {
    let rng = &mut StdRng::seed_from_u64(seed);
    let (rows, spread, nulls, odd) = match shape {
        Shape::Plain(rows) => (rows, 40, 0.0, 0.0),
        Shape::AllEqual(rows) => (rows, 0, 0.0, 0.0),
        Shape::NullHeavy(rows) => (rows, 40, 0.5, 0.0),
        Shape::Awkward(rows) => (rows, 40, 0.1, 0.25),
    };
    let floats = [f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 0.0, -0.0, 1e200, -1e200];
    let integers = [i32::MIN + 1, i32::MAX, 1 << 30, 0];
    let mut draw = || {
        (!rng.random_bool(nulls)).then(|| {
            (
                rng.random_range(-spread..=spread),
                rng.random_bool(odd).then(|| *[0, 1, 2, 3, 4, 5, 6, 7].choose(rng).unwrap()),
            )
        })
    };
    let mut float = || -> ArrayRef {
        Arc::new(
            (0..rows)
                .map(|_| draw().map(|(n, odd)| odd.map_or(f64::from(n) / 4.0, |at: usize| floats[at])))
                .collect::<Float64Array>(),
        )
    };
    let (x, y) = (float(), float());
    let n: Int32Array =
        (0..rows).map(|_| draw().map(|(n, odd)| odd.map_or(n, |at| integers[at % 4]))).collect();
    let k: StringArray = (0..rows).map(|_| draw().map(|(n, _)| format!("key {}", n.rem_euclid(3)))).collect();
    let columns: [(_, ArrayRef, _); 5] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..rows as i64)), false),
        ("x", x, true),
        ("y", y, true),
        ("n", Arc::new(n), true),
        ("k", Arc::new(k), true),
    ];
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

/// `id`, `x` and `y` spread evenly from `-half` to `half`, and `v` from 0 to 999.
pub fn square(rows: usize, half: f64, seed: u64) -> RecordBatch {
    let rng = &mut StdRng::seed_from_u64(seed);
    let [x, y] = [(); 2].map(|()| {
        Arc::new(Float64Array::from_iter_values((0..rows).map(|_| rng.random_range(-half..half)))) as ArrayRef
    });
    let v = Arc::new(Int64Array::from_iter_values((0..rows).map(|_| rng.random_range(0..1000))));
    RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(0..rows as i64)) as ArrayRef),
        ("x", x),
        ("y", y),
        ("v", v),
    ])
    .unwrap()
}

/// A session with the tables `a` and `b`.
pub fn pair(a: &RecordBatch, b: &RecordBatch) -> Session {
    let session = Session::default();
    session.register("a", a);
    session.register("b", b);
    session
}
