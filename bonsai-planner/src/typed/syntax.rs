//! Expressions as users build them, before their columns are found.

use std::collections::HashMap;
use std::sync::Arc;

use super::Datum;
use crate::error::PlanError;
use crate::expr::ExprId;
use crate::ops::{Arena, Compare, Op, SOLID_FIELD, Solid};
use crate::space::Form;
use crate::value::{Type, Value};

/// Reading and dropping an expression both recurse.
const DEEPEST: usize = 1000;

/// What a column holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Held {
    Scalar(Type),
    Solid(Form),
}

pub fn held<T: Datum>() -> Held {
    T::HELD
}

impl Held {
    /// The type of the field that stands for it.
    pub fn field_type(self) -> Type {
        match self {
            Held::Scalar(Type::Bool) => Type::U8,
            Held::Scalar(ty) => ty,
            Held::Solid(_) => SOLID_FIELD,
        }
    }

    pub fn name(self) -> String {
        match self {
            Held::Scalar(ty) => ty.to_string(),
            Held::Solid(form) => form.name().to_owned(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Column {
    /// `None` for a parameter.
    pub set: Option<Arc<str>>,
    pub name: Arc<str>,
    pub held: Held,
}

#[derive(Debug, Clone)]
pub struct Syntax {
    node: Arc<Node>,
    depth: usize,
}

#[derive(Debug)]
enum Node {
    Constant(Value),
    Column(Column),
    Call(Op, Vec<Syntax>),
    TooDeep,
}

type FieldOf<'a, E> = &'a mut dyn FnMut(&mut Arena, &Column) -> Result<ExprId, E>;

impl Syntax {
    pub(super) fn constant(value: Value) -> Self {
        Self { node: Arc::new(Node::Constant(value)), depth: 0 }
    }

    pub(super) fn column(column: Column) -> Self {
        Self { node: Arc::new(Node::Column(column)), depth: 0 }
    }

    pub(super) fn call(op: impl Into<Op>, operands: Vec<Syntax>) -> Self {
        let depth = operands.iter().map(|operand| operand.depth + 1).max().unwrap_or(0);
        Self {
            node: Arc::new(if depth > DEEPEST { Node::TooDeep } else { Node::Call(op.into(), operands) }),
            depth,
        }
    }

    /// Puts it in `arena`. `field_of` gives the field for each column.
    pub fn intern<E: From<PlanError>>(
        &self,
        arena: &mut Arena,
        field_of: FieldOf<'_, E>,
    ) -> Result<ExprId, E> {
        let mut ids: HashMap<*const Node, ExprId> = HashMap::new();
        let mut waiting = vec![&self.node];
        while let Some(&node) = waiting.last() {
            let id = match &**node {
                Node::Constant(value) => arena.literal(*value),
                Node::TooDeep => return Err(PlanError::TooDeep(DEEPEST).into()),
                Node::Column(column) => {
                    let field = field_of(arena, column)?;
                    read(arena, field, column.held)?
                }
                Node::Call(op, operands) => {
                    let id_of = |operand: &Syntax| ids.get(&Arc::as_ptr(&operand.node)).copied();
                    if let Some(unread) = operands.iter().find(|operand| id_of(operand).is_none()) {
                        waiting.push(&unread.node);
                        continue;
                    }
                    arena.call(op.clone(), &operands.iter().filter_map(id_of).collect::<Vec<_>>())?
                }
            };
            ids.insert(Arc::as_ptr(node), id);
            waiting.pop();
        }
        Ok(ids[&Arc::as_ptr(&self.node)])
    }
}

fn read(arena: &mut Arena, field: ExprId, held: Held) -> Result<ExprId, PlanError> {
    match held {
        Held::Scalar(Type::Bool) => {
            let zero = arena.literal(Value::whole(Type::U8, 0));
            arena.call(Compare::Ne.into(), &[field, zero])
        }
        Held::Scalar(_) => Ok(field),
        Held::Solid(form) => arena.call(Solid::Stored(form).into(), &[field]),
    }
}
