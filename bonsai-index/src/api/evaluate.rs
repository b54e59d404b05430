//! Computes a typed query's expressions on some elements: their values, and the filter where kernels left it open.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use bonsai_planner::internal::{
    Arena, Compare, ExprId, Field, Form, Lean, Logic, MOST_NUMBERS, Monotone, Node, Op, Question,
    SOLID_FIELD, Sign, Solid, SpaceAsk, Type, Value,
};

use crate::column::{is_present, outcome};
use crate::driver::Pairs;
use crate::error::{IndexError, Result, refuse};
use crate::geometry::space::{Numbers, Relations, SolidAnswerer};
use crate::tree::{Tree, TreeColumn};

/// A failure counts only if no AND or OR above it is decided by its left side.
#[derive(Clone, Copy, PartialEq)]
enum Cell {
    Lane(u64),
    Null,
    /// A thin pointer keeps cells small.
    Failed(&'static &'static str),
}

impl Cell {
    fn of(truth: bool) -> Self {
        Cell::Lane(Value::bool(truth).lane())
    }

    /// Passes on a failure, and otherwise NULL.
    fn and_then(self, other: Cell, compute: impl FnOnce(u64, u64) -> Cell) -> Cell {
        match (self, other) {
            (Cell::Lane(a), Cell::Lane(b)) => compute(a, b),
            (failed @ Cell::Failed(_), _) | (_, failed @ Cell::Failed(_)) => failed,
            _ => Cell::Null,
        }
    }
}

pub(super) struct Evaluator {
    answerers: HashMap<ExprId, Arc<dyn SolidAnswerer>>,
}

/// The trees for each side, and some positions in them.
#[derive(Clone, Copy)]
pub(super) struct Elements<'a> {
    pub trees: [Option<&'a Tree>; 3],
    pub pairs: &'a Pairs,
}

impl<'a> Elements<'a> {
    fn column(self, field: Field) -> (&'a TreeColumn, impl Fn(usize) -> usize) {
        let tree = self.trees[field.side as usize].expect("each side that is read has a tree");
        let positions = [&self.pairs.outer[..], &self.pairs.inner, &[]][field.side as usize];
        (&tree.columns[field.column], move |element: usize| {
            positions.get(element).map_or(0, |&at| at as usize)
        })
    }
}

fn form_of(arena: &Arena, solid: ExprId) -> Option<Form> {
    match arena.node(solid) {
        Node::Call(Op::Solid(Solid::Stored(form) | Solid::Made(form)), _) => Some(*form),
        _ => None,
    }
}

impl Evaluator {
    /// Checks constant shapes, and finds an answerer for each question.
    pub fn new(arena: &Arena, roots: impl Iterator<Item = ExprId>, relations: &Relations) -> Result<Self> {
        let mut answerers = HashMap::new();
        for id in arena.reachable(&roots.collect::<Vec<_>>()) {
            match arena.node(id) {
                Node::Call(Op::Solid(Solid::Made(form)), numbers) => {
                    let constants: Option<Vec<f64>> =
                        numbers.iter().map(|&id| Some(arena.as_literal(id)?.as_float())).collect();
                    constants.map(|numbers| is_present(*form, &numbers)).transpose()?;
                }
                &Node::Call(Op::Question(question), ref solids) => {
                    let forms = [0, 1].map(|at| form_of(arena, solids[at]).expect("a question is of solids"));
                    let name = question.name();
                    if let Some(reason) = question.objection(forms) {
                        refuse!("{name} does not apply to a {:?} and a {:?}: {reason}", forms[0], forms[1]);
                    }
                    let answerer = relations.answerer(SpaceAsk { question, lean: Lean::Exact, forms });
                    answerers.insert(id, answerer.ok_or(IndexError::NoRelation { name, forms })?);
                }
                _ => {}
            }
        }
        Ok(Self { answerers })
    }

    /// A lane for each element, or `None` for NULL.
    pub fn evaluate(&self, arena: &Arena, root: ExprId, elements: Elements<'_>) -> Result<Vec<Option<u64>>> {
        let count = elements.pairs.len();
        let mut cells: HashMap<ExprId, Vec<Cell>> = HashMap::new();
        for id in arena.reachable(&[root]) {
            let computed = match arena.node(id) {
                Node::Literal(value) => vec![Cell::Lane(value.lane()); count],
                &Node::Field(field, ty) if ty != SOLID_FIELD => {
                    let (column, position) = elements.column(field);
                    (0..count)
                        .map(|element| column.lane(position(element)).map_or(Cell::Null, Cell::Lane))
                        .collect()
                }
                &Node::Call(Op::Question(question), ref solids) => {
                    let readers = [0, 1].map(|at| solid_reader(arena, solids[at], &cells, elements));
                    ask(question, &*self.answerers[&id], readers, count)
                }
                Node::Call(op, operands) if !matches!(op, Op::Solid(_)) => {
                    let (a, b) = (&cells[&operands[0]], &cells[&operands[operands.len() - 1]]);
                    let ty = arena.ty(operands[0]);
                    a.iter().zip(b).map(|(&a, &b)| apply(op, ty, operands.len(), a, b)).collect()
                }
                _ => continue,
            };
            cells.insert(id, computed);
        }
        let finish = |cell: &Cell| match cell {
            Cell::Lane(lane) => Ok(Some(*lane)),
            Cell::Null => Ok(None),
            Cell::Failed(cause) => Err(cause.to_string().into()),
        };
        cells[&root].iter().map(finish).collect()
    }
}

fn apply(op: &Op, ty: Type, operands: usize, a: Cell, b: Cell) -> Cell {
    match (op, a) {
        (Op::IsNull, Cell::Lane(_) | Cell::Null) => return Cell::of(a == Cell::Null),
        (Op::Logic(logic @ (Logic::And | Logic::Or)), Cell::Lane(_) | Cell::Null) => {
            let decisive = Cell::of(*logic == Logic::Or);
            if a == decisive || b == decisive {
                return decisive;
            }
        }
        _ => {}
    }
    a.and_then(b, |a, b| match op {
        Op::Monotone(Monotone::Sqrt) if f64::from_bits(a) < 0.0 => {
            Cell::Failed(&"cannot take the square root of a negative number")
        }
        Op::Sign(Sign::Abs) if ty == Type::I64 && a.cast_signed() == i64::MIN => {
            Cell::Failed(&"the absolute value of i64::MIN does not fit")
        }
        Op::Compare(compare) => {
            let order = order(ty, a, b);
            Cell::of(match compare {
                Compare::Lt => order.is_lt(),
                Compare::Le => order.is_le(),
                Compare::Eq => order.is_eq(),
                Compare::Ne => order.is_ne(),
            })
        }
        _ => {
            let mut out = [0];
            op.evaluate(ty, &[&[a][..], &[b]][..operands], &mut out);
            Cell::Lane(out[0])
        }
    })
}

/// As SQL compares two lanes.
pub(super) fn order(ty: Type, a: u64, b: u64) -> Ordering {
    if !ty.is_float() {
        return a.cast_signed().cmp(&b.cast_signed());
    }
    let (a, b) = (f64::from_bits(a), f64::from_bits(b));
    a.partial_cmp(&b).unwrap_or_else(|| a.total_cmp(&b))
}

/// Fills in an element's numbers, and gives a lane with their count. That is 0 if the solid is empty.
type SolidReader<'a> = Box<dyn Fn(usize, &mut Numbers) -> Cell + 'a>;

fn solid_reader<'a>(
    arena: &Arena,
    solid: ExprId,
    cells: &'a HashMap<ExprId, Vec<Cell>>,
    elements: Elements<'a>,
) -> SolidReader<'a> {
    let operands = arena.operands(solid);
    if let (Node::Call(Op::Solid(Solid::Stored(_)), _), &Node::Field(field, _)) =
        (arena.node(solid), arena.node(operands[0]))
    {
        let (column, position) = elements.column(field);
        let columns: Vec<&[f64]> = column.values().solids.iter().map(|buffer| buffer.typed_data()).collect();
        return Box::new(move |element, numbers| {
            let at = position(element);
            numbers.iter_mut().zip(&columns).for_each(|(number, column)| *number = column[at]);
            if column.is_null(at) {
                Cell::Null
            } else {
                Cell::Lane(if numbers[0].is_nan() { 0 } else { columns.len() as u64 })
            }
        });
    }
    let form = form_of(arena, solid).expect("it is a solid");
    let parts: Vec<&[Cell]> = operands.iter().map(|id| &cells[id][..]).collect();
    Box::new(move |element, numbers| {
        let read = parts.iter().zip(numbers.iter_mut()).fold(Cell::Lane(0), |so_far, (part, number)| {
            so_far.and_then(part[element], |count, lane| {
                *number = f64::from_bits(lane);
                Cell::Lane(count + 1)
            })
        });
        read.and_then(read, |count, _| match is_present(form, &numbers[..count as usize]) {
            Ok(is_present) => Cell::Lane(if is_present { count } else { 0 }),
            Err(_) => Cell::Failed(&"no coordinate of a point3 may be larger than 1e50"),
        })
    })
}

fn ask(
    question: Question,
    answerer: &dyn SolidAnswerer,
    [first, second]: [SolidReader<'_>; 2],
    count: usize,
) -> Vec<Cell> {
    let (mut a, mut b) = ([0.0; MOST_NUMBERS], [0.0; MOST_NUMBERS]);
    let answer = |element| {
        first(element, &mut a).and_then(second(element, &mut b), |a_len, b_len| {
            let shapes = [&a[..a_len as usize], &b[..b_len as usize]]
                .map(|numbers| Some(numbers).filter(|n| !n.is_empty()));
            match outcome(question, answerer, shapes) {
                Some(answer) if question.is_predicate() => Cell::of(answer != 0.0),
                answer => answer.map_or(Cell::Null, |measure| Cell::Lane(measure.to_bits())),
            }
        })
    };
    (0..count).map(answer).collect()
}
