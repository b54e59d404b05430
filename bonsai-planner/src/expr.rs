//! Expressions, as ids into one hash-consed arena. It is generic over the operators, and knows only their types and names.
//!
//! The arena holds two kinds. A *query expression* is made of fields and has SQL's meaning: it can
//! be NULL, and it can fail. A *derived expression* is made of inputs, is what analysis gives and
//! kernels compute, and always has a value.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use crate::error::PlanError;
use crate::summary::Summary;
use crate::value::{Range, Type, Value};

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
    /// The word with this index, of a subtree's summary.
    Word(Summary, usize),
    /// A row's [`Kinds`](crate::facts::Kinds).
    RowKind,
    /// The union of the kinds in a subtree.
    SubtreeKinds,
}

/// What an arena needs to know of an operator.
pub trait Signature: Clone + Eq + Hash + fmt::Display {
    fn notation(&self) -> Notation;

    /// `None` if the operator does not apply to such operands.
    fn result_type(&self, operands: &[Type]) -> Option<Type>;
}

pub enum Notation {
    Function(String),
    /// Stands for the whole call.
    Name(String),
    Prefix(&'static str),
    Infix(&'static str, Precedence),
}

impl Notation {
    /// A function that is named after its variant.
    pub(crate) fn of(op: &(impl fmt::Debug + ?Sized)) -> Self {
        Notation::Function(snake_case(op))
    }
}

/// `month_of_day` for `MonthOfDay`, and `floor_div<7>` for `FloorDiv(7)`.
pub(crate) fn snake_case(variant: &(impl fmt::Debug + ?Sized)) -> String {
    let name = format!("{variant:?}").replace('(', "<").replace(')', ">");
    let words =
        name.chars().flat_map(|letter| letter.is_uppercase().then_some('_').into_iter().chain([letter]));
    String::from_iter(words.skip(1)).to_lowercase()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedence {
    Or,
    And,
    Compare,
    Sum,
    Product,
    Prefix,
    Atom,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Node<Op> {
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
pub(crate) struct Entry<Op> {
    pub node: Node<Op>,
    pub ty: Type,
    /// Holds every value of a derived expression; `None` if it might be NaN.
    pub range: Option<Range>,
    pub depth: u32,
}

#[derive(Debug, Clone)]
pub struct Arena<Op> {
    pub(crate) entries: Vec<Entry<Op>>,
    ids: HashMap<Node<Op>, ExprId>,
    fields: HashMap<Field, (String, ExprId)>,
    /// Of constant shapes, in a form that only kernels know.
    outlines: Vec<Arc<dyn Any + Send + Sync>>,
    /// Constant strings and vectors, likewise.
    sequences: Vec<Arc<dyn Any + Send + Sync>>,
}

impl<Op> Default for Arena<Op> {
    fn default() -> Self {
        let (entries, ids, fields, outlines, sequences) = Default::default();
        Self { entries, ids, fields, outlines, sequences }
    }
}

impl<Op: Signature> Arena<Op> {
    pub fn node(&self, id: ExprId) -> &Node<Op> {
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
        let id = self.intern(Node::Field(field, ty), ty, None);
        self.fields.entry(field).or_insert_with(|| (name.to_owned(), id));
        id
    }

    /// `None` unless [`Arena::field`] has made it.
    pub fn field_id(&self, field: Field) -> Option<ExprId> {
        Some(self.fields.get(&field)?.1)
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

    /// The handle of a constant sequence, which is its index in [`Arena::sequences`].
    pub fn sequence(&mut self, sequence: Arc<dyn Any + Send + Sync>) -> ExprId {
        self.sequences.push(sequence);
        self.literal(Value::int(Type::U32, self.sequences.len() as i128 - 1))
    }

    pub fn sequences(&self) -> &[Arc<dyn Any + Send + Sync>] {
        &self.sequences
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

    /// The fields that some expressions of either kind read, each once.
    pub fn fields(&self, roots: &[ExprId]) -> Vec<Field> {
        let mut fields = Vec::new();
        for id in self.reachable(roots) {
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

    pub(crate) fn intern(&mut self, node: Node<Op>, ty: Type, range: Option<Range>) -> ExprId {
        *self.ids.entry(node).or_insert_with_key(|node| {
            let operands = if let Node::Call(_, operands) = node { &operands[..] } else { &[] };
            let depth = operands.iter().map(|id| self.entries[id.index()].depth + 1).max().unwrap_or(0);
            self.entries.push(Entry { node: node.clone(), ty, range, depth });
            ExprId(self.entries.len() as u32 - 1)
        })
    }
}

const LONGEST_REPEATED: usize = 48;

impl<Op: Signature> Arena<Op> {
    /// A long part that is used twice gets a name, so text stays linear in size.
    pub fn display(&self, root: ExprId) -> String {
        let ids = self.reachable(&[root]);
        let mut uses: HashMap<ExprId, usize> = HashMap::new();
        for &operand in ids.iter().flat_map(|&id| self.operands(id)) {
            *uses.entry(operand).or_default() += 1;
        }
        let mut printed: HashMap<ExprId, (String, Precedence)> = HashMap::new();
        let mut definitions = Vec::new();
        for id in ids {
            let (mut text, mut precedence) = self.print(id, &printed);
            if uses.get(&id).is_some_and(|&count| count > 1) && text.len() > LONGEST_REPEATED {
                let name = format!("${}", definitions.len() + 1);
                definitions.push(format!("{name} = {text}"));
                (text, precedence) = (name, Precedence::Atom);
            }
            printed.insert(id, (text, precedence));
        }
        let text = &printed[&root].0;
        if definitions.is_empty() {
            text.clone()
        } else {
            format!("({text} where {})", definitions.join("; "))
        }
    }

    pub(crate) fn field_name(&self, field: Field) -> &str {
        self.fields.get(&field).map_or("?", |(name, _)| name)
    }

    fn print(&self, id: ExprId, printed: &HashMap<ExprId, (String, Precedence)>) -> (String, Precedence) {
        let atom = |text: String| (text, Precedence::Atom);
        let (op, operands) = match self.node(id) {
            Node::Literal(value) => return atom(value.to_string()),
            Node::Null(_) => return atom("null".to_owned()),
            Node::Field(field, _) => return atom(self.field_name(*field).to_owned()),
            Node::Opaque { label, .. } => return atom(label.clone()),
            Node::Input { field, part, .. } => {
                let suffix = match part {
                    Part::Word(summary, word) => format!(".{}", summary.names()[*word]),
                    Part::Value | Part::RowKind | Part::SubtreeKinds => String::new(),
                };
                return atom(format!("{}{suffix}", self.field_name(*field)));
            }
            Node::Call(op, operands) => (op, operands),
        };
        let operand = |index: usize, bare: &dyn Fn(Precedence) -> bool| {
            let (text, precedence) = &printed[&operands[index]];
            if bare(*precedence) { text.clone() } else { format!("({text})") }
        };
        match op.notation() {
            Notation::Function(name) => {
                let operands: Vec<_> = (0..operands.len()).map(|i| operand(i, &|_| true)).collect();
                atom(format!("{name}({})", operands.join(", ")))
            }
            Notation::Name(name) => atom(name),
            Notation::Prefix(symbol) => {
                (format!("{symbol}{}", operand(0, &|p| p == Precedence::Atom)), Precedence::Prefix)
            }
            Notation::Infix(symbol, own) => {
                let associative = own <= Precedence::And;
                let left = operand(0, &|p| p >= own);
                let right = operand(1, &|p| p > own || associative && p == own);
                (format!("{left} {symbol} {right}"), own)
            }
        }
    }
}
