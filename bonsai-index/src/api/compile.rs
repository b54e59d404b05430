//! Binds a typed query to indexes, and lowers it.

use std::sync::Arc;

use bonsai_planner::internal::api::SetQuery;
use bonsai_planner::internal::{
    Arena, Assumptions, Best, Column, Draft, Ending, ExprId, Facts, Field, Fold, Folder, Goal, Held, Measure,
    Monoid, Node, Order, Reducer, Request, Side, Source, Summary, Syntax, Type, open,
};

use super::evaluate::{Elements, Evaluator};
use super::{Compiled, Error, Index};
use crate::driver::{Pairs, Traversal};
use crate::error::{Result, refuse};
use crate::geometry::space::Relations;
use crate::kernel::Compile;
use crate::tree::Tree;

/// Compiles queries against named indexes.
///
/// ```
/// use arrow::array::RecordBatch;
/// use bonsai_index::{Compiler, Index, Parameters, Set, array, parameter};
///
/// let batch = RecordBatch::try_from_iter([("x", array([4.0, -2.0, 7.0]))])?;
/// let index = Index::builder().key::<f64>("x").build(&[batch])?;
///
/// let t = Set::new("t");
/// let nearest = t.argmin((t.column::<f64>("x") - parameter::<f64>("to")).abs());
/// let compiled = Compiler::new().index("t", &index).compile(&nearest)?;
/// assert_eq!(compiled.run(&Parameters::new().with("to", 6.0))?, Some((2, 1.0)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Compiler {
    indexes: Vec<(String, Index)>,
    relations: Relations,
    interprets: bool,
}

impl Compiler {
    /// One with no indexes yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes `index` the [`Set`](crate::Set) called `name`. One index may have several names, for a product with itself.
    pub fn index(mut self, name: &str, index: &Index) -> Self {
        self.indexes.retain(|(held, _)| held != name);
        self.indexes.push((name.to_owned(), index.clone()));
        self
    }

    /// Sets the tests on shapes and volumes of your own.
    pub fn relations(self, relations: Relations) -> Self {
        Self { relations, ..self }
    }

    /// Whether conditions become machine code once they have run enough to repay it. They do unless set.
    pub fn jit(self, jit: bool) -> Self {
        Self { interprets: !jit, ..self }
    }

    /// Derives the traversal for a query.
    ///
    /// # Errors
    ///
    /// If the query names a set, a column or a relation that there is none of, or gives a column another type.
    pub fn compile<R>(&self, query: &SetQuery<R>) -> Result<Compiled<R>, Error> {
        let (draft, read) = open(query);
        self.plan(draft).and_then(|plan| Compiled::new(plan, read)).map_err(Error::of)
    }

    fn plan(&self, draft: &Draft) -> Result<Plan> {
        if matches!(&draft.sets[..], [outer, inner] if outer == inner) {
            refuse!("both sets of a product are called {}; give the index a second name", draft.sets[0]);
        }
        let set =
            |(name, side): (&Arc<str>, Side)| match self.indexes.iter().find(|(held, _)| **held == **name) {
                Some((name, index)) => Ok(NamedIndex { name: name.clone(), index: index.clone(), side }),
                None => Err(format!("no index is called {name}").into()),
            };
        let sources =
            draft.sets.iter().rev().zip([Side::Inner, Side::Outer]).map(set).collect::<Result<Vec<_>>>()?;
        let mut binder = Binder { sources, parameters: Vec::new() };
        let mut arena = Arena::default();
        let mut intern = |syntax: &Option<Syntax>| {
            syntax
                .as_ref()
                .map(|syntax| syntax.intern(&mut arena, &mut |arena, column| binder.field(arena, column)))
                .transpose()
        };
        let (filter, value) = (intern(&draft.filter)?, intern(&draft.value)?);
        let evaluator = Evaluator::new(&arena, filter.into_iter().chain(value), &self.relations)?;
        Ok(Plan {
            arena,
            sources: binder.sources,
            parameters: binder.parameters,
            filter,
            value,
            ending: draft.ending.clone(),
            evaluator,
            relations: self.relations.clone(),
            compile: if self.interprets { Compile::Never } else { Compile::WhenRepaid },
        })
    }
}

pub(super) struct NamedIndex {
    name: String,
    pub index: Index,
    side: Side,
}

impl NamedIndex {
    fn field(&self, arena: &mut Arena, column: usize) -> ExprId {
        let (name, held) = &self.index.0.columns[column];
        arena.field(Field { side: self.side, column }, &format!("{}.{name}", self.name), held.field_type())
    }

    /// Reductions are left out, but for the one that is `asked` for: others may have its name.
    fn source(&self, asked: Option<(usize, Fold)>) -> Source {
        let tree = &self.index.0.tree;
        // Nodes that do not bound the first key, as of rays, would prune nothing.
        if self.side == Side::Outer && tree.columns[0].summaries().next().is_none() {
            return Source::default();
        }
        Source::tree(tree.summaries().filter(|&(column, summary)| match summary {
            Summary::Reduction(fold) => asked == Some((column, fold)),
            _ => true,
        }))
    }
}

struct Binder {
    /// The inner one, and then any outer.
    sources: Vec<NamedIndex>,
    parameters: Vec<Column>,
}

impl Binder {
    fn field(&mut self, arena: &mut Arena, wanted: &Column) -> Result<ExprId> {
        let Column { set, name, held } = wanted;
        let check = |what: String, known: Held| match known == *held {
            true => Ok(()),
            false => Err(format!("{what} is used as {}, but is {}", held.name(), known.name())),
        };
        let Some(set) = set else {
            let column = self.parameters.iter().position(|known| known.name == *name).unwrap_or_else(|| {
                self.parameters.push(wanted.clone());
                self.parameters.len() - 1
            });
            check(format!("parameter {name}"), self.parameters[column].held)?;
            let side = if self.sources.len() == 1 { Side::Outer } else { Side::Given };
            return Ok(arena.field(Field { side, column }, name, held.field_type()));
        };
        let source = self.sources.iter().find(|source| source.name == **set);
        let source = source
            .ok_or_else(|| format!("column {name} is of the set {set}, which the query is not over"))?;
        let columns = &source.index.0.columns;
        let column = columns.iter().position(|(held, _)| **held == **name);
        let column = column.ok_or_else(|| format!("index {set} does not hold the column {name}"))?;
        check(format!("column {name} of {set}"), columns[column].1)?;
        Ok(source.field(arena, column))
    }
}

/// All that is known of a query before its parameters.
pub(super) struct Plan {
    pub arena: Arena,
    /// The inner one, and then any outer. Without an outer one, rows of parameters take its place.
    pub sources: Vec<NamedIndex>,
    pub parameters: Vec<Column>,
    pub filter: Option<ExprId>,
    pub value: Option<ExprId>,
    pub ending: Ending,
    evaluator: Evaluator,
    relations: Relations,
    compile: Compile,
}

impl Plan {
    /// The inner index's column that the query reduces, if it reduces just that.
    fn reduced_column(&self) -> Option<(usize, &dyn Folder)> {
        let (Ending::Reduce(folder), Some(value)) = (&self.ending, self.value) else { return None };
        // A boolean column is read as a comparison of its field, which nothing else can name.
        let operand =
            self.arena.operands(value).first().filter(|&&operand| self.arena.ty(operand) == Type::U8);
        match *self.arena.node(*operand.unwrap_or(&value)) {
            Node::Field(Field { side: Side::Inner, column }, _) => Some((column, &**folder)),
            _ => None,
        }
    }

    /// The query's reduction, if the driver can accumulate it.
    pub fn built_in(&self) -> Option<(usize, Fold)> {
        self.reduced_column().and_then(|(column, folder)| Some((column, folder.built_in()?)))
    }

    /// The query's reduction, if the inner index stores it.
    pub fn stored(&self) -> Option<(usize, Fold)> {
        let ((column, folder), built) = (self.reduced_column()?, &self.sources[0].index.0);
        built.tree.columns[column].summaries().find_map(|summary| match summary {
            Summary::Reduction(fold @ Fold::Foreign(_, at)) => {
                built.folders[at].is(folder).then_some((column, fold))
            }
            Summary::Reduction(fold) => folder.built_in().filter(|&own| own == fold).map(|_| (column, fold)),
            _ => None,
        })
    }

    /// A lane for each of `pairs`, or none at all if there is no `expr`.
    pub fn evaluate(
        &self,
        expr: Option<ExprId>,
        trees: [Option<&Tree>; 3],
        pairs: &Pairs,
    ) -> Result<Vec<Option<u64>>> {
        expr.map_or(Ok(Vec::new()), |expr| {
            self.evaluator.evaluate(&self.arena, expr, Elements { trees, pairs })
        })
    }

    /// The traversal for parameters of which `assumed` holds.
    pub fn lower(&self, assumed: &[Facts]) -> Result<Arc<Traversal>> {
        let (arena, stored) = (self.arena.clone(), self.stored());
        let goal = match (&self.ending, self.value, stored.or(self.built_in())) {
            (.., Some((column, fold))) => Goal::Measures(vec![Measure::Of(fold, column)]),
            (Ending::Reduce(folder), Some(value), _) => {
                Goal::Foreign(Reducer { monoid: Monoid::Foreign(folder.name()), value })
            }
            (Ending::Count, ..) => Goal::Measures(vec![Measure::Rows]),
            (Ending::Any, ..) => Goal::Any,
            (Ending::All, ..) => Goal::NotAny,
            (&Ending::Best { descending }, Some(metric), _) => {
                let order = Order { metric, descending, nulls_first: false };
                Goal::Best(Best { order, k: 1, with_ties: false })
            }
            (_, value, _) => Goal::Elements(Vec::from_iter(value)),
        };
        let facts = |field: Field, _| match self.sources.iter().find(|source| source.side == field.side) {
            Some(source) => source.index.0.tree.columns[field.column].facts(),
            None => assumed[field.column],
        };
        let outer = self.sources.get(1).map(|outer| outer.source(None));
        let request = Request::new(outer, self.sources[0].source(stored), self.filter);
        let program = request.lower(arena, goal, Assumptions::Facts(&facts))?;
        Ok(Arc::new(Traversal::with_relations(program, self.compile, &self.relations)?))
    }
}
