//! Estimates a traversal's work by following a few of its paths to the leaves.

use super::cursor::BATCH;
use super::traversal::Level;
use super::{Cursor, Pairs, Postponed};

#[derive(Debug, Clone, Copy, Default)]
pub struct Estimate {
    pub nodes_visited: f64,
    pub rows_tested: f64,
    pub shapes_tested: f64,
    pub rows_undecided: f64,
    pub matches: f64,
    /// Of the matches, those in subtrees that are taken whole.
    pub included: f64,
}

impl Cursor {
    /// Tests `sample` items at each step, which stand for the rest. A search is run whole.
    /// The cursor must not be a dual one, nor stop at a witness.
    pub fn estimate(mut self, sample: usize) -> Estimate {
        if self.search.is_some() {
            return self.measure_search();
        }
        let sample = sample.min(BATCH);
        self.reports = true;
        self.queues.start_seeds(usize::MAX);
        let mut estimate = Estimate::default();
        let mut weight = 1.0;
        while !self.queues.items(Level::RowNodes).is_empty() {
            weight *= self.sample_step(Level::RowNodes, sample, weight, &mut estimate);
            self.sample_step(Level::RowRows, sample, weight, &mut estimate);
        }
        estimate
    }

    /// Undecided rows are taken to match.
    fn measure_search(mut self) -> Estimate {
        let (mut errors, take_all) = (Postponed::<()>::new(false), |pairs: &Pairs| Ok(pairs.clone()));
        while self.step(usize::MAX, usize::MAX, &mut errors, take_all) == Ok(true) {}
        let mut estimate = Estimate::default();
        self.add_work(1.0, &mut estimate);
        estimate
    }

    /// Tests a sample of the items at a level. Returns how many items each one stood for.
    fn sample_step(&mut self, level: Level, sample: usize, weight: f64, estimate: &mut Estimate) -> f64 {
        let items = self.queues.items(level);
        let count = items.len();
        if count > sample {
            // Multiples of the golden ratio do not fall in step with the tree's powers of two.
            let pick =
                |k: usize| ((k as f64 + (k as f64 * 0.618_034).fract()) * count as f64) as usize / sample;
            *items = (0..sample).map(|k| items[pick(k)]).collect();
        }
        let thinning = count.max(sample) as f64 / sample as f64;
        self.run_batch(&std::sync::Arc::clone(&self.traversal), level);
        self.add_work(weight * thinning, estimate);
        thinning
    }

    /// Moves what it has counted and found to `estimate`, `weight` times over.
    fn add_work(&mut self, weight: f64, estimate: &mut Estimate) {
        let counters = std::mem::take(&mut self.counters);
        let in_blocks: f64 = self.output.blocks.iter().map(|block| f64::from(block.inner.len)).sum();
        estimate.nodes_visited += weight * counters.nodes_visited as f64;
        estimate.rows_tested += weight * counters.rows_tested as f64;
        estimate.shapes_tested += weight * counters.shapes_tested as f64;
        estimate.rows_undecided += weight * counters.rows_undecided as f64;
        estimate.included += weight * in_blocks;
        estimate.matches += weight * (in_blocks + self.output.pairs.len() as f64);
        self.output.clear();
    }
}
