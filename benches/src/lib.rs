//! Seeded tables, and a session to time queries in.

use std::f64::consts::TAU;
use std::sync::Arc;

use bonsai_datafusion::BonsaiExt;
use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
use geo::Polygon;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Runtime;

const BATCH_ROWS: usize = 8192;

/// Ragged polygons of 400 edges, which together cover about half of a square.
pub fn stars(count: usize, half: f64) -> Vec<Polygon> {
    let (mut rng, size) = (StdRng::seed_from_u64(0), half / (count as f64).sqrt());
    let star = |_| {
        let [x, y] = [(); 2].map(|()| rng.random_range(-half..half));
        let vertex = |step| {
            let (radius, angle) = (size * rng.random_range(0.8..1.0), TAU * f64::from(step) / 400.0);
            (x + radius * angle.cos(), y + radius * angle.sin())
        };
        Polygon::new((0..400).map(vertex).collect(), Vec::new())
    };
    (0..count).map(star).collect()
}

pub struct Bench {
    ctx: SessionContext,
    runtime: Runtime,
}

impl Default for Bench {
    fn default() -> Self {
        Self {
            ctx: SessionContext::new().with_bonsai().expect("Bonsai installs"),
            runtime: Runtime::new().expect("threads start"),
        }
    }
}

impl Bench {
    /// Plans and runs a statement.
    pub fn run(&self, sql: &str) -> Vec<RecordBatch> {
        let result = self.runtime.block_on(async { self.ctx.bonsai_sql(sql).await?.collect().await });
        result.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// A table of `id`, `v`, and points `(x, y)` spread evenly over a square.
    pub fn square(&self, name: &str, rows: usize, half: f64, seed: u64) {
        self.points(name, rows, seed, |rng| (rng.random_range(-half..half), rng.random_range(-half..half)));
    }

    /// As [`Bench::square`], over a disc.
    pub fn disc(&self, name: &str, rows: usize, radius: f64, seed: u64) {
        self.points(name, rows, seed, |rng| {
            let (distance, angle) = (radius * rng.random::<f64>().sqrt(), rng.random_range(0.0..TAU));
            (distance * angle.cos(), distance * angle.sin())
        });
    }

    /// A table of one geometry column, `g`.
    pub fn polygons(&self, name: &str, polygons: &[Polygon]) {
        let row = |polygon: &Polygon| {
            let ring: Vec<_> =
                polygon.exterior().coords().map(|vertex| format!("{} {}", vertex.x, vertex.y)).collect();
            format!("('POLYGON(({}))')", ring.join(","))
        };
        let rows = polygons.iter().map(row).collect::<Vec<_>>().join(", ");
        self.run(&format!(
            "CREATE TABLE {name} AS SELECT ST_GeomFromText(column1) AS g FROM (VALUES {rows})"
        ));
    }

    /// A table's points, for a library to work on.
    pub fn points_of(&self, name: &str) -> Vec<[f64; 2]> {
        let points = |batch: &RecordBatch| {
            let [x, y] = [0, 1].map(|column| batch.column(column).as_primitive::<Float64Type>().values());
            x.iter().zip(y).map(|(&x, &y)| [x, y]).collect::<Vec<_>>()
        };
        self.run(&format!("SELECT x, y FROM {name}")).iter().flat_map(points).collect()
    }

    fn points(&self, name: &str, rows: usize, seed: u64, point: impl Fn(&mut StdRng) -> (f64, f64)) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut partitions = vec![Vec::new(); self.ctx.copied_config().target_partitions()];
        for (index, start) in (0..rows).step_by(BATCH_ROWS).enumerate() {
            let ids = start as i64..rows.min(start + BATCH_ROWS) as i64;
            let (x, y): (Vec<f64>, Vec<f64>) = ids.clone().map(|_| point(&mut rng)).unzip();
            let columns: [(_, ArrayRef); 4] = [
                ("v", Arc::new(Int64Array::from_iter_values(ids.clone().map(|_| rng.random_range(0..1000))))),
                ("id", Arc::new(Int64Array::from_iter_values(ids))),
                ("x", Arc::new(Float64Array::from(x))),
                ("y", Arc::new(Float64Array::from(y))),
            ];
            let partition = index % partitions.len();
            partitions[partition]
                .push(RecordBatch::try_from_iter(columns).expect("columns are alike in length"));
        }
        let table = MemTable::try_new(partitions[0][0].schema(), partitions).expect("batches share a schema");
        self.ctx.register_table(name, Arc::new(table)).expect("the name is new");
    }
}
