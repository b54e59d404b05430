//! Indexes that nobody has declared. It relies on `index`, whose segments follow a table in the same way for these.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `keys`, `wishes` | Read from a plan which tree would serve each scan |
//! | `accounts` | Say when a wish has recurred enough |
//! | `files`, `tree` | Build it, and keep it fresh |
//! | `room` | Limits them all |
//!
//! Long work is done in the background, one job at a time, and no statement waits for it.

mod accounts;
mod files;
mod keys;
mod room;
mod tree;
mod wishes;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use datafusion::catalog::{MemTable, Session};
use datafusion::common::DataFusionError;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SessionState;
use parking_lot::Mutex;

use super::epoch::Epoch;
use super::index::{Definition, Index, Segment};
use super::spare::{Allowance, Spare};
use super::table::{Table, TableVersion, TableWatch, resolve, rows_in};
use crate::progress::Progress;
use crate::settings::Settings;
use accounts::{Accounts, End};
pub(crate) use tree::AutoTree;
use tree::{Source, Standing};
use wishes::Shape;
pub(crate) use wishes::{Wish, wishes};

/// A smaller table is scanned in less time than a query takes to plan.
const LEAST_ROWS: usize = 1 << 15;
const MOST_TREES: usize = 16;
/// A tree is dropped once this many statements in a row have wished for it, and not used it.
const MOST_MISSES: u64 = 32;
/// One kernel call tests a whole leaf, as in a join's own trees.
const JOIN_LEAF_SIZE: usize = 16;

pub(crate) struct AutoIndexes {
    state: Mutex<State>,
    /// Held by the job that is running.
    busy: Arc<tokio::sync::Mutex<()>>,
    bytes: Arc<AtomicUsize>,
    epoch: Arc<Epoch>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct State {
    accounts: Accounts,
    trees: Vec<Arc<AutoTree>>,
    /// A tree that is being built for the first time. It is not among the others yet.
    unborn: Option<Arc<AutoTree>>,
    /// The latest job, and its tree. Dropping it cancels it.
    job: Option<(Weak<AutoTree>, SpawnedTask<()>)>,
    statements: u64,
    trees_made: u64,
}

/// Work for the background.
pub(crate) struct Job(Work);

enum Work {
    Build(Wish, Source),
    Follow(Arc<AutoTree>, Table),
    Refine(Arc<AutoTree>),
}

/// The trees that a statement may use on one table.
pub(super) struct Offer {
    pub version: Arc<TableVersion>,
    pub indexes: Vec<Vec<Arc<Segment>>>,
    /// For a copy of files, the table's columns that it has.
    pub columns: Option<Vec<usize>>,
}

impl AutoIndexes {
    pub fn new(epoch: &Arc<Epoch>, progress: &Arc<Progress>) -> Self {
        let (state, busy, bytes) = Default::default();
        Self { state, busy, bytes, epoch: Arc::clone(epoch), progress: Arc::clone(progress) }
    }

    /// All trees, once the job that is running has ended.
    pub async fn settled(&self) -> Vec<Arc<AutoTree>> {
        drop(self.busy.lock().await);
        self.drop_orphans();
        self.state.lock().trees.clone()
    }

    pub fn drop_orphans(&self) {
        self.drop_where(End::Outdated, |tree| tree.source.is_gone());
    }

    /// Drops the trees of tables that have gone, and all if the setting is off.
    pub fn sweep(&self, settings: Settings) {
        self.drop_where(End::Outdated, |tree| !settings.auto_index || tree.source.is_gone());
    }

    pub fn has(&self, name: &str) -> bool {
        self.state.lock().trees.iter().any(|tree| tree.index.name == name)
    }

    pub fn drop_named(&self, names: &[String]) {
        self.drop_where(End::Useless, |tree| names.contains(&tree.index.name));
    }

    /// Drops those that a declared index takes the place of.
    pub fn make_way_for(&self, declared: &Index, table: &Table) {
        let (source, keys) = (Source::of(table), declared.definition.plain_keys());
        let is_on_table = |tree: &AutoTree| Some(&tree.source) == source.as_ref();
        self.drop_where(End::Outdated, |tree| {
            is_on_table(tree) && (tree.copy.get().is_some() || tree.shape.shares_a_key_with(&keys))
        });
    }

    fn drop_tree(&self, tree: &AutoTree, end: End) {
        self.drop_where(end, |held| std::ptr::eq(held, tree));
    }

    fn drop_where(&self, end: End, is_dropped: impl Fn(&AutoTree) -> bool) {
        let mut state = self.state.lock();
        let mut dropped = Vec::from_iter(state.trees.extract_if(.., |tree| is_dropped(tree)));
        dropped.extend(state.unborn.take_if(|tree| is_dropped(tree)));
        for tree in &dropped {
            tree.allowance.revoke();
            state.accounts.settle(&tree.index.definition.table, &tree.shape, end, tree.index.uses());
            state.job.take_if(|(of, _)| of.as_ptr() == Arc::as_ptr(tree));
        }
        drop(state);
        if !dropped.is_empty() {
            self.epoch.advance();
        }
    }

    /// The trees that are current for some wishes on one table. `declared` is its version, if it has declared indexes.
    pub(super) async fn offer(
        self: &Arc<Self>,
        wishes: &[&Wish],
        declared: Option<&Arc<TableVersion>>,
        session: &dyn Session,
    ) -> Option<Offer> {
        let table = &wishes.first()?.table;
        let mut trees = self.state.lock().trees.clone();
        trees.retain(|tree| wishes.iter().any(|wish| tree.shape.shares_a_key_with(&wish.shape.keys)));
        let source = (!trees.is_empty()).then(|| Source::of(table))??;
        trees.retain(|tree| wishes.iter().all(|wish| tree.can_give(&source, &wish.shape.columns)));
        trees.sort_by_key(|tree| !wishes.iter().any(|wish| tree.shape.serves(&wish.shape)));
        let columns = matches!(source, Source::Files(_)).then_some(trees.first()?.shape.columns.clone());
        // Each has a copy of its own.
        trees.truncate(if columns.is_some() { 1 } else { trees.len() });
        let version = match declared {
            Some(version) => Some(Arc::clone(version)),
            None => trees[0].version(table, session).await,
        };
        let Some(version) = version else {
            self.drop_tree(&trees[0], End::Outdated);
            return None;
        };
        let mut indexes = Vec::new();
        for tree in trees {
            match tree.follow_briefly(&version, session).await {
                Standing::Current(segments) => indexes.push(segments),
                Standing::Busy => {}
                Standing::Behind => self.start(Job(Work::Follow(tree, Arc::clone(table))), session),
                Standing::Outdated => self.drop_tree(&tree, End::Outdated),
            }
        }
        (!indexes.is_empty()).then_some(Offer { version, indexes, columns })
    }

    /// Notes that a statement with these wishes runs. It gives a job if one is due, and none is running.
    pub fn note(&self, wishes: &[Wish], settings: Settings) -> Option<Job> {
        let (mut state, mut job, mut unused) = (self.state.lock(), None, Vec::new());
        state.statements += 1;
        let State { accounts, trees, unborn, statements, .. } = &mut *state;
        for wish in wishes {
            let is_small = |table: &MemTable| !settings.force && rows_in(table) < LEAST_ROWS;
            let Some(source) = Source::of(&wish.table) else { continue };
            let readable =
                || trees.iter().chain(&*unborn).filter(|tree| tree.can_give(&source, &wish.shape.columns));
            let Some(tree) = readable().find(|tree| tree.shape.serves(&wish.shape)) else {
                let is_partly_served = !wish.shape.is_for_join
                    && readable().any(|tree| tree.shape.shares_a_key_with(&wish.shape.keys));
                if !wish.table.downcast_ref().is_some_and(is_small)
                    && let Some(shape) = accounts.credit(wish, &source, is_partly_served, *statements)
                {
                    job = Some(Work::Build(Wish { shape, ..wish.clone() }, source));
                }
                continue;
            };
            if tree.wished_at.swap(*statements, Relaxed) == *statements || tree.turn.try_lock().is_err() {
                continue;
            }
            let uses = tree.index.uses();
            if tree.uses_seen.swap(uses, Relaxed) != uses {
                tree.misses.store(0, Relaxed);
            } else if tree.misses.fetch_add(1, Relaxed) >= MOST_MISSES {
                unused.push(Arc::clone(tree));
                continue;
            }
            job = job.or_else(|| tree.index.repays_refining().then(|| Work::Refine(Arc::clone(tree))));
        }
        drop(state);
        unused.iter().for_each(|tree| self.drop_tree(tree, End::Useless));
        job.filter(|_| self.busy.try_lock().is_ok()).map(Job)
    }

    /// Does nothing if a job is running. A later statement then finds this one due again.
    pub fn start(self: &Arc<Self>, Job(work): Job, session: &dyn Session) {
        let (Ok(busy), Some(session), Ok(_)) = (
            Arc::clone(&self.busy).try_lock_owned(),
            session.as_any().downcast_ref::<SessionState>(),
            tokio::runtime::Handle::try_current(),
        ) else {
            return;
        };
        // One is left only if its runtime was shut down.
        let abandoned = self.state.lock().unborn.clone();
        abandoned.iter().for_each(|tree| self.drop_tree(tree, End::Outdated));

        let (mut state, session, this) = (self.state.lock(), session.clone(), Arc::downgrade(self));
        let (tree, table) = match work {
            Work::Build(wish, source) => {
                (self.conceive(&mut state, &wish, source, &session), Some(wish.table))
            }
            Work::Follow(tree, table) => (tree, Some(table)),
            Work::Refine(tree) => (tree, None),
        };
        let of = Arc::downgrade(&tree);
        let job = async move {
            let least_rows = if Settings::of(session.config_options()).force { 0 } else { LEAST_ROWS };
            let outcome = match table {
                Some(table) => tree.build(table, least_rows, &session).await,
                None => tree.refine(&session).await,
            };
            this.upgrade().iter().for_each(|this| this.finish(&tree, outcome.as_ref().err()));
            drop(busy);
        };
        state.job = Some((of, SpawnedTask::spawn(job)));
    }

    fn conceive(
        self: &Arc<Self>,
        state: &mut State,
        wish: &Wish,
        source: Source,
        session: &dyn Session,
    ) -> Arc<AutoTree> {
        let (mut shape, siblings): (Shape, _) =
            (wish.shape.clone(), || state.trees.iter().filter(|tree| tree.source == source));
        siblings()
            .filter(|tree| tree.shape.has_keys_of(&wish.shape))
            .for_each(|tree| shape.widen(&tree.shape));
        let watch = match (siblings().next(), &source) {
            (Some(sibling), Source::Memory(_)) => Arc::clone(&sibling.index.watch),
            _ => {
                let spare = Arc::downgrade(self) as Weak<dyn Spare>;
                Arc::new(TableWatch::new(resolve(&wish.name, session), Arc::clone(&self.progress), spare))
            }
        };
        state.trees_made += 1;
        state.accounts.spend(&wish.name, &shape);
        let (name, pool) = (format!("auto_{}", state.trees_made), &session.runtime_env().memory_pool);
        let allowance =
            Arc::new(Allowance::new(format!("index {name}"), pool, &self.bytes, room::room_in(pool)));
        let leaf_size = shape.is_for_join.then_some(JOIN_LEAF_SIZE);
        let definition = Definition::of(name, wish.name.clone(), (&shape.keys, &shape.included), leaf_size);
        let index = Index::automatic(definition, &wish.table, watch, allowance.clone());
        let (copy, turn, misses, uses_seen) = Default::default();
        let wished_at = state.statements.into();
        let tree = AutoTree { source, shape, index, allowance, copy, turn, wished_at, misses, uses_seen };
        Arc::clone(state.unborn.insert(Arc::new(tree)))
    }

    fn finish(&self, tree: &Arc<AutoTree>, error: Option<&DataFusionError>) {
        if let Some(error) = error {
            // One that no statement has wanted during all the tree's wait can make room for its next try.
            let is_short_of_memory = matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
            let now = self.state.lock().statements;
            self.drop_where(End::Useless, |held| {
                is_short_of_memory && held.wished_at.load(Relaxed) + MOST_MISSES < now
            });
            return self.drop_tree(tree, End::Useless);
        }
        let mut state = self.state.lock();
        let born = state.unborn.take_if(|unborn| Arc::ptr_eq(unborn, tree));
        let (is_new, is_full) = (born.is_some(), state.trees.len() >= MOST_TREES);
        state.trees.extend(born);
        drop(state);
        let is_outdone = |held: &AutoTree| held.source == tree.source && held.shape.has_keys_of(&tree.shape);
        self.drop_where(End::Outdated, |held| is_new && !std::ptr::eq(held, &**tree) && is_outdone(held));
        if is_new && is_full {
            self.give_some_up();
        }
        self.epoch.advance();
    }
}

impl Spare for AutoIndexes {
    /// A build that is under way goes first, and then the tree that has gone longest without a wish.
    fn give_some_up(&self) -> bool {
        let state = self.state.lock();
        let stalest = state
            .unborn
            .as_ref()
            .or(state.trees.iter().min_by_key(|tree| tree.wished_at.load(Relaxed)))
            .cloned();
        drop(state);
        stalest.inspect(|tree| self.drop_tree(tree, End::Useless)).is_some()
    }
}

impl std::fmt::Debug for AutoIndexes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("AutoIndexes")
    }
}
