//! The join's cost model. Statistics are often missing, so it measures samples of the inputs.

use bonsai_index::internal::Nearness;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;

use super::classes::classes;
use super::sample::{Sample, TRIAL_INNER_ROWS, Trial, matches_per_probe, same_key_pairs_per_row};
use super::{Rows, folding};
use crate::Expr;
use crate::encode::{Part, SHAPE_COST, is_outline};
use crate::exec::join::plan::{Family, JoinGoal, JoinPlan, JoinSearch, Key};
use crate::exec::join::{Both, Hand};
use crate::settings::JoinStrategy;

/// Stock makes one fast pass for each row of the smaller side. A traversal costs about this many.
const LEAST_SIDE: usize = 16;
/// Stock tests this many pairs in the time that setting up a traversal takes.
const LEAST_PAIRS: usize = 250_000;
/// Where rows are this many times as many as shapes, and each row needs this many exact tests, it
/// pays to put the rows in a tree: a shape then takes or skips subtrees of them.
const ROWS_PER_SHAPE_TO_SWAP: usize = 64;
const TESTS_PER_ROW_TO_SWAP: f64 = 0.3;
/// With fewer same-key pairs for each input row, a hash join is done before trees are built.
const LEAST_PAIRS_PER_ROW: f64 = 4.0;
/// Gathering a pair costs several times what stock spends on one.
const MOST_UNDECIDED: f64 = 0.25;
const MOST_RETURNED: f64 = 0.4;
/// A side that a semi or anti join returns is the inner one only if it is this much smaller.
const SIZE_RATIO_TO_MARK: usize = 16;
/// Below this many rows, trying out split keys takes longer than it can save.
const LEAST_ROWS_TO_CHOOSE_SPLITS: usize = 50_000;
/// A split key is dropped if the rest leave at most this share of the work.
const WORK_TO_DROP_SPLIT: f64 = 0.8;
/// It must also be weak: a tree on it alone tests this share of the pairs. A trial's leaves are too wide to show what a stronger
/// key is worth, and the whole tree would then lose far more than the trial gained.
const LEAST_TESTED_BY_WEAK_SPLIT: f64 = 0.125;
/// A function of another key gives that key extra turns, which costs more than a small trial shows.
const WORK_TO_DROP_REDUNDANT_SPLIT: f64 = 1.1;
/// A smaller inner tree stays in cache, whatever order probes come in.
const LEAST_ROWS_TO_ORDER_PROBES: usize = 1 << 15;
/// Sorting takes longer than building a tree. It is repaid by a probe for each this many rows.
const ROWS_PER_PROBE_TO_MERGE: usize = 16;
/// Giving each equality key a tree costs this many tests of a node or row, for each row.
const TESTS_PER_ROW_TO_BUILD: f64 = 100.0;
/// A plain tree on ORed keys costs a probe as much as listing this many matches, times the root of its rows.
const MATCHES_PER_ROOT_TO_DROP_TOKENS: f64 = 0.25;
/// Where coordinates leave more of a sample's pairs to be measured, a scan in blocks is faster.
const MOST_MEASURED: f64 = 0.7;
/// A search costs about as much as listing this many pairs, for each row that it keeps.
const PAIRS_PER_SEARCH: f64 = 4.0;

#[derive(Debug, Clone)]
pub(crate) struct Decision {
    pub inner: Hand,
    pub goal: JoinGoal,
    pub dual: bool,
    /// Whether each class of the inner side gets trees of its own.
    pub splits_classes: bool,
    /// Whether to merge, in the rounds whose rows allow it.
    pub merges: bool,
    /// The keys that each side is ordered by.
    pub splits: Both<Vec<usize>>,
    /// Whether there is more input than was sampled.
    pub several_rounds: bool,
    /// Whether the stock plan would be faster.
    pub prefers_stock: bool,
}

impl JoinPlan {
    /// The fewest rows of a side, and the fewest pairs, for which a tree pays.
    pub fn least_sizes(&self) -> (usize, usize) {
        let searches = |family: &Family| !family.is_of_keys();
        let is_costly =
            self.is_costly() || self.tokens.iter().flat_map(|tokens| &tokens.families).any(searches);
        let cost = if is_costly { SHAPE_COST } else { 1 };
        (LEAST_SIDE / cost, LEAST_PAIRS / cost)
    }
}

/// The join with fewer means, if samples show that those would not pay.
pub(crate) fn simplified(plan: &JoinPlan, samples: &Both<Sample>) -> Result<Option<JoinPlan>> {
    if let Some(search) = plan.search.as_ref().filter(|search| !search.classes.is_empty()) {
        return searching_fewest_classes(plan, search, samples).map(Some);
    }
    let inner = choose_inner(plan, samples);
    if plan.settings.force
        || samples.0.iter().any(|sample| !matches!(sample, Sample::Read { .. }) || sample.len() == 0)
    {
        return Ok(None);
    }
    let estimate = |plan: &JoinPlan| -> Result<_> {
        let trial = Trial::new(plan, inner, samples)?;
        Ok((trial.estimate(&Vec::from_iter(0..plan.condition_keys(inner).len()))?, trial.pairs()))
    };
    // Pairs that may share several tokens are tested one by one, where a plain tree takes whole subtrees.
    let takes_subtrees = plan.aggregates() || plan.stock.sought().is_some();
    if takes_subtrees && plan.tokens.as_ref().is_some_and(|tokens| tokens.has_branches()) {
        let plain = plan.without_tokens();
        let (estimate, pairs) = estimate(&plain)?;
        let rows = samples[inner].likely_total() as f64;
        if estimate.matches / pairs * rows > MATCHES_PER_ROOT_TO_DROP_TOKENS * rows.sqrt() {
            return Ok(Some(plain));
        }
    }
    let is_of_vector = |key: &Key| {
        key.nearness == Nearness::Coordinate && matches!(Part::within(&key.expr), Some((_, Part::Vector(_))))
    };
    if plan.condition_keys(inner).iter().any(is_of_vector) {
        let (estimate, pairs) = estimate(plan)?;
        return Ok((estimate.shapes_tested > MOST_MEASURED * pairs).then(|| plan.scanning_vectors()));
    }
    Ok(None)
}

/// The join with the side that makes fewer searches as the outer one, or with no search if classes have few matches each.
fn searching_fewest_classes(
    plan: &JoinPlan,
    search: &JoinSearch,
    samples: &Both<Sample>,
) -> Result<JoinPlan> {
    let mut choices = Vec::new();
    for search in [search].into_iter().chain(search.swapped.as_deref()) {
        let inner = search.outer.map_or(Hand::Left, Hand::other);
        let keys = &plan.stock.equality_keys[inner];
        let [parts, keys] = [&[&keys[..], &search.classes].concat(), keys]
            .map(|parts| likely_classes(parts, &samples[inner]));
        let per_probe = (parts? / keys?).max(1.0);
        choices.push((per_probe * samples[inner.other()].likely_total() as f64, per_probe, inner, search));
    }
    choices.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (_, per_probe, inner, search) = choices[0];
    if !plan.settings.force && samples.0.iter().all(|sample| sample.len() > 0) {
        let listing = plan.with_search(None);
        let matches = matches_per_probe(&listing, &Trial::new(&listing, inner, samples)?, inner, samples)?;
        if matches < PAIRS_PER_SEARCH * per_probe * search.ranking.k as f64 {
            return Ok(listing);
        }
    }
    Ok(plan.with_search(Some(search.clone())))
}

fn likely_classes(parts: &[Expr], sample: &Sample) -> Result<f64> {
    let Rows::Batch(batch) = sample.draw(TRIAL_INNER_ROWS, 4)? else { return Ok(1.0) };
    let found = classes(parts, &batch, &Default::default()).filter(|_| batch.num_rows() > 0);
    Ok(found.map_or(1.0, |found| sample.likely_values(&found)))
}

pub(crate) fn decide(plan: &JoinPlan, samples: &Both<Sample>, may_fall_back: bool) -> Result<Decision> {
    let may_search = |hand| Ok(!shapes_should_search(plan, hand, samples)?);
    let folding = plan.terms.as_ref().map(|terms| folding::choose(plan, terms, samples, may_search));
    let (inner, goal, splits_classes) = match folding.transpose()?.flatten() {
        Some(choice) => {
            (choice.inner, JoinGoal::Terms(choice.folded), choice.splits_classes && plan.tokens.is_none())
        }
        None => {
            let inner = choose_inner(plan, samples);
            let inner = if may_search(inner)? { inner } else { inner.other() };
            (inner, plan.goal(inner), !plan.searched_classes().is_empty())
        }
    };
    let (outer, sizes) = (inner.other(), Both::new(|hand| samples[hand].len()));
    let strategy = plan.settings.join_strategy;
    let large = sizes[inner] >= LEAST_ROWS_TO_ORDER_PROBES;
    let dual = plan
        .is_dual(inner)
        .unwrap_or(plan.declared[outer].is_some() || large && sizes[outer] * 64 >= sizes[inner]);
    let prefers_stock = may_fall_back && sizes.0 != [0, 0] && stock_is_faster(plan, inner, samples)?;
    let splits = Both::try_new(|hand| {
        let is_ordered = hand == inner || dual || large || strategy == JoinStrategy::Single;
        if is_ordered && !prefers_stock { choose_splits(plan, hand, samples) } else { Ok(Vec::new()) }
    })?;
    let several_rounds = samples.0.iter().any(|sample| sample.total() == usize::MAX);
    let is_repaid = samples[outer].likely_total().saturating_mul(ROWS_PER_PROBE_TO_MERGE) >= sizes[inner];
    let merges =
        plan.may_merge(inner, goal) && !splits_classes && (is_repaid || strategy == JoinStrategy::Merge);
    Ok(Decision { inner, goal, dual, splits_classes, merges, splits, several_rounds, prefers_stock })
}

fn choose_inner(plan: &JoinPlan, samples: &Both<Sample>) -> Hand {
    let cost = |hand: Hand| match (&plan.declared[hand], &plan.declared[hand.other()]) {
        (Some(_), None) => 0,
        (None, Some(_)) => usize::MAX,
        // Only an outer row can stop at its first match.
        _ if plan.stock.sought() == Some(hand) => {
            samples[hand].likely_total().saturating_mul(SIZE_RATIO_TO_MARK)
        }
        _ => samples[hand].likely_total(),
    };
    plan.inner_choices().min_by_key(|&hand| (plan.has_rays(hand), cost(hand))).unwrap_or(Hand::Left)
}

/// Whether the `smaller` side holds shapes that each cover many of the other side's rows.
fn shapes_should_search(plan: &JoinPlan, smaller: Hand, samples: &Both<Sample>) -> Result<bool> {
    let may_swap = plan.search.is_none()
        && plan.declared.0.iter().all(Option::is_none)
        && plan.inner_choices().any(|hand| hand != smaller)
        && plan.condition_keys(smaller).iter().any(|key| is_outline(&key.expr))
        && (1..=samples[smaller.other()].len() / ROWS_PER_SHAPE_TO_SWAP).contains(&samples[smaller].len());
    if !may_swap {
        return Ok(false);
    }
    let trial = Trial::new(plan, smaller, samples)?;
    let tests = trial.estimate(&(0..plan.condition_keys(smaller).len()).collect::<Vec<_>>())?.shapes_tested;
    let unsampled = samples[smaller].len() as f64 / trial.inner.rows.len() as f64;
    Ok(tests * unsampled >= TESTS_PER_ROW_TO_SWAP * trial.outer.layout.rows() as f64)
}

fn stock_is_faster(plan: &JoinPlan, inner: Hand, samples: &Both<Sample>) -> Result<bool> {
    let [left, right] = samples.0.each_ref().map(Sample::total);
    if samples.0.iter().any(|sample| sample.len() == 0) || plan.declared.0.iter().all(Option::is_some) {
        return Ok(false);
    }
    let (least_side, least_pairs) = plan.least_sizes();
    let is_tiny = left.min(right) < least_side && plan.declared[inner].is_none();
    let wants_most = plan
        .search
        .as_ref()
        .is_some_and(|search| search.outer.is_some() && search.ranking.k > samples[inner].total() / 2);
    if is_tiny || wants_most || left.saturating_mul(right) < least_pairs {
        return Ok(true);
    }
    if plan.stock.is_keyed() && same_key_pairs_per_row(plan, samples)? < LEAST_PAIRS_PER_ROW {
        return Ok(true);
    }
    let all_keys = Vec::from_iter(0..plan.condition_keys(inner).len());
    // An index's splits take turns, so a probe tests more of it than of a tree for its key alone.
    if plan.has_indexed_keys {
        let trial = Trial::new(plan, inner, samples)?;
        let probes = samples[inner.other()].likely_total() as f64 / trial.outer.layout.rows() as f64;
        if trial.work(&all_keys)? * probes > TESTS_PER_ROW_TO_BUILD * samples[inner].len() as f64 {
            return Ok(true);
        }
    }
    if plan.search.is_some() || plan.tokens.is_some() {
        return Ok(false);
    }
    let trial = Trial::new(plan, inner, samples)?;
    let (estimate, pairs) = (trial.estimate(&all_keys)?, trial.pairs());
    let returns_pairs =
        plan.goal(inner) == JoinGoal::Matches && plan.stock.sought().is_none() && !plan.is_costly();
    // A hash join gathers every same-key pair too, so only what it need not gather counts.
    let (most_undecided, most_returned) =
        if plan.stock.is_keyed() { (0.9, 0.9) } else { (MOST_UNDECIDED, MOST_RETURNED) };
    Ok(estimate.rows_undecided > most_undecided * pairs
        || returns_pairs && estimate.matches > most_returned * pairs)
}

/// The keys to order a side by. One that prunes little, as in `a.id < b.id`, only takes turns from
/// those that prune much.
pub(super) fn choose_splits(plan: &JoinPlan, hand: Hand, samples: &Both<Sample>) -> Result<Vec<usize>> {
    let keys = plan.condition_keys(hand);
    let mut splits: Vec<usize> =
        (0..keys.len()).filter(|&key| keys[key].nearness != Nearness::Unrelated).collect();
    // With many dimensions, each cut chooses for itself. A unit vector needs all three.
    let is_axis = |key: &Key| matches!(Part::within(&key.expr), Some((_, Part::Axis(_))));
    let is_optional =
        |key: &Key| !is_axis(key) && (key.nearness == Nearness::Number || !plan.has_many_dimensions(hand));
    let is_read =
        samples.0.iter().all(|sample| matches!(sample, Sample::Read { rows, .. } if rows.len() > 0));
    if splits.len() < 2
        || !splits.iter().any(|&key| is_optional(&keys[key]))
        || !is_read
        || samples[hand].len() < LEAST_ROWS_TO_CHOOSE_SPLITS
    {
        return Ok(splits);
    }
    let trial = Trial::new(plan, hand, samples)?;
    let mut least = trial.work(&splits)?;
    while splits.len() > 1 {
        let without = |dropped: usize| [&splits[..dropped], &splits[dropped + 1..]].concat();
        let attempt = |dropped: usize| {
            let rest = without(dropped);
            let is_redundant = is_function_of(&keys[splits[dropped]], rest.iter().map(|&key| &keys[key]));
            let most = least * if is_redundant { WORK_TO_DROP_REDUNDANT_SPLIT } else { WORK_TO_DROP_SPLIT };
            let work = trial.work(&rest)?;
            let drops = work < most
                && (is_redundant || trial.share_tested(&[splits[dropped]])? >= LEAST_TESTED_BY_WEAK_SPLIT);
            Ok(drops.then_some((work, rest)))
        };
        let tried = (0..splits.len())
            .filter(|&at| is_optional(&keys[splits[at]]))
            .map(attempt)
            .collect::<Result<Vec<_>>>()?;
        match tried.into_iter().flatten().min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some(best) => (least, splits) = best,
            None => break,
        }
    }
    Ok(splits)
}

/// Whether `key` reads just one column, and that is one of `others`.
fn is_function_of<'a>(key: &Key, mut others: impl Iterator<Item = &'a Key>) -> bool {
    let columns = collect_columns(&key.expr);
    columns.len() == 1
        && others
            .any(|other| other.expr.downcast_ref().is_some_and(|column| columns.contains::<Column>(column)))
}
