//! TTIR, the tree traversal intermediate representation: one arm for each variant of a tree, or
//! for each pair of variants of two trees that can meet. It is all that the driver runs, and all that EXPLAIN prints.

use crate::analysis::{Scores, Test};
use crate::expr::{ExprId, Side};
use crate::ops::Arena;
use crate::query::Best;
use crate::reducer::{Monoid, Reducer};
use crate::spec::{Content, TreeSpec, Variant};

#[derive(Debug, Clone, Default)]
pub struct Program {
    pub arena: Arena,
    pub trees: Vec<(Side, TreeSpec)>,
    pub arms: Vec<Arm>,
    /// What each element is mapped to; empty for the element itself.
    pub components: Vec<ExprId>,
    /// Empty if the result is a set.
    pub accumulators: Vec<Reducer>,
    /// If it is a search, the one accumulator holds the best elements so far.
    pub search: Option<Best>,
}

#[derive(Debug, Clone)]
pub struct Arm {
    /// The variant that it matches in each of the program's trees.
    pub variants: Vec<usize>,
    pub body: Stmt,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Stmt {
    /// Returns the one element in hand.
    Yield,
    /// Returns those of the elements in hand that pass every test.
    Iter(Vec<Test>),
    /// Returns every element beneath, with no test.
    Scan,
    /// Runs the program on the children.
    From,
    /// Folds something into these accumulators.
    Upd(Vec<usize>, Update),
    If {
        condition: Condition,
        then: Box<Stmt>,
        otherwise: Option<Box<Stmt>>,
    },
    Block(Vec<Stmt>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Update {
    Element,
    Elements(Vec<Test>),
    /// The reductions that the node stores.
    Stored,
    /// Every element beneath.
    Scan,
    /// In a search: no element, but the news that all beneath are at least as good as this score.
    Bound(ExprId),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Condition {
    /// The predicate is true of the element in hand.
    Holds(Test),
    Always(Test),
    Maybe(Test),
    /// All beneath have one value of `key`.
    Constant {
        key: ExprId,
        derived: ExprId,
    },
    /// What lies beneath could still change some idempotent accumulator.
    Improves,
    /// A search's cut-off: what is in hand may score as well as the accumulator's bound.
    Within(Scores),
}

impl Program {
    /// The variants that an arm matches.
    pub fn variants<'a>(&'a self, arm: &'a Arm) -> impl Iterator<Item = (Side, &'a Variant)> + Clone {
        self.trees.iter().zip(&arm.variants).map(|((side, tree), &index)| (*side, &tree.variants[index]))
    }
}

impl Stmt {
    pub(crate) fn when(condition: Condition, then: Stmt) -> Stmt {
        Stmt::If { condition, then: Box::new(then), otherwise: None }
    }

    /// Replaces each statement that holds no other.
    pub(crate) fn rewrite(self, rule: &mut dyn FnMut(Stmt) -> Stmt) -> Stmt {
        match self {
            Stmt::If { condition, then, otherwise } => Stmt::If {
                condition,
                then: Box::new(then.rewrite(rule)),
                otherwise: otherwise.map(|stmt| Box::new(stmt.rewrite(rule))),
            },
            Stmt::Block(stmts) => Stmt::Block(stmts.into_iter().map(|stmt| stmt.rewrite(rule)).collect()),
            simple => rule(simple),
        }
    }
}

impl Program {
    /// The program with its derived conditions written out.
    pub fn display(&self) -> String {
        self.print(true)
    }

    /// The program with `always(P)` and `maybe(P)` in place of derived conditions.
    pub fn display_abstract(&self) -> String {
        self.print(false)
    }

    /// What the first arm tests of a subtree: its *always* and *maybe* conditions, and the score that a search cuts it off by.
    pub fn node_conditions(&self) -> [Vec<ExprId>; 3] {
        let (mut found, mut stmts) =
            (<[Vec<ExprId>; 3]>::default(), Vec::from_iter(self.arms.first().map(|arm| &arm.body)));
        while let Some(stmt) = stmts.pop() {
            if let Stmt::Block(block) = stmt {
                stmts.extend(block);
            }
            let Stmt::If { condition, then, otherwise } = stmt else { continue };
            stmts.extend(otherwise.iter().chain([then]).map(Box::as_ref));
            let (list, id) = match condition {
                Condition::Always(test) => (&mut found[0], test.always),
                Condition::Maybe(test) => (&mut found[1], test.maybe),
                Condition::Within(scores) => (&mut found[2], scores.best),
                _ => continue,
            };
            list.extend((!list.contains(&id)).then_some(id));
        }
        found
    }

    fn print(&self, derived: bool) -> String {
        let subjects: Vec<_> = self.trees.iter().map(|(side, _)| self.subject(*side)).collect();
        let mut lines = vec![format!("match {}", subjects.join(", "))];
        for arm in &self.arms {
            let patterns: Vec<_> =
                self.variants(arm).map(|(_, v)| format!("{}({})", v.name, v.binding)).collect();
            let body = Printer { program: self, arm, derived }.stmt(&arm.body);
            lines.extend(nest(format!("| {} ->", patterns.join(", ")), body, "    "));
        }
        lines.join("\n")
    }

    fn subject(&self, side: Side) -> &'static str {
        match (self.trees.len(), side) {
            (1, _) | (_, Side::Given) => "t",
            (_, Side::Outer) => "t0",
            (_, Side::Inner) => "t1",
        }
    }
}

/// Puts a body on its head's line if it is short, and otherwise beneath.
fn nest(head: String, body: Vec<String>, indent: &str) -> Vec<String> {
    match &body[..] {
        [line] if head.len() + line.len() < 100 && !(head.ends_with(':') && line.starts_with("if ")) => {
            vec![format!("{head} {line}")]
        }
        _ => std::iter::once(head).chain(body.iter().map(|line| format!("{indent}{line}"))).collect(),
    }
}

struct Printer<'a> {
    program: &'a Program,
    arm: &'a Arm,
    derived: bool,
}

impl Printer<'_> {
    fn stmt(&self, stmt: &Stmt) -> Vec<String> {
        let line = match stmt {
            Stmt::Yield if self.program.components.is_empty() => format!("yield {}", self.in_hand()),
            Stmt::Yield => format!("yield {}", self.components()),
            Stmt::Iter(tests) => format!("iter {}", self.mapped(self.filtered(tests))),
            Stmt::Scan => format!("scan {}", self.mapped(self.in_hand())),
            Stmt::From => format!("from {}", self.in_hand()),
            Stmt::Upd(accumulators, update) => self.update(accumulators, update),
            Stmt::If { .. } => return self.branches("if", stmt),
            Stmt::Block(stmts) => return stmts.iter().flat_map(|stmt| self.stmt(stmt)).collect(),
        };
        vec![line]
    }

    fn branches(&self, keyword: &str, stmt: &Stmt) -> Vec<String> {
        let Stmt::If { condition, then, otherwise } = stmt else {
            return nest("else:".to_owned(), self.stmt(stmt), "  ");
        };
        let (mut conditions, mut then) = (vec![self.condition(condition)], then);
        while let (None, Stmt::If { condition, then: inner, otherwise: None }) = (otherwise, &**then) {
            conditions.push(self.condition(condition));
            then = inner;
        }
        let head = format!("{keyword} {}:", join_conjuncts(conditions));
        let mut lines = nest(head, self.stmt(then), "  ");
        lines.extend(otherwise.iter().flat_map(|stmt| self.branches("elif", stmt)));
        lines
    }

    fn condition(&self, condition: &Condition) -> String {
        let arena = &self.program.arena;
        match (condition, self.derived) {
            (Condition::Holds(test), _) => arena.display(test.predicate),
            (Condition::Always(test), true) => arena.display(test.always),
            (Condition::Maybe(test), true) => arena.display(test.maybe),
            (Condition::Always(test), false) => format!("always({})", arena.display(test.predicate)),
            (Condition::Maybe(test), false) => format!("maybe({})", arena.display(test.predicate)),
            (Condition::Constant { derived, .. }, true) => arena.display(*derived),
            (Condition::Constant { key, .. }, false) => format!("constant({})", arena.display(*key)),
            (Condition::Within(scores), _) => format!("{} <= a0.bound", self.score("best", scores.best)),
            (Condition::Improves, _) => {
                let better = self.program.accumulators.iter().enumerate().map(|(index, reducer)| {
                    let symbol = match reducer.monoid {
                        Monoid::Any => return format!("!a{index}"),
                        Monoid::All => return format!("a{index}"),
                        Monoid::Min => '<',
                        _ => '>',
                    };
                    format!("{}.{} {symbol} a{index}", self.in_hand(), reducer.display(arena))
                });
                better.collect::<Vec<_>>().join(" || ")
            }
        }
    }

    fn update(&self, accumulators: &[usize], update: &Update) -> String {
        let list = |item: &dyn Fn(usize) -> String| tuple(accumulators.iter().map(|&i| item(i)).collect());
        let names = list(&|index| format!("a{index}"));
        let reducers = match self.program.search {
            Some(Best { order, k, with_ties }) => {
                let name = if order.descending { "argmax" } else { "argmin" };
                let ties = if with_ties { " with ties" } else { "" };
                let count = if k == 1 { String::new() } else { format!("<{k}>") };
                format!("{name}{count}({}){ties}", self.program.arena.display(order.metric))
            }
            None => list(&|index| self.program.accumulators[index].display(&self.program.arena)),
        };
        match update {
            Update::Element => format!("upd {names} with {reducers}"),
            Update::Elements(tests) => format!("upd {names} with {reducers} of {}", self.filtered(tests)),
            Update::Bound(worst) => format!("upd {names}.bound with {}", self.score("worst", *worst)),
            Update::Stored => format!("upd {names} with {}.{reducers}", self.in_hand()),
            Update::Scan => format!("upd {names} with {reducers} of scan {}", self.in_hand()),
        }
    }

    fn score(&self, name: &str, score: ExprId) -> String {
        if self.derived { self.program.arena.display(score) } else { format!("{name}({})", self.in_hand()) }
    }

    fn in_hand(&self) -> String {
        let single = self.program.trees.len() == 1;
        let names = self.program.variants(self.arm).map(|(side, variant)| match variant.content {
            Content::Element | Content::Elements if single => variant.binding.clone(),
            _ => self.program.subject(side).to_owned(),
        });
        tuple(names.collect())
    }

    fn filtered(&self, tests: &[Test]) -> String {
        let filter =
            |set, test: &Test| format!("filter({}, {set})", self.program.arena.display(test.predicate));
        tests.iter().fold(self.in_hand(), filter)
    }

    fn components(&self) -> String {
        tuple(self.program.components.iter().map(|&id| self.program.arena.display(id)).collect())
    }

    fn mapped(&self, set: String) -> String {
        if self.program.components.is_empty() { set } else { format!("map({}, {set})", self.components()) }
    }
}

fn tuple(items: Vec<String>) -> String {
    if items.len() == 1 { items.concat() } else { format!("({})", items.join(", ")) }
}

fn join_conjuncts(conditions: Vec<String>) -> String {
    let several = conditions.len() > 1;
    let enclosed = |text: String| if several && text.contains("||") { format!("({text})") } else { text };
    conditions.into_iter().map(enclosed).collect::<Vec<_>>().join(" && ")
}
