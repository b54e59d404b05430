//! TTIR, the tree traversal intermediate representation: one arm for each variant of a tree, or
//! for each pair of variants of two trees.

mod display;

use crate::analysis::{Scores, Test};
use crate::expr::{ExprId, Side};
use crate::ops::Arena;
use crate::query::Best;
use crate::reducer::Reducer;
use crate::spec::{TreeSpec, Variant};

#[derive(Debug, Clone)]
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
    /// In a search, the bounds on what is in hand.
    pub scores: Option<Scores>,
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
    /// In a search: no element, but the news that all beneath are at least so good.
    Bound,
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
