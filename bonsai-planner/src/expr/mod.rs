//! Expressions, as ids into one hash-consed arena.
//!
//! The arena holds two kinds. A *query expression* is made of fields and has SQL's meaning: it can
//! be NULL, and it can fail. A *derived expression* is made of inputs, is what analysis gives and
//! kernels compute, and always has a value.

mod display;
mod term;
mod value;

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use term::{Term, Terms};
pub(crate) use value::lane_of;
pub use value::{Range, Type, Value};

use crate::error::PlanError;
use crate::ops::{Doubt, Op};
use crate::shape::Form;

/// An expression. Equal ids are equal expressions, and operands have lower ids than their users.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ExprId(u32);

impl ExprId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Which set a field belongs to. A query over one set uses `Inner`; its parameters may be `Outer`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Side {
    Outer,
    Inner,
    /// One row of parameters, for a product.
    Given,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Field {
    pub side: Side,
    pub column: usize,
}

/// What a tree stores about a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    /// A row's number. It means nothing unless the row's kind is a number.
    Value,
    /// The least number in a subtree.
    Lo,
    /// The greatest number in a subtree.
    Hi,
    /// A volume round the solids in a subtree.
    Volume(Form),
    /// A row's [`Kinds`](crate::analysis::Kinds).
    RowKind,
    /// The union of the kinds in a subtree.
    SubtreeKinds,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Node {
    Literal(Value),
    Null(Type),
    Field(Field, Type),
    /// An expression with no bound rule, which only the host can evaluate.
    Opaque {
        label: String,
        ty: Type,
        serial: usize,
    },
    /// A stored value that lies in `range`.
    Input {
        field: Field,
        part: Part,
        range: Range,
    },
    Call(Op, Vec<ExprId>),
}

#[derive(Debug, Clone)]
struct Entry {
    node: Node,
    ty: Type,
    /// Holds every value of a derived expression; `None` if it might be NaN.
    range: Option<Range>,
    depth: u32,
}

#[derive(Debug, Clone, Default)]
pub struct Arena {
    entries: Vec<Entry>,
    ids: HashMap<Node, ExprId>,
    names: HashMap<Field, String>,
    /// Of constant shapes, in a form that only kernels know.
    outlines: Vec<Arc<dyn Any + Send + Sync>>,
}

impl Arena {
    pub fn node(&self, id: ExprId) -> &Node {
        &self.entries[id.index()].node
    }

    pub fn ty(&self, id: ExprId) -> Type {
        self.entries[id.index()].ty
    }

    pub fn operands(&self, id: ExprId) -> &[ExprId] {
        match self.node(id) {
            Node::Call(_, operands) => operands,
            _ => &[],
        }
    }

    pub fn as_literal(&self, id: ExprId) -> Option<Value> {
        match self.node(id) {
            Node::Literal(value) => Some(*value),
            _ => None,
        }
    }

    pub fn literal(&mut self, value: Value) -> ExprId {
        self.intern(Node::Literal(value), value.ty(), Range::spanning([value]))
    }

    pub fn null(&mut self, ty: Type) -> ExprId {
        self.intern(Node::Null(ty), ty, None)
    }

    /// A numeric field. `name` is only for display.
    pub fn field(&mut self, field: Field, name: &str, ty: Type) -> ExprId {
        self.names.entry(field).or_insert_with(|| name.to_owned());
        self.intern(Node::Field(field, ty), ty, None)
    }

    /// Each call gives a new expression, since two calls of a volatile function may differ.
    pub fn opaque(&mut self, label: &str, ty: Type) -> ExprId {
        let serial = self.entries.len();
        self.intern(Node::Opaque { label: label.to_owned(), ty, serial }, ty, None)
    }

    /// The literal that stands for a constant shape's outline.
    pub fn outline(&mut self, outline: Arc<dyn Any + Send + Sync>) -> ExprId {
        self.outlines.push(outline);
        self.literal(Value::int(Type::U32, self.outlines.len() as i128))
    }

    pub fn outlines(&self) -> &[Arc<dyn Any + Send + Sync>] {
        &self.outlines
    }

    /// Applies an operator, with no simplification.
    pub fn call(&mut self, op: Op, operands: &[ExprId]) -> Result<ExprId, PlanError> {
        let types: Vec<Type> = operands.iter().map(|&id| self.ty(id)).collect();
        match op.result_type(&types) {
            Some(ty) => Ok(self.intern(Node::Call(op, operands.to_vec()), ty, None)),
            None => Err(PlanError::Operands { operator: op.to_string(), operands: types }),
        }
    }

    /// `roots` and all that they are made of, operands first.
    pub fn reachable(&self, roots: &[ExprId]) -> Vec<ExprId> {
        let mut wanted = vec![false; self.entries.len()];
        roots.iter().for_each(|id| wanted[id.index()] = true);
        let mut found = Vec::new();
        for id in (0..self.entries.len() as u32).rev().map(ExprId) {
            if wanted[id.index()] {
                self.operands(id).iter().for_each(|operand| wanted[operand.index()] = true);
                found.push(id);
            }
        }
        found.reverse();
        found
    }

    /// The fields that an expression of either kind reads, each once.
    pub fn fields(&self, id: ExprId) -> Vec<Field> {
        let mut fields = Vec::new();
        for id in self.reachable(&[id]) {
            if let Node::Field(field, _) | Node::Input { field, .. } = self.node(id)
                && !fields.contains(field)
            {
                fields.push(*field);
            }
        }
        fields
    }

    /// Whether some part of a query expression has no bound rule.
    pub fn has_opaque(&self, id: ExprId) -> bool {
        self.reachable(&[id]).iter().any(|&id| matches!(self.node(id), Node::Opaque { .. }))
    }

    pub fn has_operator(&self, roots: &[ExprId], is_wanted: impl Fn(&Op) -> bool) -> bool {
        self.reachable(roots)
            .into_iter()
            .any(|id| matches!(self.node(id), Node::Call(op, _) if is_wanted(op)))
    }

    /// Whether a query expression is of shapes, and so costs far more for each row than arithmetic.
    pub fn has_shapes(&self, id: ExprId) -> bool {
        self.has_operator(&[id], |op| matches!(op, Op::Figure(_) | Op::Solid(_)))
    }

    /// Whether a query expression has only rules that are [cheap](Op::is_cheap), but for constant parts.
    pub fn is_cheap(&self, id: ExprId) -> bool {
        let mut varies = vec![false; self.entries.len()];
        self.reachable(&[id]).into_iter().all(|id| {
            let node = self.node(id);
            varies[id.index()] = matches!(node, Node::Field(..))
                || self.operands(id).iter().any(|operand| varies[operand.index()]);
            match node {
                // For integers, it keeps to the calendar, which few rows leave.
                Node::Call(Op::Doubt(Doubt::Provided), _) if self.ty(id).is_integer() => true,
                Node::Call(op, _) => op.is_cheap() || !varies[id.index()],
                node => !matches!(node, Node::Opaque { .. }),
            }
        })
    }

    fn intern(&mut self, node: Node, ty: Type, range: Option<Range>) -> ExprId {
        *self.ids.entry(node).or_insert_with_key(|node| {
            let operands = if let Node::Call(_, operands) = node { &operands[..] } else { &[] };
            let depth = operands.iter().map(|id| self.entries[id.index()].depth + 1).max().unwrap_or(0);
            self.entries.push(Entry { node: node.clone(), ty, range, depth });
            ExprId(self.entries.len() as u32 - 1)
        })
    }
}
